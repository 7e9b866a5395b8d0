"""Whole texts as voters: their lines are matched up, and each line is voted on."""

import logging
import os
import unicodedata
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.data.alignment import AlignedLines, align_lines, look_unrelated
from hf_ocrpost.errors import InputError
from hf_ocrpost.files.folders import summarize
from hf_ocrpost.text.consensus import Reading, TieBreaker, vote_on_line
from hf_ocrpost.text.normalization import is_decomposed

logger = logging.getLogger(__name__)

# Aligning takes time by the square of the length, and no line of print comes near this.
LONGEST_LINE = 20_000
# Less text than this may differ wholly and still be the same line.
_TELLING_LENGTH = 30


def match_lines(first: list[Reading], lines: list[Reading], names: tuple[str, str], are_rows: bool) -> list[Reading]:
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


class ModelTieBreaker:
    def __init__(self, corrector: Corrector) -> None:
        self._corrector = corrector
        self._alphabet = set(corrector.alphabet or "")

    def scores(self, candidates: Sequence[tuple[str, str, str]]) -> list[float]:
        """By its language model. One that has none prefers what it would change least."""
        plausibility = self._corrector.system.proposer.plausibility(candidates)
        if plausibility.size:
            return plausibility[:, 0].tolist()
        corrections = (self._corrector.correct("".join(candidate)) for candidate in candidates)
        return [-sum(edit.confidence for edit in correction.edits) for correction in corrections]

    def spelled(self, character: str) -> str:
        """Engines differ over forms such as ſ and ﬁ. One that the model never saw counts as its plain letters."""
        plain = unicodedata.normalize("NFKC", character)
        return plain if character not in self._alphabet and self._alphabet.issuperset(plain) else character


def vote(
    readings: Sequence[Sequence[str | Reading]], *, model: "str | os.PathLike[str] | Corrector | None" = None
) -> list[Reading]:
    """Each engine gives its lines, and the result has a line for each of the first engine's. `model` breaks ties."""
    if any(isinstance(lines, str | Reading) for lines in readings):
        raise InputError("expected a list of lines from each engine, found one line; try text.splitlines()")
    voters = [[Reading(line) if isinstance(line, str) else line for line in lines] for lines in readings]
    names = [f"reading {number + 1}" for number in range(len(voters))]
    for lines, name in zip(voters, names, strict=True):
        for number, line in enumerate(lines, 1):
            if not isinstance(line, Reading) or not line.is_sound:
                raise InputError(
                    f"expected text, or a Reading with a confidence from 0 to 1 for each character, as line {number} "
                    f"of {name}, found {line!r:.60}; correct it"
                )
    return vote_on_texts(voters, names, load_tie_breaker(model))


def load_tie_breaker(model: "str | os.PathLike[str] | Corrector | None") -> TieBreaker | None:
    if model is None:
        return None

    return ModelTieBreaker(model if isinstance(model, Corrector) else Corrector.from_pretrained(model))


def vote_on_texts(
    voters: Sequence[Sequence[Reading]], names: Sequence[str], judge: TieBreaker | None, *, are_rows: bool = False
) -> list[Reading]:
    """The rows of tables belong together as they stand, however unlike they are."""
    if len(voters) < 2:
        raise InputError(
            f"expected two readings or more, found {len(voters)}; give three, so that there are majorities"
        )
    for lines, name in zip(voters, names, strict=True):
        if (longest := max((len(line.text) for line in lines), default=0)) > LONGEST_LINE:
            raise InputError(f"expected lines of print in {name}, found one of {longest:,} characters; break it up")
    first, *others = [[line.stripped().composed() for line in lines] for lines in voters]
    if not any(line.text for line in first) and len(first) != max(map(len, others)) and any(others):
        raise InputError(f"expected text in {names[0]}, whose lines the result has, found none; put another first")
    matched = [
        match_lines(first, lines, (names[0], name), are_rows) for lines, name in zip(others, names[1:], strict=True)
    ]
    if unsure := next(_without_confidence(voters, names), None):
        if any(line.confidences for lines in voters for line in lines):
            logger.warning(f"All lines are voted on by majority, since {unsure} has no confidence")
        first, *matched = [[Reading(line.text) for line in lines] for lines in (first, *matched)]
    decomposed = is_decomposed("".join(line.text for line in voters[0]))
    return [
        _in_margins_of(original.text, _in_form_of(original.text, vote_on_line(lines, judge).stripped(), decomposed))
        for original, *lines in zip(voters[0], first, *matched, strict=True)
    ]


def _without_confidence(voters: Sequence[Sequence[Reading]], names: Sequence[str]) -> Iterator[str]:
    for lines, name in zip(voters, names, strict=True):
        for number, line in enumerate(lines, 1):
            if line.text.strip() and line.confidences is None:
                yield f"line {number} of {name}"


def _in_form_of(original: str, reading: Reading, decomposed: bool) -> Reading:
    """Votes are counted in NFC, which is no reason to change the first reading's form."""
    text = unicodedata.normalize("NFD", reading.text) if decomposed else reading.text
    text = original.strip() if unicodedata.normalize("NFC", original.strip()) == reading.text else text
    return reading if text == reading.text else reading.carried_to(text)


def _in_margins_of(original: str, reading: Reading) -> Reading:
    if not original.strip():
        return reading if reading.text else Reading(original, (1.0,) * len(original))
    left, right = original[: len(original) - len(original.lstrip())], original[len(original.rstrip()) :]
    confidences = (1.0,) * len(left) + (reading.confidences or ()) + (1.0,) * len(right)
    return Reading(left + reading.text + right, confidences)
