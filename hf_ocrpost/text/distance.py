"""Edit distances and alignments whose time grows in step with the length of a line, even if it is a whole book.

Aligning is quadratic, so long texts are first cut where they plainly agree. The result is always a true alignment, and
is the shortest unless a cut falls in a passage that was moved or repeated.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from rapidfuzz.distance import Editops, Levenshtein

# All in characters, or in words for lists of words.
EXACT_LENGTH = 10_000
_WINDOW = 2000
_CONTEXT = 100
# Unrelated texts differ in over 70% of their characters.
_MAX_DIFFERENCE = 0.5


def distance(source: Sequence[str], target: Sequence[str], **options: Any) -> int:
    """`options` are rapidfuzz's."""
    if len(source) <= EXACT_LENGTH:
        return Levenshtein.distance(source, target, **options)
    return sum(Levenshtein.distance(source[a], target[b], **options) for a, b in _split(source, target))


def editops(source: Sequence[str], target: Sequence[str], *, metric: Any = Levenshtein, **options: Any) -> Editops:
    """`metric` is one of rapidfuzz's modules, and `options` are for its `editops`."""
    if len(source) <= EXACT_LENGTH:
        return metric.editops(source, target, **options)
    steps: list[Any] = [
        (tag, a.start + i, b.start + j)
        for a, b in _split(source, target)
        for tag, i, j in metric.editops(source[a], target[b], **options).as_list()
    ]
    return Editops(steps, len(source), len(target))


def _split(source: Sequence[str], target: Sequence[str]) -> Iterator[tuple[slice, slice]]:
    i = j = 0
    size = _WINDOW
    while min(len(source) - i, len(target) - j) > size:
        if cut := _find_cut(source[i : i + size], target[j : j + size]):
            yield slice(i, i + cut[0]), slice(j, j + cut[1])
            i, j, size = i + cut[0], j + cut[1], _WINDOW
        else:
            # One side may have a passage that the other lacks, which only a wider view gets past.
            size *= 2
    yield slice(i, len(source)), slice(j, len(target))


def _find_cut(source: Sequence[str], target: Sequence[str]) -> tuple[int, int] | None:
    """The middle of the longest match. The ends of the windows are avoided, since they need not correspond."""
    low, high = len(source) // 4, len(source) * 3 // 4
    blocks = Levenshtein.editops(source, target, score_hint=64).as_matching_blocks()
    spans = [(max(low - min(a, b), 0), min(high - max(a, b), size), a, b) for a, b, size in blocks]
    start, end, a, b = max(spans, key=lambda span: span[1] - span[0])
    if end <= start:
        return None
    i, j = a + (start + end) // 2, b + (start + end) // 2
    # A running head can match by chance, but not with the text on both sides of it.
    sides = (
        (source[i + first : i + first + _CONTEXT], target[j + first : j + first + _CONTEXT])
        for first in range(-2 * _CONTEXT, 2 * _CONTEXT, _CONTEXT)
    )
    return (i, j) if all(Levenshtein.distance(*side) <= _MAX_DIFFERENCE * _CONTEXT for side in sides) else None
