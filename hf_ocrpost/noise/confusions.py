"""Confusion tables: the errors of an OCR engine with their counts, and the TSV file format for them.

In the file, a string that is not all letters is written in square brackets, so that editors do not trim it and
spreadsheets do not take it for a number, a formula or a quotation. The brackets are ASCII, to survive legacy code
pages.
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

from hf_ocrpost.documents.sources import read_text
from hf_ocrpost.documents.tables.base import add_brackets, remove_brackets
from hf_ocrpost.errors import InputError, check_integer
from hf_ocrpost.noise.extraction import (
    count_occurrences,
    extract_aligned_confusions,
    extract_paper_confusions,
    read_line_pairs,
)
from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.text.normalization import to_nfc

_TsvRow = tuple[str, str, int, int | None]

FORMAT_VERSION = 1
COLUMNS = ("ocr", "truth", "count", "opportunities")

_SIGNATURE = re.compile(r"hf-ocrpost confusion table\W+version\s+(\w+)(?:\W+(\d+) characters)?", re.IGNORECASE)
_SPREADSHEET_WORDS = frozenset({"true", "false", "na", "nan", "inf", "null", "none"})
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_INTEGER = re.compile(r"(\d+|[1-9]\d{0,2}(?P<separator>[,.'’\s])\d{3}(?:(?P=separator)\d{3})*)(?:[.,]0{1,2})?")

_RULES = {"alignment": (extract_aligned_confusions, 1), "paper": (extract_paper_confusions, 4)}


@dataclass(frozen=True, slots=True)
class Confusion:
    """One kind of OCR error: `truth` was read as `ocr`.

    Attributes:
        ocr: What the engine read. It is empty for a deletion.
        truth: What was printed. It is empty for an insertion.
        count: How often this happened.
        opportunities: How often `truth` occurred in the text, or None if that is not known.
    """

    ocr: str
    truth: str
    count: int
    opportunities: int | None = None

    @property
    def rate(self) -> float | None:
        """`count / opportunities`, or None without `opportunities`."""
        return self.count / self.opportunities if self.opportunities else None


class ConfusionTable:
    """The errors of an OCR engine. Iterating gives each `Confusion`, the most common first.

    Args:
        confusions: The rows, in any order. `from_pairs` and `load` make them for you.
        characters: The length of the ground truth that they were counted in, if it is known.

    Example:
        >>> from hf_ocrpost import ConfusionTable
        >>> table = ConfusionTable.from_pairs({"ocr": ["tbe cat", "tbe hat"], "truth": ["the cat", "the hat"]})
        >>> list(table)
        [Confusion(ocr='b', truth='h', count=2, opportunities=3)]
    """

    def __init__(self, confusions: Iterable[Confusion], *, characters: int | None = None) -> None:
        self._confusions = tuple(sorted(confusions, key=lambda row: (-row.count, row.truth, row.ocr)))
        self._characters = characters

    @classmethod
    def from_pairs(cls, pairs: Any, *, rule: str = "alignment", min_count: int | None = None) -> "ConfusionTable":
        """Counts the confusions in pairs of lines.

        Args:
            pairs: A data set or a mapping with the columns `ocr` and `truth`, as from `load_pairs`.
            rule: "alignment" aligns whole lines, and so also finds insertions, deletions and space errors. "paper" is
                the rule of Jasonarson et al. (2023), which finds substitutions within similar words.
            min_count: Rarer confusions are left out. By default 1 for "alignment" and 4 for "paper".

        Returns:
            The table.
        """
        if rule not in _RULES:
            raise InputError(f"expected the rule 'alignment' or 'paper', found {rule!r}; leave it out for the first")
        find_confusions, default_min_count = _RULES[rule]
        threshold = default_min_count if min_count is None else check_integer(min_count, "min_count", least=1)

        # Indentation is layout, and not an OCR error.
        lines = [(to_nfc(ocr.strip()), to_nfc(truth.strip())) for ocr, truth in read_line_pairs(pairs)]
        if rule == "alignment":
            lines = [line for line in lines if not are_far_apart(*line)]
        counts = Counter(found for ocr, truth in lines if ocr != truth for found in find_confusions(ocr, truth))
        kept = {sides: count for sides, count in counts.items() if count >= threshold}

        truths = [truth for _, truth in lines]
        opportunities = count_occurrences({truth for _, truth in kept}, "\n".join(truths))
        characters = opportunities[""] = sum(map(len, truths))
        rows = (Confusion(ocr, truth, count, max(count, opportunities[truth])) for (ocr, truth), count in kept.items())
        return cls(rows, characters=characters or None)

    @classmethod
    def load(cls, path: str | PathLike[str], *, encoding: str | None = None) -> "ConfusionTable":
        """Reads a table from a file.

        Args:
            path: A file that `save` wrote, or a TSV file of OCR, truth and count with no header.
            encoding: The file's encoding, if it is not UTF-8 or UTF-16.

        Returns:
            The table, in NFC.
        """
        return _from_tsv(read_text(Path(path).expanduser(), encoding=encoding), str(path))

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the table as TSV in UTF-8.

        Args:
            path: The file to write. Missing folders are created.
        """
        file = Path(path).expanduser()
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(self.to_tsv(), encoding="utf-8", newline="\n")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}; try another path") from None

    def to_tsv(self) -> str:
        """Serializes the table.

        Returns:
            The text that `save` writes.
        """
        return format_tsv(((row.ocr, row.truth, row.count, row.opportunities) for row in self), self._characters)

    @cached_property
    def cer(self) -> float | None:
        """The character error rate that the rows add up to, or None if `characters` is not known."""
        if not self._characters:
            return None
        return sum(row.count * Levenshtein.distance(row.ocr, row.truth) for row in self) / self._characters

    @property
    def characters(self) -> int | None:
        """The length of the ground truth that the confusions were counted in, or None if it is not known."""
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
        most_common = ", ".join(f"{row.truth!r} read as {row.ocr!r}" for row in self._confusions[:3])
        return f"<ConfusionTable of {len(self)}: {most_common}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # As one string, equal tables get the same `datasets` fingerprint, and get it quickly.
        return _from_tsv, (self.to_tsv(), "a pickled table")


