"""Word-level scores: accuracy (Duong et al. 2020; Kettunen 2016), error detection, and lexicon coverage."""

from collections import Counter
from collections.abc import Iterable, Set
from dataclasses import dataclass

from rapidfuzz.distance import LCSseq

from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.lexicon.lexicon import has_letters
from hf_ocrpost.metrics.error_rates import split_words
from hf_ocrpost.text.distance import editops
from hf_ocrpost.text.lines import is_hyphenated


@dataclass(frozen=True)
class WordScores:
    """What correction did to each word of the ground truth. A ratio whose denominator is 0 is None.

    Attributes:
        true_positives: Corrected words: wrong before, right after.
        false_positives: Over-corrected words: right before, wrong after.
        false_negatives: Missed words: wrong before and after.
        true_negatives: Words that are right before and after.
        ocr_accuracy: The fraction of words that are right before correction.
        accuracy: The fraction of words that are right after correction.
        accuracy_on_wrong: `accuracy` on the words that were wrong.
        accuracy_on_right: `accuracy` on the words that were right.
        precision: Corrected / (corrected + over-corrected).
        recall: Corrected / (corrected + missed).
        f_score: The harmonic mean of precision and recall.
        added: Words that correction inserted and that the ground truth lacks.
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
            f"word accuracy: {format_percent(self.ocr_accuracy)} before, {format_percent(self.accuracy)} after "
            f"({format_percent(self.accuracy_on_wrong)} on wrong words, "
            f"{format_percent(self.accuracy_on_right)} on right words)\n"
            f"words: {self.true_positives:,} corrected, {self.false_positives:,} over-corrected, "
            f"{self.false_negatives:,} missed "
            f"({_format_precision_recall(self.precision, self.recall, self.f_score)})"
        ) + (
            f"\nwords added that the truth lacks: {self.added:,} (WER counts them; word accuracy does not)"
            * bool(self.added)
        )


@dataclass(frozen=True)
class DetectionScores:
    """How well the wrong words of the OCR were flagged. A ratio whose denominator is 0 is None.

    Attributes:
        true_positives: Wrong words that were flagged.
        false_positives: Right words that were flagged.
        false_negatives: Wrong words that were not flagged.
        precision: The fraction of the flagged words that are wrong.
        recall: The fraction of the wrong words that were flagged.
        f_score: The harmonic mean of precision and recall.
    """

    true_positives: int
    false_positives: int
    false_negatives: int
    precision: float | None
    recall: float | None
    f_score: float | None

    def __str__(self) -> str:
        return _format_precision_recall(self.precision, self.recall, self.f_score)


@dataclass(frozen=True)
class LexiconCoverage:
    """How much of a text a lexicon knows.

    Attributes:
        known: The number of words that are in the lexicon.
        words: The number of tokens that contain a letter.
        share: `known / words`, or None if there are no words.
    """

    known: int
    words: int
    share: float | None

    def __str__(self) -> str:
        return f"{format_percent(self.share)} of {self.words:,}"


def compute_word_scores(corrected: list[str], truth: list[str], ocr: list[str]) -> WordScores:
    """Classifies each word of the ground truth. The lines must come from `prepare_lines`."""
    outcomes: Counter[tuple[bool, bool]] = Counter()
    added = 0
    for after, line, before in zip(corrected, truth, ocr, strict=True):
        expected = split_words(line)
        added += (
            max(_count_inserted(expected, split_words(after)) - _count_inserted(expected, split_words(before)), 0)
            if after != before
            else 0
        )
        outcomes.update(
            zip(_mark_correct(expected, split_words(before)), _mark_correct(expected, split_words(after)), strict=True)
        )
    fixed, over_corrected = outcomes[False, True], outcomes[True, False]
    missed, kept = outcomes[False, False], outcomes[True, True]
    return WordScores(
        true_positives=fixed,
        false_positives=over_corrected,
        false_negatives=missed,
        true_negatives=kept,
        ocr_accuracy=ratio(kept + over_corrected, outcomes.total()),
        accuracy=ratio(kept + fixed, outcomes.total()),
        accuracy_on_wrong=ratio(fixed, fixed + missed),
        accuracy_on_right=ratio(kept, kept + over_corrected),
        precision=ratio(fixed, fixed + over_corrected),
        recall=ratio(fixed, fixed + missed),
        f_score=ratio(2 * fixed, 2 * fixed + over_corrected + missed),
        added=added,
    )


def compute_detection_scores(flagged_and_wrong: Iterable[tuple[Set[int], Set[int]]]) -> DetectionScores:
    found = flags = errors = 0
    for flagged, wrong in flagged_and_wrong:
        found, flags, errors = found + len(flagged & wrong), flags + len(flagged), errors + len(wrong)
    ratios = ratio(found, flags), ratio(found, errors), ratio(2 * found, flags + errors)
    return DetectionScores(found, flags - found, errors - found, *ratios)


def compute_lexicon_coverage(lines: list[str], lexicon: Lexicon) -> LexiconCoverage:
    """Leaves out both halves of a word hyphenated at a line end, since the lines may not be neighbours."""
    tokens: Counter[str] = Counter()
    for previous, line in zip(["", *lines], lines, strict=False):
        whole = line.split()[is_hyphenated(previous) : -1 if is_hyphenated(line) else None]
        tokens.update(filter(has_letters, whole))
    known = sum(count for token, count in tokens.items() if token in lexicon)
    return LexiconCoverage(known, tokens.total(), ratio(known, tokens.total()))


def ratio(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def format_percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.2%}"


def _format_precision_recall(precision: float | None, recall: float | None, f_score: float | None) -> str:
    return f"precision {format_percent(precision)}, recall {format_percent(recall)}, F {format_percent(f_score)}"


def _count_inserted(expected: list[str], given: list[str]) -> int:
    return sum(edit.tag == "insert" for edit in editops(expected, given))


def _mark_correct(expected: list[str], given: list[str]) -> list[bool]:
    # Uses the longest common subsequence, since WER's alignment may substitute a right word between two errors.
    found = [True] * len(expected)
    for edit in editops(expected, given, metric=LCSseq):
        if edit.tag == "delete":
            found[edit.src_pos] = False
    return found
