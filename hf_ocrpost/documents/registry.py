"""Every format that holds text, and opening a file as the one that it is in.

A format is a module and a row of `FORMATS`. A page layout derives from `LayoutFormat`, a table from `TableFile`, and
anything else from `Document`. Every command and data loader then takes it.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from identify.identify import tags_from_filename

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.document import BlockDocument, Document, PlainText, ReadOptions
from hf_ocrpost.documents.folders import SCANS
from hf_ocrpost.documents.layout import book, parsing
from hf_ocrpost.documents.layout.abbyy import AbbyyFormat, is_abbyy
from hf_ocrpost.documents.layout.alto import AltoFormat
from hf_ocrpost.documents.layout.base import LayoutFormat
from hf_ocrpost.documents.layout.djvu import DjvuFormat
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.layout.hocr import HocrFormat, is_hocr
from hf_ocrpost.documents.layout.page import PageFormat
from hf_ocrpost.documents.layout.tesseract import TESSERACT_TSV, TesseractFormat, has_tesseract_header
from hf_ocrpost.documents.markup import MARKUP_SUFFIXES, decode_markup, find_root, is_markup
from hf_ocrpost.documents.sources import BLOCK_BYTES, Source, content_suffix, is_named_as_stream, without_gzip_suffix
from hf_ocrpost.documents.tables.base import Column, Table, TableFile
from hf_ocrpost.documents.tables.delimited import DelimitedFile
from hf_ocrpost.documents.tables.json_rows import JSON_SUFFIXES, JsonFile, is_json_table
from hf_ocrpost.documents.tables.parquet import ParquetFile
from hf_ocrpost.documents.tables.workbook import WORKBOOK_SUFFIXES, WorkbookFile
from hf_ocrpost.documents.tei import TeiDocument, is_tei
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import is_binary, peek
from hf_ocrpost.text.lines import strip_dos_end


@dataclass(frozen=True)
class Format:
    """A file is in the first format that `matches` its decoded start. Failing that, a table goes by its suffix.

    Attributes:
        reader: The class that reads and writes it.
        max_bytes: For a page layout.
        is_written: False for a format of clean text and ground truth. Commands for OCR pass over it in a folder.
    """

    name: str
    reader: type[LayoutFormat] | type[TableFile] | Callable[[Source, ReadOptions], Document]
    matches: Callable[[str], object] = lambda opening: False
    suffixes: Sequence[str] = ()
    max_bytes: int = parsing.MAX_BYTES
    is_written: bool = True

    def is_a(self, kind: type) -> bool:
        return kind in getattr(self.reader, "__mro__", ())


# A book is parsed a few pages at a time.
_MAX_BOOK_BYTES = 512 * 2**20
FORMATS = [
    Format("ALTO", AltoFormat, lambda opening: find_root(opening) == "alto", max_bytes=_MAX_BOOK_BYTES),
    Format("PAGE", PageFormat, lambda opening: find_root(opening) == "pcgts"),
    Format("hOCR", HocrFormat, is_hocr, max_bytes=_MAX_BOOK_BYTES),
    Format("ABBYY XML", AbbyyFormat, is_abbyy, max_bytes=_MAX_BOOK_BYTES),
    Format("DjVu XML", DjvuFormat, lambda opening: find_root(opening) == "djvuxml", max_bytes=_MAX_BOOK_BYTES),
    Format("TEI", TeiDocument, is_tei, is_written=False),
    Format(TESSERACT_TSV, TesseractFormat, has_tesseract_header),
    Format("Parquet", ParquetFile, re.compile("PAR1\x15").match, [".parquet"]),
    Format("a workbook", WorkbookFile, suffixes=WORKBOOK_SUFFIXES),
    Format("JSON", JsonFile, is_json_table, JSON_SUFFIXES),
    Format("CSV or TSV", DelimitedFile, suffixes=[".csv", ".tsv", ".tab"]),
]
_LAYOUTS = "ALTO, PAGE, hOCR, ABBYY or DjVu XML"
# What lies beside the text in a digitized collection. It would decode as text, and be "corrected".
_METADATA = re.compile(r"(?i).*\.(bat|cmd|db|dtd|log)|(readme|licen[cs]e|copying)(\.(md|rst|txt))?|requirements\.txt")
CHECKSUM_LIST = re.compile(
    r"(?i).*\.(md5|sha\d+)(sum)?|(md5|sha\d+|check)sums?(\.txt)?|((tag)?manifest-)?(md5|sha\d+)\.txt"
)
# Among the kinds of text that `identify` knows by name, those that OCR is saved as.
_PROSE = {"asciidoc", "html", "markdown", "mdx", "plain-text", "rst", "tex", "xml"}


def find_format(opening: str) -> Format | None:
    """Of a file that is read without a column. None for plain text, and for whatever cannot be read."""
    return next((each for each in FORMATS if not each.is_a(TableFile) and each.matches(opening)), None)


def find_table_format(suffix: str, opening: str = "") -> type[TableFile] | None:
    found = [each for each in FORMATS if opening and each.is_a(TableFile) and each.matches(opening)]
    found += [each for each in FORMATS if suffix in each.suffixes and each.is_a(TableFile)]
    return found[0].reader if found else None  # type: ignore[return-value]


def open_document(path: Path, options: ReadOptions) -> Document:
    """A file whose text is to be corrected, or searched for errors."""
    source = Source(path)
    if options.column is not None:
        if kind := _describe_markup(source):
            raise InputError(f"expected a table in {source.name}, found {kind} markup; leave out --column")
        table = _open_table(source, [Column("text", "--column", "", options.column)], options.encoding, None)
        table.check()
        return table
    if (found := find_format(source.opening)) and not found.is_written:
        raise InputError(f"{source.name} is {found.name}, which is read only as clean text or ground truth; give OCR")
    if found:
        return _open_as(found, source, options)
    if find_table_format(source.suffix):
        raise InputError(f"expected text in {source.name}, found a table; name the column to correct with --column")
    if is_markup(source.opening, source.suffix):
        raise InputError(
            f"expected plain text, {_LAYOUTS} in {source.name}, found other XML or HTML; export its text and give that"
        )
    text = PlainText(source, options)
    if source.suffix in MARKUP_SUFFIXES:
        content = "no markup" if source.head.strip() else "an empty file"
        raise InputError(
            f"expected {_LAYOUTS} in {source.name}, found {content}; export it again, or name plain text *.txt"
        )
    return text


def open_lines(path: Path, *, encoding: str | None = None) -> Document:
    """A file that is only read. Whatever its name, it is plain text unless its content is in a known format."""
    source = Source(path)
    found = find_format(source.opening)
    return _open_as(found, source, ReadOptions(encoding)) if found else _open_plain(source, encoding)


def open_plain_text(path: Path, *, encoding: str | None = None) -> PlainText:
    return _open_plain(Source(path), encoding)


def open_table(path: Path, columns: Sequence[Column], *, encoding: str | None, sheet: str | None = None) -> TableFile:
    """Its header is the first row that has all of `columns`."""
    return _open_table(Source(path), columns, encoding, sheet)


def read_table(path: Path, columns: Sequence[Column], *, encoding: str | None, sheet: str | None = None) -> Table:
    return open_table(path, columns, encoding=encoding, sheet=sheet).read()


def read_layout(data: bytes | Iterable[bytes], *, name: str) -> LayoutDocument:
    """It may come in blocks, as a `Source` gives them."""
    blocks = _cut_into_blocks(data) if isinstance(data, bytes) else iter(data)
    found = find_format(peek(head := next(blocks, b"")))
    if not (found and found.is_a(LayoutFormat)):
        raise InputError(f"expected {_LAYOUTS} in {name}, found something else; export it as one of those")
    blocks, held, size = _limit_size(chain([head], blocks), name, found.max_bytes), [], 0
    for block in blocks:
        held.append(block)
        if (size := size + len(block)) > book.BOOK_BYTES and found.reader.is_parsed_in_parts:  # type: ignore[union-attr]
            return book.read_book(chain(held, blocks), found.name, found.reader, name)
    whole = b"".join(held)
    return LayoutDocument(*decode_markup(whole, name=name), found.name, found.reader, name, whole)


def stream_text(path: Path, *, encoding: str | None = None) -> Iterator[str]:
    """The text of a file in any format but a table, in blocks that are cut anywhere."""
    document = open_lines(path, encoding=encoding)
    if isinstance(document, PlainText):
        return document.read()
    if isinstance(document, BlockDocument):
        return iter(["".join(f"{text}\n" for text in document.texts())])
    return (chunk.text for chunk in document.chunks())


def read_document(path: Path, *, encoding: str | None = None) -> str:
    return strip_dos_end("".join(stream_text(path, encoding=encoding)))


def read_plain_text(path: Path, *, encoding: str | None = None) -> str:
    return strip_dos_end("".join(open_plain_text(path, encoding=encoding).read()))


def is_table(path: Path) -> bool:
    """By its name, unless it is Tesseract's TSV, which is a page layout."""
    suffix = content_suffix(path)
    return bool(find_table_format(suffix)) and not (suffix == ".tsv" and is_layout_file(path))


