"""The `score` function, which computes every metric before and after correction, and its result types."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hf_ocrpost.errors import InputError, check_integer
from hf_ocrpost.lexicon import Lexicon, check_lexicon
from hf_ocrpost.metrics.breakdown import Concentration, DocumentScores, find_concentration, score_documents
from hf_ocrpost.metrics.chrf_bleu import bleu, chrf
from hf_ocrpost.metrics.error_rates import (
    AlignedRates,
    ErrorCounts,
    Interval,
    TextErrors,
    bootstrap_reduction,
    compute_aligned_rates,
    compute_reduction,
)
from hf_ocrpost.metrics.hipe import compute_cmer
from hf_ocrpost.metrics.segments import check_lengths, prepare_lines
from hf_ocrpost.metrics.word_scores import (
    DetectionScores,
    LexiconCoverage,
    WordScores,
    compute_detection_scores,
    compute_lexicon_coverage,
    compute_word_scores,
)
from hf_ocrpost.text import equivalents
from hf_ocrpost.text.conventions import Convention, find_conventions, undo_conventions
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

    def format_cells(self) -> dict[str, str]:
        """Formats the scores for a table.

        Returns:
            Each score under its heading.
        """
        rates = {"CER": f"{self.cer:.2%}", "WER": f"{self.wer:.2%}"}
        return rates | {"chrF": f"{self.chrf:.2f}", "BLEU": f"{self.bleu:.2f}"}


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

    @classmethod
    def from_errors(cls, before: ErrorCounts, after: ErrorCounts) -> "LineCounts":
        gain = before.per_line - after.per_line
        return cls(better=int((gain > 0).sum()), same=int((gain == 0).sum()), worse=int((gain < 0).sum()))

    def __str__(self) -> str:
        return f"{self.better:,} better, {self.same:,} same, {self.worse:,} worse"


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
        concentration: The few lines that hold most of the character errors, or None if the errors are spread out.
        documents: The error rates of each document.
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
    concentration: Concentration | None = None
    documents: list[DocumentScores] | None = None
    signature: str

    def to_dict(self) -> dict[str, Any]:
        """Converts the scores for JSON.

        Returns:
            Nested dictionaries, keyed by attribute name.
        """
        return asdict(self, dict_factory=to_json_fields)

    def without_comparison(self) -> "Scores":
        """Drops everything that needs the OCR.

        Returns:
            A copy with only the scores of the predictions.
        """
        recognized = self.recognized and replace(self.recognized, ocr=None)
        aligned = self.aligned and replace(self.aligned, ocr=None)
        cmer = self.cmer and replace(self.cmer, ocr=None)
        concentration = self.concentration and replace(self.concentration, ocr_cer_elsewhere=None)
        documents = self.documents and [
            replace(each, ocr=None, cer_reduction=None, wer_reduction=None) for each in self.documents
        ]
        return Scores(
            corrected=self.corrected,
            recognized=recognized,
            aligned=aligned,
            cmer=cmer,
            concentration=concentration,
            documents=documents,
            signature=self.signature,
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
                rows.append(_format_row(name, *text.format_cells().values()))
        rows = [*rows, ""] if self.corrected else []
        for name, value, interval in (
            ("CER", self.cer_reduction, self.cer_reduction_interval),
            ("WER", self.wer_reduction, self.wer_reduction_interval),
        ):
            if value is not None:
                bounds = f" (95% interval {interval[0]:.1%} to {interval[1]:.1%})" if interval else ""
                rows.append(f"{name} reduction: {value:.1%}{bounds}")
        labelled = {
            "lines: ": self.lines,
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
    fold_equivalents: bool = False,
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
        documents: The name of each line's document. It adds the scores by document. For cMER, a document's lines are
            one text, and by default each line is a text of its own.
        ignore_conventions: Whether to leave out what is only the ground truth's way of writing, such as `¬` for every
            line-end hyphen. It needs `ocr`.
        fold_equivalents: Whether ligatures, MUFI characters and look-alike marks count as their plain forms.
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
    scorer = Scorer(
        references=references,
        ocr=ocr,
        lexicon=lexicon,
        aligned=aligned,
        cmer=cmer,
        documents=documents,
        ignore_conventions=ignore_conventions,
        fold_equivalents=fold_equivalents,
        variant=variant,
        resamples=resamples,
        seed=seed,
    )
    return scorer.score(predictions).scores


class ScoredText(NamedTuple):
    """`lines` are as they were scored: normalized, and without any ignored conventions. `errors` needs the truth."""

    lines: list[str]
    errors: TextErrors | None
    scores: Scores


class Scorer:
    """Scores any number of systems on one test set, and does only once what they share. `score` has the arguments."""

    def __init__(
        self,
        *,
        references: Iterable[str] | None,
        ocr: Iterable[str] | None,
        lexicon: Lexicon | None,
        aligned: bool,
        cmer: bool,
        documents: Iterable[object] | None,
        ignore_conventions: bool,
        variant: str,
        fold_equivalents: bool = False,
        resamples: int = 1000,
        seed: int = 0,
    ) -> None:
        self.resamples, self.seed = check_integer(resamples, "resamples", least=0), check_integer(seed, "seed", least=0)
        if lexicon is not None:
            check_lexicon(lexicon)
        if references is None and (lexicon is None or aligned):
            advice = "aligned rates need the truth" if aligned else "give the truth, or a lexicon to do without it"
            raise InputError(f"expected references to be a list of strings, found none; {advice}")
        need_truth = {"cmer": cmer, "ignore_conventions": ignore_conventions, "documents": documents is not None}
        if references is None and (name := next(filter(need_truth.get, need_truth), None)):
            raise InputError(f"{name} needs references; give the ground truth")
        if ignore_conventions and ocr is None:
            raise InputError("ignore_conventions needs ocr, to compare the ground truth with")
        given = {name: column for name, column in (("references", references), ("ocr", ocr)) if column is not None}
        self._folds = fold_equivalents
        self._columns = dict(zip(given, map(self._fold, prepare_lines(**given)), strict=True))
        self.ocr = self._columns.get("ocr")
        self.documents = None if documents is None else [str(name) for name in documents]
        if self.documents is not None and len(self.documents) != len(self._columns["references"]):
            raise InputError(f"documents needs one name for each line, and has {len(self.documents):,}")
        self._lexicon, self._aligned, self._cmer, self._variant = lexicon, aligned, cmer, variant
        self._ignores_conventions = ignore_conventions

    @cached_property
    def conventions(self) -> list[Convention]:
        truth = self._columns.get("references")
        return find_conventions(self.ocr, truth) if self.ocr and truth else []

    @cached_property
    def truth(self) -> list[str]:
        """The ground truth as it is scored. It is empty if there is only a lexicon."""
        return self._apply_conventions(self._columns.get("references", []))

    def score(self, predictions: Iterable[str], *, label: str = "predictions") -> ScoredText:
        """`label` names the predictions in messages."""
        (lines,) = prepare_lines(**{label: predictions})
        # With only a lexicon each text is counted on its own, so their lines need not match.
        if "references" in self._columns:
            check_lengths({label: lines, **self._columns})
        if not lines:
            raise InputError("expected at least one line to score, found none; check that the data is not empty")
        lines = self._apply_conventions(self._fold(lines))
        before = self._measured_ocr
        after = before if before and lines == self.ocr else self._measure(lines)
        scores = Scores(
            ocr=before.quality if before else None,
            corrected=after.quality,
            recognized=_pair_up(before, after, lambda each: each.recognized),
            aligned=_pair_up(before, after, lambda each: each.aligned),
            cmer=_pair_up(before, after, lambda each: each.cmer),
            signature=self._make_signature(),
        )
        if after.errors:
            scores = self._add_error_scores(scores, lines, before.errors if before else None, after.errors)
        return ScoredText(lines, after.errors, scores)

    @cached_property
    def _measured_ocr(self) -> "_Measurement | None":
        return self._measure(self.ocr) if self.ocr else None

    def _fold(self, lines: list[str]) -> list[str]:
        return list(map(equivalents.fold_equivalents, lines)) if self._folds else lines

    def _apply_conventions(self, lines: list[str]) -> list[str]:
        if not (self._ignores_conventions and self.ocr):
            return lines
        return [undo_conventions(ocr, line, self.conventions) for ocr, line in zip(self.ocr, lines, strict=True)]

    def _measure(self, lines: list[str]) -> "_Measurement":
        truth, variant = self.truth, self._variant
        recognized = compute_lexicon_coverage(lines, self._lexicon) if self._lexicon else None
        if not truth:
            return _Measurement(recognized)
        errors = TextErrors.count(lines, truth, variant)
        overlaps = chrf(lines, truth, variant=variant), bleu(lines, truth, variant=variant)
        return _Measurement(
            recognized,
            errors,
            Quality(errors.characters.rate, errors.words.rate, *overlaps),
            compute_aligned_rates(lines, truth) if self._aligned else None,
            compute_cmer(lines, truth, self.documents) if self._cmer else None,
        )

    def _add_error_scores(
        self, scores: Scores, lines: list[str], before: TextErrors | None, after: TextErrors
    ) -> Scores:
        scores = replace(
            scores,
            concentration=find_concentration(before.characters if before else None, after.characters),
            documents=score_documents(self.documents, before, after) if self.documents else None,
        )
        if not (before and self.ocr):
            return scores
        by_character = before.characters.per_line, after.characters.per_line
        by_word = before.words.per_line, after.words.per_line
        return replace(
            scores,
            cer_reduction=compute_reduction(*by_character),
            wer_reduction=compute_reduction(*by_word),
            cer_reduction_interval=self._bootstrap(*by_character),
            wer_reduction_interval=self._bootstrap(*by_word),
            lines=LineCounts.from_errors(before.characters, after.characters),
            words=compute_word_scores(lines, self.truth, self.ocr),
            detection=compute_detection_scores(
                (find_changed_words(line, prediction), find_changed_words(line, reference))
                for line, prediction, reference in zip(self.ocr, lines, self.truth, strict=True)
            ),
        )

    def _bootstrap(self, before: np.ndarray, after: np.ndarray) -> Interval | None:
        return bootstrap_reduction(before, after, resamples=self.resamples, seed=self.seed) if self.resamples else None

    def _make_signature(self) -> str:
        settings = "norm:nfc-strip" + (f"|fold:{equivalents.FOLDING_VERSION}" if self._folds else "")
        if self.truth:
            bootstrap = f"|resamples:{self.resamples}|seed:{self.seed}" if self.ocr and self.resamples else ""
            settings = f"variant:{self._variant}|{settings}|{_SETTINGS[self._variant]}{bootstrap}"
        conventions = "|conventions:ignored" if self._ignores_conventions else ""
        lexicon = f"|lexicon:{self._lexicon.signature}" if self._lexicon else ""
        return f"hf-ocrpost:{__version__}|{settings}{conventions}{lexicon}"


@dataclass(frozen=True)
class _Measurement:
    recognized: LexiconCoverage | None
    errors: TextErrors | None = None
    quality: Quality | None = None
    aligned: AlignedRates | None = None
    cmer: float | None = None


def _pair_up(
    before: _Measurement | None, after: _Measurement, get: Callable[[_Measurement], Metric | None]
) -> BeforeAndAfter[Metric] | None:
    value = get(after)
    return None if value is None else BeforeAndAfter(get(before) if before else None, value)


def to_json_fields(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    """For `asdict`: intervals become lists, as they are when JSON is read back."""
    return {name: list(value) if isinstance(value, tuple) else value for name, value in fields}


def _format_cmer(cmer: BeforeAndAfter[float]) -> str:
    if cmer.ocr is None:
        return f"{cmer.corrected:.4f}"
    reduction = f" (reduction {1 - cmer.corrected / cmer.ocr:.1%})" if cmer.ocr else ""
    return f"{cmer.ocr:.4f} before, {cmer.corrected:.4f} after{reduction}"


def _format_row(name: str, *cells: str) -> str:
    return f"{name:<9}" + "".join(f" {cell:>8}" for cell in cells)
