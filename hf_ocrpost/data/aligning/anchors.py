"""Anchors: phrases that occur once on each side, and in the same order."""

from bisect import bisect_left

from hf_ocrpost.data.aligning.matches import Line
from hf_ocrpost.text.scripts import WORD_OR_CHARACTER

Place = tuple[int, int]  # A line's index, and a character's offset in that line.


def find_anchors(ocr: list[Line], truth: list[Line], *, words: int) -> list[tuple[Place, Place]]:
    in_truth = _phrases(truth, words)
    shared = [
        (place, partner)
        for phrase, place in _phrases(ocr, words).items()
        if place is not None and (partner := in_truth.get(phrase)) is not None
    ]
    return _longest_rising_chain(shared)


def _phrases(lines: list[Line], words: int) -> dict[str, Place | None]:
    """Each phrase's place, in reading order; None for those that recur."""
    places: dict[str, Place | None] = {}
    for index, line in enumerate(lines):
        found = list(WORD_OR_CHARACTER.finditer(line.text))
        for first, last in zip(found, found[words - 1 :], strict=False):
            phrase = line.text[first.start() : last.end()]
            places[phrase] = None if phrase in places else (index, first.start())
    return places


def _longest_rising_chain(shared: list[tuple[Place, Place]]) -> list[tuple[Place, Place]]:
    """Patience sorting: `ends[k]` is the anchor with the earliest truth place that ends a chain of k + 1."""
    end_places: list[Place] = []
    ends: list[int] = []
    previous = []
    for index, (_, place) in enumerate(shared):
        length = bisect_left(end_places, place)
        previous.append(ends[length - 1] if length else -1)
        end_places[length : length + 1] = [place]
        ends[length : length + 1] = [index]
    chain = []
    index = ends[-1] if ends else -1
    while index >= 0:
        chain.append(shared[index])
        index = previous[index]
    return chain[::-1]
