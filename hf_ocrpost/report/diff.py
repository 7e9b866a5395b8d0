"""The differences in a line before and after correction, escaped for display, and their form as a terminal diff."""

import unicodedata
from typing import NamedTuple

from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.normalization import to_nfc

# Controls, direction marks and other invisibles, halves of surrogate pairs, and line separators.
_UNPRINTABLE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian and the Indic scripts are misspelt without them.
_JOINERS = "\u200c\u200d"
_MAX_LABEL_LENGTH = 16

ChangePair = tuple[str, str]
# A diff: kept, removed, added, kept, removed, added, ..., kept.
Pieces = list[str]
KEPT, REMOVED, ADDED = range(3)

_DIM, _RED, _GREEN = 2, 31, 32


class ReportLine(NamedTuple):
    """`number` counts from 1 in the document. `confidence` is the lowest among the line's edits.

    `edits` is how many edits the job counted. Without it, each run of changed characters counts as one.
    """

    document: str
    number: int
    ocr: str
    corrected: str
    truth: str | None = None
    confidence: float | None = None
    edits: int | None = None


def terminal_diff(line: ReportLine, *, colour: bool) -> str:
    """Formats a diff as one line, without a line end: `page.txt:3: [-p-]{+þ+}essi maður  (0.97)`."""

    def colourize(text: str, code: int) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if colour else text

    first, *rest = escape_diff(split_diff(line.ocr, line.corrected))
    parts = [colourize(f"{escape_controls(line.document)}:{line.number}:", _DIM), " ", first]
    for removed, added, kept in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        parts += [removed and colourize(f"[-{removed}-]", _RED), added and colourize(f"{{+{added}+}}", _GREEN), kept]
    if line.confidence is not None:
        parts += ["  ", colourize(f"({line.confidence:.2f})", _DIM)]
    return "".join(parts)


def split_diff(source: str, target: str) -> Pieces:
    source = to_nfc(source)
    pieces = []
    position = 0
    for edit in compute_edits(source, to_nfc(target)):
        pieces += [source[position : edit.start], edit.before, edit.after]
        position = edit.end
    return [*pieces, source[position:]]


def join_side(pieces: Pieces, side: int) -> str:
    """The source if `side` is `REMOVED`, and the target if it is `ADDED`."""
    return "".join(piece for index, piece in enumerate(pieces) if index % 3 in (KEPT, side))


def escape_diff(pieces: Pieces) -> Pieces:
    return [escape_controls(piece) if index % 3 == KEPT else make_visible(piece) for index, piece in enumerate(pieces)]


def escape_controls(text: str) -> str:
    """Escapes control characters for display."""
    if text.isprintable():
        return text
    return "".join(
        _escape(c) if unicodedata.category(c) in _UNPRINTABLE_CATEGORIES and c not in _JOINERS else c for c in text
    )


def make_visible(text: str) -> str:
    """Makes one side of a change visible, even if it is only a space or a combining accent."""
    shown = "".join("␣" if c == " " else c if c.isprintable() else _escape(c) for c in text)
    return f"◌{shown}" if text and unicodedata.combining(text[0]) else shown


def label_change(old: str, new: str) -> ChangePair:
    """As a table of common changes shows it."""
    return _truncate(make_visible(old)), _truncate(make_visible(new))


def _truncate(text: str) -> str:
    return text if len(text) <= _MAX_LABEL_LENGTH else f"{text[: _MAX_LABEL_LENGTH - 1]}…"


def _escape(character: str) -> str:
    return character.encode("unicode_escape").decode("ascii")
