"""The dates and types of ICDAR files, from the table that lies beside their folders."""

import logging
import re
from pathlib import Path

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.tables import read_table

logger = logging.getLogger(__name__)

_YEARS_IN_A_PERIOD = 50
# The table of 2017 is one folder above the files, and a set of 2019 is one deeper.
_LEVELS = 3
_YEAR = re.compile(r"(?<!\d)\d{4}(?!\d)")
_LANGUAGE = re.compile(r"([a-z]{2,3})(_monograph|_periodical)|([A-Z]{2})\d*")


class IcdarMetadata:
    def __init__(self) -> None:
        self._tables: dict[Path, dict[str, dict[str, str]]] = {}

    def of(self, file: Path) -> dict[str, str]:
        """Those of date, period, type and language that are known."""
        file = file.absolute()
        rows = (self._table_in(folder).get(file.relative_to(folder).as_posix()) for folder in file.parents[:_LEVELS])
        row = next(filter(None, rows), {})
        year, language = _YEAR.search(row.get("date", "")), _LANGUAGE.fullmatch(file.parent.name)
        found = {
            "date": year and year[0],
            "period": year and str(int(year[0]) // _YEARS_IN_A_PERIOD * _YEARS_IN_A_PERIOD),
            "type": row.get("type"),
            "language": language and (language[1] or language[3]).lower(),
        }
        return {name: value for name, value in found.items() if value}

    def _table_in(self, folder: Path) -> dict[str, dict[str, str]]:
        if folder not in self._tables:
            self._tables[folder] = {}
            for path in sorted(folder.glob("*metadata.csv")):
                try:
                    self._tables[folder] |= _rows_by_file(path)
                except InputError as error:
                    logger.warning(f"No dates or types are taken from {path}: {str(error).partition(';')[0]}")
        return self._tables[folder]


def _rows_by_file(path: Path) -> dict[str, dict[str, str]]:
    table = read_table(path, is_header=lambda header: "file" in (name.strip().lower() for name in header))
    columns = {name.strip().lower(): table.column(index) for index, name in enumerate(table.header)}
    rows = (
        {name: str(cell or "").strip() for name, cell in zip(columns, row, strict=True)}
        for row in zip(*columns.values(), strict=True)
    )
    return {row["file"].replace("\\", "/").removeprefix("./"): row for row in rows if "file" in row}
