"""Voting among several OCR outputs of one text: their lines are matched, and then each line is voted on."""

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
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.consensus import Reading, TieBreaker, vote_on_line
from hf_ocrpost.text.normalization import is_decomposed

logger = logging.getLogger(__name__)

# Alignment is quadratic in the line length, and no printed line is nearly this long.
_MAX_LINE_LENGTH = 20_000
# Shorter texts can differ completely and still be the same line.
_MIN_COMPARABLE_LENGTH = 30


def vote(
    readings: Sequence[Sequence[str | Reading]], *, model: "str | os.PathLike[str] | Corrector | None" = None
) -> list[Reading]:
    """Combines several OCR engines' outputs of the same text, character by character.

    Votes are weighted by confidence if every line has confidences. Otherwise the majority wins.

    Args:
        readings: For each of two or more engines, its lines as strings or as `Reading`s. The engines may split, join or
            miss lines.
        model: A `Corrector`, or a model's name, that breaks ties. Without one, the earlier engine wins a tie.

    Returns:
        A `Reading` for each line of the first engine. A character's confidence is its votes over the number of voters.

    Example:
        >>> from hf_ocrpost import vote
        >>> [line.text for line in vote([["tbe cat"], ["the cal"], ["the eat"]])]
        ['the cat']
    """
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


def load_tie_breaker(
    model: "str | os.PathLike[str] | Corrector | None", device: str | None = None
) -> TieBreaker | None:
    if model is None:
        return None
    return ModelTieBreaker(model if isinstance(model, Corrector) else Corrector.from_pretrained(model, device=device))


def vote_on_texts(
    voters: Sequence[Sequence[Reading]], names: Sequence[str], tie_breaker: TieBreaker | None, *, are_rows: bool = False
) -> list[Reading]:
    """Votes on whole texts. With `are_rows`, lines are matched by position, however much they differ."""
    if len(voters) < 2:
        raise InputError(
            f"expected two readings or more, found {len(voters)}; give three, so that there are majorities"
        )
    for lines, name in zip(voters, names, strict=True):
        if any(len(line.text) > _MAX_LINE_LENGTH for line in lines):
            raise InputError(
                f"expected printed lines in {name}, found one of over {_MAX_LINE_LENGTH:,} characters; break it up"
            )
    first, *others = [[line.stripped().composed() for line in lines] for lines in voters]
    if not any(line.text for line in first) and len(first) != max(map(len, others)) and any(others):
        raise InputError(f"{names[0]} has no text, but the result takes its lines from it; put another reading first")
    matched = [
        match_lines(first, lines, (names[0], name), are_rows) for lines, name in zip(others, names[1:], strict=True)
    ]
    if unscored := next(_find_lines_without_confidence(voters, names), None):
        if any(line.confidences for lines in voters for line in lines):
            logger.warning(f"All lines are voted on by majority, since {unscored} has no confidence")
        first, *matched = [[Reading(line.text) for line in lines] for lines in (first, *matched)]
    decomposed = is_decomposed("".join(line.text for line in voters[0]))
    return [
        _restore_margins(
            original.text, _restore_normal_form(original.text, vote_on_line(lines, tie_breaker).stripped(), decomposed)
        )
        for original, *lines in zip(voters[0], first, *matched, strict=True)
    ]


class ModelTieBreaker:
    """Breaks ties with a correction model."""

    def __init__(self, corrector: Corrector) -> None:
        self._corrector, self._proposer = corrector, corrector.system.proposer
        self._alphabet = set(corrector.alphabet or "")

    def scores(self, candidates: Sequence[tuple[str, str, str]]) -> list[float]:
        """Scores by the language model. A model without one prefers the candidate that it would change least."""
        plausibility = self._proposer.score_plausibility(candidates)
        if plausibility.size:
            return plausibility[:, 0].tolist()
        corrections = (self._corrector.correct("".join(candidate)) for candidate in candidates)
        return [-sum(edit.confidence for edit in correction.edits) for correction in corrections]

    def normalize_character(self, character: str) -> str:
        """Engines differ on forms such as ſ and ﬁ, so one that the model has never seen counts as its plain letters."""
        plain = unicodedata.normalize("NFKC", character)
        return plain if character not in self._alphabet and self._alphabet.issuperset(plain) else character


