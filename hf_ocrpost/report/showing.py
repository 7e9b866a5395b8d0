"""Text and its differences, in a form that shows every character and lets none of them act."""

import unicodedata

from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.composition import composed

# Controls, direction marks and other invisibles, halves of surrogate pairs, and line separators.
_UNSHOWABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian and the Indic scripts are misspelt without them.
_JOINERS = "\u200c\u200d"
_LONGEST_LABEL = 16
_LONGEST_LINE = 2000
_CONTEXT = 40

Change = tuple[str, str]


def visible(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(_escaped(c) if unicodedata.category(c) in _UNSHOWABLE and c not in _JOINERS else c for c in text)


def visible_change(text: str) -> str:
    """For one side of a change, which may be no more than a space or an accent."""
    shown = "".join("␣" if c == " " else c if c.isprintable() else _escaped(c) for c in text)
    return f"◌{shown}" if text and unicodedata.combining(text[0]) else shown


def pieces_between(source: str, target: str) -> list[str]:
    """[kept, removed, added, kept, removed, added, ..., kept], ready to show."""
    source = composed(source)
    pieces = []
    position = 0
    for edit in edits_between(source, composed(target)):
        pieces += [visible(source[position : edit.start]), visible_change(edit.before), visible_change(edit.after)]
        position = edit.end
    return [*pieces, visible(source[position:])]


def label(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def abridged(pieces: list[str]) -> list[str]:
    """A line that is really a page, or a book, keeps its first changes and the text around them."""
    if sum(map(len, pieces)) <= _LONGEST_LINE:
        return pieces
    short: list[str] = []
    room = _LONGEST_LINE
    for index, piece in enumerate(pieces):
        if room <= 0 and index % 3 == 0 and (more := (len(pieces) - index) // 3):
            return [*short, f" […and {more:,} more]"]
        short.append(piece if len(piece) <= 3 * _CONTEXT else f"{piece[:_CONTEXT]} […] {piece[-_CONTEXT:]}")
        room -= len(short[-1])
    return short


def _escaped(character: str) -> str:
    return character.encode("unicode_escape").decode("ascii")
