"""Words that ALTO breaks across lines: the hyphen, and the whole word that both halves carry in `SUBS_CONTENT`."""

import re
from collections.abc import Iterator, Mapping, Sequence

from hf_ocrpost.formats.layout.base import Line
from hf_ocrpost.formats.layout.words import NewWord, Word

FIRST_HALF, SECOND_HALF = "HypPart1", "HypPart2"

# A word that runs on to the next column can have a caption or a footnote, with broken words of its own, in between.
_MOST_OPEN = 8
_HYPHENS = "-\u00ad\u2010\u2011\u2013\u2014¬=⸗⹀֊־"
# "Â¬" is ABBYY's hyphen in UTF-8 that was read as Latin-1, which whole collections were published with.
_FINAL_HYPHEN = re.compile(f"(?:Â¬|[{_HYPHENS}])$")


def added_hyphen(text: str, mark: str | None, is_first_half: bool) -> str:
    """What a line's text lacks to end in its hyphen. `mark` is the content of its `HYP`, if it has one."""
    if (mark is None and not is_first_half) or _FINAL_HYPHEN.search(text):
        return ""
    # A soft hyphen would be invisible, and some engines give a character's number or nothing.
    return mark if mark and mark != "\u00ad" and _FINAL_HYPHEN.fullmatch(mark) else "-"


def keeps_hyphen(old: str, new: str) -> bool:
    """Whether a broken line still ends in the same way, with a word before its hyphen."""
    old_stem, new_stem = (_stem(text).rstrip(_HYPHENS + " ") for text in (old, new))
    return bool(new_stem) and old[len(old_stem) :] == new[len(new_stem) :]


def heirs(words: Sequence[Word], new_words: Sequence[NewWord]) -> dict[Word, int] | None:
    """Which new word takes over each `SUBS_TYPE`. None if one would be lost."""
    found = {}
    for index, word in enumerate(words):
        if kind := word.node.get("SUBS_TYPE"):
            parts = [i for i, new in enumerate(new_words) if any(share.word == index for share in new.shares)]
            if not parts:
                return None
            found[word] = parts[-1] if kind == FIRST_HALF else parts[0]
    return found if len(set(found.values())) == len(found) else None


def whole_words(lines: Sequence[Line], corrected: Mapping[Word, str]) -> dict[Word, str]:
    """The new `SUBS_CONTENT` of every half whose own or other half is among the `corrected`."""
    wholes = {}
    for first, second in _halves(lines):
        halves = [half for half in (first, second) if half]
        if all(corrected.get(half, half.text) == half.text for half in halves):
            continue
        old = [_stem(first.text) if first else "", second.text if second else ""]
        new = [
            _stem(corrected.get(first, first.text)) if first else "",
            corrected.get(second, old[1]) if second else "",
        ]
        for half in halves:
            if whole := half.node.get("SUBS_CONTENT"):
                wholes[half] = _rejoined(whole, old, new, is_pair=len(halves) == 2)
    return wholes


def _rejoined(whole: str, old: list[str], new: list[str], *, is_pair: bool) -> str:
    if whole.startswith(old[0]) and whole[len(old[0]) :].endswith(old[1]):
        # Between the halves lies a hyphen that belongs to the word, or the half that is on another page.
        return new[0] + whole[len(old[0]) : len(whole) - len(old[1])] + new[1]
    return "".join(new) if is_pair else whole


def _halves(lines: Sequence[Line]) -> Iterator[tuple[Word | None, Word | None]]:
    """A half is alone where the word runs on to another page."""
    waiting: list[Word] = []
    for word in (word for line in lines for word in line.words):
        kind = word.node.get("SUBS_TYPE")
        if kind == FIRST_HALF:
            waiting.append(word)
        elif kind == SECOND_HALF:
            first = next((first for first in reversed(waiting[-_MOST_OPEN:]) if _belong_together(first, word)), None)
            if first:
                waiting.remove(first)
            yield first, word
    yield from ((first, None) for first in waiting)


def _belong_together(first: Word, second: Word) -> bool:
    wholes = first.node.get("SUBS_CONTENT"), second.node.get("SUBS_CONTENT")
    return wholes[0] == wholes[1] or not all(wholes)


def _stem(half: str) -> str:
    return _FINAL_HYPHEN.sub("", half)
