"""Finds the corrected line in an answer that may also have a preamble, quotes, code fences or repetitions."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import regex
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.edits import MAX_PAIR_DISTANCE, are_far_apart

_PIECE = regex.compile(r"[\p{L}\p{M}\p{N}]+|\S")
_LINE = regex.compile(r".+")
_WRAPPING = "\"'`*“”„«»"

Span = tuple[int, int]


def find_correction(line: str, answer: str, *, is_complete: bool) -> Span | None:
    """Returns the span of `answer` that is nearest to `line`, or None if no part of it resembles the line.

    The span is within one line of the answer, and cuts no word. If the answer was cut off, the span must end before it.
    """
    slack = 2 + MAX_PAIR_DISTANCE * len(line)
    spans = [(start, end) for start, end in _list_spans(answer) if abs(end - start - len(line)) <= slack]
    if not spans:
        return None
    start, end = min(spans, key=lambda span: _rank(line, answer[slice(*span)]))
    is_cut = not is_complete and end == len(answer.rstrip())
    return None if is_cut or are_far_apart(line, answer[start:end]) else (start, end)


def _list_spans(answer: str) -> Iterator[Span]:
    for row in _LINE.finditer(answer):
        pieces = [piece.span() for piece in _PIECE.finditer(answer, *row.span())]
        yield from ((first[0], last[1]) for first, last in combinations_with_replacement(pieces, 2))


def _rank(line: str, text: str) -> tuple[int, int, int]:
    """In a tie, a quote or an asterisk at an edge is more likely the answer's wrapping than a correction."""
    return (
        Levenshtein.distance(line, text),
        (text[0] in _WRAPPING) + (text[-1] in _WRAPPING),
        abs(len(text) - len(line)),
    )
