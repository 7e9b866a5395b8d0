"""Loading pairs of OCR and ground truth, with one row per line."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from hf_ocrpost.data import hub
from hf_ocrpost.data.collector import Columns, PairCollector
from hf_ocrpost.documents import archives, folders, pairing
from hf_ocrpost.documents.icdar import IcdarMetadata, is_icdar, is_icdar_file
from hf_ocrpost.documents.markup import MARKUP_SUFFIXES
from hf_ocrpost.documents.registry import is_layout_file, is_table, read_document, read_plain_text, read_table
from hf_ocrpost.documents.sources import content_suffix
from hf_ocrpost.documents.tables import base as tables
from hf_ocrpost.documents.tables.base import Table
from hf_ocrpost.documents.tables.workbook import WORKBOOK_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import content_lines

if TYPE_CHECKING:
    from datasets import Dataset

_TEXT_SUFFIXES = (".txt", ".text", ".md", *MARKUP_SUFFIXES)

PairSource: TypeAlias = "str | os.PathLike[str] | Dataset | Mapping[str, Any]"


def load_pairs(
    source: "PairSource | Sequence[PairSource] | None" = None,
    *,
    ocr: str | os.PathLike[str] | None = None,
    truth: str | os.PathLike[str] | None = None,
    ocr_column: str | None = None,
    truth_column: str | None = None,
    document_column: str | None = None,
    keep: Sequence[str] = (),
    split: str | None = None,
    encoding: str | None = None,
) -> "Dataset":
    """Loads pairs of OCR and ground truth, from `source` or from `ocr` and `truth`.

    Lines are aligned where the two sides do not match line by line. Whatever is left out is logged as a warning.

    Args:
        source: A folder with `original/` and `corrected/`, or `ocr/` and `gt/`; a JSONL, CSV, TSV, Parquet, Excel or
            ICDAR file, or a folder of them; a Hub data set's id; a `Dataset`, a `DatasetDict`, a data frame or a
            mapping of columns; or a list of these. A ZIP archive is read as a folder, and any file may be gzipped.
        ocr: A file or folder of OCR, as plain text, ALTO, PAGE or hOCR.
        truth: The file or folder with its ground truth, in any of those formats. Two file groups of a METS workspace,
            each given as `WORKSPACE/GROUP`, are paired by page.
        ocr_column, truth_column, document_column: The columns of a table or data set. By default they are found by
            their names. A nested column has a dotted name, such as `ocr.text`.
        keep: Further columns of a table to keep. ICDAR files add `date`, `period`, `type` and `language` where known.
        split: The split of a data set, or of a folder with files or subfolders for each split, or a workbook's sheet.
        encoding: The encoding of files that are not UTF-8 or UTF-16.

    Returns:
        A data set with the columns `ocr`, `truth` and `document`: a row for each line, in reading order and in NFC.

    Example:
        >>> from pathlib import Path
        >>> from hf_ocrpost import load_pairs
        >>> _ = Path("page.txt").write_text("tbe cat")
        >>> _ = Path("page.gt.txt").write_text("the cat")
        >>> load_pairs(ocr="page.txt", truth="page.gt.txt")[0]
        {'ocr': 'tbe cat', 'truth': 'the cat', 'document': 'page'}
    """
    return load_pair_columns(
        source,
        ocr=ocr,
        truth=truth,
        ocr_column=ocr_column,
        truth_column=truth_column,
        document_column=document_column,
        keep=keep,
        split=split,
        encoding=encoding,
    ).to_dataset()


def load_pair_columns(
    source: "PairSource | Sequence[PairSource] | None",
    *,
    ocr: str | os.PathLike[str] | None,
    truth: str | os.PathLike[str] | None,
    ocr_column: str | None,
    truth_column: str | None,
    document_column: str | None,
    keep: Sequence[str],
    split: str | None,
    encoding: str | None,
) -> Columns:
    """As `load_pairs`, for commands that need no `Dataset`."""
    reader = _PairReader(
        tables.ocr_column(ocr_column),
        tables.truth_column(truth_column),
        tables.document_column(document_column),
        [keep] if isinstance(keep, str) else keep,
        split,
        encoding,
    )
    is_single = isinstance(source, str | os.PathLike) or hub.is_in_memory(source)
    sources: list[Any] = [source] if is_single else list(source or ())  # type: ignore[arg-type]
    if sources and ocr is None and truth is None:
        names = [
            f"data set {n}" if hub.is_in_memory(each) else folders.as_text(each) for n, each in enumerate(sources, 1)
        ]
        for name, each in zip(names, sources, strict=True):
            reader.prefix = f"{name}: " if len(sources) > 1 else ""
            reader.read_source(each)
        return reader.pairs.finish(", ".join(names))
    if not sources and ocr is not None and truth is not None:
        if not reader.read_groups(ocr, truth):
            reader.read_sides(hub.require_path(ocr), hub.require_path(truth))
        return reader.pairs.finish(f"{ocr} and {truth}")
    given = [name for name, value in (("a source", sources), ("--ocr", ocr), ("--truth", truth)) if value]
    raise InputError(
        f"expected either a source of pairs or both --ocr and --truth, found {' and '.join(given) or 'neither'}; "
        "give one or the other"
    )


def _is_text(file: Path) -> bool:
    suffix = content_suffix(file)
    return suffix in _TEXT_SUFFIXES or (suffix == ".tsv" and not is_table(file))


@dataclass
class _PairReader:
    ocr_column: tables.Column
    truth_column: tables.Column
    document_column: tables.Column
    keep: Sequence[str]
    split: str | None
    encoding: str | None
    pairs: PairCollector = field(default_factory=PairCollector)
    metadata: IcdarMetadata = field(default_factory=IcdarMetadata)
    # Prefixed to document names, since two sources may use the same name.
    prefix: str = ""

    def read_source(self, source: Any) -> None:
        if hub.is_in_memory(source):
            return self._add_table(hub.read_memory_table(source, split=self.split), "data")
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"expected a path, a Hub id or a data set of pairs, found {type(source).__name__}; give one"
            )
        if hub.is_hub_id(source):
            return self._add_table(hub.read_hub_table(str(source), split=self.split), str(source))
        path = folders.enter_archive(hub.require_path(source))
        if content_suffix(path) in WORKBOOK_SUFFIXES:
            return self._add_table(self._read_table(path, self.split), folders.document_name(path, path.parent))
        if not archives.is_folder(path):
            pairing.refuse_workspace(path)
            folders.refuse_split(self.split, path)
            return self._read_file(path, folders.document_name(path, path.parent))
        if hub.is_saved_dataset(path):
            return self._add_table(hub.read_saved_table(path, split=self.split), path.name)
        if sides := pairing.find_sides(path):
            return None if self.read_groups(*sides) else self.read_sides(*sides)
        if self.split and (sides := pairing.find_sides(path / self.split)):
            return self._read_folders(*sides)
        if parts := sorted(child.name for child in folders.list_subfolders(path) if pairing.find_sides(child)):
            raise InputError(
                f"expected one set of pairs in {path}, found the sets {folders.summarize(parts)}; "
                f"choose one, as in {path / parts[0]} or --split {parts[0]}"
            )
        return self._read_collection(path)

    def read_groups(self, ocr: str | os.PathLike[str], truth: str | os.PathLike[str]) -> bool:
        """False unless they are two file groups of a METS workspace."""
        pages = pairing.pair_groups(ocr, truth)
        for document, ocr_file, truth_file in pages:
            folders.refuse_split(self.split, Path(ocr))
            self._read_texts(document, ocr_file, truth_file)
        return bool(pages)

    def read_sides(self, ocr: Path, truth: Path) -> None:
        folders.refuse_split(self.split, ocr)
        if archives.is_folder(ocr) != archives.is_folder(truth):
            folder, file = (ocr, truth) if archives.is_folder(ocr) else (truth, ocr)
            raise InputError(
                f"expected two files or two folders, found the folder {folder} and the file {file}; give two of a kind"
            )
        if archives.is_folder(ocr):
            self._read_folders(ocr, truth)
        else:
            self._read_texts(folders.document_name(ocr, ocr.parent), ocr, truth)

    def _read_folders(self, ocr: Path, truth: Path) -> None:
        for document, ocr_file, truth_file in pairing.pair_files(ocr, truth):
            self._read_texts(document, ocr_file, truth_file)

    def _read_texts(self, document: str, ocr: Path, truth: Path) -> None:
        texts = [read_document(file, encoding=self.encoding) or None for file in (ocr, truth)]
        self.pairs.metadata = {}
        self.pairs.add_texts(*texts, document=self.prefix + document, location=self.prefix + document)

    def _read_file(self, path: Path, document: str) -> None:
        if is_table(path):
            return self._add_table(self._read_table(path), document)
        if is_layout_file(path):
            raise InputError(
                f"expected pairs in {path}, found a page layout, which is one side of a pair; "
                "give the two sides as --ocr and --truth"
            )
        text = read_plain_text(path, encoding=self.encoding)
        if not is_icdar(text):
            raise InputError(
                f"expected pairs in {path} (a .jsonl, .csv, .tsv, .parquet, .xlsx or ICDAR file), found plain text; "
                "give its two sides as --ocr and --truth, or rename it if it is a table"
            )
        self.pairs.metadata = self.metadata.of(path)
        return self.pairs.add_icdar(text, document=self.prefix + document, location=str(path))

    def _read_collection(self, folder: Path) -> None:
        """Reads a folder of tables, of ICDAR files, or of texts beside their ground truth.

        Beside texts, tables are ignored.
        """
        files = folders.without_pipes(folders.list_files(folder))
        icdar_files = list(filter(is_icdar_file, files))
        candidates = icdar_files or list(filter(is_table, files))
        # Beside other tables, a workbook is more likely a copy or a catalogue.
        candidates = [file for file in candidates if file.suffix.lower() not in WORKBOOK_SUFFIXES] or candidates
        texts = [file for file in files if _is_text(file)]
        if not icdar_files and pairing.holds_both_sides(pairing.by_document(texts, folder)):
            return self.read_sides(folder, folder)
        if not candidates:
            found = folders.summarize(sorted({file.relative_to(folder).parts[0] for file in files})) or "no files"
            raise InputError(
                f"expected original/ and corrected/, ocr/ and gt/, NAME.gt.txt, tables or ICDAR files in {folder}, "
                f"found {found}; give the folder that holds them, or two folders as --ocr and --truth"
            )
        chosen = folders.select_split(folder, candidates, self.split)
        ignored = set(files) - set(candidates)
        if icdar_files:
            for file in chosen:
                self._read_file(file, folders.document_name(file, folder))
        else:
            tables = {file: self._read_table(file) for file in chosen}
            # Where no table has the columns, the first one is read so that the error names what it has.
            usable = [file for file in chosen if self._has_pairs(tables[file])] or chosen[:1]
            ignored |= set(chosen) - set(usable)
            for file in usable:
                self._add_table(tables[file], folders.document_name(file, folder))
        folders.report_ignored("files that hold no pairs", sorted(ignored))

    def _read_table(self, path: Path, sheet: str | None = None) -> Table:
        return read_table(path, [self.ocr_column, self.truth_column], encoding=self.encoding, sheet=sheet)

    def _has_pairs(self, table: Table) -> bool:
        return None not in (self.ocr_column.find(table.header), self.truth_column.find(table.header))

    def _add_table(self, table: Table, default_document: str) -> None:
        ocr, truth = self.ocr_column.cells(table), self.truth_column.cells(table)
        if self.ocr_column.find(table.header) == self.truth_column.find(table.header):
            raise InputError(
                f"expected two columns of {table.name} for OCR and truth, found the same one for both; "
                "name them with --ocr-column and --truth-column"
            )
        has_documents = self.document_column.given or self.document_column.find(table.header) is not None
        named = self.document_column.cells(table) if has_documents else [None] * len(ocr)
        is_page = [any(len(content_lines(cell or "")) > 1 for cell in row) for row in zip(ocr, truth, strict=True)]
        all_pages = sum(is_page) > len(is_page) / 2
        wanted = (tables.Column("factor", "--factors", "", name) for name in self.keep)
        kept = {str(column.given): column.cells(table) for column in wanted if column.find(table.header) is not None}
        for index, name in enumerate(named):
            self.pairs.metadata = {column: cells[index] for column, cells in kept.items()}
            default = f"{default_document}:{index + 1}" if all_pages or is_page[index] else default_document
            document, location = self.prefix + (name or default), f"{table.name} row {index + 1}"
            self.pairs.add_texts(ocr[index], truth[index], document=document, location=location)
