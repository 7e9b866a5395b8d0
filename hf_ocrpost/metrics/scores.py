"""The `score` function, which computes every metric before and after correction, and its result types."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, TypeVar

from hf_ocrpost.errors import InputError, check_integer
from hf_ocrpost.lexicon import Lexicon, check_lexicon
from hf_ocrpost.metrics.chrf_bleu import bleu, chrf
from hf_ocrpost.metrics.error_rates import (
    AlignedRates,
    ErrorCounts,
    Interval,
    bootstrap_reduction,
    compute_aligned_rates,
    compute_reduction,
    count_errors,
    split_characters,
    split_words,
)
from hf_ocrpost.metrics.hipe import compute_cmer
from hf_ocrpost.metrics.segments import prepare_lines
from hf_ocrpost.metrics.word_scores import (
    DetectionScores,
    LexiconCoverage,
    WordScores,
    compute_detection_scores,
    compute_lexicon_coverage,
    compute_word_scores,
)
from hf_ocrpost.text.conventions import without_conventions
from hf_ocrpost.text.words import find_changed_words
from hf_ocrpost.version import __version__

_SETTINGS = {
    "standard": "empty:kept|chrf:sacrebleu-c6-b2|bleu:sacrebleu-13a-exp",
    "paper": "empty:#|chrf:nltk-c6-b3|bleu:nltk-char",
}

Metric = TypeVar("Metric")


@dataclass(frozen=True)
class Quality:
    """The scores of one text against its ground truth.

    Attributes:
        cer: The character error rate, as a fraction.
        wer: The word error rate, as a fraction.
        chrf: chrF, from 0 to 100.
        bleu: BLEU, from 0 to 100.
    """

    cer: float
    wer: float
    chrf: float
    bleu: float


@dataclass(frozen=True)
class LineCounts:
    """How correction changed each line's character edit distance to the ground truth.

    Attributes:
        better: The number of lines whose distance fell.
        same: The number of lines whose distance stayed the same.
        worse: The number of lines whose distance rose.
    """

    better: int
    same: int
    worse: int


@dataclass(frozen=True)
class BeforeAndAfter(Generic[Metric]):
    """One metric, before and after correction.

    Attributes:
        ocr: Its value for the OCR, or None if the OCR was not given.
        corrected: Its value for the corrected text.
    """

    ocr: Metric | None
    corrected: Metric

    def __str__(self) -> str:
        return str(self.corrected) if self.ocr is None else f"{self.ocr} before; {self.corrected} after"


@dataclass(frozen=True, kw_only=True)
class Scores:
    """The result of `score`. An attribute is None if `score` was not given the input or option that it needs.

    Attributes:
        ocr: CER, WER, chrF and BLEU of the OCR.
        corrected: CER, WER, chrF and BLEU of the predictions.
        cer_reduction, wer_reduction: The fraction of the OCR's errors that was removed. Negative if errors were added.
        cer_reduction_interval, wer_reduction_interval: Their 95% bootstrap intervals, as (low, high).
        lines: How many lines became better, stayed the same, or became worse.
        words: Word accuracy, and the counts of corrected, over-corrected and missed words.
        detection: Error detection scores, with each changed word counted as flagged.
        recognized: The fraction of words that the lexicon knows.
        aligned: Error rates as errors / (correct + errors).
        cmer: The character match error rate of HIPE-OCRepair 2026.
        signature: The version and settings that the scores were computed with.
    """

    ocr: Quality | None = None
    corrected: Quality | None = None
    cer_reduction: float | None = None
    wer_reduction: float | None = None
    cer_reduction_interval: Interval | None = None
    wer_reduction_interval: Interval | None = None
    lines: LineCounts | None = None
    words: WordScores | None = None
    detection: DetectionScores | None = None
    recognized: BeforeAndAfter[LexiconCoverage] | None = None
    aligned: BeforeAndAfter[AlignedRates] | None = None
    cmer: BeforeAndAfter[float] | None = None
    signature: str

    def to_dict(self) -> dict[str, Any]:
        """Converts the scores for JSON.

        Returns:
            Nested dictionaries, keyed by attribute name.
        """
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}

    def without_comparison(self) -> "Scores":
        """Drops everything that needs the OCR.

        Returns:
            A copy with only the scores of the predictions.
        """
        recognized = self.recognized and replace(self.recognized, ocr=None)
        aligned = self.aligned and replace(self.aligned, ocr=None)
        cmer = self.cmer and replace(self.cmer, ocr=None)
        return Scores(
            corrected=self.corrected, recognized=recognized, aligned=aligned, cmer=cmer, signature=self.signature
        )

    def table(self, *, label: str = "corrected") -> str:
        """Formats the scores, as `str` does.

        Args:
            label: The name of the predictions' row.

        Returns:
            A plain-text table, followed by a line for each further score.
        """
        rows = [_format_row("", "CER", "WER", "chrF", "BLEU")]
        for name, text in (("OCR", self.ocr), (label, self.corrected)):
            if text:
                rows.append(
                    _format_row(name, f"{text.cer:.2%}", f"{text.wer:.2%}", f"{text.chrf:.2f}", f"{text.bleu:.2f}")
                )
        rows = [*rows, ""] if self.corrected else []
        for name, value, interval in (
            ("CER", self.cer_reduction, self.cer_reduction_interval),
            ("WER", self.wer_reduction, self.wer_reduction_interval),
        ):
            if value is not None:
                bounds = f" (95% interval {interval[0]:.1%} to {interval[1]:.1%})" if interval else ""
                rows.append(f"{name} reduction: {value:.1%}{bounds}")
        if self.lines:
            rows.append(f"lines: {self.lines.better:,} better, {self.lines.same:,} same, {self.lines.worse:,} worse")
        labelled = {
            "": self.words,
            "detection: ": self.detection,
            "recognized words: ": self.recognized,
            "errors / (correct + errors): ": self.aligned,
            "cMER: ": self.cmer and _format_cmer(self.cmer),
        }
        rows += [f"{name}{values}" for name, values in labelled.items() if values]
        return "\n".join([*rows, f"signature: {self.signature}"])

    def __str__(self) -> str:
        return self.table()


def score(
    *,
    predictions: Iterable[str],
    references: Iterable[str] | None = None,
    ocr: Iterable[str] | None = None,
    lexicon: Lexicon | None = None,
    aligned: bool = False,
    cmer: bool = False,
    documents: Iterable[object] | None = None,
    ignore_conventions: bool = False,
    variant: str = "standard",
    resamples: int = 1000,
    seed: int = 0,
) -> Scores:
    """Scores corrected lines against their ground truth, and compares them with the OCR.

    Lines are stripped and normalized to NFC first.

    Args:
        predictions: The corrected lines.
        references: The ground truth of each line. It may be left out if `lexicon` is given.
        ocr: The lines before correction. They add the error reductions and the other comparisons.
        lexicon: Adds the fraction of words that it knows, which needs no ground truth.
        aligned: Whether to add error rates as errors / (correct + errors).
        cmer: Whether to add cMER, the measure of HIPE-OCRepair 2026.
        documents: For cMER, the name of each line's document. By default each line is a text of its own.
        ignore_conventions: Whether to leave out what is only the ground truth's way of writing, such as `¬` for every
            line-end hyphen. It needs `ocr`.
        variant: "standard", or "paper" to score as Jasonarson et al. (2023) do.
        resamples: The number of bootstrap resamples for the intervals. 0 skips them.
        seed: The seed of the bootstrap.

    Returns:
        The `Scores`. Print them for a table, or call `to_dict`.

    Example:
        >>> from hf_ocrpost import score
        >>> scores = score(predictions=["the cal"], references=["the cat"], ocr=["tbe cal"])
        >>> scores.ocr.wer, scores.corrected.wer, scores.wer_reduction
        (1.0, 0.5, 0.5)
    """
    resamples, seed = check_integer(resamples, "resamples", least=0), check_integer(seed, "seed", least=0)
    if lexicon is not None:
        check_lexicon(lexicon)
    if references is None and (lexicon is None or aligned):
        advice = "aligned rates need the truth" if aligned else "give the truth, or a lexicon to do without it"
        raise InputError(f"expected references to be a list of strings, found none; {advice}")
    columns = {"predictions": predictions, "references": references, "ocr": ocr}
    given: dict[str, Any] = {
        name: column for name, column in columns.items() if column is not None or name == "predictions"
    }
    if references is None:
        # Each text is counted on its own, so their lines need not match.
        lines = {name: prepare_lines(**{name: column})[0] for name, column in given.items()}
    else:
        lines = dict(zip(given, prepare_lines(**given), strict=True))
    corrected, truth, uncorrected = lines["predictions"], lines.get("references"), lines.get("ocr")
    if not corrected:
        raise InputError("expected at least one line to score, found none; check that the data is not empty")

    if (cmer or ignore_conventions) and not truth:
        raise InputError(f"{'cmer' if cmer else 'ignore_conventions'} needs references; give the ground truth")
    if ignore_conventions and not uncorrected:
        raise InputError("ignore_conventions needs ocr, to compare the ground truth with")
    names = None if documents is None else list(documents)
    if names is not None and not (cmer and len(names) == len(corrected)):
        raise InputError("documents is only for cmer, and needs one name for each line")
    if ignore_conventions and truth and uncorrected:
        truth, corrected = without_conventions(uncorrected, truth, corrected)

    def measure_both(measure: Callable[[list[str]], Metric]) -> BeforeAndAfter[Metric]:
        return BeforeAndAfter(measure(uncorrected) if uncorrected else None, measure(corrected))

    scores = Scores(signature=f"hf-ocrpost:{__version__}|norm:nfc-strip")
    if truth:
        scores = _score_against_truth(corrected, truth, uncorrected, variant, resamples, seed)
        scores = replace(
            scores, aligned=measure_both(lambda side: compute_aligned_rates(side, truth)) if aligned else None
        )
        scores = replace(scores, cmer=measure_both(lambda side: compute_cmer(side, truth, names)) if cmer else None)
    if ignore_conventions:
        scores = replace(scores, signature=f"{scores.signature}|conventions:ignored")
    if lexicon:
        recognized = measure_both(lambda side: compute_lexicon_coverage(side, lexicon))
        scores = replace(scores, recognized=recognized, signature=f"{scores.signature}|lexicon:{lexicon.signature}")
    return scores


def _score_against_truth(
    corrected: list[str], truth: list[str], uncorrected: list[str] | None, variant: str, resamples: int, seed: int
) -> Scores:
    after = _measure(corrected, truth, variant)
    bootstrap = f"|resamples:{resamples}|seed:{seed}" if uncorrected and resamples else ""
    signature = f"hf-ocrpost:{__version__}|variant:{variant}|norm:nfc-strip|{_SETTINGS[variant]}{bootstrap}"
    scores = Scores(corrected=after.quality, signature=signature)
    if not uncorrected:
        return scores
    before = after if uncorrected == corrected else _measure(uncorrected, truth, variant)
    by_character = before.characters.per_line, after.characters.per_line
    by_word = before.words.per_line, after.words.per_line
    gain = before.characters.per_line - after.characters.per_line
    return replace(
        scores,
        ocr=before.quality,
        cer_reduction=compute_reduction(*by_character),
        wer_reduction=compute_reduction(*by_word),
        cer_reduction_interval=bootstrap_reduction(*by_character, resamples=resamples, seed=seed)
        if resamples
        else None,
        wer_reduction_interval=bootstrap_reduction(*by_word, resamples=resamples, seed=seed) if resamples else None,
        lines=LineCounts(better=int((gain > 0).sum()), same=int((gain == 0).sum()), worse=int((gain < 0).sum())),
        words=compute_word_scores(corrected, truth, uncorrected),
        detection=compute_detection_scores(
            (find_changed_words(line, prediction), find_changed_words(line, reference))
            for line, prediction, reference in zip(uncorrected, corrected, truth, strict=True)
        ),
    )


@dataclass(frozen=True)
class _Measurement:
    characters: ErrorCounts
    words: ErrorCounts
    quality: Quality


def _measure(lines: list[str], truth: list[str], variant: str) -> _Measurement:
    by_character = count_errors(lines, truth, split_characters, variant)
    by_word = count_errors(lines, truth, split_words, variant)
    overlaps = chrf(lines, truth, variant=variant), bleu(lines, truth, variant=variant)
    return _Measurement(by_character, by_word, Quality(by_character.rate, by_word.rate, *overlaps))


def _format_cmer(cmer: BeforeAndAfter[float]) -> str:
    if cmer.ocr is None:
        return f"{cmer.corrected:.4f}"
    reduction = f" (reduction {1 - cmer.corrected / cmer.ocr:.1%})" if cmer.ocr else ""
    return f"{cmer.ocr:.4f} before, {cmer.corrected:.4f} after{reduction}"


def _format_row(name: str, *cells: str) -> str:
    return f"{name:<9}" + "".join(f" {cell:>8}" for cell in cells)