def match_lines(first: list[Reading], lines: list[Reading], names: tuple[str, str], are_rows: bool) -> list[Reading]:
    """Returns one of `lines` for each line of `first`, or an empty reading where there is no match."""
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
    # `_resplit_like` would lead to the same error, but slowly.
    if not (aligned or is_parallel) and sum(len(line.text) for line in first) > _MAX_LINE_LENGTH:
        raise _unrelated_error(names)
    extra: set[int] = set()
    if not is_parallel or (aligned and aligned.realigned):
        missing, extra = _find_unpaired(first, lines, aligned) if aligned else (set(), set())
        lines = _resplit_like(_blank_lines(first, missing), _blank_lines(lines, extra))
    rows = [
        (line.text, reference.text)
        for line, reference in zip(lines, first, strict=True)
        if line.text and reference.text
    ]
    if sum(len(reference) for _, reference in rows) > _MIN_COMPARABLE_LENGTH and look_unrelated(rows):
        raise _unrelated_error(names)
    if extra:
        numbers = summarize(list(map(str, sorted(extra))))
        logger.warning(f"Left out lines of {names[1]} that {names[0]} lacks, or has elsewhere: {numbers}")
    return lines


def _unrelated_error(names: tuple[str, str]) -> InputError:
    return InputError(f"{' and '.join(names)} are unrelated texts, and cannot be voted on; check the paths")


def _find_unpaired(first: list[Reading], lines: list[Reading], aligned: AlignedLines) -> tuple[set[int], set[int]]:
    """The numbers of the lines that only `first` has, and of those that only `lines` has.

    Where both have equally many unpaired lines at one position, these count as the same lines, badly recognized.
    """
    first_groups = _group_by_position(first, aligned.unpaired_truth, [row[1] for row in aligned.rows])
    other_groups = _group_by_position(lines, aligned.unpaired_ocr, [row[0] for row in aligned.rows])
    uneven = [
        position
        for position in {*first_groups, *other_groups}
        if len(first_groups[position]) != len(other_groups[position])
    ]
    missing, extra = (
        {number for position in uneven for number in side[position]} for side in (first_groups, other_groups)
    )
    return missing, extra


def _group_by_position(lines: list[Reading], unpaired: list[int], paired: list[str]) -> dict[int, list[int]]:
    """Groups unpaired lines by the number of pairs before them.

    Pairs may join or split lines, so letters are counted.
    """
    ends = list(accumulate(map(_count_letters, paired)))
    letters_so_far = list(accumulate(_count_letters(line.text) for line in _blank_lines(lines, set(unpaired))))
    groups = defaultdict(list)
    for number in unpaired:
        groups[bisect_right(ends, letters_so_far[number - 1])].append(number)
    return groups


def _count_letters(text: str) -> int:
    return sum(map(len, text.split()))


def _blank_lines(lines: list[Reading], dropped: set[int]) -> list[Reading]:
    return [Reading("") if number in dropped else line for number, line in enumerate(lines, 1)]


def _resplit_like(first: list[Reading], lines: list[Reading]) -> list[Reading]:
    """Joins `lines` and splits the text again where the lines of `first` end."""
    lines = [line for line in lines if line.text]
    confidences = None
    if all(line.confidences for line in lines):
        confidences = tuple(value for line in lines for value in (*(line.confidences or ()), line.confidence or 0.0))
    whole = Reading("".join(f"{line.text}\n" for line in lines), confidences)
    written = [f"{line.text}\n" if line.text else "" for line in first]
    steps = [step for step in Levenshtein.opcodes("".join(written), whole.text, score_hint=64) if step.tag != "insert"]
    starts = [step.src_start for step in steps]

    def position(end: int) -> int:
        if not end:
            return 0
        step = steps[bisect_right(starts, end - 1) - 1]
        return min(step.dest_start + end - step.src_start, step.dest_end)

    ends = [0, *accumulate(map(len, written))]
    cuts = [len(whole.text) if end == ends[-1] else position(end) for end in ends]
    whole = Reading(whole.text.replace("\n", " "), confidences)
    return [whole.part(start, end).stripped() for start, end in pairwise(cuts)]


def _find_lines_without_confidence(voters: Sequence[Sequence[Reading]], names: Sequence[str]) -> Iterator[str]:
    for lines, name in zip(voters, names, strict=True):
        for number, line in enumerate(lines, 1):
            if line.text.strip() and line.confidences is None:
                yield f"line {number} of {name}"


def _restore_normal_form(original: str, reading: Reading, decomposed: bool) -> Reading:
    """Restores the first reading's normal form, since votes are counted in NFC."""
    text = unicodedata.normalize("NFD", reading.text) if decomposed else reading.text
    text = original.strip() if unicodedata.normalize("NFC", original.strip()) == reading.text else text
    return reading if text == reading.text else reading.carried_to(text)


def _restore_margins(original: str, reading: Reading) -> Reading:
    if not original.strip():
        return reading if reading.text else Reading(original, (1.0,) * len(original))
    left, right = original[: len(original) - len(original.lstrip())], original[len(original.rstrip()) :]
    confidences = (1.0,) * len(left) + (reading.confidences or ()) + (1.0,) * len(right)
    return Reading(left + reading.text + right, confidences)
