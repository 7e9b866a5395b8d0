"""A layout document as lines of text, and writing edits to those lines back into it."""

import re
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.layout import parsing
from hf_ocrpost.formats.layout.alto import AltoFormat
from hf_ocrpost.formats.layout.base import LayoutFormat, LayoutLine, ProcessingStep
from hf_ocrpost.formats.layout.hocr import HocrFormat
from hf_ocrpost.formats.layout.page import PageFormat
from hf_ocrpost.formats.layout.tree import Patch
from hf_ocrpost.formats.sniffing import decode_markup, detect_layout_kind
from hf_ocrpost.text.edits import Edit, apply_edits

_FORMATS: dict[str, Callable[..., LayoutFormat]] = {"ALTO": AltoFormat, "PAGE": PageFormat, "hOCR": HocrFormat}
# Characters that XML forbids, or that a parser would change.
_UNWRITABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class RewrittenLayout(NamedTuple):
    data: bytes
    applied: list[list[Edit]]


def read_layout(data: bytes, *, name: str) -> "LayoutDocument":
    parsing.check_size(len(data), name)
    kind = detect_layout_kind(data)
    if kind is None:
        raise InputError(f"expected ALTO, PAGE or hOCR in {name}, found something else; export it as one of those")
    return LayoutDocument(data, kind, name)


class LayoutDocument:
    """A parsed file. `lines` are in reading order and never blank; a hyphenated line ends in exactly one hyphen."""

    def __init__(self, data: bytes, kind: str, name: str) -> None:
        self.kind = kind
        self._data = data
        self.name = name
        text, self._codec = decode_markup(data, name=name)
        self.format = _FORMATS[kind](text, name=name)
        self.lines = [line.text for line in self.format.lines]

    def rewritten(
        self, edits: Sequence[Sequence[Edit]], *, model: str, activity: str = "post-correction"
    ) -> RewrittenLayout:
        """Applies a list of edits to each line, skipping those that the document cannot represent."""
        applied = [
            self._select_applicable(line, list(line_edits))
            for line, line_edits in zip(self.format.lines, edits, strict=True)
        ]
        # Parse the result again, and undo the edits of any line that does not read back as intended.
        while any(applied):
            text = self._render(applied, ProcessingStep(activity, replace_unwritable(model)))
            mismatched = self._find_mismatches(text, applied)
            if not mismatched:
                return RewrittenLayout(self.encode(text), applied)
            rejected = {index for index in mismatched if applied[index]} or set(range(len(applied)))
            applied = [[] if index in rejected else line_edits for index, line_edits in enumerate(applied)]
        return RewrittenLayout(self._data, applied)

    def fixed_spans(self) -> list[tuple[int, int, int]]:
        """The spans that no edit may touch, as (index into `lines`, start, end)."""
        return [(index, *span) for index, line in enumerate(self.format.lines) for span in line.fixed_spans()]

    def element_id(self, index: int, column: int) -> str | None:
        """The id of the word at or after that column of a line. Failing that, the line's own id, if it has one."""
        line, attribute = self.format.lines[index], self.format.id_attribute
        ends = accumulate(len(word.gap + word.text) for word in line.words)
        word = next((word for word, end in zip(line.words, ends, strict=True) if column <= end), None)
        return (word and word.node.get(attribute)) or line.node.get(attribute) or None

    def encode(self, text: str) -> bytes:
        return text.encode(self._codec, "xmlcharrefreplace")

    def _select_applicable(self, line: LayoutLine, edits: list[Edit]) -> list[Edit]:
        def can_apply(line_edits: list[Edit]) -> bool:
            text = apply_edits(line.text, line_edits)
            return bool(text.strip()) and text != line.text and self.format.can_apply(line, line_edits)

        edits = [edit for edit in edits if edit.after != edit.before and not _UNWRITABLE.search(edit.after)]
        if not edits or can_apply(edits):
            return edits
        kept: list[Edit] = []
        for edit in edits:
            if can_apply([*kept, edit]):
                kept.append(edit)
        return kept

    def _render(self, edits: list[list[Edit]], step: ProcessingStep) -> str:
        patch = Patch(self.format.root.source)
        self.format.write(
            patch, {line: line_edits for line, line_edits in zip(self.format.lines, edits, strict=True) if line_edits}
        )
        self.format.record(patch, step)
        return patch.render()

    def _find_mismatches(self, text: str, edits: list[list[Edit]]) -> list[int]:
        found = _FORMATS[self.kind](text, name=f"the corrected {self.name}").lines
        if len(found) != len(self.lines):
            return list(range(len(self.lines)))
        intended = map(apply_edits, self.lines, edits)
        return [index for index, line in enumerate(intended) if line != found[index].text]


def replace_unwritable(text: str) -> str:
    return _UNWRITABLE.sub(" ", text)
