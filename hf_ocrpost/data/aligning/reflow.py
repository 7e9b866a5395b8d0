"""Truth that was typed as paragraphs, or wrapped elsewhere, cut where the OCR's lines end."""

from bisect import bisect_right
from itertools import accumulate, pairwise

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.data.aligning.anchors import Place
from hf_ocrpost.data.aligning.matches import Line, Match, joined
from hf_ocrpost.text.alignment import are_far_apart
from hf_ocrpost.text.scripts import separators


def reflow(ocr: list[Line], truth: list[Line], anchors: list[tuple[Place, Place]]) -> list[Match]:
    """Cuts only at a space of the truth, so the two OCR lines that share a hyphenated word stay together.

    Between lines that have no space, it cuts before the second one's first character.
    """
    ocr_text, truth_text = joined(ocr), joined(truth)
    ocr_starts, truth_starts = _starts(ocr), _starts(truth)
    line_ends = {start + len(line.text) for start, line in zip(ocr_starts, ocr[:-1], strict=False)}
    unspaced = line_ends.intersection(ocr_starts)
    end = (len(ocr_text), len(truth_text))
    fixed = [(ocr_starts[i] + x, truth_starts[j] + y) for (i, x), (j, y) in anchors]

    cuts = [(0, 0)]
    for (a, b), (next_a, next_b) in pairwise([(0, 0), *fixed, end]):
        if line_ends.isdisjoint(range(a, next_a)):
            continue
        for block in Levenshtein.editops(ocr_text[a:next_a], truth_text[b:next_b]).as_matching_blocks():
            cuts += [(a + block.a + k, b + block.b + k) for k in range(block.size) if a + block.a + k in line_ends]

    matches = []
    for (a, b), (next_a, next_b) in pairwise([*cuts, end]):
        is_at_a_space = a in line_ends and a not in unspaced
        a, b = a + is_at_a_space, b + is_at_a_space
        sides = ocr_text[a:next_a], truth_text[b:next_b]
        if sides[1].strip() and not are_far_apart(*sides):
            lines = ocr[_covering(ocr_starts, a, next_a)], truth[_covering(truth_starts, b, next_b)]
            matches.append(Match(*sides, *lines))
    return matches


def _starts(lines: list[Line]) -> list[int]:
    gaps = separators([line.text for line in lines])
    return list(accumulate((len(line.text + gap) for line, gap in zip(lines, gaps, strict=False)), initial=0))


def _covering(starts: list[int], start: int, end: int) -> slice:
    return slice(bisect_right(starts, start) - 1, bisect_right(starts, end - 1))
