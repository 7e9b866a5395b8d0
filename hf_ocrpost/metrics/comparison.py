"""The `compare_systems` function, which scores several systems and tests their differences, and its result types."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from hf_ocrpost.errors import InputError, check_integer
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.metrics.breakdown import group_rows
from hf_ocrpost.metrics.error_rates import ErrorCounts, Interval, TextErrors, bootstrap_rate
from hf_ocrpost.metrics.scores import BeforeAndAfter, LineCounts, Quality, ScoredText, Scorer, Scores, to_json_fields

SIGNIFICANCE_LEVEL = 0.05
TRIALS = 10_000
# A bootstrap over fewer documents gives intervals that are too narrow, and a test over very few can find nothing.
MIN_DOCUMENTS = 20


@dataclass(frozen=True)
class PairedTest:
    """A test of the difference between two systems' error rates.

    Attributes:
        difference: The first system's rate minus the second's. It is negative if the first has fewer errors.
        interval: Its 95% paired bootstrap interval, as (low, high).
        p_value: From a two-sided paired randomization test.
        adjusted_p_value: The p-value after Holm's correction for the number of pairs of systems.
        better: The name of the system with fewer errors if the adjusted p-value is below 0.05, and otherwise None.
    """

    difference: float
    interval: Interval
    p_value: float
    adjusted_p_value: float
    better: str | None

    def format_cells(self) -> tuple[str, str, str, str]:
        """Formats the test for a table.

        Returns:
            The difference and its interval in percentage points, the adjusted p-value, and the verdict.
        """
        low, high = (f"{100 * bound:+.2f}" for bound in self.interval)
        p_value = "p < 0.001" if self.adjusted_p_value < 0.001 else f"p = {self.adjusted_p_value:.3f}"
        undecided = "could be chance" if self.difference else "no difference"
        verdict = undecided if self.better is None else f"{self.better} is better"
        return f"{100 * self.difference:+.2f}", f"{low} to {high}", p_value, verdict

    def __str__(self) -> str:
        return "{} points (95% interval {}), {}: {}".format(*self.format_cells())


@dataclass(frozen=True)
class Difference:
    """Two systems, compared on the same lines.

    Attributes:
        first, second: Their names. The first has the lower CER, unless they tie.
        cer, wer: The test of each error rate.
        lines: On how many lines the first has fewer character errors than the second, as many, or more.
    """

    first: str
    second: str
    cer: PairedTest
    wer: PairedTest
    lines: LineCounts

    def __str__(self) -> str:
        return f"{self.first} against {self.second} (lines: {self.lines})\n  CER {self.cer}\n  WER {self.wer}"


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The result of `compare_systems`. Without ground truth, nothing is tested.

    Attributes:
        systems: The `Scores` of each system by name, in the order given.
        differences: One for each pair of systems, starting with the two of lowest CER.
        unit: What the tests treat as independent: "documents" or "lines". None if nothing was tested.
        conclusion: A sentence on which system has the lowest CER, and whether that could be chance.
        signature: The version and settings that the scores and tests were computed with.
    """

    systems: dict[str, Scores]
    differences: list[Difference]
    unit: str | None
    conclusion: str
    signature: str

    def to_dict(self) -> dict[str, Any]:
        """Converts the comparison for JSON.

        Returns:
            Nested dictionaries and lists, keyed by attribute name.
        """
        return asdict(self, dict_factory=to_json_fields)

    def format_rows(self) -> list[list[str]]:
        """Formats the scores for a table.

        Returns:
            The headings, a row for the OCR if it was given, and a row for each system. Each starts with its name.
        """
        cells = [(name, _format_scores(scores)) for name, scores in self.systems.items()]
        if ocr := _format_scores(next(iter(self.systems.values())), side="ocr"):
            cells.insert(0, ("OCR", ocr))
        headings = list(cells[-1][1])
        return [["", *headings], *([name, *(row.get(each, "") for each in headings)] for name, row in cells)]

    def describe_tests(self) -> str:
        """Explains how to read the differences.

        Returns:
            A few sentences, one to a line.
        """
        unit = "whole documents" if self.unit == "documents" else f"lines, as there are under {MIN_DOCUMENTS} documents"
        adjusted = f" Each p is adjusted for testing {len(self.differences)} pairs." if self.differences[1:] else ""
        return (
            "p is how often two equally good systems would differ this much by chance. "
            f"Below {SIGNIFICANCE_LEVEL}, one is called better.\nThe tests resample {unit}.{adjusted}"
        )

    def __str__(self) -> str:
        rows = self.format_rows()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        table = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows]
        tests = ["", *map(str, self.differences), "", self.describe_tests()] if self.differences else []
        return "\n".join([*table, "", self.conclusion, *tests, f"signature: {self.signature}"])