def _from_tsv(text: str, source: str) -> ConfusionTable:
    rows, characters = parse_tsv(text, source)
    return ConfusionTable(_normalize_rows(Confusion(*row) for row in rows), characters=characters)


def _normalize_rows(rows: Iterable[Confusion]) -> Iterator[Confusion]:
    """Normalizes the rows. Text is read in NFC, so a decomposed row would never match."""
    normal = (replace(row, ocr=to_nfc(row.ocr), truth=to_nfc(row.truth)) for row in rows)
    return (row for row in normal if row.ocr != row.truth)


def format_tsv(rows: Iterable[_TsvRow], characters: int | None) -> str:
    size = f" ({characters} characters)" if characters else ""
    lines = [f"# hf-ocrpost confusion table version {FORMAT_VERSION}{size}", "\t".join(COLUMNS)]
    for ocr, truth, count, opportunities in rows:
        lines.append(f"{_write_side(ocr)}\t{_write_side(truth)}\t{count}\t{opportunities or ''}")
    return "\n".join(lines) + "\n"


def _write_side(side: str) -> str:
    if side.isalpha() and side.lower() not in _SPREADSHEET_WORDS:
        return side
    return add_brackets(side)


def parse_tsv(text: str, source: str) -> tuple[list[_TsvRow], int | None]:
    """Returns the rows, and the number of characters that they were counted in if the file states it."""
    lines = re.split(r"\r\n|\r|\n", text)
    signature = _SIGNATURE.search(text)
    if signature and signature[1] != str(FORMAT_VERSION):
        raise InputError(
            f"expected a confusion table of version {FORMAT_VERSION} in {source}, found version {signature[1]}; "
            "upgrade hf-ocrpost to read it"
        )
    header = _find_header(lines)
    start, delimiter, names = header or (0, "\t", list(COLUMNS))
    # Tables from other tools have no brackets, and in their rows "[" and "#" are misread characters.
    is_native = bool(header or signature)

    rows = []
    for number, cells in _split_cells(lines, start, delimiter):
        named = dict(zip(names, cells, strict=False))
        is_comment = cells[0].lstrip().startswith("#") and (is_native or not named.get("count", "").strip().isdecimal())
        if is_comment or _is_header(cells) or not "".join(cells).strip():
            continue
        rows.append(_read_row(named, f"line {number} of {source}", lines[number - 1], is_native))
    if not rows and not is_native:
        raise InputError(f"expected a confusion table in {source}, found no rows; `hf-ocrpost confusions` makes one")
    return rows, int(signature[2]) if signature and signature[2] else None


def _parse_column_names(cells: list[str]) -> list[str]:
    return [cell.strip().strip('"').strip().lower() for cell in cells]


def _is_header(cells: list[str]) -> bool:
    return len(cells) >= 3 and set(COLUMNS[:3]) <= set(_parse_column_names(cells))


def _find_header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    for number, line in enumerate(lines, 1):
        for delimiter in "\t;,|":
            if _is_header(line.split(delimiter)):
                return number, delimiter, _parse_column_names(line.split(delimiter))
    return None


def _split_cells(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A spreadsheet quotes every cell that has a quotation mark, so one unquoted mark means there is no quoting.
    is_quoted = delimiter != "\t" or all(
        _QUOTED.fullmatch(cell) for line in lines[start:] for cell in line.split("\t") if cell.startswith('"')
    )
    for number, line in enumerate(lines[start:], start + 1):
        if line:
            is_csv = is_quoted and len(line) < csv.field_size_limit()
            yield number, next(csv.reader([line], delimiter=delimiter)) if is_csv else line.split(delimiter)


def _read_row(cells: dict[str, str], where: str, line: str, is_native: bool) -> _TsvRow:
    if not cells.keys() >= set(COLUMNS[:3]):
        raise InputError(f"expected ocr, truth and count in {where}, found {line[:60]!r}; separate the cells with tabs")
    # A row of totals looks like this, and so does a space that an editor has trimmed.
    if is_native and not (cells["ocr"] and cells["truth"]):
        raise InputError(
            f"expected ocr and truth in {where}, found an empty cell; write [] for nothing, [ ] for a space"
        )
    ocr, truth = (remove_brackets(cells[name]) if is_native else cells[name] for name in COLUMNS[:2])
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
    match = _INTEGER.fullmatch(cell.strip())
    if not match:
        raise InputError(f"expected a whole number as {column} in {where}, found {cell[:30]!r}; write it like 12")
    return int(re.sub(r"\D", "", match[1]))
