"""Maps a line's edits to its words: which are changed, split, merged, added or removed."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from hf_ocrpost.documents.layout.tree import Node, TextRun
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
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
    spacers: Sequence[Node | TextRun] = ()  # The markup for that white space.
    can_remove: bool = True
    can_change: bool = True
    is_verified: bool = False  # Whether the file says that it is right. Only a person may then change or remove it.
    is_stored_backwards: bool = False  # Whether the line's first word is its last element.
    is_mirrored: bool = False  # Whether the element has the letters in reverse.
    starts_area: bool = False  # Whether its id has to stay on the first word that comes of it.
    ends_area: bool = False  # Likewise on the last.

    @property
    def is_fixed(self) -> bool:
        return self.is_verified or not self.can_change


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
    parts: Sequence[WordPart]
    host: int = 0  # The old word whose element it reuses, or copies if another new word reuses it.
    is_copy: bool = False
    is_added: bool = False  # Whether it has no character of an old word. Its one part is then empty.
    is_reshaped: bool = False  # Whether it is anything but the whole of its host.
    attributes: dict[str, str] = field(default_factory=dict)  # Attributes inherited from any old word.


# Characters of one old word, or of none for the spaces between words, and whether they replace nothing.
_Run = tuple[str, int | None, bool]
_WordRun = tuple[str, int, bool]


def regroup(words: Sequence[LayoutWord], edits: Sequence[Edit]) -> list[NewWord] | None:
    """The words of `join_words(words)` after the edits. None if that would change or remove a protected word."""
    new = _respell(words, edits) or _reshape(words, edits)
    hosts = {word.host for word in new}
    for index, old in enumerate(words):
        if (old.is_verified or not old.can_remove) and index not in hosts:
            return None
    for word in new:
        if (is_changed(word, words) and words[word.host].is_fixed) or (word.is_reshaped and _leaves_area(word, words)):
            return None
    return new


def parse_numbers(values: Iterable[str]) -> list[float]:
    """Parses all the values, or returns an empty list if any is not a number."""
    try:
        parsed = list(map(float, values))
    except ValueError:
        return []
    return parsed if sum(map(abs, parsed)) < 1e12 else []


def bounding_box(coordinates: Sequence[float]) -> Box | None:
    """The bounding box of the points x, y, x, y and so on."""
    xs, ys = coordinates[0::2], coordinates[1::2]
    return Box(min(xs), min(ys), max(xs), max(ys)) if ys else None


def format_number(number: float) -> str:
    return f"{number:f}".rstrip("0").rstrip(".")


def _interpolate(low: float, high: float, fraction: float) -> float:
    if fraction in (0, 1):
        return high if fraction else low
    # Rounded twice, so that a cut reached from either side falls on the same pixel.
    position = round(low + (high - low) * fraction, 2)
    return math.floor(position + 0.5) if low == int(low) and high == int(high) else position


def join_words(words: Sequence[LayoutWord] | Sequence[NewWord]) -> str:
    return "".join([word.gap + word.text for word in words])


def list_word_ends(words: Sequence[LayoutWord]) -> list[int]:
    """As offsets into `join_words(words)`."""
    return list(accumulate([len(word.gap) + len(word.text) for word in words]))


def close_unspaced_gaps(words: Sequence[LayoutWord]) -> None:
    """Removes the gaps that engines put between words of scripts without spaces, such as Chinese and Thai."""
    for word, separator in zip(words[1:], choose_separators([word.text for word in words]), strict=False):
        word.gap = word.gap if separator else ""


def reverse_words(words: Sequence[LayoutWord]) -> list[LayoutWord]:
    """Reverses a line's words, keeping each gap between the same two words."""
    reversed_words = [replace(word, gap="", spacers=(), is_stored_backwards=True) for word in reversed(words)]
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


def _respell(words: Sequence[LayoutWord], edits: Sequence[Edit]) -> list[NewWord] | None:
    """The new words if each edit lies within a word that remains one, as on most lines."""
    ends, texts = list_word_ends(words), [word.text for word in words]
    for edit in reversed(edits):
        if (index := bisect_left(ends, edit.end)) == len(words):
            return None
        word, text = words[index], texts[index]
        if (start := edit.start - ends[index] + len(word.text)) < 0 or (index and not word.gap) or " " in text:
            return None
        texts[index] = text = text[:start] + edit.after + text[start + len(edit.before) :]
        if not text or " " in text:
            return None
    return [NewWord(texts[index], word.gap, _whole(index), index) for index, word in enumerate(words)]


@cache
def _whole(word: int) -> tuple[WordPart]:
    return (WordPart(word, 0, 1),)


def _reshape(words: Sequence[LayoutWord], edits: Sequence[Edit]) -> list[NewWord]:
    groups = _group_runs(words, list(_snap_to_words(join_words(words), minimize_edits(edits))))
    surviving = {owner for _, runs in groups for _, owner, is_inserted in runs if not is_inserted}
    new, shares, lengths, seen = [], [], [0] * len(words), [0] * len(words)
    for gap, runs in groups:
        word, counts = NewWord("", gap, (), is_added=True), dict[int, int]()
        for text, owner, is_inserted in runs:
            word.text += text
            word.is_added &= is_inserted and owner in surviving
            counts[owner] = counts.get(owner, 0) + (len(text) or 1)
        for owner in counts:
            counts[owner] *= not word.is_added
            lengths[owner] += counts[owner]
        new.append(word)
        shares.append(counts)
    for word, counts in zip(new, shares, strict=True):
        for owner, count in counts.items():
            start, seen[owner] = seen[owner], seen[owner] + count
            word.parts = (*word.parts, WordPart(owner, start / lengths[owner], seen[owner] / lengths[owner]))
    _choose_hosts(words, new)
    return new


