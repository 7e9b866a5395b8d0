"""What an OCR engine gets wrong, and how often; and the TSV form of that table.

In the file, a side that is not plain letters stands in square brackets, where no editor trims it and no spreadsheet
takes it for a number, a formula or the start of a quotation. The marks are ASCII, to survive a legacy code page.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.errors import InputError, check_integer
from hf_ocrpost.noise.extraction import aligned_confusions, count_occurrences, paired_lines, paper_confusions
from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.text.encodings import read_text
from hf_ocrpost.text.normalization import to_nfc

Row = tuple[str, str, int, int | None]

FORMAT_VERSION = 1
COLUMNS = ("ocr", "truth", "count", "opportunities")

_SIGNATURE = re.compile(r"hf-ocrpost confusion table\W+version\s+(\w+)(?:\W+(\d+) characters)?", re.IGNORECASE)
_SPREADSHEET_WORDS = frozenset({"true", "false", "na", "nan", "inf", "null", "none"})
_ESCAPE = re.compile(r"\\(\\|t|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})")
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_WHOLE_NUMBER = re.compile(r"(\d+|[1-9]\d{0,2}(?P<separator>[,.'’\s])\d{3}(?:(?P=separator)\d{3})*)(?:[.,]0{1,2})?")


_RULES = {"alignment": (aligned_confusions, 1), "paper": (paper_confusions, 4)}


def format_table(rows: Iterable[Row], characters: int | None) -> str:
    size = f" ({characters} characters)" if characters else ""
    lines = [f"# hf-ocrpost confusion table version {FORMAT_VERSION}{size}", "\t".join(COLUMNS)]
    for ocr, truth, count, opportunities in rows:
        lines.append(f"{_write_side(ocr)}\t{_write_side(truth)}\t{count}\t{opportunities or ''}")
    return "\n".join(lines) + "\n"


def _write_side(side: str) -> str:
    if side.isalpha() and side.lower() not in _SPREADSHEET_WORDS:
        return side
    return "[" + "".join(map(_escape, side)) + "]"


def _escape(character: str) -> str:
    if character in "\\\t":
        return "\\\\" if character == "\\" else "\\t"
    if character.isprintable():
        return character
    return f"\\u{ord(character):04x}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08x}"


def _read_side(cell: str) -> str:
    side = cell.strip() or cell
    if len(side) < 2 or side[0] != "[" or side[-1] != "]":
        return side
    return _ESCAPE.sub(lambda match: {"\\": "\\", "t": "\t"}.get(match[1]) or chr(int(match[1][1:], 16)), side[1:-1])


def parse_table(text: str, source: str) -> tuple[list[Row], int | None]:
    """The rows, and the number of characters that they were counted in if the table says."""
    lines = re.split(r"\r\n|\r|\n", text)
    signature = _SIGNATURE.search(text)
    if signature and signature[1] != str(FORMAT_VERSION):
        raise InputError(
            f"expected a confusion table of version {FORMAT_VERSION} in {source}, found version {signature[1]}; "
            "upgrade hf-ocrpost to read it"
        )
    header = _find_header(lines)
    start, delimiter, names = header or (0, "\t", list(COLUMNS))
    # Other people's tables have no brackets, and in their rows "[" and "#" are misread characters.
    is_ours = bool(header or signature)

    rows = []
    for number, cells in _split_cells(lines, start, delimiter):
        named = dict(zip(names, cells, strict=False))
        is_comment = cells[0].lstrip().startswith("#") and (is_ours or not named.get("count", "").strip().isdecimal())
        if is_comment or _is_header(cells) or not "".join(cells).strip():
            continue
        rows.append(_read_row(named, f"line {number} of {source}", lines[number - 1], is_ours))
    if not rows and not is_ours:
        raise InputError(f"expected a confusion table in {source}, found no rows; `hf-ocrpost confusions` makes one")
    return rows, int(signature[2]) if signature and signature[2] else None


def _column_names(cells: list[str]) -> list[str]:
    return [cell.strip().strip('"').strip().lower() for cell in cells]


def _is_header(cells: list[str]) -> bool:
    return len(cells) >= 3 and set(COLUMNS[:3]) <= set(_column_names(cells))


def _find_header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    for number, line in enumerate(lines, 1):
        for delimiter in "\t;,|":
            if _is_header(line.split(delimiter)):
                return number, delimiter, _column_names(line.split(delimiter))
    return None


def _split_cells(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A spreadsheet quotes every cell that holds a quotation mark; one bare mark shows that none has been at work.
    is_quoted = delimiter != "\t" or all(
        _QUOTED.fullmatch(cell) for line in lines[start:] for cell in line.split("\t") if cell.startswith('"')
    )
    for number, line in enumerate(lines[start:], start + 1):
        if line:
            is_csv = is_quoted and len(line) < csv.field_size_limit()
            yield number, next(csv.reader([line], delimiter=delimiter)) if is_csv else line.split(delimiter)


def _read_row(cells: dict[str, str], where: str, line: str, is_ours: bool) -> Row:
    if not cells.keys() >= set(COLUMNS[:3]):
        raise InputError(f"expected ocr, truth and count in {where}, found {line[:60]!r}; separate the cells with tabs")
    # A row of totals looks like this, and so does a space that an editor has trimmed.
    if is_ours and not (cells["ocr"] and cells["truth"]):
        raise InputError(
            f"expected ocr and truth in {where}, found an empty cell; write [] for nothing, [ ] for a space"
        )
    ocr, truth = (_read_side(cells[name]) if is_ours else cells[name] for name in COLUMNS[:2])
    if ocr == truth:
        raise InputError(f"expected ocr and truth to differ in {where}, found {ocr!r} in both; delete the row")
    opportunities = cells.get("opportunities", "").strip()
    return (
        ocr,
        truth,
        _read_number(cells["count"], "count", where),
        (_read_number(opportunities, "opportunities", where) or None) if opportunities else None,
    )


def _read_number(cell: str, column: str, where: str) -> int:
    match = _WHOLE_NUMBER.fullmatch(cell.strip())
    if not match:
        raise InputError(f"expected a whole number as {column} in {where}, found {cell[:30]!r}; write it like 12")
    return int(re.sub(r"\D", "", match[1]))


@dataclass(frozen=True, slots=True)
class Confusion:
    """`truth` was read as `ocr` in `count` of the `opportunities` times that it occurred."""

    ocr: str
    truth: str
    count: int
    opportunities: int | None = None

    @property
    def rate(self) -> float | None:
        return self.count / self.opportunities if self.opportunities else None


class ConfusionTable:
    """Confusions, commonest first. `characters` is the length of the truth that they were counted in."""

    def __init__(self, confusions: Iterable[Confusion], *, characters: int | None = None) -> None:
        self._confusions = tuple(sorted(confusions, key=lambda row: (-row.count, row.truth, row.ocr)))
        self._characters = characters

    @classmethod
    def from_pairs(cls, pairs: Any, *, rule: str = "alignment", min_count: int | None = None) -> "ConfusionTable":
        """Count the confusions between `pairs["ocr"]` and `pairs["truth"]`.

        The rule "alignment" aligns whole lines, and so finds insertions, deletions and space errors. "paper" is that
        of Jasonarson et al. (2023). Confusions rarer than `min_count` are left out: it is 1 and 4 for the two rules.
        """
        if rule not in _RULES:
            raise InputError(f"expected the rule 'alignment' or 'paper', found {rule!r}; leave it out for the first")
        find_confusions, usual_min_count = _RULES[rule]
        least = usual_min_count if min_count is None else check_integer(min_count, "min_count", least=1)

        # Indentation is layout and not a misreading.
        lines = [(to_nfc(ocr.strip()), to_nfc(truth.strip())) for ocr, truth in paired_lines(pairs)]
        if rule == "alignment":
            lines = [line for line in lines if not are_far_apart(*line)]
        counts = Counter(found for ocr, truth in lines if ocr != truth for found in find_confusions(ocr, truth))
        kept = {sides: count for sides, count in counts.items() if count >= least}

        truths = [truth for _, truth in lines]
        opportunities = count_occurrences({truth for _, truth in kept}, "\n".join(truths))
        characters = opportunities[""] = sum(map(len, truths))
        rows = (Confusion(ocr, truth, count, max(count, opportunities[truth])) for (ocr, truth), count in kept.items())
        return cls(rows, characters=characters or None)

    @classmethod
    def load(cls, path: str | PathLike[str], *, encoding: str | None = None) -> "ConfusionTable":
        """Read what `save` wrote, or a headerless table of OCR, truth and count."""
        return _from_tsv(read_text(Path(path).expanduser(), encoding=encoding).text, str(path))

    def save(self, path: str | PathLike[str]) -> None:
        file = Path(path).expanduser()
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(self.to_tsv(), encoding="utf-8", newline="\n")
        except OSError as error:
            raise InputError(f"expected a file to write at {path}, found: {error.strerror}; try another") from None

    def to_tsv(self) -> str:
        return format_table(((row.ocr, row.truth, row.count, row.opportunities) for row in self), self._characters)

    @cached_property
    def cer(self) -> float | None:
        """The error rate that the rows add up to, or None where the table does not say how much text it covers."""
        if not self._characters:
            return None
        return sum(row.count * Levenshtein.distance(row.ocr, row.truth) for row in self) / self._characters

    @property
    def characters(self) -> int | None:
        return self._characters

    def __iter__(self) -> Iterator[Confusion]:
        return iter(self._confusions)

    def __len__(self) -> int:
        return len(self._confusions)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ConfusionTable):
            return NotImplemented
        return (self._confusions, self._characters) == (other._confusions, other._characters)

    def __repr__(self) -> str:
        commonest = ", ".join(f"{row.truth!r} read as {row.ocr!r}" for row in self._confusions[:3])
        return f"<ConfusionTable of {len(self)}: {commonest}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # As one string, equal tables get the same `datasets` fingerprint, and get it quickly.
        return _from_tsv, (self.to_tsv(), "a pickled table")


def _from_tsv(text: str, source: str) -> ConfusionTable:
    rows, characters = parse_table(text, source)
    return ConfusionTable(_in_nfc(Confusion(*row) for row in rows), characters=characters)


def _in_nfc(rows: Iterable[Confusion]) -> Iterator[Confusion]:
    """Text is read in NFC, where a decomposed row would never apply."""
    normal = (replace(row, ocr=to_nfc(row.ocr), truth=to_nfc(row.truth)) for row in rows)
    return (row for row in normal if row.ocr != row.truth)
