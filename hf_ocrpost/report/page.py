"""The report as one HTML page that needs nothing else."""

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
from hf_ocrpost.report.statistics import MAX_LINES, Accuracy, Changes, DocumentRates, Listing, Row
from hf_ocrpost.version import __version__

NAMED_DOCUMENTS = 15
SCATTER_SIZE = 300


@dataclass(frozen=True)
class Axis:
    """From zero to a round rate. Higher rates are drawn at its end."""

    ticks: list[float]

    @classmethod
    def reaching(cls, rate: float) -> "Axis":
        rate = min(max(rate, 0.001), 1)
        power = 10 ** math.floor(math.log10(rate / 4))
        step = next(power * factor for factor in (1, 2, 5, 10) if 5 * power * factor >= rate)
        return cls([step * index for index in range(math.ceil(round(rate / step, 9)) + 1)])

    def at(self, rate: float, length: float = 100) -> float:
        return round(length * min(rate / self.ticks[-1], 1), 2)


@dataclass(frozen=True)
class Ranking:
    """Few enough documents to name: all of them, or those that gained least."""

    documents: list[DocumentRates]
    axis: Axis

    @classmethod
    def of(cls, documents: Sequence[DocumentRates]) -> "Ranking":
        if len(documents) > NAMED_DOCUMENTS:
            documents = sorted(documents, key=lambda d: (d.cer.before - d.cer.after, -d.cer.before))[:NAMED_DOCUMENTS]
        return cls(list(documents), Axis.reaching(max(max(document.cer) for document in documents)))


@dataclass(frozen=True)
class Scatter:
    """Every document. Those on the same pixel share a point, so the plot's size does not grow with their number."""

    axis: Axis
    points: dict[str, list[tuple[int, int]]]
    counts: dict[str, int]
    beyond_axis: int

    @classmethod
    def of(cls, documents: Sequence[DocumentRates]) -> "Scatter":
        highest = np.array([max(document.cer) for document in documents])
        # One ruined page would otherwise squeeze the others into a corner.
        axis = Axis.reaching(float(np.quantile(highest, 0.98)))
        found: dict[str, list[tuple[int, int]]] = {"better": [], "same": [], "worse": []}
        for document in documents:
            before, after = document.cer
            x, y = (round(axis.at(rate, SCATTER_SIZE)) for rate in document.cer)
            found["better" if after < before else "worse" if after > before else "same"].append((x, SCATTER_SIZE - y))
        return cls(
            axis,
            {verdict: sorted(set(points)) for verdict, points in found.items()},
            {verdict: len(points) for verdict, points in found.items()},
            int((highest > axis.ticks[-1]).sum()),
        )


def html_report(
    lines: Iterable[ReportLine],
    *,
    title: str,
    total_lines: int | None = None,
    variant: str = "standard",
    scores: Scores | None = None,
    max_lines: int = MAX_LINES,
) -> str:
    """Every line has its truth, or none has. Without it, memory is bounded and only changed lines are listed.

    `total_lines` is the size of the collection, for a caller who passes its changed lines only.
    `scores` saves scoring again, for a caller who has called `score` on these lines with this `variant`.
    """
    has_truth, lines = _checked(lines)
    accuracy = None
    if has_truth:
        lines = list(lines)
        accuracy = Accuracy.of(lines, variant=variant, scores=scores)
        before, after = accuracy.characters.before.tolist(), accuracy.characters.after.tolist()
        rows = (Row.of(line, errors_before=b, errors=a) for line, b, a in zip(lines, before, after, strict=True))
    else:
        rows = (Row.of(line) for line in lines)
    changes = Changes()
    listing = Listing.of((row for row in _counted(rows, changes) if has_truth or row.is_changed), limit=max_lines)
    return _template().render(
        title=title,
        total_lines=changes.lines if has_truth else total_lines,
        accuracy=accuracy,
        ranking=accuracy and Ranking.of(accuracy.documents),
        scatter=Scatter.of(accuracy.documents) if accuracy and len(accuracy.documents) > NAMED_DOCUMENTS else None,
        changes=changes,
        listing=listing,
        left_out=(changes.lines if has_truth else changes.changed) - len(listing.rows),
    )


def _checked(lines: Iterable[ReportLine]) -> tuple[bool, Iterable[ReportLine]]:
    rest = iter(lines)
    if (first := next(rest, None)) is None:
        return False, []

    def alike(line: ReportLine) -> ReportLine:
        if (line.truth is None) != (first.truth is None):
            raise InputError(
                f"expected the truth for every line or for none, found that {line.document}:{line.number} "
                "differs from the first; report on the two kinds apart"
            )
        return line

    return first.truth is not None, map(alike, chain([first], rest))


def _counted(rows: Iterable[Row], changes: Changes) -> Iterator[Row]:
    for row in rows:
        changes.add(row)
        yield row


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("hf_ocrpost.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    environment.filters |= {"visible": escape_controls, "number": "{:,}".format, "percent": _percent, "digest": _digest}
    environment.globals |= {"NAMED_DOCUMENTS": NAMED_DOCUMENTS, "SCATTER_SIZE": SCATTER_SIZE, "VERSION": __version__}
    folder = files("hf_ocrpost.report") / "templates"
    style, script = ((folder / name).read_text(encoding="utf-8") for name in ("style.css", "lines.js"))
    return environment.get_template("page.html.jinja", globals={"style": style, "script": script})


def _percent(fraction: float, places: int = 2) -> str:
    return f"{fraction:.{places}%}".replace("-", "−")


def _digest(source: str) -> str:
    """How a content security policy names the one script, or style sheet, that it allows."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
