"""A layout document as lines of text, and writing edits to those lines back into it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

from hf_ocrpost.documents.document import Area, Block, BlockDocument, Element, ModelName, Span
from hf_ocrpost.documents.layout.base import LayoutFormat, LayoutLine, ProcessingStep, protect_areas
from hf_ocrpost.documents.layout.book import Book
from hf_ocrpost.documents.layout.tree import Patch, find_ids
from hf_ocrpost.documents.layout.words import Box, bounding_box
from hf_ocrpost.documents.markup import decode_markup
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.paragraphs import Line
from hf_ocrpost.text.passages import Chunk, split_chunks

# Above this, a document is parsed in parts if its format allows.
BOOK_BYTES = 4 * 2**20
# Characters that XML forbids, or that a parser would change.
_UNWRITABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class RewrittenLayout(NamedTuple):
    data: bytes
    applied: list[list[Edit]]


class LayoutDocument(BlockDocument):
    """A parsed file. `lines` are in reading order and never blank; a hyphenated line ends in exactly one hyphen."""

    def __init__(self, data: bytes, kind: str, parse: Any, name: str) -> None:
        self.kind, self.name, self._data, self._parse = kind, name, data, parse
        self.areas: Sequence[Area] = ()
        text, self._codec = decode_markup(data, name=name)
        is_book = len(data) > BOOK_BYTES and parse.is_parsed_in_parts
        self.format: LayoutFormat = Book(parse, text, name=name) if is_book else parse(text, name=name)
        self.lines = self.format.texts if isinstance(self.format, Book) else [line.text for line in self.format.lines]

    def blocks(self) -> Iterator[Block]:
        def rewrite(edits: list[list[Edit]], model: ModelName) -> RewrittenLayout:
            return self.rewritten(edits, model=model())

        fixed: dict[int, list[Span]] = defaultdict(list)
        for index, start, end in self.fixed_spans():
            fixed[index].append((start, end))
        yield Block(self.lines, range(1, len(self.lines) + 1), rewrite, fixed)

    def texts(self) -> list[str]:
        return self.lines

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks((line + "\n" for line in self.lines), self.name)

    def printed_lines(self) -> list[Line]:
        lines, last, is_book = [], None, isinstance(self.format, Book)
        for index, place in enumerate(self.format.group_lines()):
            whole = "" if is_book else self.format.get_whole_word(self.format.lines[index])
            lines.append(Line(self.lines[index], place[0], place != last, whole))
            last = place
        return lines

    def keep_areas(self, areas: Sequence[Area]) -> None:
        self.areas = areas
        if not isinstance(self.format, Book):
            protect_areas(self.format, areas)

    def yield_to_person(self, segment: int, by_model: Sequence[Edit]) -> list[Edit]:
        line = self.format.lines[segment]
        allowed = _select_applicable(self.format, line, list(by_model))
        self.format.yield_to_person(line)
        return allowed

    def locate(self, segment: int, start: int, end: int) -> Element:
        return Element(self.element_id(segment, start), self.word_box(segment, start, end))

    def reread(self, text: str) -> "LayoutDocument":
        """The document that has this markup instead."""
        document = LayoutDocument(self.encode(text), self.kind, self._parse, self.name)
        document.keep_areas(self.areas)
        return document

    def rewritten(
        self, edits: Sequence[Sequence[Edit]], *, model: str, activity: str = "post-correction"
    ) -> RewrittenLayout:
        """Applies a list of edits to each line, skipping those that the document cannot represent."""
        step = ProcessingStep(activity, replace_unwritable(model))
        if isinstance(self.format, Book):
            return self._rewrite_book(self.format, edits, step)
        parse = partial(self._parse, name=f"the corrected {self.name}")
        text, applied = _rewrite(self.format, edits, parse, step)
        return RewrittenLayout(self.encode(text) if any(applied) else self._data, applied)

    def fixed_spans(self) -> list[tuple[int, int, int]]:
        """The spans that no edit may touch, as (index into `lines`, start, end)."""
        if isinstance(self.format, Book):
            return self.format.fixed
        return [(index, *span) for index, line in enumerate(self.format.lines) for span in line.fixed_spans()]

    def element_id(self, index: int, column: int) -> str | None:
        """The id of the word at or after that column of a line. Failing that, the line's own id, if it has one."""
        line, attribute = self.format.lines[index], self.format.id_attribute
        ends = accumulate(len(word.gap + word.text) for word in line.words)
        word = next((word for word, end in zip(line.words, ends, strict=True) if column <= end), None)
        return (word and word.node.get(attribute)) or line.node.get(attribute) or None

    def word_box(self, index: int, start: int, end: int) -> Box | None:
        """The box around the words of a span, from the one that `element_id` names. Failing that, the line's box."""
        line = self.format.lines[index]
        ends = accumulate(len(word.gap + word.text) for word in line.words)
        later = [(word, stop - len(word.text)) for word, stop in zip(line.words, ends, strict=True) if start <= stop]
        boxes = [self.format.get_box(word.node) for n, (word, first) in enumerate(later) if not n or first < end]
        return bounding_box([each for box in boxes if box for each in box]) or self.format.get_box(line.node)

    def encode(self, text: str) -> bytes:
        return text.encode(self._codec, "xmlcharrefreplace")

    def _rewrite_book(self, book: Book, edits: Sequence[Sequence[Edit]], step: ProcessingStep) -> RewrittenLayout:
        pieces: list[bytes] = []
        applied: list[list[Edit]] = []
        get_ids = cache(partial(find_ids, book.text))
        for part in book.parts:
            text, own = book.text[part.span], [list(each) for each in edits[part.lines]]
            if any(own):
                protect_areas(layout := part.read(text), self.areas)
                text, own = _rewrite(layout, own, part.parse, None, get_ids)
                text = part.unwrap(text)
            pieces.append(self.encode(text))
            applied += own
        if not any(applied):
            return RewrittenLayout(self._data, applied)
        head = book.parts[0].read(pieces[0].decode(self._codec))
        head.record(patch := Patch(head.root.source), step)
        return RewrittenLayout(b"".join([self.encode(book.parts[0].unwrap(patch.render())), *pieces[1:]]), applied)


