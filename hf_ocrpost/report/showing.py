"""Text and its differences, in a form that shows every character and lets none of them act."""

import unicodedata

from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.composition import composed

# Controls, direction marks and other invisibles, halves of surrogate pairs, and line separators.
_UNSHOWABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian and the Indic scripts are misspelt without them.
_JOINERS = "\u200c\u200d"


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


def _escaped(character: str) -> str:
    return character.encode("unicode_escape").decode("ascii")
