"""Finding stretches of ground truth that nobody corrected.

Such a stretch equals its OCR, but so does text that was read without errors. The difference is that the first still
has error markers: words and letter sequences that were corrected wherever else they occur.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

# A marker is in the OCR of the corrected lines at least this often, and this many times as often as in their truth.
_MIN_COUNT, _MIN_RATIO = 5, 20
_NGRAM = 4
_MAX_LINES_COUNTED = 20_000
# Every so many blocks of lines, one is held out to measure how often correct text has a marker.
_BLOCKS_PER_HELD_OUT, _MAX_BLOCK_LINES = 5, 500
# In a shorter stretch, or one with fewer marked words, the errors may simply have been overlooked.
_MIN_CHARACTERS, _MIN_MARKED_WORDS = 300, 3
# Correct text from elsewhere may have markers this many times as often as was measured.
_RATE_MARGIN = 1.5
_SIGNIFICANCE = 0.01
_PART_WORDS = 500

TextPair = tuple[str, str]


def find_uncorrected(pairs: Sequence[TextPair], documents: Sequence[object]) -> list[range]:
    """Runs of lines, each within one document, whose ground truth is a copy of OCR that has errors."""
    is_copy = [ocr.split() == truth.split() for ocr, truth in pairs]
    runs = (list(rows) for _, rows in groupby(range(len(pairs)), lambda row: (documents[row], is_copy[row])))
    copies = {range(run[0], run[-1] + 1): " ".join(pairs[row][0] for row in run) for run in runs if is_copy[run[0]]}
    copies = {run: text for run, text in copies.items() if len(text) >= _MIN_CHARACTERS}
    if not copies:
        return []
    corrected = [pair for pair, same in zip(pairs, is_copy, strict=True) if not same]
    markers, rate = _learn_markers(corrected[:: len(corrected) // _MAX_LINES_COUNTED + 1])

    def has_errors(text: str) -> bool:
        # A name that happens to hold a marker counts once in each part, however often it recurs there.
        words = text.split()
        parts = (set(words[start : start + _PART_WORDS]) for start in range(0, len(words), _PART_WORDS))
        marked = sum(_count_marked(part, markers) for part in parts)
        is_unlikely = _poisson_tail(marked, _RATE_MARGIN * rate * len(text)) < _SIGNIFICANCE
        return is_unlikely and _count_marked(set(words), markers) >= _MIN_MARKED_WORDS

    return [run for run, text in copies.items() if has_errors(text)]


def _learn_markers(corrected: Sequence[TextPair]) -> tuple[set[str], float]:
    """The markers, and how many marked words correct text has for each of its characters."""
    block = min(len(corrected) // _BLOCKS_PER_HELD_OUT + 1, _MAX_BLOCK_LINES)
    parts: tuple[list[TextPair], list[TextPair]] = [], []
    for row, pair in enumerate(corrected):
        parts[row // block % _BLOCKS_PER_HELD_OUT == 0].append(pair)
    (ocr, truth), (held_ocr, held_truth) = (
        [_count_pieces(pair[side] for pair in part) for side in (0, 1)] for part in parts
    )
    held_out = " ".join(line for _, line in parts[1])
    rate = (_count_marked(held_out.split(), _select_markers(ocr, truth)) + 1) / (len(held_out) + 1)
    return _select_markers(ocr + held_ocr, truth + held_truth), rate


def _select_markers(in_ocr: Counter[str], in_truth: Counter[str]) -> set[str]:
    return {piece for piece, count in in_ocr.items() if count >= max(_MIN_COUNT, _MIN_RATIO * in_truth[piece])}


def _count_pieces(lines: Iterable[str]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for word, count in Counter(" ".join(lines).split()).items():
        for piece in _split_pieces(word):
            counts[piece] += count
    return counts


def _count_marked(words: Iterable[str], markers: set[str]) -> int:
    return sum(not markers.isdisjoint(_split_pieces(word)) for word in words)


def _split_pieces(word: str) -> Iterator[str]:
    yield (padded := f" {word} ")
    if len(padded) > _NGRAM:
        yield from (padded[start : start + _NGRAM] for start in range(len(padded) - _NGRAM + 1))


def _poisson_tail(count: int, mean: float) -> float:
    """The probability of `count` events or more."""
    return 1 - sum(math.exp(events * math.log(mean) - mean - math.lgamma(events + 1)) for events in range(count))