def compare_systems(
    *,
    predictions: Mapping[str, Iterable[str]],
    references: Iterable[str] | None = None,
    ocr: Iterable[str] | None = None,
    documents: Iterable[object] | None = None,
    lexicon: Lexicon | None = None,
    aligned: bool = False,
    cmer: bool = False,
    ignore_conventions: bool = False,
    fold_equivalents: bool = False,
    variant: str = "standard",
    resamples: int = 1000,
    seed: int = 0,
) -> Comparison:
    """Scores several systems on the same lines, and tests whether each difference in CER and WER could be chance.

    Args:
        predictions: The corrected lines of two or more systems, by name.
        references: The ground truth of each line. With only a `lexicon`, the systems are scored but not tested.
        documents: The name of each line's document. With 20 or more documents, the tests resample whole documents
            instead of lines.
        ocr, lexicon, aligned, cmer, ignore_conventions, fold_equivalents, variant: As for `score`.
        resamples: The number of bootstrap resamples for the intervals.
        seed: The seed of the bootstrap and of the randomization test.

    Returns:
        The `Comparison`. Print it for a table, or call `to_dict`.

    Example:
        >>> from hf_ocrpost import compare_systems
        >>> outputs = {"old": ["tbe cat"] * 10, "new": ["the cat"] * 10}
        >>> comparison = compare_systems(predictions=outputs, references=["the cat"] * 10)
        >>> test = comparison.differences[0].wer
        >>> test.difference, test.p_value < 0.01, test.better
        (-0.5, True, 'new')
    """
    if not isinstance(predictions, Mapping) or len(predictions) < 2:
        raise InputError("predictions must map two or more names to their lines, as in {'a': [...], 'b': [...]}")
    if not all(isinstance(name, str) for name in predictions):
        raise InputError("the names in predictions must be strings")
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
        resamples=check_integer(resamples, "resamples", least=1),
        seed=seed,
    )
    texts = {name: scorer.score(lines, label=f"predictions[{name!r}]") for name, lines in predictions.items()}
    return compare_texts(texts, scorer)


def compare_texts(texts: Mapping[str, ScoredText], scorer: Scorer) -> Comparison:
    """Tests the differences between texts that `scorer` has scored."""
    systems = {name: text.scores for name, text in texts.items()}
    signature = next(iter(systems.values())).signature
    errors = {name: text.errors for name, text in texts.items() if text.errors}
    if not errors:
        conclusion = "Without ground truth, the differences cannot be tested."
        return Comparison(systems=systems, differences=[], unit=None, conclusion=conclusion, signature=signature)
    documents = list(group_rows(scorer.documents or ()).values())
    unit, groups = ("documents", documents) if len(documents) >= MIN_DOCUMENTS else ("lines", None)
    differences = _test_differences(errors, groups, scorer)
    bootstrap = "" if scorer.ocr else f"|resamples:{scorer.resamples}|seed:{scorer.seed}"
    return Comparison(
        systems=systems,
        differences=differences,
        unit=unit,
        conclusion=_conclude(differences),
        signature=f"{signature}{bootstrap}|test:randomization-{TRIALS}-holm|unit:{unit}",
    )


