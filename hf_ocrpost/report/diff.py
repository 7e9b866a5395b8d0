"""A line before and after correction, and its differences in a form that is safe to display."""

import unicodedata
from typing import NamedTuple

from hf_ocrpost.text.edits import edits_between
from hf_ocrpost.text.normalization import to_nfc

# Controls, direction marks and other invisibles, halves of surrogate pairs, and line separators.
_UNSHOWABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian and the Indic scripts are misspelt without them.
_JOINERS = "\u200c\u200d"
_LONGEST_LABEL = 16
_LONGEST_LINE = 2000
_CONTEXT = 40

Change = tuple[str, str]


_DIM, _RED, _GREEN = 2, 31, 32


class ReportLine(NamedTuple):
    """`number` counts from 1 in the document. `confidence` is the lowest among the line's edits."""

    document: str
    number: int
    ocr: str
    corrected: str
    truth: str | None = None
    confidence: float | None = None


def escape_controls(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(_escaped(c) if unicodedata.category(c) in _UNSHOWABLE and c not in _JOINERS else c for c in text)


def visible_change(text: str) -> str:
    """For one side of a change, which may be no more than a space or an accent."""
    shown = "".join("␣" if c == " " else c if c.isprintable() else _escaped(c) for c in text)
    return f"◌{shown}" if text and unicodedata.combining(text[0]) else shown


def pieces_between(source: str, target: str) -> list[str]:
    """[kept, removed, added, kept, removed, added, ..., kept], ready to show."""
    source = to_nfc(source)
    pieces = []
    position = 0
    for edit in edits_between(source, to_nfc(target)):
        pieces += [
            escape_controls(source[position : edit.start]),
            visible_change(edit.before),
            visible_change(edit.after),
        ]
        position = edit.end
    return [*pieces, escape_controls(source[position:])]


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


def terminal_diff(line: ReportLine, *, colour: bool) -> str:
    """One line, without a line end: `page.txt:3: [-p-]{+þ+}essi maður  (0.97)`."""

    def painted(text: str, code: int) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if colour else text

    first, *rest = pieces_between(line.ocr, line.corrected)
    parts = [painted(f"{escape_controls(line.document)}:{line.number}:", _DIM), " ", first]
    for removed, added, kept in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        parts += [removed and painted(f"[-{removed}-]", _RED), added and painted(f"{{+{added}+}}", _GREEN), kept]
    if line.confidence is not None:
        parts += ["  ", painted(f"({line.confidence:.2f})", _DIM)]
    return "".join(parts)
