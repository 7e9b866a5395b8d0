"""The bounding boxes of words that are split, merged or added."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import groupby, islice, pairwise

from hf_ocrpost.documents.layout.tree import Node
from hf_ocrpost.documents.layout.words import Box, LayoutWord, NewWord, bounding_box

# A piece of a merged word is a speck if it has so few letters, and lies so many line heights from the rest.
_MAX_SPECK_LETTERS = 2
_MIN_SPECK_DISTANCE = 2
# In the width of the line's mean character: a space, and the least and most that an added character is given.
_SPACE_WIDTH = 0.7
_MIN_ADDED_WIDTH, _MAX_ADDED_WIDTH = 0.45, 1.5


def compute_new_boxes(
    new_words: Sequence[NewWord], words: Sequence[LayoutWord], line: Node, get_box: Callable[[Node], Box | None]
) -> list[Box | None]:
    """The box of each new word, or None where it keeps that of its host."""
    if not (geometry := _LineGeometry(words, line, get_box)).ends:
        return [None] * len(new_words)
    placed = [geometry.cover(new) if new.is_reshaped else None for new in new_words]
    if not any(new.is_added for new in new_words):
        return placed
    old = [None if new.is_reshaped else geometry.box(new.host) for new in new_words]
    placed = [box or own for box, own in zip(placed, old, strict=True)]
    for is_added, group in groupby(range(len(new_words)), lambda index: new_words[index].is_added):
        if is_added:
            geometry.place_added(new_words, placed, list(group))
    return [None if box == own else box for box, own in zip(placed, old, strict=True)]


class _LineGeometry:
    """It reads a box when it needs it. `ends` has the first and the last that there are."""

    def __init__(self, words: Sequence[LayoutWord], line: Node, get_box: Callable[[Node], Box | None]) -> None:
        self._words, self._line, self._get_box, self._boxes = words, line, get_box, dict[int, Box | None]()
        indices = range(len(words))
        self.ends = [box for order in (indices, indices[::-1]) for box in islice(filter(None, map(self.box, order)), 1)]

    def box(self, index: int) -> Box | None:
        if index not in self._boxes:
            self._boxes[index] = self._get_box(self._words[index].node)
        return self._boxes[index]

    @cached_property
    def _direction(self) -> str:
        return detect_direction("".join(word.text for word in self._words), self.ends)

    def cover(self, new: NewWord) -> Box | None:
        """The box around the parts of old words that `new` is made of, but for specks that lie far from the rest."""
        pieces = [
            (box.part(start, end, self._direction_of(index)), self._count_letters(index) * (end - start))
            for index, start, end in new.parts
            if (box := self.box(index))
        ]
        if len(pieces) < 2:
            return pieces[0][0] if pieces else None
        clusters = [[pieces[0]]]
        for (before, _), piece in pairwise(pieces):
            if self._are_far_apart(before, piece[0]):
                clusters.append([])
            clusters[-1].append(piece)
        letters = [sum(count for _, count in cluster) for cluster in clusters]
        main = letters.index(max(letters))
        kept = [each for index, each in enumerate(clusters) if index == main or letters[index] > _MAX_SPECK_LETTERS]
        return _union(box for cluster in kept for box, _ in cluster)

    def place_added(self, new_words: Sequence[NewWord], placed: list[Box | None], added: list[int]) -> None:
        """Puts a run of added words in the gap between their neighbours. With no room there, they share a box."""
        before, after = added[0] - 1, added[-1] + 1
        follows = before >= 0 and new_words[before].host == new_words[added[0]].host
        if not (host := placed[before if follows else after]):
            return
        lengths = [len(new_words[index].text) for index in added]
        neighbours = [placed[index] if 0 <= index < len(placed) else None for index in (before, after)]
        if not (boxes := self._fill_gap(lengths, host, *neighbours)):
            added = [before, *added] if follows else [*added, after]
            lengths = [len(new_words[index].text) for index in added]
            cuts = [sum(lengths[:count]) / sum(lengths) for count in range(len(lengths) + 1)]
            boxes = [host.part(start, end, self._direction) for start, end in pairwise(cuts)]
        for index, box in zip(added, boxes, strict=True):
            placed[index] = box

    def _fill_gap(self, lengths: list[int], host: Box, before: Box | None, after: Box | None) -> list[Box]:
        """At either end of the words, the gap reaches to the end of the line. In a wide one they stay by their host."""
        line = self._along(self._get_box(self._line) or host)
        start, end = self._along(before)[1] if before else line[0], self._along(after)[0] if after else line[1]
        needed = sum(lengths) + _SPACE_WIDTH * (len(lengths) - 1 + bool(before) + bool(after))
        usual = self._measure_character()
        width = min((end - start) / needed, _MAX_ADDED_WIDTH * usual)
        if width <= _MIN_ADDED_WIDTH * usual or not width:
            return []
        if width < (end - start) / needed:
            width = usual
        around = _union(box for box in (before, after) if box) or host
        gap = self._with_span(around, start, end)
        position = (0 if host is before else end - start - needed * width) + bool(before) * _SPACE_WIDTH * width
        boxes = []
        for length in lengths:
            fractions = (round(each / (end - start), 9) for each in (position, position + length * width))
            boxes.append(gap.part(next(fractions), next(fractions), self._direction))
            position += (length + _SPACE_WIDTH) * width
        return boxes

    def _measure_character(self) -> float:
        known = [(self._along(box), word) for index, word in enumerate(self._words) if (box := self.box(index))]
        return sum(end - start for (start, end), _ in known) / sum(len(word.text) for _, word in known)

    def _count_letters(self, index: int) -> int:
        return sum(map(str.isalnum, self._words[index].text))

    def _direction_of(self, index: int) -> str:
        return detect_direction(self._words[index].text, self.ends)

    def _are_far_apart(self, one: Box, other: Box) -> bool:
        """For the height of the line's tallest word."""
        starts, ends = zip(self._along(one), self._along(other), strict=True)
        spans = map(self._across, filter(None, map(self.box, range(len(self._words)))))
        return all(max(starts) - min(ends) > _MIN_SPECK_DISTANCE * (end - start) for start, end in spans)

    def _along(self, box: Box) -> tuple[float, float]:
        """Where the box starts and ends, on an axis that points in the writing direction."""
        start, end = (box.top, box.bottom) if self._direction in ("up", "down") else (box.left, box.right)
        return (-end, -start) if self._direction in ("left", "up") else (start, end)

    def _across(self, box: Box) -> tuple[float, float]:
        return (box.left, box.right) if self._direction in ("up", "down") else (box.top, box.bottom)

    def _with_span(self, box: Box, start: float, end: float) -> Box:
        if self._direction in ("left", "up"):
            start, end = -end, -start
        if self._direction in ("up", "down"):
            return box._replace(top=start, bottom=end)
        return box._replace(left=start, right=end)


def _union(boxes: Iterable[Box]) -> Box | None:
    return bounding_box([coordinate for box in boxes for coordinate in box])


def detect_direction(text: str, line: Sequence[Box]) -> str:
    """Which way `text` runs, in a line whose words have these boxes."""
    first, last = line[0], line[-1]
    dx = (last.left + last.right - first.left - first.right) / 2
    dy = (last.top + last.bottom - first.top - first.bottom) / 2
    if abs(dy) > max(abs(dx), min(first.bottom - first.top, last.bottom - last.top)):
        return "down" if dy > 0 else "up"
    strong = (kind for kind in map(unicodedata.bidirectional, text) if kind in ("L", "R", "AL"))
    return "right" if next(strong, "L") == "L" else "left"
