"""`score`: every figure for a correction, before and after."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.error_rates import ErrorCounts, characters, count_errors, words
from hf_ocrpost.metrics.overlap import bleu, chrf
from hf_ocrpost.metrics.reductions import Interval, reduction, reduction_interval
from hf_ocrpost.metrics.segments import prepared
from hf_ocrpost.version import __version__

_SETTINGS = {
    "standard": "empty:kept|chrf:sacrebleu-c6-b2|bleu:sacrebleu-13a-exp",
    "paper": "empty:#|chrf:nltk-c6-b3|bleu:nltk-char",
}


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


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Whatever compares with the OCR is None if `score` was given no OCR."""

    ocr: Quality | None = None
    corrected: Quality
    cer_reduction: float | None = None
    wer_reduction: float | None = None
    cer_reduction_interval: Interval | None = None
    wer_reduction_interval: Interval | None = None
    lines: LineCounts | None = None
    signature: str

    def to_dict(self) -> dict[str, Any]:
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}

    def table(self, *, label: str = "corrected") -> str:
        rows = [_row("", "CER", "WER", "chrF", "BLEU")]
        for name, text in (("OCR", self.ocr), (label, self.corrected)):
            if text:
                rows.append(_row(name, f"{text.cer:.2%}", f"{text.wer:.2%}", f"{text.chrf:.2f}", f"{text.bleu:.2f}"))
        rows.append("")
        for name, value, interval in (
            ("CER", self.cer_reduction, self.cer_reduction_interval),
            ("WER", self.wer_reduction, self.wer_reduction_interval),
        ):
            if value is not None:
                spread = f" (95% interval {interval[0]:.1%} to {interval[1]:.1%})" if interval else ""
                rows.append(f"{name} reduction: {value:.1%}{spread}")
        if self.lines:
            rows.append(f"lines: {self.lines.better:,} better, {self.lines.same:,} same, {self.lines.worse:,} worse")
        return "\n".join([*rows, f"signature: {self.signature}"])

    def __str__(self) -> str:
        return self.table()


def score(
    *,
    predictions: Iterable[str],
    references: Iterable[str],
    ocr: Iterable[str] | None = None,
    variant: str = "standard",
    resamples: int = 1000,
    seed: int = 0,
) -> Scores:
    """Score corrected lines against their truth and, given `ocr`, against the lines they were corrected from.

    `variant="paper"` scores as Jasonarson et al. (2023) do. `resamples=0` skips the bootstrap intervals.
    """
    for name, number in (("resamples", resamples), ("seed", seed)):
        if not isinstance(number, Integral) or number < 0:
            raise InputError(f"expected {name} to be a whole number, found {number!r}; use 0 or more")
    given = {"predictions": predictions, "references": references} | ({} if ocr is None else {"ocr": ocr})
    corrected, truth, *uncorrected = prepared(**given)
    if not truth:
        raise InputError("expected at least one line to score, found none; check that the data is not empty")

    after = _measure(corrected, truth, variant)
    bootstrap = f"|resamples:{resamples}|seed:{seed}" if uncorrected and resamples else ""
    signature = f"hf-ocrpost:{__version__}|variant:{variant}|norm:nfc-strip|{_SETTINGS[variant]}{bootstrap}"
    scores = Scores(corrected=after.quality, signature=signature)
    if not uncorrected:
        return scores
    before = after if uncorrected[0] == corrected else _measure(uncorrected[0], truth, variant)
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
