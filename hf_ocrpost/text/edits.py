"""The `Edit` type, applying edits to a text, and computing the edits between two texts."""

from collections.abc import Iterable
from dataclasses import dataclass

from hf_ocrpost.text.distance import distance, editops

# Above this normalized edit distance, a pair is more likely misaligned or retyped than misread.
MAX_PAIR_DISTANCE = 0.4


@dataclass(frozen=True, slots=True)
class Edit:
    """The replacement of one span of a text.

    Attributes:
        start: The offset of the span's first character, in code points.
        end: The offset after its last character. For an insertion it equals `start`.
        before: The original characters, `text[start:end]`.
        after: What replaces them. For a deletion it is empty.
        confidence: The estimated probability that the edit is right, from 0 to 1.
    """

    start: int
    end: int
    before: str
    after: str
    confidence: float = 1.0

    def shifted(self, offset: int) -> "Edit":
        """Moves the edit.

        Args:
            offset: What to add to `start` and `end`.

        Returns:
            A copy at the new position.
        """
        return (
            Edit(self.start + offset, self.end + offset, self.before, self.after, self.confidence) if offset else self
        )

    def with_confidence(self, confidence: float) -> "Edit":
        """Changes the confidence.

        Args:
            confidence: The new value.

        Returns:
            A copy with that confidence.
        """
        return Edit(self.start, self.end, self.before, self.after, confidence)


@dataclass(frozen=True)
class Correction:
    """A corrected text, and what was changed in it.

    Attributes:
        text: The corrected text, which is `source` with `edits` applied.
        edits: In reading order. Each has `start` and `end` in `source`, `before`, `after` and `confidence`.
        source: The text as it was given.
    """

    text: str
    edits: list[Edit]
    source: str


def apply_edits(text: str, edits: Iterable[Edit]) -> str:
    """Applies `edits`, which must be in order and must not overlap."""
    pieces = []
    position = 0
    for edit in edits:
        if edit.start < position or text[edit.start : edit.end] != edit.before:
            raise ValueError(f"{edit} overlaps the edit before it, or was made for another text")
        pieces += [text[position : edit.start], edit.after]
        position = edit.end
    pieces.append(text[position:])
    return "".join(pieces)


def compute_edits(source: str, target: str) -> list[Edit]:
    """The edits of a Levenshtein alignment. Adjacent changes are merged, so `rn` to `m` is one edit."""
    if source == target:
        return []
    edits = []
    i = j = 0
    for block in editops(source, target, score_hint=32).as_matching_blocks():
        if block.a > i or block.b > j:
            edits.append(Edit(i, block.a, source[i : block.a], target[j : block.b]))
        i, j = block.a + block.size, block.b + block.size
    return edits


def are_far_apart(ocr: str, truth: str) -> bool:
    """Whether a pair differs too much to learn corrections from. Up to two edits are always allowed."""
    allowed = max(2, int(MAX_PAIR_DISTANCE * max(len(ocr), len(truth))))
    return distance(ocr, truth, score_cutoff=allowed) > allowed
