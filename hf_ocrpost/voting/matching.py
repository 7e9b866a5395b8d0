"""For each line of the first reading, what another engine read there."""

import logging
from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate, pairwise

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.data.aligning.document import AlignedLines, align_lines, look_unrelated
from hf_ocrpost.data.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.voting import Reading

logger = logging.getLogger(__name__)

# Aligning takes time by the square of the length, and no line of print comes near this.
LONGEST_LINE = 20_000
# Less text than this may differ wholly and still be the same line.
_TELLING_LENGTH = 30


def matched_to(first: list[Reading], lines: list[Reading], names: tuple[str, str], are_rows: bool) -> list[Reading]:
    """A line for each of `first`, which is empty where `lines` has nothing for it."""
    if not any(line.text for line in lines):
        if any(line.text for line in first):
            logger.warning(f"There is no text in {names[1]}, so it has no vote")
        return [Reading("")] * len(first)
    is_parallel = len(lines) == len(first)
    if are_rows and not is_parallel:
        raise InputError(
            f"expected as many rows in {names[1]} as in {names[0]}, found {len(lines):,} against {len(first):,}; "
            "give both a column id"
        )
    aligned = None if are_rows else align_lines([line.text for line in lines], [line.text for line in first])
    # Cutting would show the same, but slowly.
    if not (aligned or is_parallel) and sum(len(line.text) for line in first) > LONGEST_LINE:
        raise _unrelated(names)
    lost: set[int] = set()
    if not is_parallel or (aligned and aligned.realigned):
        lacking, lost = _without_partners(first, lines, aligned) if aligned else (set(), set())
        lines = _cut_like(_without(first, lacking), _without(lines, lost))
    rows = [(line.text, own.text) for line, own in zip(lines, first, strict=True) if line.text and own.text]
    if sum(len(own) for _, own in rows) > _TELLING_LENGTH and look_unrelated(rows):
        raise _unrelated(names)
    if lost:
        numbers = summarize(list(map(str, sorted(lost))))
        logger.warning(f"Left out lines of {names[1]} that {names[0]} lacks, or has elsewhere: {numbers}")
    return lines


def _unrelated(names: tuple[str, str]) -> InputError:
    return InputError(f"expected readings of the same lines, found {' and '.join(names)} unrelated; check the paths")


def _without_partners(first: list[Reading], lines: list[Reading], aligned: AlignedLines) -> tuple[set[int], set[int]]:
    """Where each has as many unpaired lines at one place, those are the same lines, badly read."""
    ours = _by_place(first, aligned.unpaired_truth, [row[1] for row in aligned.rows])
    theirs = _by_place(lines, aligned.unpaired_ocr, [row[0] for row in aligned.rows])
    uneven = [place for place in {*ours, *theirs} if len(ours[place]) != len(theirs[place])]
    lacking, lost = ({number for place in uneven for number in side[place]} for side in (ours, theirs))
    return lacking, lost


def _by_place(lines: list[Reading], unpaired: list[int], paired: list[str]) -> dict[int, list[int]]:
    """A place is the count of pairs before it. Pairs may join or split lines, so their letters are counted."""
    ends = list(accumulate(map(_letter_count, paired)))
    passed = list(accumulate(_letter_count(line.text) for line in _without(lines, set(unpaired))))
    places = defaultdict(list)
    for number in unpaired:
        places[bisect_right(ends, passed[number - 1])].append(number)
    return places


def _letter_count(text: str) -> int:
    return sum(map(len, text.split()))


def _without(lines: list[Reading], dropped: set[int]) -> list[Reading]:
    return [Reading("") if number in dropped else line for number, line in enumerate(lines, 1)]


def _cut_like(first: list[Reading], lines: list[Reading]) -> list[Reading]:
    """The text as one run, cut where the first reading's lines end. So lines may be joined, split or missing."""
    lines = [line for line in lines if line.text]
    confidences = None
    if all(line.confidences for line in lines):
        confidences = tuple(sure for line in lines for sure in (*(line.confidences or ()), line.confidence or 0.0))
    whole = Reading("".join(f"{line.text}\n" for line in lines), confidences)
    written = [f"{line.text}\n" if line.text else "" for line in first]
    steps = [step for step in Levenshtein.opcodes("".join(written), whole.text, score_hint=64) if step.tag != "insert"]
    starts = [step.src_start for step in steps]

    def place(end: int) -> int:
        if not end:
            return 0
        step = steps[bisect_right(starts, end - 1) - 1]
        return min(step.dest_start + end - step.src_start, step.dest_end)

    ends = [0, *accumulate(map(len, written))]
    cuts = [len(whole.text) if end == ends[-1] else place(end) for end in ends]
    whole = Reading(whole.text.replace("\n", " "), confidences)
    return [whole.part(start, end).stripped() for start, end in pairwise(cuts)]
