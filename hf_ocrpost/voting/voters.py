"""Whole texts as voters: their lines are matched up, and each line is voted on."""

import logging
import os
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.composition import is_decomposed
from hf_ocrpost.text.voting import Judge, Reading, vote_on_line
from hf_ocrpost.voting.matching import LONGEST_LINE, matched_to

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

logger = logging.getLogger(__name__)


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
    return voted(voters, names, judge_of(model))


def judge_of(model: "str | os.PathLike[str] | Corrector | None") -> Judge | None:
    if model is None:
        return None
    from hf_ocrpost.correction.corrector import Corrector
    from hf_ocrpost.voting.judge import ModelJudge

    return ModelJudge(model if isinstance(model, Corrector) else Corrector.from_pretrained(model))


def voted(
    voters: Sequence[Sequence[Reading]], names: Sequence[str], judge: Judge | None, *, are_rows: bool = False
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
        matched_to(first, lines, (names[0], name), are_rows) for lines, name in zip(others, names[1:], strict=True)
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
