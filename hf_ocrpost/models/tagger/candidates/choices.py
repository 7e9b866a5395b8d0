"""Turning the ranked candidates of overlapping spans into separate choices, and each choice into edits."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.tagger.candidates.ranking import SpanCandidates
from hf_ocrpost.text.edits import compute_edits

_MAX_EDITS_COMBINED = 5

# The start and end of an edit in the stream, and what it writes.
Change = tuple[int, int, str]


class Choice(NamedTuple):
    """The readings of the stream from `start` to `end`, with the likeliest first."""

    start: int
    end: int
    texts: list[str]
    probabilities: list[float]


def list_choices(
    found: SpanCandidates, probabilities: np.ndarray, text: str, edited: np.ndarray, least: float
) -> list[Choice]:
    """Returns choices that do not overlap, in order, with the readings whose probability is at least `least`.

    `edited` has the positions of the first pass's edits. A span with none of them, and no doubt left, is left out.
    """
    starts, ends, is_join = found.spans.T
    is_draft = np.zeros(len(probabilities), bool)
    is_draft[found.bounds[:-1]] = True
    has_rival = np.add.reduceat((probabilities >= least) & ~is_draft, found.bounds[:-1]) > 0
    is_open = has_rival | ((is_join == 0) & (np.searchsorted(edited, starts) < np.searchsorted(edited, ends)))
    rows = np.flatnonzero(is_open[found.owners] & ((probabilities >= least) | is_draft))
    readings: dict[int, dict[str, float]] = {}
    for span, reading, probability in zip(
        found.owners[rows].tolist(), found.read_texts(rows), probabilities[rows].tolist(), strict=True
    ):
        readings.setdefault(span, {})[reading] = probability
    places = dict(zip(readings, map(tuple, found.spans[list(readings)].tolist()), strict=True))
    singles = {place[0]: (place[1], readings[span]) for span, place in places.items() if not place[2]}
    starts_by_end = {end: start for start, (end, _) in singles.items()}

    joined: dict[int, tuple[int, dict[str, float]]] = {}
    taken = bytearray(len(text))
    for span in sorted(
        (span for span in places if places[span][2]), key=lambda each: probabilities[found.bounds[each]]
    ):
        start, end, _ = places[span]
        if any(taken[start:end]):
            continue
        taken[start:end] = b"\1" * (end - start)
        (draft, apart), *joins = readings[span].items()
        left = singles.pop(start, None)
        right = singles.pop(starts_by_end.get(end, -1), None)
        own: dict[str, float] = {}
        for reading, probability in [*joins, *_combine(draft, apart, left and left[1], right and right[1])]:
            own[reading] = own.get(reading, 0) + probability
        joined[start] = end, {reading: value for reading, value in own.items() if value >= least}
    choices = []
    for start, (end, own) in sorted((singles | joined).items()):
        if texts := sorted(own, key=own.__getitem__, reverse=True):
            choices.append(Choice(start, end - 1, texts, [own[reading] for reading in texts]))
    return choices


def _combine(
    draft: str, probability: float, left: dict[str, float] | None, right: dict[str, float] | None
) -> Iterator[tuple[str, float]]:
    """The readings of two words that stay apart. Each word's own readings begin with its draft."""
    head, tail = (len(next(iter(each))) if each else 0 for each in (left, right))
    between = draft[head : len(draft) - tail]
    for (first, one), (second, other) in product((left or {"": 1}).items(), (right or {"": 1}).items()):
        yield first + between + second, prod((probability, one, other))


def split_into_changes(choice: Choice, text: str, known: Sequence[Change]) -> list[Sequence[Change]]:
    """Returns the changes that make each reading. If some of `known`, which are in order, make it, they are used."""
    partial: list[tuple[str, tuple[Change, ...]]] = [("", ())]
    position = choice.start
    for change in known[:_MAX_EDITS_COMBINED]:
        kept, made = text[position : change[1]], text[position : change[0]] + change[2]
        partial = [(head + made, (*used, change)) for head, used in partial] + [
            (head + kept, used) for head, used in partial
        ]
        position = change[1]
    rest = text[position : choice.end]
    ways = {head + rest: used for head, used in partial}
    return [ways[each] if each in ways else list(_compare(choice, text, each)) for each in choice.texts]


def _compare(choice: Choice, text: str, reading: str) -> Iterator[Change]:
    start, lines, wanted = choice.start, text[choice.start : choice.end].split("\n"), reading.split("\n")
    for line, target in zip(lines, wanted if len(wanted) == len(lines) else lines, strict=True):
        yield from ((start + edit.start, start + edit.end, edit.after) for edit in compute_edits(line, target))
        start += len(line) + 1
