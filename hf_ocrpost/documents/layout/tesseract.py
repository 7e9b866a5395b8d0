"""Reading and editing Tesseract's TSV, in which each word is a row with its line's number and its box."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from hf_ocrpost.documents.layout.base import LayoutFormat, LayoutLine, copy_padding, replace_line_breaks
from hf_ocrpost.documents.layout.tree import MarkupSource, Node, Patch
from hf_ocrpost.documents.layout.words import (
    Box,
    LayoutWord,
    NewWord,
    format_number,
    is_evenly_spaced,
    join_words,
    parse_numbers,
)
from hf_ocrpost.documents.tables.delimited import is_quoted_by_spreadsheet, quote, split_rows, unquote
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.lines import strip_dos_end

TESSERACT_TSV = "Tesseract's TSV"

_LINE_LEVEL, _WORD_LEVEL = "4", "5"
_PLACE = ("page_num", "block_num", "par_num", "line_num")
_BOX = ("left", "top", "width", "height")
_COLUMNS = ("level", *_PLACE, "word_num", *_BOX, "conf", "text")
_ENDING = re.compile(r"\r\n?|\n")


class _Row(Node):
    """`content_end` is before the line end. `get` takes a column's name, or "id" for the numbers of its place."""

    __slots__ = ("header", "is_quoted")
    header: list[str]
    is_quoted: bool

    def split(self) -> dict[str, str]:
        """The cells as they are written. Editors trim the empty ones at the end."""
        return dict(zip(self.header, self.source.text[self.start : self.content_end].split("\t"), strict=False))

    def read(self, *names: str) -> list[str]:
        cells = self.split()
        return [unquote(cells.get(name, "")) if self.is_quoted else cells.get(name, "") for name in names]

    def get(self, name: str) -> str:
        return "_".join(self.read(*_PLACE, "word_num") if name == "id" else self.read(name))


class TesseractFormat(LayoutFormat):
    def __init__(self, text: str, *, name: str) -> None:
        self.root = Node(MarkupSource(text, is_html=False), "#document", "", None, 0, 0, len(text), len(text))
        self._rows: dict[LayoutLine, list[_Row]] = {}
        for _, group in groupby(self._read_rows(name), lambda row: row.read(*_PLACE)):
            rows = list(group)
            word_rows = [row for row in rows if row.name == _WORD_LEVEL]
            words = [LayoutWord(row, word, " ") for row in word_rows if (word := _read_word(row))]
            if words:
                words[0].gap = ""
                ordered = self.order_words(words)
                node = next((row for row in rows if row.name == _LINE_LEVEL), ordered[0].node)
                self._rows[LayoutLine(node, join_words(ordered), ordered)] = word_rows
        self.lines = list(self._rows)

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        return is_evenly_spaced(line.regroup(edits), apply_edits(line.text, edits))

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        for line, changes in edits.items():
            new_words, rows = line.regroup(changes), self._rows[line]
            new_rows: dict[Node, list[dict[str, str]]] = {word.node: [] for word in line.words}
            for new, box in zip(new_words, self.place_words(line, new_words), strict=True):
                host = line.words[new.host]
                cells = _edit_cells(host, new, box)
                new_rows[host.node].insert(0 if host.is_stored_backwards else len(new_rows[host.node]), cells)
            is_renumbered, number = any(len(each) != 1 for each in new_rows.values()), 0
            for row in rows:
                written = new_rows.get(row, [row.split()])
                for cells in written if is_renumbered else ():
                    cells["word_num"] = str(number := number + 1)
                _replace_row(patch, row, ["\t".join(cells.values()) for cells in written])

    def group_lines(self) -> Iterator[tuple[int, object]]:
        places = ([int(float(line.node.get(name))) for name in _PLACE[:3]] for line in self.lines)
        return ((place[0], place) for place in places)

    def get_box(self, word: Node) -> Box | None:
        if not (numbers := parse_numbers(map(word.get, _BOX))):
            return None
        left, top, width, height = numbers
        return Box(left, top, left + width, top + height)

    def _read_rows(self, name: str) -> list[_Row]:
        source = self.root.source
        lines = list(split_rows([strip_dos_end(source.text)]))
        header = _split_header(lines[0])
        # Tesseract quotes nothing, so one word in quotation marks before a comma is no sign of a spreadsheet.
        is_quoted = is_quoted_by_spreadsheet(
            (line.lstrip("\ufeff").rstrip("\r\n").split("\t") for line in lines), commas=False
        )
        rows, end = [], len(lines[0])
        for number, line in enumerate(lines[1:], 2):
            start, end, content = end, end + len(line), line.rstrip("\r\n")
            row = _Row(source, "", "", self.root, start, start, start + len(content), end)
            row.header, row.is_quoted = header, is_quoted
            # pandas may write whole numbers as 5.0.
            row.name, *place = (cell.strip().removesuffix(".0") for cell in row.read("level", *_PLACE))
            # The files of several pages may have been joined, each with its header.
            if not content.strip() or (not row.name.isdecimal() and _split_header(line) == header):
                continue
            if not all(map(str.isdecimal, (row.name, *place))) or not -1 <= content.count("\t") + 1 - len(header) <= 0:
                raise InputError(
                    f"expected {len(_COLUMNS) - 1} numbers and a word on line {number} of {name}, "
                    f"found {content[:40]!r}; repair or remove that line"
                )
            rows.append(row)
        return rows


def has_tesseract_header(opening: str) -> bool:
    """A script may have added columns, or changed their order."""
    return set(_split_header(_ENDING.split(opening[:500], maxsplit=1)[0])).issuperset(_COLUMNS)


def _split_header(line: str) -> list[str]:
    return [name.strip('\ufeff" \r\n') for name in line.lower().split("\t")]


def _read_word(row: Node) -> str:
    return replace_line_breaks(row.get("text")).strip()


def _edit_cells(host: LayoutWord, new: NewWord, box: Box | None) -> dict[str, str]:
    row = host.node
    assert isinstance(row, _Row)
    cells = row.split()
    if new.text != host.text:
        text = copy_padding(row.get("text"), new.text)
        cells["text"] = quote(text) if row.is_quoted and '"' in text + cells["text"] else text
    if box:
        sizes = box.left, box.top, box.right - box.left, box.bottom - box.top
        cells |= zip(_BOX, map(format_number, sizes), strict=True)
    return cells


def _replace_row(patch: Patch, row: Node, rows: list[str]) -> None:
    if rows:
        ending = _ENDING.search(patch.source.text)
        patch.replace(row.start, row.content_end, (ending[0] if ending else "\n").join(rows))
    else:
        patch.replace(row.start, row.end, "")
