from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.compiling import kernel
from hf_ocrpost.text.lookup import allocate_table, bisect, count_key, get_count

KEYS = st.integers(-3, 3) | st.integers(-(2**63), 2**63 - 1)


@kernel()
def count_then_get(table, keys, wanted):
    for key in keys:
        count_key(table, key)
    return get_count(table, wanted)


@given(st.lists(KEYS), KEYS)
def test_a_table_counts_as_a_counter_does(keys, other):
    for wanted in (other, *keys[:3]):
        assert count_then_get(allocate_table(len(keys)), np.array(keys, np.int64), wanted) == Counter(keys)[wanted]


@given(st.lists(KEYS).map(sorted), KEYS)
def test_bisect_finds_the_first_place_that_keeps_the_order(values, wanted):
    assert bisect(np.array(values, np.int64), wanted) == sum(value < wanted for value in values)
