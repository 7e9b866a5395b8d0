"""What the ways of aligning lines take and give."""

from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.scripts import run_together


class Line(NamedTuple):
    number: int
    text: str


class Match(NamedTuple):
    """One row of pairs, and the lines that it came from."""

    ocr: str
    truth: str
    ocr_lines: list[Line]
    truth_lines: list[Line]

    @classmethod
    def of(cls, ocr_lines: list[Line], truth_lines: list[Line]) -> "Match":
        return cls(joined(ocr_lines), joined(truth_lines), ocr_lines, truth_lines)


def joined(lines: list[Line]) -> str:
    return run_together(line.text for line in lines)


def are_same_line(ocr: str, truth: str) -> bool:
    """Strict about length, because two more characters may be a word from the next line."""
    ocr, truth = ocr.strip(), truth.strip()
    allowed = len(truth) // 5
    return abs(len(ocr) - len(truth)) <= 1 and Levenshtein.distance(ocr, truth, score_cutoff=allowed) <= allowed


def agreement(matches: list[Match]) -> int:
    """About how many characters the matches get right, less those that they get wrong."""
    return sum(max(len(m.ocr), len(m.truth)) - 2 * Levenshtein.distance(m.ocr, m.truth) for m in matches)
