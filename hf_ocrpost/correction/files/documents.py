"""Each kind of input as passages for the model, and a way to write it back with their edits."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Protocol

from hf_ocrpost.correction.files.changes import Change
from hf_ocrpost.correction.files.ownership import Target
from hf_ocrpost.correction.files.reading import Source, TextSource, open_source
from hf_ocrpost.correction.files.writing import open_output, open_text_output
from hf_ocrpost.data.columns import Column
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.cells import read_column
from hf_ocrpost.formats.layout import is_layout
from hf_ocrpost.formats.markup import MARKUP_SUFFIXES, markup_kind
from hf_ocrpost.formats.tables import is_table
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.encodings import refuse_known_formats
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.passages import Passage, split_passages

Corrected = Iterable[tuple[Passage, list[Edit]]]


@dataclass(frozen=True)
class Reading:
    """`model` is the name to record in a layout document."""

    encoding: str | None = None
    column: str | None = None
    alphabet: str | None = None
    model: str = ""


class Document(Protocol):
    def passages(self) -> Iterator[Passage]: ...

    def write(self, target: Target, corrected: Corrected, note: Callable[[Change], None]) -> int:
        """Gives the number of lines. `note` is called for each that changed."""


@contextmanager
def open_document(path: Path, reading: Reading) -> Iterator[Document]:
    with open_source(path) as source:
        if reading.column is not None:
            yield _table(source, reading.column, reading)
        elif is_layout(source.head):
            layout = source.layout()
            numbers = range(1, len(layout.lines) + 1)
            yield Segments(layout.lines, numbers, partial(layout.rewritten, model=reading.model), layout.fixed_spans())
        else:
            _refuse_unless_text(path, source)
            yield _PlainText(source.text(encoding=reading.encoding, alphabet=reading.alphabet))


@dataclass(frozen=True)
class _PlainText:
    source: TextSource

    def passages(self) -> Iterator[Passage]:
        return split_passages(self.source.blocks)

    def write(self, target: Target, corrected: Corrected, note: Callable[[Change], None]) -> int:
        line, offset, is_line_open = 1, 0, False
        with open_text_output(target, like=self.source.opening) as write:
            for passage, edits in corrected:
                write(apply_edits(passage.text, edits))
                lines = split_lines(passage.text)
                starts = list(accumulate((len(content) + len(ending) for content, ending in lines), initial=0))
                by_line = _by_segment(edits, starts[:-1])
                for index, (content, ending) in enumerate(lines):
                    if index in by_line:
                        note(Change(line, offset + starts[index], content, by_line[index]))
                    line += count_line_ends(ending)
                offset += len(passage.text)
                is_line_open = not passage.text.endswith(("\n", "\r"))
        return line - 1 + is_line_open


@dataclass(frozen=True)
class Segments:
    """The lines of a layout document or the cells of a column, read together as one text.

    `fixed` has what the file lets nothing change, as (index into `texts`, start, end).
    """

    texts: Sequence[str]
    numbers: Sequence[int]
    rewritten: Callable[[Sequence[Sequence[Edit]]], tuple[bytes, list[list[Edit]]]]
    fixed: Sequence[tuple[int, int, int]] = ()

    def passages(self) -> Iterator[Passage]:
        return split_passages(text + "\n" for text in self.texts)

    def write(self, target: Target, corrected: Corrected, note: Callable[[Change], None]) -> int:
        edits, offset = [], 0
        for passage, own in corrected:
            edits += [edit.shifted(offset) for edit in own]
            offset += len(passage.text)
        by_text = _by_segment(edits, list(accumulate((len(text) + 1 for text in self.texts), initial=0)))
        data, applied = self.rewritten([by_text.get(index, []) for index in range(len(self.texts))])
        for number, text, own in zip(self.numbers, self.texts, applied, strict=True):
            if own:
                note(Change(number, 0, text, own))
        with open_output(target) as stream:
            stream.write(data)
        return len(self.texts)


def _by_segment(edits: Iterable[Edit], starts: list[int]) -> dict[int, list[Edit]]:
    found = defaultdict(list)
    for edit in edits:
        index = bisect_right(starts, edit.start) - 1
        found[index].append(edit.shifted(-starts[index]))
    return found


def _table(source: Source, column: str, reading: Reading) -> Segments:
    if kind := markup_kind(source.head, suffix=source.suffix):
        raise InputError(f"expected a table in {source.name}, found {kind} markup; leave out --column")
    cells = read_column(
        source.head + source.read(),
        name=source.name,
        suffix=source.suffix,
        column=column,
        find=Column("text", "--column", "", column).find,
        encoding=reading.encoding,
        alphabet=reading.alphabet,
    )
    return Segments(cells.texts, cells.numbers, cells.rewritten)


def _refuse_unless_text(path: Path, source: Source) -> None:
    if is_table(path):
        raise InputError(f"expected text in {source.name}, found a table; name the column to correct with --column")
    refuse_known_formats(source.head, source.name)
    if markup_kind(source.head, suffix=source.suffix):
        raise InputError(
            f"expected plain text, ALTO, PAGE or hOCR in {source.name}, found other XML or HTML; "
            "export its text and give that"
        )
    if source.suffix in MARKUP_SUFFIXES:
        found = "no markup" if source.head.strip() else "an empty file"
        raise InputError(
            f"expected ALTO, PAGE or hOCR in {source.name}, found {found}; export it again, or name plain text *.txt"
        )
