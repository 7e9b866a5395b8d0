"""Maps a line's edits to its words: which are changed, split, merged or removed, and their new bounding boxes."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hf_ocrpost.documents.layout.tree import Node, TextRun
from hf_ocrpost.text.edits import Edit, compute_edits
from hf_ocrpost.text.scripts import choose_separators


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def part(self, start: float, end: float, direction: str) -> "Box":
        """The part of the box between two fractions of its length, measured in the writing direction."""
        if direction in ("left", "up"):
            start, end = 1 - end, 1 - start
        if direction in ("up", "down"):
            return self._replace(
                top=_interpolate(self.top, self.bottom, start), bottom=_interpolate(self.top, self.bottom, end)
            )
        return self._replace(
            left=_interpolate(self.left, self.right, start), right=_interpolate(self.left, self.right, end)
        )

    def corners(self) -> list[tuple[str, str]]:
        left, top, right, bottom = map(format_number, self)
        return [(left, top), (right, top), (right, bottom), (left, bottom)]


@dataclass(eq=False, slots=True)
class LayoutWord:
    """A word of a line, and its element."""

    node: Node
    text: str
    gap: str  # The white space before it in the line.
    spacers: list[Node | TextRun] = field(default_factory=list)  # The markup for that white space.
    can_remove: bool = True
    can_change: bool = True
    is_stored_backwards: bool = False  # Whether the line's first word is its last element.
    is_mirrored: bool = False  # Whether the element has the letters in reverse.


class WordPart(NamedTuple):
    """The part of an old word, in fractions of its length, that a new word covers."""

    word: int
    start: float
    end: float


@dataclass(slots=True)
class NewWord:
    """A word of a line after editing."""

    text: str
    gap: str
    parts: list[WordPart]
    host: int = 0  # The old word whose element it reuses, or copies if the previous new word has reused it.
    is_copy: bool = False
    attributes: dict[str, str] = field(default_factory=dict)  # Attributes inherited from any old word.

    @property
    def is_reshaped(self) -> bool:
        return self.parts != [(self.host, 0, 1)]


def regroup(words: Sequence[LayoutWord], edits: Sequence[Edit]) -> list[NewWord] | None:
    """The words of `line_text(words)` after the edits. None if that would change or remove a protected word."""
    characters = list(_assign_characters(words, minimize_edits(edits)))
    lengths = Counter(owner for _, owner in characters)
    seen: Counter[int] = Counter()
    new: list[NewWord] = []
    gap = ""
    for character, owner in characters:
        if owner is None:
            gap += character
            continue
        last = new[-1].parts[-1].word if new else owner
        # Words that touched without a space, as a word and its comma may, remain two.
        touched = owner > last and character and not words[owner].gap
        if not new or gap or touched:
            new.append(NewWord("", gap, []))
            gap = ""
        parts = new[-1].parts
        continues = parts and parts[-1].word == owner
        start = parts.pop().start if continues else seen[owner] / lengths[owner]
        seen[owner] += 1
        parts.append(WordPart(owner, start, seen[owner] / lengths[owner]))
        new[-1].text += character
    _choose_hosts(words, new)
    hosts = {word.host for word in new}
    if any(not word.can_remove and index not in hosts for index, word in enumerate(words)):
        return None
    return None if any(is_changed(word, words) and not words[word.host].can_change for word in new) else new


def parse_numbers(values: Iterable[str]) -> list[float]:
    """Parses all the values, or returns an empty list if any is not a number."""
    try:
        parsed = [float(value) for value in values]
    except ValueError:
        return []
    return parsed if all(abs(number) < 1e12 for number in parsed) else []


def bounding_box(coordinates: Sequence[float]) -> Box | None:
    """The bounding box of the points x, y, x, y and so on."""
    xs, ys = coordinates[0::2], coordinates[1::2]
    return Box(min(xs), min(ys), max(xs), max(ys)) if ys else None


def format_number(number: float) -> str:
    return f"{number:f}".rstrip("0").rstrip(".")


def detect_direction(text: str, line: Sequence[Box]) -> str:
    """Which way `text` runs, in a line whose words have these boxes."""
    first, last = line[0], line[-1]
    dx = (last.left + last.right - first.left - first.right) / 2
    dy = (last.top + last.bottom - first.top - first.bottom) / 2
    if abs(dy) > max(abs(dx), min(first.bottom - first.top, last.bottom - last.top)):
        return "down" if dy > 0 else "up"
    strong = (kind for kind in map(unicodedata.bidirectional, text) if kind in ("L", "R", "AL"))
    return "right" if next(strong, "L") == "L" else "left"


def _interpolate(low: float, high: float, fraction: float) -> float:
    if fraction in (0, 1):
        return high if fraction else low
    # Rounded twice, so that a cut reached from either side falls on the same pixel.
    position = round(low + (high - low) * fraction, 2)
    return math.floor(position + 0.5) if low == int(low) and high == int(high) else position


def join_words(words: Sequence[LayoutWord] | Sequence[NewWord]) -> str:
    return "".join(word.gap + word.text for word in words)


def close_unspaced_gaps(words: Sequence[LayoutWord]) -> None:
    """Removes the gaps that engines put between words of scripts without spaces, such as Chinese and Thai."""
    for word, separator in zip(words[1:], choose_separators([word.text for word in words]), strict=False):
        word.gap = word.gap if separator else ""


def reverse_words(words: Sequence[LayoutWord]) -> list[LayoutWord]:
    """Reverses a line's words, keeping each gap between the same two words."""
    reversed_words = [replace(word, gap="", spacers=[], is_stored_backwards=True) for word in reversed(words)]
    for word, following in zip(reversed_words[1:], reversed(words), strict=False):
        word.gap, word.spacers = following.gap, following.spacers
    return reversed_words