def _leaves_area(new: NewWord, words: Sequence[LayoutWord]) -> bool:
    """An area of one word cannot have two, and no word can lie on both sides of an area's edge."""
    if new.is_copy and words[new.host].starts_area and words[new.host].ends_area:
        return True
    return any(words[one.word].ends_area or words[other.word].starts_area for one, other in pairwise(new.parts))


def _snap_to_words(text: str, edits: Sequence[Edit]) -> Iterator[Edit]:
    """Where edits only add or delete whole words, makes them say so.

    An alignment may keep the `i` of the speck in `i in`, and delete that of the word.
    """
    clusters: list[tuple[int, int, list[Edit]]] = []
    for edit in edits:
        start, end = text.rfind(" ", 0, edit.start) + 1, f"{text} ".index(" ", edit.end)
        own = [edit]
        if clusters and start <= clusters[-1][1]:
            start, _, earlier = clusters.pop()
            own = earlier + own
        clusters.append((start, end, own))
    for start, end, own in clusters:
        # With a space on both sides, every word has one before it and one after it.
        old = f" {text[start:end]} "
        new = f" {apply_edits(text[start:end], [edit.shifted(-start) for edit in own])} "
        shorter, longer = sorted((old, new), key=len)
        extra = len(longer) - len(shorter)
        places = [
            index
            for index, character in enumerate(shorter)
            if character == " "
            and longer.startswith(shorter[: index + 1])
            and longer[index + extra :] == shorter[index:]
        ]
        if not (extra and places):
            yield from own
            continue
        place = min(places, key=lambda index: abs(start + index - own[0].start))
        # At the end, the space that comes or goes is the one before the words.
        place -= place == len(shorter) - 1
        changed = longer[place + 1 : place + 1 + extra]
        before, after = (changed, "") if longer is old else ("", changed)
        yield Edit(start + place, start + place + len(before), before, after)


def _group_runs(words: Sequence[LayoutWord], edits: Sequence[Edit]) -> list[tuple[str, list[_WordRun]]]:
    """The gap before each new word, and its characters."""
    groups: list[tuple[str, list[_WordRun]]] = []
    gap, last = "", 0
    for text, owner, is_inserted in _assign_characters(words, edits):
        if owner is None:
            gap += text
            continue
        # Words that touched without a space, as a word and its comma may, remain two.
        if not groups or gap or (owner > last and text and not words[owner].gap):
            groups.append((gap, []))
        groups[-1][1].append((text, owner, is_inserted))
        gap, last = "", owner
    return groups


def _assign_characters(words: Sequence[LayoutWord], edits: Sequence[Edit]) -> Iterator[_Run]:
    """The characters of the new line, with the old word that they belong to."""
    text, ends = join_words(words), list_word_ends(words)
    owners: list[int | None] = []
    nearest: list[int] = []
    for index, word in enumerate(words):
        owners += [None] * len(word.gap) + [index] * len(word.text)
        nearest += [index and index - 1] * len(word.gap) + [index] * len(word.text)

    def keep(start: int, end: int) -> Iterator[_Run]:
        while start < end:
            stop = start + 1 if (owner := owners[start]) is None else min(end, ends[owner])
            yield text[start:stop], owner, False
            start = stop

    position = 0
    for edit in edits:
        yield from keep(position, edit.start)
        position = edit.end
        extends_word = not edit.before and edit.start > 0 and owners[edit.start - 1] is not None
        owner = 0
        for offset, character in enumerate(edit.after):
            source_offset = edit.start - extends_word + offset * len(edit.before) // len(edit.after)
            owner = nearest[min(source_offset, len(text) - 1)]
            # Some engines put a whole line in one word. A space is then just another character in it.
            yield character, None if character == " " and " " not in words[owner].text else owner, not edit.before
        if edit.after and edit.after[-1] != " ":
            # When "i n" becomes "m", the second word has no character left, but its box is part of the new word.
            following = owners[edit.end] if edit.end < len(text) else None
            replaced = {index for index in owners[edit.start : edit.end] if index is not None}
            yield from (("", index, False) for index in sorted(replaced) if index > owner and index != following)
    yield from keep(position, len(text))


def _choose_hosts(words: Sequence[LayoutWord], new: Sequence[NewWord]) -> None:
    taken = -1
    for word in new:
        free = [part.word for part in word.parts if part.word > taken and not word.is_added]
        word.is_copy = not free
        if free:
            taken = min(free, key=lambda index: words[index].can_remove) if free[1:] else free[0]
        word.host = taken
    # A word that is added at the start of an old one is a copy of that one, and goes before it.
    for word, following in reversed(list(pairwise(new))):
        if word.is_added and not word.parts[0].start:
            word.host = following.host
    for word in new:
        word.is_reshaped = word.parts != _whole(word.host)