def _rewrite(
    layout: LayoutFormat,
    edits: Sequence[Sequence[Edit]],
    parse: Callable[[str], LayoutFormat],
    step: ProcessingStep | None,
    get_ids: Callable[[], set[str]] | None = None,
) -> tuple[str, list[list[Edit]]]:
    lines = layout.lines
    applied = [_select_applicable(layout, line, list(own)) for line, own in zip(lines, edits, strict=True)]
    # Parse the result again, and undo the edits of any line that does not read back as intended.
    while any(applied):
        patch = Patch(layout.root.source, get_ids)
        layout.write(patch, {line: own for line, own in zip(lines, applied, strict=True) if own})
        if step:
            layout.record(patch, step)
        text = patch.render()
        if not (mismatched := _find_mismatches(lines, applied, parse(text).lines)):
            return text, applied
        rejected = {index for index in mismatched if applied[index]} or set(range(len(applied)))
        applied = [[] if index in rejected else own for index, own in enumerate(applied)]
    return layout.root.source.text, applied


def _select_applicable(layout: LayoutFormat, line: LayoutLine, edits: list[Edit]) -> list[Edit]:
    def can_apply(line_edits: list[Edit]) -> bool:
        text = apply_edits(line.text, line_edits)
        return bool(text.strip()) and text != line.text and layout.can_apply(line, line_edits)

    edits = [edit for edit in edits if edit.after != edit.before and not _UNWRITABLE.search(edit.after)]
    if not edits or can_apply(edits):
        return edits
    kept: list[Edit] = []
    for edit in edits:
        if can_apply([*kept, edit]):
            kept.append(edit)
    return kept


def _find_mismatches(lines: Sequence[LayoutLine], edits: list[list[Edit]], found: Sequence[LayoutLine]) -> list[int]:
    if len(found) != len(lines):
        return list(range(len(lines)))
    return [index for index, line in enumerate(lines) if apply_edits(line.text, edits[index]) != found[index].text]


def replace_unwritable(text: str) -> str:
    return _UNWRITABLE.sub(" ", text)
