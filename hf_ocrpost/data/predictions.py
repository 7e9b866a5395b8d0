"""Reading another system's predictions, and matching them to the pairs that they are scored on."""

from pathlib import Path

from hf_ocrpost.data.alignment import align_lines
from hf_ocrpost.documents.archives import is_folder
from hf_ocrpost.documents.folders import list_files, without_scans
from hf_ocrpost.documents.registry import is_other_markup, is_table, read_document, read_table
from hf_ocrpost.documents.tables.base import Column
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import content_lines
from hf_ocrpost.text.normalization import to_nfc


def read_predictions(path: Path, *, column: str | None, encoding: str | None) -> list[str]:
    """The lines of a file or a table's column, or of a folder's files."""
    lines = []
    for file in _list_prediction_files(path):
        if is_table(file) != (column is not None):
            found = "none; leave it out" if column else "a table; name its column with --predictions-column"
            raise InputError(
                f"expected {'a table with --predictions-column' if column else 'text'} in {file}, found {found}"
            )
        if column is not None:
            wanted = Column("predictions", "--predictions-column", "", column)
            cells = wanted.cells(read_table(file, [wanted], encoding=encoding))
            lines += [line for cell in cells for line in content_lines(cell or "") or [""]]
            continue
        lines += content_lines(read_document(file, encoding=encoding))
    return [to_nfc(line) for line in lines]


def holds_tables(path: Path) -> bool:
    return any(map(is_table, _list_prediction_files(path)))


def _list_prediction_files(path: Path) -> list[Path]:
    return (
        [file for file in without_scans(list_files(path)) if not is_other_markup(file)] if is_folder(path) else [path]
    )


def pair_predictions(lines: list[str], ocr: list[str], source: str) -> list[str]:
    """Returns one prediction for each line of `ocr`, as `load_pairs` split and ordered those lines."""
    if len(lines) == len(ocr):
        return lines
    if (non_blank := _align_to_ocr(lines, [line for line in ocr if line.strip()])) is None:
        raise InputError(
            f"expected {len(ocr):,} lines of predictions in {source}, found {len(lines):,}; "
            "give one line for each pair, in order, or use --model"
        )
    remaining = iter(non_blank)
    return [next(remaining) if line.strip() else "" for line in ocr]


def _align_to_ocr(lines: list[str], ocr: list[str]) -> list[str] | None:
    """Mirrors `load_pairs`, which may drop blank or unpaired lines and join others. None if the lines do not match."""
    non_blank = [line for line in lines if line.strip()]
    if len(non_blank) == len(ocr):
        return non_blank
    aligned = align_lines(non_blank, ocr) if len(non_blank) > len(ocr) else None
    if aligned and [row[1].strip() for row in aligned.rows] == [line.strip() for line in ocr]:
        return [row[0] for row in aligned.rows]
    return None
