"""The JSON that the ICDAR competitions took: {"set/1.txt": {"offset:tokens": {"candidate": weight}}}."""

import json
import math
import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import read_text

Entries = dict[str, dict[str, float]]
Submission = dict[str, Entries]

MOST_CANDIDATES = 6
_PLACE = re.compile(r"(\d{1,12}):([1-9]\d{0,8})", re.ASCII)
_ADVICE = "see the format in the docs on detection"


class Answer(NamedTuple):
    """`candidates` are the heaviest, with weights that sum to 1. With none, the span is only flagged."""

    start: int
    end: int
    candidates: dict[str, float]


def read_submission(path: Path) -> Any:
    try:
        return json.loads(read_text(path).text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"expected JSON in {path}, found a fault ({error}); {_ADVICE}") from None


def place_of(ocr: str, start: int, end: int) -> str:
    return f"{start}:{ocr.count(' ', start, end) + 1}"


def token_around(ocr: str, start: int, end: int) -> tuple[int, int]:
    """Only a plain space ends a token."""
    stop = ocr.find(" ", end)
    return ocr.rfind(" ", 0, start) + 1, len(ocr) if stop < 0 else stop


def answers_in(entries: Any, ocr: str, name: str) -> list[Answer]:
    if not isinstance(entries, Mapping):
        raise InputError(f"expected an object of places for {name}, found {type(entries).__name__}; {_ADVICE}")
    answers = [Answer(*_span(place, ocr, name), _weights(given, f"{name} {place}")) for place, given in entries.items()]
    answers.sort(key=lambda answer: answer[:2])
    for first, second in pairwise(answers):
        if second.start <= first.end:
            raise InputError(f"expected spans that do not overlap in {name}, found two at {second.start}; drop one")
    return answers


def _span(place: Any, ocr: str, name: str) -> tuple[int, int]:
    if not (found := _PLACE.fullmatch(str(place))):
        raise InputError(f"expected a place such as 35:1 in {name}, found {place!r}; {_ADVICE}")
    start = int(found[1])
    if start > len(ocr) or ocr[start - 1 : start] not in ("", " "):
        raise InputError(f"expected the start of a token in {name}, found offset {start}; count from 0 after the label")
    end = start - 1
    for _ in range(int(found[2])):
        if end == len(ocr):
            raise InputError(f"expected a span within {name}, found {place} beyond its end; check the token count")
        end = token_around(ocr, start, end + 1)[1]
    return start, end


def _weights(given: Any, name: str) -> dict[str, float]:
    def is_weight(value: Any) -> bool:
        return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 1e300

    if not isinstance(given, Mapping) or not all(isinstance(text, str) and is_weight(given[text]) for text in given):
        raise InputError(f"expected candidates with weights of 0 or more at {name}, found {given!r:.60}; {_ADVICE}")
    kept = sorted((text for text in given if given[text]), key=lambda text: -given[text])[:MOST_CANDIDATES]
    total = math.fsum(given[text] for text in kept)
    return {text: given[text] / total for text in kept}
