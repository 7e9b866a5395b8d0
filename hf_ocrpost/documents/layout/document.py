"""A layout document as lines of text, and writing edits to those lines back into it."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from hf_ocrpost.documents.document import Area, Block, BlockDocument, Element, ModelName, Span
from hf_ocrpost.documents.layout.base import LayoutFormat, LayoutLine, ProcessingStep, protect_areas
from hf_ocrpost.documents.layout.tree import IdSet, Patch
from hf_ocrpost.documents.layout.words import Box, LayoutWord, bounding_box, list_word_ends
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.paragraphs import Line
from hf_ocrpost.text.passages import Chunk, split_chunks

CORRECTION = "post-correction"
# Characters that XML forbids, or that a parser would change.
_UNWRITABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class RewrittenLayout(NamedTuple):
    data: bytes
    applied: list[list[Edit]]


class LayoutDocument(BlockDocument):
    """A parsed file. `lines` are in reading order and never blank; a hyphenated line ends in exactly one hyphen."""

    def __init__(self, text: str, codec: str, kind: str, parse: Any, name: str, data: bytes | None = None) -> None:
        """`data` is the file as it was, which is written back if nothing changes."""
        self.kind, self.name, self._codec, self._parse, self._data = kind, name, codec, parse, data
        self.areas: Sequence[Area] = ()
        self.format: LayoutFormat = parse(text, name=name)
        self.lines = [line.text for line in self.format.lines]

    def whole(self) -> "LayoutDocument":
        """The same document, with all its lines in one tree."""
        return self

    def blocks(self) -> Iterator[Block]:
        def rewrite(edits: list[list[Edit]], model: ModelName) -> RewrittenLayout:
            return self.rewritten(edits, model=model())

        def list_fixed(index: int) -> Sequence[Span]:
            return list(self.format.lines[index].fixed_spans())

        yield Block(self.lines, range(1, len(self.lines) + 1), rewrite, list_fixed)

    def release(self) -> None:
        self.format.release()

    def texts(self) -> list[str]:
        return self.lines

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks((line + "\n" for line in self.lines), self.name)

    def printed_lines(self) -> list[Line]:
        lines, last = [], None
        for place, line in zip(self.format.group_lines(), self.format.lines, strict=True):
            lines.append(Line(line.text, place[0], place != last, self.format.get_whole_word(line)))
            last = place
        return lines

    def keep_areas(self, areas: Sequence[Area]) -> None:
        self.areas = areas
        protect_areas(self.format, areas)

    def yield_to_person(self, segment: int, by_model: Sequence[Edit]) -> list[Edit]:
        return hand_over(self.format, self.format.lines[segment], by_model)

    def locate(self, segment: int, start: int, end: int) -> Element:
        """The id of the word at or after `start`, and the box around the words of the span. Or else the line's."""
        line, attribute = self.format.lines[segment], self.format.id_attribute
        words = _select_words(line.words, start, end)
        boxes = [box for word in words if (box := self.format.get_box(word.node))]
        box = boxes[0] if len(boxes) == 1 else bounding_box([edge for each in boxes for edge in each])
        name = (words and words[0].node.get(attribute)) or line.node.get(attribute) or None
        return Element(name, box or self.format.get_box(line.node))

    def reread(self, text: str) -> "LayoutDocument":
        """The document that has this markup instead."""
        document = LayoutDocument(text, self._codec, self.kind, self._parse, self.name)
        document.keep_areas(self.areas)
        return document

    def rewritten(self, edits: Sequence[Sequence[Edit]], *, model: str, activity: str = CORRECTION) -> RewrittenLayout:
        """Applies a list of edits to each line, skipping those that the document cannot represent."""
        parse = partial(self._parse, name=f"the corrected {self.name}")
        text, applied = rewrite_lines(self.format, edits, parse, ProcessingStep(activity, replace_unwritable(model)))
        return RewrittenLayout(self.encode(text) if any(applied) or self._data is None else self._data, applied)

    def fixed_spans(self) -> list[tuple[int, int, int]]:
        """The spans that no edit may touch, as (index into `lines`, start, end)."""
        return [(index, *span) for index, line in enumerate(self.format.lines) for span in line.fixed_spans()]

    def word_box(self, index: int, start: int, end: int) -> Box | None:
        return Box(*box) if (box := self.locate(index, start, end).box) else None

    def encode(self, text: str) -> bytes:
        return text.encode(self._codec, "xmlcharrefreplace")


def rewrite_lines(
    layout: LayoutFormat,
    edits: Sequence[Sequence[Edit]],
    parse: Callable[[str], LayoutFormat],
    step: ProcessingStep | None,
    ids: IdSet | None = None,
) -> tuple[str, list[list[Edit]]]:
    """The new markup, and the edits that it holds."""
    lines = layout.lines
    applied = [_select_applicable(layout, line, own) if own else [] for line, own in zip(lines, edits, strict=True)]
    # Parse the result again, and undo the edits of any line that does not read back as intended.
    while any(applied):
        patch = Patch(layout.root.source, ids)
        layout.write(patch, {line: own for line, own in zip(lines, applied, strict=True) if own})
        if step:
            layout.record(patch, step)
        text = patch.render()
        mismatched = _find_mismatches(lines, applied, (read_back := parse(text)).lines)
        read_back.release()
        if not mismatched:
            return text, applied
        rejected = {index for index in mismatched if applied[index]} or set(range(len(applied)))
        applied = [[] if index in rejected else own for index, own in enumerate(applied)]
    return layout.root.source.text, applied


def hand_over(layout: LayoutFormat, line: LayoutLine, by_model: Sequence[Edit]) -> list[Edit]:
    """Lets a person overrule the line's markup. Gives those of the model's edits that were allowed before."""
    allowed = _select_applicable(layout, line, by_model)
    layout.yield_to_person(line)
    return allowed


def _select_words(words: Sequence[LayoutWord], start: int, end: int) -> Sequence[LayoutWord]:
    ends = list_word_ends(words)
    last = first = bisect_left(ends, start)
    while last + 1 < len(words) and ends[last + 1] - len(words[last + 1].text) < end:
        last += 1
    return words[first : last + 1]


def _select_applicable(layout: LayoutFormat, line: LayoutLine, given: Sequence[Edit]) -> list[Edit]:
    def can_apply(line_edits: list[Edit]) -> bool:
        text = apply_edits(line.text, line_edits)
        return bool(text.strip()) and text != line.text and layout.can_apply(line, line_edits)

    edits = [edit for edit in given if edit.after != edit.before and not _UNWRITABLE.search(edit.after)]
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
