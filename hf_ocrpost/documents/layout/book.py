"""A large layout file, parsed and written a few pages at a time. Its text waits in a temporary file.

The tree of a whole book would take gigabytes.
"""

import io
import re
import tempfile
import weakref
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any, BinaryIO, NamedTuple

from hf_ocrpost.documents.document import Area, Block, ModelName, Span
from hf_ocrpost.documents.layout.base import LayoutFormat, LayoutLine, ProcessingStep, protect_areas
from hf_ocrpost.documents.layout.document import (
    CORRECTION,
    LayoutDocument,
    RewrittenLayout,
    hand_over,
    replace_unwritable,
    rewrite_lines,
)
from hf_ocrpost.documents.layout.hocr import HocrFormat
from hf_ocrpost.documents.layout.parsing import check_well_formed
from hf_ocrpost.documents.layout.tree import Node, Patch, find_ids
from hf_ocrpost.documents.layout.words import Box
from hf_ocrpost.documents.markup import MarkupDecoder
from hf_ocrpost.text.edits import Edit

# Above this, a document is parsed in parts if its format allows.
BOOK_BYTES = 4 * 2**20
PART_CHARACTERS = 200_000
# Comments and scripts are matched so that no page is found in them.
_HOCR_PAGE = re.compile(
    r"""<(?:!--.*?(?:-->|\Z)|(?i:script)\b.*?(?:</(?i:script)|\Z)|(?i:div)\s[^<>]*?(["'=\s]ocr_page)["'\s>])""",
    re.DOTALL,
)


def read_book(blocks: Iterable[bytes], kind: str, parse: Any, name: str) -> LayoutDocument:
    """One that cannot be parsed in parts is parsed whole."""
    texts, decoder = _Shelf(), MarkupDecoder(blocks, name)
    page = _HOCR_PAGE if parse is HocrFormat else _match_pages(parse.page_name)
    for text in _split_pages(decoder.decode(), page, parse.continues_page):
        texts.append(text)
    texts[0] = decoder.restate(texts[0])
    if len(texts) < 2 or (options := parse.survey(texts)) is None:
        return LayoutDocument("".join(texts), decoder.codec, kind, parse, name)
    parts = (
        _frame_html(texts, name) if parse is HocrFormat else _frame_xml(texts, page, partial(parse, **options), name)
    )
    return BookDocument(Book(texts, parts), decoder.codec, kind, parse, name)


class _Shelf(Sequence[str]):
    """Texts in a temporary file."""

    def __init__(self) -> None:
        # With a buffer, a full disk would fail again when the file is closed, where nothing can report it.
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        start, size = self._places[index]
        self._file.seek(start)
        return self._file.read(size).decode("utf-8", "surrogatepass")

    def __setitem__(self, index: int, text: str) -> None:
        data = text.encode("utf-8", "surrogatepass")
        self._places[index] = self._file.seek(0, io.SEEK_END), len(data)
        while data:
            data = data[self._file.write(data) :]

    def append(self, text: str) -> None:
        self._places.append((0, 0))
        self[-1] = text


class Part(NamedTuple):
    """How to parse some whole pages. The first part has the head.

    In XML, it takes an `opening` and a `closing` to make a document of it.
    """

    parse: Callable[[str], LayoutFormat]
    opening: str = ""
    closing: str = ""

    def read(self, text: str) -> LayoutFormat:
        return self.parse(self.opening + text + self.closing)

    def unwrap(self, document: str) -> str:
        return document[len(self.opening) : len(document) - len(self.closing)]


