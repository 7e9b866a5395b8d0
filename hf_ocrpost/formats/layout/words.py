"""What edits to a line mean for its words: which change, split, merge or go, and the boxes that result."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hf_ocrpost.formats.layout.tree import Node, Text
from hf_ocrpost.text.edits import Edit, edits_between
from hf_ocrpost.text.scripts import separators


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def part(self, start: float, end: float, direction: str) -> "Box":
        """The stretch between two fractions of the way along the writing."""
        if direction in ("left", "up"):
            start, end = 1 - end, 1 - start
        if direction in ("up", "down"):
            return self._replace(top=_cut(self.top, self.bottom, start), bottom=_cut(self.top, self.bottom, end))
        return self._replace(left=_cut(self.left, self.right, start), right=_cut(self.left, self.right, end))

    def corners(self) -> list[tuple[str, str]]:
        left, top, right, bottom = map(written, self)
        return [(left, top), (right, top), (right, bottom), (left, bottom)]


def numbers(values: Iterable[str]) -> list[float]:
    """Empty unless every value is a number."""
    try:
        parsed = [float(value) for value in values]
    except ValueError:
        return []
    return parsed if all(abs(number) < 1e12 for number in parsed) else []


def around(coordinates: Sequence[float]) -> Box | None:
    """The box around the points x, y, x, y and so on."""
    xs, ys = coordinates[0::2], coordinates[1::2]
    return Box(min(xs), min(ys), max(xs), max(ys)) if ys else None


def written(number: float) -> str:
    return f"{number:f}".rstrip("0").rstrip(".")


def writing_direction(text: str, line: Sequence[Box]) -> str:
    """Which way `text` runs, in a line whose words have these boxes."""
    first, last = line[0], line[-1]
    across = (last.left + last.right - first.left - first.right) / 2
    down = (last.top + last.bottom - first.top - first.bottom) / 2
    if abs(down) > max(abs(across), min(first.bottom - first.top, last.bottom - last.top)):
        return "down" if down > 0 else "up"
    strong = (kind for kind in map(unicodedata.bidirectional, text) if kind in ("L", "R", "AL"))
    return "right" if next(strong, "L") == "L" else "left"


def _cut(low: float, high: float, fraction: float) -> float:
    if fraction in (0, 1):
        return high if fraction else low
    # Rounded twice, so that a cut reached from either side falls on the same pixel.
    position = round(low + (high - low) * fraction, 2)
    return math.floor(position + 0.5) if low == int(low) and high == int(high) else position


@dataclass(eq=False, slots=True)
class Word:
    node: Node
    text: str
    gap: str  # The white space before it in the line.
    spacers: list[Node | Text] = field(default_factory=list)  # The markup for that white space.
    can_go: bool = True
    can_change: bool = True
    is_stored_backwards: bool = False  # Whether the line's first word is its last element.
    is_mirrored: bool = False  # Whether the element has the letters in reverse.


class Share(NamedTuple):
    """The part of an old word, in fractions of its length, that a new word stands on."""

    word: int
    start: float
    end: float


@dataclass(slots=True)
class NewWord:
    text: str
    gap: str
    shares: list[Share]
    host: int = 0  # The old word whose element it takes, or copies if the new word before it took that.
    is_copy: bool = False
    attributes: dict[str, str] = field(default_factory=dict)  # Those it inherits from an old word, host or not.

    @property
    def is_reshaped(self) -> bool:
        return self.shares != [(self.host, 0, 1)]


def line_text(words: Sequence[Word] | Sequence[NewWord]) -> str:
    return "".join(word.gap + word.text for word in words)


def close_unspaced_gaps(words: Sequence[Word]) -> None:
    """Engines part Chinese or Thai words as they do any, but the text has no spaces there."""
    for word, separator in zip(words[1:], separators([word.text for word in words]), strict=False):
        word.gap = word.gap if separator else ""


def backwards(words: Sequence[Word]) -> list[Word]:
    """The same line from its other end."""
    turned = [replace(word, gap="", spacers=[], is_stored_backwards=True) for word in reversed(words)]
    for word, following in zip(turned[1:], reversed(words), strict=False):
        word.gap, word.spacers = following.gap, following.spacers
    return turned


def smallest(edits: Sequence[Edit]) -> list[Edit]:
    """The same change, without the unchanged characters that an edit may span."""
    return [part.shifted(edit.start) for edit in edits for part in edits_between(edit.before, edit.after)]


def regroup(words: Sequence[Word], edits: Sequence[Edit]) -> list[NewWord] | None:
    """The words of `line_text(words)` after the edits. None if that would harm a word that must stay as it is."""
    characters = list(_owned_characters(words, smallest(edits)))
    lengths = Counter(owner for _, owner in characters)
    seen: Counter[int] = Counter()
    new: list[NewWord] = []
    gap = ""
    for character, owner in characters:
        if owner is None:
            gap += character
            continue
        last = new[-1].shares[-1].word if new else owner
        # Words that touched without a space, as a word and its comma may, remain two.
        touched = owner > last and character and not words[owner].gap
        if not new or gap or touched:
            new.append(NewWord("", gap, []))
            gap = ""
        shares = new[-1].shares
        continues = shares and shares[-1].word == owner
        start = shares.pop().start if continues else seen[owner] / lengths[owner]
        seen[owner] += 1
        shares.append(Share(owner, start, seen[owner] / lengths[owner]))
        new[-1].text += character
    _choose_hosts(words, new)
    hosts = {word.host for word in new}
    if any(not word.can_go and index not in hosts for index, word in enumerate(words)):
        return None
    return None if any(is_changed(word, words) and not words[word.host].can_change for word in new) else new


def is_changed(new: NewWord, words: Sequence[Word]) -> bool:
    return new.is_reshaped or new.text != words[new.host].text


def is_evenly_spaced(new: Sequence[NewWord], text: str) -> bool:
    """Whether elements for words can hold `text`: they have no way to say two spaces, or one at either end."""
    return bool(new) and line_text(new) == text and not new[0].gap and all(word.gap in ("", " ") for word in new)


def new_box(new: NewWord, words: Sequence[Word], boxes: Sequence[Box | None]) -> Box | None:
    """None if the box is to stay as it is."""
    if not new.is_reshaped:
        return None
    known = [box for box in boxes if box]
    parts = [
        box.part(start, end, writing_direction(words[index].text, known))
        for index, start, end in new.shares
        if (box := boxes[index])
    ]
    return around([coordinate for part in parts for coordinate in part])


def _owned_characters(words: Sequence[Word], edits: Sequence[Edit]) -> Iterator[tuple[str, int | None]]:
    """Each character of the new line, with the old word it belongs to. Spaces between words belong to none."""
    text = line_text(words)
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
            place = edit.start - extends_word + offset * len(edit.before) // len(edit.after)
            owner = nearest[min(place, len(text) - 1)]
            # Some engines put a whole line in one word. A space is then just another character in it.
            yield character, None if character == " " and " " not in words[owner].text else owner
        if edit.after and edit.after[-1] != " ":
            # Where "i n" becomes "m", the second word has no character left, but its ink is part of the new one.
            following = owners[edit.end] if edit.end < len(text) else None
            replaced = {index for index in owners[edit.start : edit.end] if index is not None}
            yield from (("", index) for index in sorted(replaced) if index > owner and index != following)
    yield from zip(text[position:], owners[position:], strict=True)


def _choose_hosts(words: Sequence[Word], new: Sequence[NewWord]) -> None:
    taken = -1
    for word in new:
        free = [share.word for share in word.shares if share.word > taken]
        word.is_copy = not free
        word.host = taken = min(free, key=lambda index: words[index].can_go, default=taken)
