"""Word-level scores: accuracy (Duong et al. 2020; Kettunen 2016), error detection, and lexicon coverage."""

from collections import Counter
from collections.abc import Iterable, Set
from dataclasses import dataclass

from rapidfuzz.distance import LCSseq, Levenshtein

from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.lexicon.words import has_letters
from hf_ocrpost.metrics.error_rates import words
from hf_ocrpost.text.lines import is_hyphenated


@dataclass(frozen=True)
class WordScores:
    """Over the words of the truth. A positive is a word that was mended (true) or spoiled (false).

    `added` counts the words that correcting put in beyond the truth's. A share of nothing is None.
    """

    true_positives: int
    false_positives: int
    false_negatives: int
    true_negatives: int
    ocr_accuracy: float | None
    accuracy: float | None
    accuracy_on_wrong: float | None
    accuracy_on_right: float | None
    precision: float | None
    recall: float | None
    f_score: float | None
    added: int = 0

    def __str__(self) -> str:
        return (
            f"word accuracy: {percent(self.ocr_accuracy)} before, {percent(self.accuracy)} after "
            f"({percent(self.accuracy_on_wrong)} on wrong words, {percent(self.accuracy_on_right)} on right words)\n"
            f"words: {self.true_positives:,} mended, {self.false_positives:,} spoiled, {self.false_negatives:,} missed "
            f"(precision {percent(self.precision)}, recall {percent(self.recall)}, F {percent(self.f_score)})"
        ) + (
            f"\nwords added that the truth lacks: {self.added:,} (WER counts them; word accuracy does not)"
            * bool(self.added)
        )


def word_scores(corrected: list[str], truth: list[str], ocr: list[str]) -> WordScores:
    """The lines must come from `prepared`."""
    outcomes: Counter[tuple[bool, bool]] = Counter()
    added = 0
    for after, line, before in zip(corrected, truth, ocr, strict=True):
        expected = words(line)
        added += max(_extra(expected, words(after)) - _extra(expected, words(before)), 0) if after != before else 0
        outcomes.update(zip(_found(expected, words(before)), _found(expected, words(after)), strict=True))
    mended, spoiled = outcomes[False, True], outcomes[True, False]
    missed, kept = outcomes[False, False], outcomes[True, True]
    return WordScores(
        true_positives=mended,
        false_positives=spoiled,
        false_negatives=missed,
        true_negatives=kept,
        ocr_accuracy=share(kept + spoiled, outcomes.total()),
        accuracy=share(kept + mended, outcomes.total()),
        accuracy_on_wrong=share(mended, mended + missed),
        accuracy_on_right=share(kept, kept + spoiled),
        precision=share(mended, mended + spoiled),
        recall=share(mended, mended + missed),
        f_score=share(2 * mended, 2 * mended + spoiled + missed),
        added=added,
    )


def _extra(expected: list[str], given: list[str]) -> int:
    return sum(edit.tag == "insert" for edit in Levenshtein.editops(expected, given))


def share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.2%}"


def _found(expected: list[str], given: list[str]) -> list[bool]:
    # Not the alignment of WER, which may as cheaply replace a right word that stands between two errors.
    found = [True] * len(expected)
    for edit in LCSseq.editops(expected, given):
        if edit.tag == "delete":
            found[edit.src_pos] = False
    return found


@dataclass(frozen=True)
class DetectionScores:
    """Over the words of the OCR. A positive is a word that was flagged. A share of nothing is None."""

    true_positives: int
    false_positives: int
    false_negatives: int
    precision: float | None
    recall: float | None
    f_score: float | None

    def __str__(self) -> str:
        return f"precision {percent(self.precision)}, recall {percent(self.recall)}, F {percent(self.f_score)}"


def detection_scores(flagged_and_wrong: Iterable[tuple[Set[int], Set[int]]]) -> DetectionScores:
    found = flags = errors = 0
    for flagged, wrong in flagged_and_wrong:
        found, flags, errors = found + len(flagged & wrong), flags + len(flagged), errors + len(wrong)
    shares = share(found, flags), share(found, errors), share(2 * found, flags + errors)
    return DetectionScores(found, flags - found, errors - found, *shares)


@dataclass(frozen=True)
class LexiconCoverage:
    known: int
    words: int
    share: float | None

    def __str__(self) -> str:
        return f"{percent(self.share)} of {self.words:,}"


def lexicon_coverage(lines: list[str], lexicon: Lexicon) -> LexiconCoverage:
    """The halves of a word that a line end divides are left out, since the lines may not be neighbours."""
    tokens: Counter[str] = Counter()
    for previous, line in zip(["", *lines], lines, strict=False):
        whole = line.split()[is_hyphenated(previous) : -1 if is_hyphenated(line) else None]
        tokens.update(filter(has_letters, whole))
    known = sum(count for token, count in tokens.items() if token in lexicon)
    return LexiconCoverage(known, tokens.total(), share(known, tokens.total()))