def is_layout_file(path: Path) -> bool:
    source = sample_file(path)
    return bool(source and (found := find_format(source.opening)) and found.is_a(LayoutFormat))


def is_other_markup(path: Path) -> bool:
    """METS and the like. A file that is unreadable, or a damaged page, is not: it must be reported as bad."""
    if content_suffix(path) not in MARKUP_SUFFIXES or not (source := sample_file(path)):
        return False
    if found := find_format(source.opening):
        return not found.is_written
    return is_markup(source.opening, source.suffix) and bool(re.search(r"<\w[^<>]*>", source.opening))


def is_correctable(file: Path, column: str | None, *, is_packed: bool = False) -> bool:
    """Whether a file that was found in a folder or an archive is one to correct.

    What `is_packed` is written whole, so a binary file in it is no mistake, unless it is named as a page.
    """
    suffix = content_suffix(file)
    if column is not None:
        return bool(find_table_format(suffix))
    name = without_gzip_suffix(file).name
    if suffix in SCANS or _METADATA.fullmatch(name) or CHECKSUM_LIST.fullmatch(name) or is_other_markup(file):
        return False
    if find_table_format(suffix):
        return not is_table(file)
    if "text" in (kinds := tags_from_filename(name)) and not kinds & _PROSE:
        return False
    source = sample_file(file) if not suffix or (is_packed and suffix not in (".txt", *MARKUP_SUFFIXES)) else None
    return not (source and ((is_packed and is_binary(source.head)) or (not suffix and source.head.startswith(b"#!/"))))


