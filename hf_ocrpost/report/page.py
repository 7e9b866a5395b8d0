"""The report as one self-contained HTML page."""

import base64
import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import chain

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.report.diff import ReportLine, escape_controls
from hf_ocrpost.report.job import JobSummary
from hf_ocrpost.report.listing import MAX_LINES
from hf_ocrpost.report.statistics import COMMON_CHANGES, Accuracy, ChangeSummary, DocumentRates, ListedLine, Listing
from hf_ocrpost.version import __version__

NAMED_DOCUMENTS = 15
NAMED_FILES = 1000
SCATTER_SIZE = 300


def html_report(
    lines: Iterable[ReportLine],
    *,
    title: str,
    total_lines: int | None = None,
    job: JobSummary | None = None,
    variant: str = "standard",
    scores: Scores | None = None,
    max_lines: int = MAX_LINES,
) -> str:
    """Renders the report.

    Args:
        lines: Either all have a ground truth, or none has. Without it, memory is bounded and only changed lines are
            listed.
        title: The page's heading.
        total_lines: The size of the collection, if `lines` has only the changed ones.
        job: What made the corrections, and the files that it did not correct.
        variant: The scoring variant, as for `score`.
        scores: The result of `score` on these lines with this `variant`, to avoid scoring them again.
        max_lines: The maximum number of lines to list.

    Returns:
        The HTML.
    """
    has_truth, lines = _check_truth(lines)
    accuracy, changes = None, ChangeSummary()
    if has_truth:
        lines = list(lines)
        accuracy = Accuracy.from_lines(lines, variant=variant, scores=scores)
        before, after = (errors.per_line.tolist() for errors in accuracy.characters)
        rows = map(ListedLine.from_line, lines, before, after, accuracy.misreadings)
    else:
        rows = map(ListedLine.from_line, lines)
    listing = Listing.from_rows(
        (row for row in _count_changes(rows, changes) if has_truth or row.is_changed), limit=max_lines
    )
    return load_template("report.html.jinja", "lines.js").render(
        title=title,
        total_lines=changes.lines if has_truth else total_lines,
        job=job,
        accuracy=accuracy,
        ranking=accuracy and Ranking.from_documents(accuracy.documents),
        scatter=Scatter.from_documents(accuracy.documents)
        if accuracy and len(accuracy.documents) > NAMED_DOCUMENTS
        else None,
        changes=changes,
        listing=listing,
        data=listing.to_dict(vars(accuracy.confusions) if accuracy else {"changes": changes.common}),
        left_out=(changes.lines if has_truth else changes.changed) - len(listing.rows),
    )


@dataclass(frozen=True)
class Axis:
    """An axis from zero to a round error rate. Higher rates are drawn at its end."""

    ticks: list[float]

    @classmethod
    def covering(cls, rate: float) -> "Axis":
        rate = min(max(rate, 0.001), 1)
        power = 10 ** math.floor(math.log10(rate / 4))
        step = next(power * factor for factor in (1, 2, 5, 10) if 5 * power * factor >= rate)
        return cls([step * index for index in range(math.ceil(round(rate / step, 9)) + 1)])

    def position(self, rate: float, length: float = 100) -> float:
        return round(length * min(rate / self.ticks[-1], 1), 2)


@dataclass(frozen=True)
class Ranking:
    """The documents that are listed by name: all of them if they are few, or else those that improved least."""

    documents: list[DocumentRates]
    axis: Axis

    @classmethod
    def from_documents(cls, documents: Sequence[DocumentRates]) -> "Ranking":
        if len(documents) > NAMED_DOCUMENTS:
            documents = sorted(documents, key=lambda d: (d.cer.before - d.cer.after, -d.cer.before))[:NAMED_DOCUMENTS]
        return cls(list(documents), Axis.covering(max(max(document.cer) for document in documents)))


@dataclass(frozen=True)
class Scatter:
    """A scatter plot of all documents. Points on the same pixel are merged, so its size is bounded."""

    axis: Axis
    points: dict[str, list[tuple[int, int]]]
    counts: dict[str, int]
    beyond_axis: int

    @classmethod
    def from_documents(cls, documents: Sequence[DocumentRates]) -> "Scatter":
        highest = np.array([max(document.cer) for document in documents])
        # One outlier would otherwise squeeze the other points into a corner.
        axis = Axis.covering(float(np.quantile(highest, 0.98)))
        found: dict[str, list[tuple[int, int]]] = {"better": [], "same": [], "worse": []}
        for document in documents:
            before, after = document.cer
            x, y = (round(axis.position(rate, SCATTER_SIZE)) for rate in document.cer)
            found["better" if after < before else "worse" if after > before else "same"].append((x, SCATTER_SIZE - y))
        return cls(
            axis,
            {outcome: sorted(set(points)) for outcome, points in found.items()},
            {outcome: len(points) for outcome, points in found.items()},
            int((highest > axis.ticks[-1]).sum()),
        )


def _check_truth(lines: Iterable[ReportLine]) -> tuple[bool, Iterable[ReportLine]]:
    rest = iter(lines)
    if (first := next(rest, None)) is None:
        return False, []

    def check_line(line: ReportLine) -> ReportLine:
        if (line.truth is None) != (first.truth is None):
            raise InputError(
                f"expected the truth for every line or for none, found that {line.document}:{line.number} "
                "differs from the first; make a separate report for each kind"
            )
        return line

    return first.truth is not None, map(check_line, chain([first], rest))


def _count_changes(rows: Iterable[ListedLine], changes: ChangeSummary) -> Iterator[ListedLine]:
    for row in rows:
        changes.add(row)
        yield row


@cache
def load_template(name: str, *script_names: str) -> Template:
    """A page's template, with the style sheet and the script for its list of lines, if it has one."""
    environment = Environment(
        loader=PackageLoader("hf_ocrpost.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    environment.filters |= {
        "visible": escape_controls,
        "number": "{:,}".format,
        "percent": _format_percent,
        "digest": _hash_source,
    }
    environment.globals |= {
        "COMMON_CHANGES": COMMON_CHANGES,
        "NAMED_DOCUMENTS": NAMED_DOCUMENTS,
        "NAMED_FILES": NAMED_FILES,
        "SCATTER_SIZE": SCATTER_SIZE,
        "VERSION": __version__,
    }
    folder = files("hf_ocrpost.report") / "templates"
    style, *scripts = ((folder / each).read_text(encoding="utf-8") for each in ("style.css", "list.js", *script_names))
    return environment.get_template(name, globals={"style": style, "script": "\n".join(scripts)})


def _format_percent(fraction: float, places: int = 2) -> str:
    return f"{fraction:.{places}%}".replace("-", "−")


def _hash_source(source: str) -> str:
    """The hash by which a content security policy allows one script or style sheet."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