class Book(LayoutFormat):
    """A line is parsed again when it is asked for, so its nodes belong to its part. `root` is that of the first part.

    Attributes:
        markup: That of each part.
        texts: The text of each line.
        starts: The index of each part's first line, and then the number of lines.
    """

    def __init__(self, markup: Sequence[str], parts: Iterable[Part]) -> None:
        self.markup, self.parts, self.areas = markup, list(parts), list[Area]()
        self.texts, self.starts = list[str](), [0]
        self._by_person: set[int] = set()
        self._held: tuple[int, LayoutFormat] | None = None
        for number in range(len(self.parts)):
            self._sample = self.read_part(number)
            self.texts += [line.text for line in self._sample.lines]
            self.starts.append(len(self.texts))
        self.id_attribute, self.lines = self._sample.id_attribute, _BookLines(self)

    @cached_property
    def root(self) -> Node:  # type: ignore[override]
        return self.parts[0].read(self.markup[0]).root

    def read_part(self, number: int) -> LayoutFormat:
        """The last one is kept, so reading lines in order is quick."""
        if not (held := self._held) or held[0] != number:
            held = self._held = number, self.parts[number].read(self.markup[number])
            protect_areas(layout := held[1], self.areas)
            for index, line in enumerate(layout.lines, self.starts[number]):
                if index in self._by_person:
                    layout.yield_to_person(line)
        return held[1]

    def find_line(self, index: int) -> tuple[LayoutFormat, LayoutLine]:
        """With the part that it is in."""
        layout = self.read_part(number := bisect_right(self.starts, index) - 1)
        return layout, layout.lines[index - self.starts[number]]

    def remember_person(self, index: int) -> None:
        """The line is to `yield_to_person` whenever it is parsed again."""
        self._by_person.add(index)

    def keep_areas(self, areas: Sequence[Area]) -> None:
        self.areas, self._held = list(areas), None

    def release(self) -> None:
        vars(self).clear()

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        return self._sample.can_apply(line, edits)

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        raise TypeError("a book is written a part at a time")

    def get_box(self, word: Node) -> Box | None:
        return self._sample.get_box(word)

    def get_whole_word(self, line: LayoutLine) -> str:
        return self._sample.get_whole_word(line)

    def group_lines(self) -> Iterator[tuple[int, object]]:
        earlier = 0
        for layout in map(self.read_part, range(len(self.parts))):
            yield from ((earlier + page, block) for page, block in layout.group_lines())
            earlier += len(layout.list_pages())

    def is_page(self, node: Node) -> bool:
        return self._sample.is_page(node)


class _BookLines(Sequence[LayoutLine]):
    def __init__(self, book: Book) -> None:
        self._book = book

    def __len__(self) -> int:
        return len(self._book.texts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index := range(len(self))[index], range):
            return [self[each] for each in index]
        return self._book.find_line(index)[1]


class _Ids:
    """Those of a whole book, as hashes, which take a tenth of the memory. They are found when first needed."""

    def __init__(self, markup: Sequence[str]) -> None:
        self._markup, self._added = markup, set[str]()

    def __contains__(self, name: object) -> bool:
        index = bisect_left(self._hashes, hashed := hash(name))
        return name in self._added or hashed in self._hashes[index : index + 1]

    def add(self, name: str) -> None:
        self._added.add(name)

    @cached_property
    def _hashes(self) -> "array[int]":
        import numpy as np

        hashes = array("q", chain.from_iterable(map(hash, find_ids(text)) for text in self._markup))
        np.frombuffer(hashes, np.int64).sort()
        return hashes


class _Written(NamedTuple):
    """A part's markup. If it has changed, `step` tells what did that, once all the parts are done."""

    markup: str
    step: Callable[[], ProcessingStep] | None