def sample_file(path: Path) -> Source | None:
    """None for a pipe, which can be read only once, and for an unreadable file, which reading in earnest reports."""
    with suppress(InputError):
        return Source(path) if not is_named_as_stream(path) and archives.is_file(path) else None
    return None


def _open_as(found: Format, source: Source, options: ReadOptions) -> Document:
    document: Document = (
        read_layout(source.blocks(), name=source.name) if found.is_a(LayoutFormat) else found.reader(source, options)  # type: ignore[call-arg,assignment,arg-type]
    )
    document.gzip_suffix = source.gzip_suffix
    return document


def _cut_into_blocks(data: bytes) -> Iterator[bytes]:
    return (data[start : start + BLOCK_BYTES] for start in range(0, len(data), BLOCK_BYTES))


def _limit_size(blocks: Iterable[bytes], name: str, limit: int) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        parsing.check_size(size := size + len(block), name, limit)
        yield block


def _open_plain(source: Source, encoding: str | None) -> PlainText:
    if kind := _describe_markup(source):
        raise InputError(f"expected plain text in {source.name}, found {kind} markup; export its text and give that")
    return PlainText(source, ReadOptions(encoding))


def _open_table(source: Source, columns: Sequence[Column], encoding: str | None, sheet: str | None) -> TableFile:
    return (find_table_format(source.suffix, source.opening) or DelimitedFile)(source, columns, encoding, sheet)


def _describe_markup(source: Source) -> str | None:
    if not is_markup(source.opening, source.suffix):
        return None
    found = find_format(source.opening)
    return found.name if found else "XML or HTML"
