"""Edits: what models propose, the guard filters, and `apply_edits` writes."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Edit:
    """Replace `before`, which is `text[start:end]` in code points, by `after`."""

    start: int
    end: int
    before: str
    after: str
    confidence: float = 1.0

    def shifted(self, offset: int) -> "Edit":
        return Edit(self.start + offset, self.end + offset, self.before, self.after, self.confidence)

    def with_confidence(self, confidence: float) -> "Edit":
        return Edit(self.start, self.end, self.before, self.after, confidence)


def apply_edits(text: str, edits: Iterable[Edit]) -> str:
    """`edits` must be in order and must not overlap."""
    pieces = []
    position = 0
    for edit in edits:
        if edit.start < position or text[edit.start : edit.end] != edit.before:
            raise ValueError(f"{edit} overlaps the edit before it, or was made for another text")
        pieces += [text[position : edit.start], edit.after]
        position = edit.end
    pieces.append(text[position:])
    return "".join(pieces)
