"""The TSV form of a confusion table.

A side that is not plain letters stands in square brackets, where no editor trims it and no spreadsheet takes it for
a number, a formula or the start of a quotation. The marks are ASCII so that they outlive a legacy code page.
"""

import csv
import re
from collections.abc import Iterable, Iterator

from hf_ocrpost.errors import InputError

Row = tuple[str, str, int, int | None]

FORMAT_VERSION = 1
COLUMNS = ("ocr", "truth", "count", "opportunities")

_SIGNATURE = re.compile(r"hf-ocrpost confusion table\W+version\s+(\w+)(?:\W+(\d+) characters)?", re.IGNORECASE)
_SPREADSHEET_WORDS = frozenset({"true", "false", "na", "nan", "inf", "null", "none"})
_ESCAPE = re.compile(r"\\(\\|t|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})")
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_WHOLE_NUMBER = re.compile(r"(\d+|[1-9]\d{0,2}(?P<separator>[,.'’\s])\d{3}(?:(?P=separator)\d{3})*)(?:[.,]0{1,2})?")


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