def minimize_edits(edits: Sequence[Edit]) -> list[Edit]:
    """Splits edits so that none covers an unchanged character."""
    return [part.shifted(edit.start) for edit in edits for part in compute_edits(edit.before, edit.after)]


def is_changed(new: NewWord, words: Sequence[LayoutWord]) -> bool:
    return new.is_reshaped or new.text != words[new.host].text


def is_evenly_spaced(new: Sequence[NewWord], text: str) -> bool:
    """Whether word elements can represent `text`: they cannot express a double, leading or trailing space."""
    return bool(new) and join_words(new) == text and not new[0].gap and all(word.gap in ("", " ") for word in new)


def compute_new_box(new: NewWord, words: Sequence[LayoutWord], boxes: Sequence[Box | None]) -> Box | None:
    """The new word's bounding box, or None if the box does not change."""
    if not new.is_reshaped:
        return None
    known = [box for box in boxes if box]
    pieces = [
        box.part(start, end, detect_direction(words[index].text, known))
        for index, start, end in new.parts
        if (box := boxes[index])
    ]
    return bounding_box([coordinate for part in pieces for coordinate in part])


def _assign_characters(words: Sequence[LayoutWord], edits: Sequence[Edit]) -> Iterator[tuple[str, int | None]]:
    """Each character of the new line, with the old word it belongs to. Spaces between words belong to none."""
    text = join_words(words)
    owners: list[int | None] = []
    nearest: list[int] = []
    for index, word in enumerate(words):
        owners += [None] * len(word.gap) + [index] * len(word.text)
        nearest += [max(0, index - 1)] * len(word.gap) + [index] * len(word.text)
    position = 0
    for edit in edits:
        yield from zip(text[position : edit.start], owners[position : edit.start], strict=True)
        position = edit.end
        extends_word = not edit.before and edit.start > 0 and owners[edit.start - 1] is not None
        owner = 0
        for offset, character in enumerate(edit.after):
            source_offset = edit.start - extends_word + offset * len(edit.before) // len(edit.after)
            owner = nearest[min(source_offset, len(text) - 1)]
            # Some engines put a whole line in one word. A space is then just another character in it.
            yield character, None if character == " " and " " not in words[owner].text else owner
        if edit.after and edit.after[-1] != " ":
            # When "i n" becomes "m", the second word has no character left, but its box is part of the new word.
            following = owners[edit.end] if edit.end < len(text) else None
            replaced = {index for index in owners[edit.start : edit.end] if index is not None}
            yield from (("", index) for index in sorted(replaced) if index > owner and index != following)
    yield from zip(text[position:], owners[position:], strict=True)


def _choose_hosts(words: Sequence[LayoutWord], new: Sequence[NewWord]) -> None:
    taken = -1
    for word in new:
        free = [part.word for part in word.parts if part.word > taken]
        word.is_copy = not free
        word.host = taken = min(free, key=lambda index: words[index].can_remove, default=taken)
