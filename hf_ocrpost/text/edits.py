"""Edits: what models propose and `apply_edits` writes, and the edits between two versions of a text."""

from collections.abc import Iterable
from dataclasses import dataclass

from rapidfuzz.distance import Levenshtein

# Beyond this normalized distance, a pair is more likely misaligned or retyped than misread.
FAR_APART = 0.4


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


def edits_between(source: str, target: str) -> list[Edit]:
    """The edits of a shortest alignment. Changes that touch are one edit, so `rn` to `m` is one and not two."""
    if source == target:
        return []
    edits = []
    i = j = 0
    for block in Levenshtein.editops(source, target, score_hint=32).as_matching_blocks():
        if block.a > i or block.b > j:
            edits.append(Edit(i, block.a, source[i : block.a], target[j : block.b]))
        i, j = block.a + block.size, block.b + block.size
    return edits


def are_far_apart(ocr: str, truth: str) -> bool:
    """Whether a pair would teach guessing and not correcting. Two edits never make a short line far."""
    allowed = max(2, int(FAR_APART * max(len(ocr), len(truth))))
    return Levenshtein.distance(ocr, truth, score_cutoff=allowed) > allowed
