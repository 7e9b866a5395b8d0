"""A layout document as lines of text, and the same document with edits made to them."""

import re
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.layout import parsing
from hf_ocrpost.formats.layout.alto import Alto
from hf_ocrpost.formats.layout.base import Format, LayoutLine, Step
from hf_ocrpost.formats.layout.hocr import Hocr
from hf_ocrpost.formats.layout.page import Page
from hf_ocrpost.formats.layout.tree import Patch
from hf_ocrpost.formats.sniffing import decode_markup, layout_kind
from hf_ocrpost.text.edits import Edit, apply_edits

_FORMATS: dict[str, Callable[..., Format]] = {"ALTO": Alto, "PAGE": Page, "hOCR": Hocr}
# What XML forbids, and what a parser would turn into something else.
_UNWRITABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class Rewritten(NamedTuple):
    data: bytes
    applied: list[list[Edit]]


def writable(text: str) -> str:
    return _UNWRITABLE.sub(" ", text)


def read_layout(data: bytes, *, name: str) -> "LayoutDocument":
    parsing.check_size(len(data), name)
    kind = layout_kind(data)
    if kind is None:
        raise InputError(f"expected ALTO, PAGE or hOCR in {name}, found something else; export it as one of those")
    return LayoutDocument(data, kind, name)


class LayoutDocument:
    """`lines` are in reading order, and none is blank. A broken word ends its line with its hyphen, once."""

    def __init__(self, data: bytes, kind: str, name: str) -> None:
        self.kind = kind
        self._data = data
        self.name = name
        text, self._codec = decode_markup(data, name=name)
        self.format = _FORMATS[kind](text, name=name)
        self.lines = [line.text for line in self.format.lines]

    def rewritten(self, edits: Sequence[Sequence[Edit]], *, model: str, activity: str = "post-correction") -> Rewritten:
        """Makes the edits, a list for each line, except for those that the document cannot hold."""
        applied = [self._holdable(line, list(some)) for line, some in zip(self.format.lines, edits, strict=True)]
        # What is written is read back, and a line that does not come back as meant is left as it was.
        while any(applied):
            text = self._patched(applied, Step(activity, writable(model)))
            misread = self._misread(text, applied)
            if not misread:
                return Rewritten(self.encoded(text), applied)
            blamed = {index for index in misread if applied[index]} or set(range(len(applied)))
            applied = [[] if index in blamed else some for index, some in enumerate(applied)]
        return Rewritten(self._data, applied)

    def fixed_spans(self) -> list[tuple[int, int, int]]:
        """As (index into `lines`, start, end)."""
        return [(index, *span) for index, line in enumerate(self.format.lines) for span in line.fixed_spans()]

    def element_id(self, index: int, column: int) -> str | None:
        """The id of the word at or after that column of a line. Failing that, the line's own id, if it has one."""
        line, attribute = self.format.lines[index], self.format.id_attribute
        ends = accumulate(len(word.gap + word.text) for word in line.words)
        word = next((word for word, end in zip(line.words, ends, strict=True) if column <= end), None)
        return (word and word.node.get(attribute)) or line.node.get(attribute) or None

    def encoded(self, text: str) -> bytes:
        return text.encode(self._codec, "xmlcharrefreplace")

    def _holdable(self, line: LayoutLine, edits: list[Edit]) -> list[Edit]:
        def can_hold(some: list[Edit]) -> bool:
            text = apply_edits(line.text, some)
            return bool(text.strip()) and text != line.text and self.format.can_hold(line, some)

        edits = [edit for edit in edits if edit.after != edit.before and not _UNWRITABLE.search(edit.after)]
        if not edits or can_hold(edits):
            return edits
        kept: list[Edit] = []
        for edit in edits:
            if can_hold([*kept, edit]):
                kept.append(edit)
        return kept

    def _patched(self, edits: list[list[Edit]], done: Step) -> str:
        patch = Patch(self.format.root.source)
        self.format.write(patch, {line: some for line, some in zip(self.format.lines, edits, strict=True) if some})
        self.format.record(patch, done)
        return patch.render()

    def _misread(self, text: str, edits: list[list[Edit]]) -> list[int]:
        found = _FORMATS[self.kind](text, name=f"the corrected {self.name}").lines
        if len(found) != len(self.lines):
            return list(range(len(self.lines)))
        meant = map(apply_edits, self.lines, edits)
        return [index for index, line in enumerate(meant) if line != found[index].text]
