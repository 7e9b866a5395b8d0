"""Looking things up in compiled code, which has no dictionaries: a binary search, and a hash table in an array."""

import numpy as np

from hf_ocrpost.compiling import subroutine

# The columns of a hash table. A row whose value is 0 is empty, and at least one must stay so.
KEY, VALUE = range(2)


def allocate_table(keys: int) -> np.ndarray:
    """A hash table with room for so many keys."""
    return np.zeros((2 * keys + 1, 2), np.int64)


@subroutine(inline=True)
def find_row(table: np.ndarray, key: int) -> int:
    """Returns the row that has `key`, or else the empty one where it belongs."""
    row = int(np.int64(np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32))) * len(table) >> 32
    while table[row, VALUE] and table[row, KEY] != key:
        row = row + 1 if row + 1 < len(table) else 0
    return row


@subroutine()
def count_key(table: np.ndarray, key: int) -> int:
    """Adds one to the value of `key`, and returns its row."""
    row = find_row(table, key)
    table[row, KEY], table[row, VALUE] = key, table[row, VALUE] + 1
    return row


@subroutine()
def get_count(table: np.ndarray, key: int) -> int:
    return table[find_row(table, key), VALUE]


@subroutine()
def bisect(values: np.ndarray, wanted: int) -> int:
    """As `np.searchsorted`, which takes numba far longer to compile. It has no branch to mispredict."""
    low, count = 0, len(values)
    while count > 1:
        half = count >> 1
        low, count = low + half * (values[low + half - 1] < wanted), count - half
    return low + (count > 0 and values[low] < wanted)
