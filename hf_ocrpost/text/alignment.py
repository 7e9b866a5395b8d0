"""Character alignment of two readings of the same text."""

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.edits import Edit

# Beyond this normalised distance, a pair is more likely misaligned or retyped than misread.
FAR_APART = 0.4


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
