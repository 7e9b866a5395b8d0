"""`score`: every figure for a correction, before and after."""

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
    aligned_rates,
    characters,
    count_errors,
    reduction,
    reduction_interval,
    words,
)
from hf_ocrpost.metrics.segments import prepared
from hf_ocrpost.metrics.word_scores import (
    DetectionScores,
    LexiconCoverage,
    WordScores,
    detection_scores,
    lexicon_coverage,
    word_scores,
)
from hf_ocrpost.text.words import changed_words
from hf_ocrpost.version import __version__

_SETTINGS = {
    "standard": "empty:kept|chrf:sacrebleu-c6-b2|bleu:sacrebleu-13a-exp",
    "paper": "empty:#|chrf:nltk-c6-b3|bleu:nltk-char",
}

Figure = TypeVar("Figure")


@dataclass(frozen=True)
class Quality:
    """One text against its truth. `cer` and `wer` are fractions; `chrf` and `bleu` run from 0 to 100."""

    cer: float
    wer: float
    chrf: float
    bleu: float


@dataclass(frozen=True)
class LineCounts:
    """Lines whose character edit distance to the truth fell, stayed, or rose."""

    better: int
    same: int
    worse: int


@dataclass(frozen=True)
class BeforeAndAfter(Generic[Figure]):
    ocr: Figure | None
    corrected: Figure

    def __str__(self) -> str:
        return str(self.corrected) if self.ocr is None else f"{self.ocr} before; {self.corrected} after"


@dataclass(frozen=True, kw_only=True)
class Scores:
    """A field is None if `score` was not given what it takes: the OCR, the truth, a lexicon or an option."""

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
    signature: str

    def to_dict(self) -> dict[str, Any]:
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}

    def without_comparison(self) -> "Scores":
        recognized = self.recognized and replace(self.recognized, ocr=None)
        aligned = self.aligned and replace(self.aligned, ocr=None)
        return Scores(corrected=self.corrected, recognized=recognized, aligned=aligned, signature=self.signature)

    def table(self, *, label: str = "corrected") -> str:
        rows = [_row("", "CER", "WER", "chrF", "BLEU")]
        for name, text in (("OCR", self.ocr), (label, self.corrected)):
            if text:
                rows.append(_row(name, f"{text.cer:.2%}", f"{text.wer:.2%}", f"{text.chrf:.2f}", f"{text.bleu:.2f}"))
        rows = [*rows, ""] if self.corrected else []
        for name, value, interval in (
            ("CER", self.cer_reduction, self.cer_reduction_interval),
            ("WER", self.wer_reduction, self.wer_reduction_interval),
        ):
            if value is not None:
                spread = f" (95% interval {interval[0]:.1%} to {interval[1]:.1%})" if interval else ""
                rows.append(f"{name} reduction: {value:.1%}{spread}")
        if self.lines:
            rows.append(f"lines: {self.lines.better:,} better, {self.lines.same:,} same, {self.lines.worse:,} worse")
        labelled = {
            "": self.words,
            "detection: ": self.detection,
            "recognized words: ": self.recognized,
            "errors / (correct + errors): ": self.aligned,
        }
        rows += [f"{name}{figures}" for name, figures in labelled.items() if figures]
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
    variant: str = "standard",
    resamples: int = 1000,
    seed: int = 0,
) -> Scores:
    """Score corrected lines against their truth and, given `ocr`, against the lines they were corrected from.

    `lexicon` adds the share of words that it knows, which needs no truth. `aligned` adds errors / (correct + errors).
    `variant="paper"` scores as Jasonarson et al. (2023) do. `resamples=0` skips the bootstrap intervals.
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
        lines = {name: prepared(**{name: column})[0] for name, column in given.items()}
    else:
        lines = dict(zip(given, prepared(**given), strict=True))
    corrected, truth, uncorrected = lines["predictions"], lines.get("references"), lines.get("ocr")
    if not corrected:
        raise InputError("expected at least one line to score, found none; check that the data is not empty")

    def both(measure: Callable[[list[str]], Figure]) -> BeforeAndAfter[Figure]:
        return BeforeAndAfter(measure(uncorrected) if uncorrected else None, measure(corrected))

    scores = Scores(signature=f"hf-ocrpost:{__version__}|norm:nfc-strip")
    if truth:
        scores = _against_truth(corrected, truth, uncorrected, variant, resamples, seed)
        scores = replace(scores, aligned=both(lambda side: aligned_rates(side, truth)) if aligned else None)
    if lexicon:
        recognized = both(lambda side: lexicon_coverage(side, lexicon))
        scores = replace(scores, recognized=recognized, signature=f"{scores.signature}|lexicon:{lexicon.signature}")
    return scores


def _against_truth(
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
        cer_reduction=reduction(*by_character),
        wer_reduction=reduction(*by_word),
        cer_reduction_interval=reduction_interval(*by_character, resamples=resamples, seed=seed) if resamples else None,
        wer_reduction_interval=reduction_interval(*by_word, resamples=resamples, seed=seed) if resamples else None,
        lines=LineCounts(better=int((gain > 0).sum()), same=int((gain == 0).sum()), worse=int((gain < 0).sum())),
        words=word_scores(corrected, truth, uncorrected),
        detection=detection_scores(
            (changed_words(line, made), changed_words(line, meant))
            for line, made, meant in zip(uncorrected, corrected, truth, strict=True)
        ),
    )


@dataclass(frozen=True)
class _Measured:
    characters: ErrorCounts
    words: ErrorCounts
    quality: Quality


def _measure(lines: list[str], truth: list[str], variant: str) -> _Measured:
    by_character = count_errors(lines, truth, characters, variant)
    by_word = count_errors(lines, truth, words, variant)
    overlaps = chrf(lines, truth, variant=variant), bleu(lines, truth, variant=variant)
    return _Measured(by_character, by_word, Quality(by_character.rate, by_word.rate, *overlaps))


def _row(name: str, *cells: str) -> str:
    return f"{name:<9}" + "".join(f" {cell:>8}" for cell in cells)