def _test_differences(
    errors: Mapping[str, TextErrors], groups: list[list[int]] | None, scorer: Scorer
) -> list[Difference]:
    pairs = list(combinations(sorted(errors, key=lambda name: errors[name].characters.total), 2))
    by_character = _test_pairs(pairs, {name: each.characters.pool(groups) for name, each in errors.items()}, scorer)
    by_word = _test_pairs(pairs, {name: each.words.pool(groups) for name, each in errors.items()}, scorer)
    return [
        Difference(first, second, cer, wer, LineCounts.from_errors(errors[second].characters, errors[first].characters))
        for (first, second), cer, wer in zip(pairs, by_character, by_word, strict=True)
    ]


def _test_pairs(
    pairs: Sequence[tuple[str, str]], counts: Mapping[str, ErrorCounts], scorer: Scorer
) -> list[PairedTest]:
    gaps = [replace(counts[a], per_line=counts[a].per_line - counts[b].per_line) for a, b in pairs]
    p_values = [compute_p_value(gap.per_line, seed=scorer.seed) for gap in gaps]
    tests = []
    for (first, second), gap, p_value, adjusted in zip(pairs, gaps, p_values, adjust_p_values(p_values), strict=True):
        interval = bootstrap_rate(gap.per_line, gap.lengths, resamples=scorer.resamples, seed=scorer.seed)
        better = None if adjusted >= SIGNIFICANCE_LEVEL else first if gap.total < 0 else second
        tests.append(PairedTest(gap.rate, interval, p_value, adjusted, better))
    return tests


def _conclude(differences: Sequence[Difference]) -> str:
    best = differences[0].first
    tests = {each.second: each.cer for each in differences if each.first == best}
    if tied := [name for name, test in tests.items() if not test.difference]:
        return f"{_join_names([best, *tied])} tie for the lowest CER."
    if close := [name for name, test in tests.items() if test.better is None]:
        return f"{best} has the lowest CER, but its lead over {_join_names(close)} could be chance."
    return f"{best} has the lowest CER, and its lead over {_join_names(list(tests))} is unlikely to be chance."


def _join_names(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _format_scores(scores: Scores, *, side: str = "corrected") -> dict[str, str]:
    """One row of the table, by heading. `side` is "ocr" or "corrected"."""

    def get_side(metric: Scores | BeforeAndAfter[Any] | None) -> Any:
        return getattr(metric, side, None)

    quality: Quality | None = get_side(scores)
    cells = quality.format_cells() if quality else {}
    if side == "corrected" and scores.lines and (interval := scores.cer_reduction_interval):
        cells |= {
            "CER reduction": f"{scores.cer_reduction:.1%}",
            "95% interval": f"{interval[0]:.1%} to {interval[1]:.1%}",
            "lines better": f"{scores.lines.better:,}",
            "worse": f"{scores.lines.worse:,}",
        }
    if aligned := get_side(scores.aligned):
        cells |= {"aligned CER": f"{aligned.cer:.2%}", "aligned WER": f"{aligned.wer:.2%}"}
    if (cmer := get_side(scores.cmer)) is not None:
        cells["cMER"] = f"{cmer:.4f}"
    if recognized := get_side(scores.recognized):
        cells["recognized words"] = str(recognized)
    return cells


def compute_p_value(differences: np.ndarray, *, seed: int) -> float:
    """A two-sided approximate randomization test: how often random signs give a total at least as far from zero."""
    rng = np.random.default_rng(seed)
    totals = np.zeros(TRIALS, dtype=np.int64)
    # Differences of one size are interchangeable, so it is enough to draw how many of them are positive.
    for size, count in zip(*np.unique(np.abs(differences), return_counts=True), strict=True):
        totals += size * (2 * rng.binomial(count, 0.5, TRIALS) - count)
    return (int((np.abs(totals) >= abs(differences.sum())).sum()) + 1) / (TRIALS + 1)


def adjust_p_values(p_values: Sequence[float]) -> list[float]:
    """Holm's correction for making several tests."""
    adjusted, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(np.argsort(p_values)):
        highest = max(highest, (len(p_values) - rank) * p_values[index])
        adjusted[index] = min(highest, 1.0)
    return adjusted
