"""Splitting pairs into training and validation sets: by document, or failing that by blocks of lines."""

import random
from collections import Counter
from itertools import groupby

from datasets import Dataset

from hf_ocrpost.errors import InputError

# More lines than this slow validation down without making it more reliable.
MAX_VALIDATION_LINES = 8000
_MIN_BLOCK_LINES = 25
_MAX_BLOCKS = 40


def split_pairs(pairs: Dataset, *, validation_share: float = 0.1, seed: int = 0) -> tuple[Dataset, Dataset]:
    """Splits pairs into a training set and a validation set.

    Whole documents are held out if they make a set of about the right size. Otherwise blocks of lines are held out, and
    each block becomes a document of its own, such as `book#2`.

    Args:
        pairs: At least two rows, as from `load_pairs`.
        validation_share: The fraction of the rows to hold out, up to about 8,000 rows.
        seed: The random seed.

    Returns:
        The training set and the validation set, each in the order of `pairs`.

    Example:
        >>> from datasets import Dataset
        >>> from hf_ocrpost import split_pairs
        >>> pairs = Dataset.from_dict({"ocr": ["tbe"] * 10, "truth": ["the"] * 10, "document": list("aabbccddee")})
        >>> train, validation = split_pairs(pairs, validation_share=0.2)
        >>> len(train), len(validation)
        (8, 2)
    """
    if not 0 < validation_share < 1:
        raise InputError(f"expected a validation share between 0 and 1, found {validation_share}; try 0.1")
    if len(pairs) < 2:
        raise InputError(
            f"expected at least 2 pairs, to train on one and validate on another, found {len(pairs)}; add more lines"
        )
    target_size = min(max(1, round(validation_share * len(pairs))), len(pairs) - 1, MAX_VALIDATION_LINES)
    has_documents = "document" in pairs.column_names
    names = pairs.select_columns("document").to_dict()["document"] if has_documents else [None] * len(pairs)
    documents = ["" if name is None else str(name) for name in names]

    held_out = _hold_out_documents(documents, target_size, random.Random(seed))
    if held_out is None:
        held_out = _hold_out_blocks(len(pairs), target_size, random.Random(seed))
        # `add_column` would otherwise show a progress bar for rows that were selected or shuffled.
        pairs = Dataset(pairs.with_format("arrow")[:])
        pairs = pairs.remove_columns("document") if has_documents else pairs
        pairs = pairs.add_column("document", _name_blocks(documents, held_out))
    train = [row for row, is_held in enumerate(held_out) if not is_held]
    validation = [row for row, is_held in enumerate(held_out) if is_held]
    return pairs.select(train, keep_in_memory=True), pairs.select(validation, keep_in_memory=True)


def _hold_out_documents(documents: list[str], target_size: int, rng: random.Random) -> list[bool] | None:
    """Marks the rows to hold out, or returns None if whole documents cannot make a representative set of that size."""
    sizes = Counter(documents)
    if max(sizes.values()) > 2 / 3 * len(documents):
        return None
    limit = min(2 * target_size, 1.1 * MAX_VALIDATION_LINES, len(documents) - 1)
    chosen: set[str] = set()
    total = 0
    for name in rng.sample(list(sizes), len(sizes)):
        size = sizes[name]
        comes_closer = not chosen or abs(total + size - target_size) < abs(total - target_size)
        if comes_closer and total + size <= limit:
            chosen.add(name)
            total += size
        # Filling the last gap would pick the shortest documents for every seed.
        if total >= 0.9 * target_size:
            break
    return [name in chosen for name in documents] if total >= target_size / 2 else None


def _hold_out_blocks(rows: int, target_size: int, rng: random.Random) -> list[bool]:
    """Holds out one block from each of several equal parts, so that validation samples the whole text."""
    blocks = max(1, min(target_size // _MIN_BLOCK_LINES, _MAX_BLOCKS))
    held_out = []
    for block in range(blocks):
        taken, left = (
            (block + 1) * count // blocks - block * count // blocks for count in (target_size, rows - target_size)
        )
        before = rng.randint(0, left)
        held_out += [False] * before + [True] * taken + [False] * (left - before)
    return held_out


def _name_blocks(documents: list[str], held_out: list[bool]) -> list[str]:
    names = []
    blocks: Counter[str] = Counter()
    for (document, _), rows in groupby(zip(documents, held_out, strict=True)):
        blocks[document] += 1
        names += [f"{document}#{blocks[document]}"] * len(list(rows))
    return names