class BookDocument(LayoutDocument):
    format: Book

    def __init__(self, book: Book, codec: str, kind: str, parse: Any, name: str) -> None:
        self.kind, self.name, self._codec, self._parse = kind, name, codec, parse
        self.format, self.lines, self.areas = book, book.texts, ()

    def whole(self) -> LayoutDocument:
        return self.reread("".join(self.format.markup))

    def keep_areas(self, areas: Sequence[Area]) -> None:
        self.areas = areas
        self.format.keep_areas(areas)

    def yield_to_person(self, segment: int, by_model: Sequence[Edit]) -> list[Edit]:
        allowed = hand_over(*self.format.find_line(segment), by_model)
        self.format.remember_person(segment)
        return allowed

    def blocks(self) -> Iterator[Block]:
        return self._list_blocks(CORRECTION)

    def save(self, output: BinaryIO, blocks: Iterator[_Written]) -> None:
        """The head comes first, and can be written only when it is known whether anything has changed."""
        written, step = _Shelf(), None
        for each in blocks:
            written.append(each.markup)
            step = step or each.step
        if step:
            head = (part := self.format.parts[0]).read(written[0])
            head.record(patch := Patch(head.root.source), step())
            written[0] = part.unwrap(patch.render())
        output.writelines(map(self.encode, written))

    def rewritten(self, edits: Sequence[Sequence[Edit]], *, model: str, activity: str = CORRECTION) -> RewrittenLayout:
        applied: list[list[Edit]] = []

        def rewrite(block: Block) -> _Written:
            written, own = block.rewritten([list(edits[line - 1]) for line in block.lines], lambda: model)
            applied.extend(own)
            return written

        self.save(output := io.BytesIO(), map(rewrite, self._list_blocks(activity)))
        return RewrittenLayout(output.getvalue(), applied)

    def _list_blocks(self, activity: str) -> Iterator[Block]:
        book = self.format
        ids = _Ids(book.markup)

        def rewrite(number: int, edits: list[list[Edit]], model: ModelName) -> tuple[_Written, list[list[Edit]]]:
            if any(edits):
                text, edits = rewrite_lines(book.read_part(number), edits, book.parts[number].parse, None, ids)
            if not any(edits):
                return _Written(book.markup[number], None), edits
            markup = book.parts[number].unwrap(text)
            return _Written(markup, lambda: ProcessingStep(activity, replace_unwritable(model()))), edits

        def list_fixed(number: int, index: int) -> Sequence[Span]:
            return list(book.read_part(number).lines[index].fixed_spans())

        for number, (start, stop) in enumerate(pairwise(book.starts)):
            lines = range(start + 1, stop + 1)
            yield Block(self.lines[start:stop], lines, partial(rewrite, number), partial(list_fixed, number))


def _match_pages(name: str) -> re.Pattern[str]:
    return re.compile(rf"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:\]\]>|\Z)|((?:[\w.-]+:)?{name})[\s>/])", re.DOTALL)


def _split_pages(pieces: Iterable[str], page: re.Pattern[str], continues: Callable[[str], bool]) -> Iterator[str]:
    """Cuts before pages, unless one `continues` the page before. What is held is searched whenever it has doubled."""
    held, size, wanted = list[str](), 0, 2 * PART_CHARACTERS
    for piece in chain(pieces, [None]):
        if piece is not None:
            held.append(piece)
            if (size := size + len(piece)) < wanted:
                continue
        text, cut = "".join(held), 0
        starts = [found.start() for found in page.finditer(text) if found[1]]
        for start, end in pairwise([*starts, len(text)] if piece is None else starts):
            if start - cut >= PART_CHARACTERS and not continues(text[start:end]):
                yield text[cut:start]
                cut = start
        held, size = [text[cut:]], len(text) - cut
        wanted = 2 * max(size, PART_CHARACTERS)
    yield held[0]


def _frame_html(texts: Sequence[str], name: str) -> Iterator[Part]:
    line = 1
    for number, text in enumerate(texts, 1):
        place = name if line == 1 else f"{name} (counting from its line {line:,})"
        yield Part(partial(HocrFormat, name=place, is_continued=number < len(texts)))
        line += text.count("\n")


def _frame_xml(texts: Sequence[str], page: re.Pattern[str], parse: Any, name: str) -> Iterator[Part]:
    check_well_formed(texts, name)
    start, ending = texts[0], texts[-1]
    # A long head is a part of its own.
    first = next(found for text in texts for found in page.finditer(text) if found[1])
    opening = start[: first.start()] if first.string == start else start
    last = max(ending.rfind(f"</{first[1]}"), ending.rfind(f"<{first[1]}"))
    closing = ending[ending.index(">", last) + 1 :]
    for number in range(len(texts)):
        yield Part(partial(parse, name=name), opening * (number > 0), closing * (number < len(texts) - 1))
