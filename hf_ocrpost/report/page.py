"""The report as one HTML page that needs nothing else."""

import base64
import hashlib
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.resources import files
from itertools import chain

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.report.accuracy import Accuracy
from hf_ocrpost.report.changes import Changes
from hf_ocrpost.report.line import ReportLine
from hf_ocrpost.report.listing import MAX_LINES, Listing, Row
from hf_ocrpost.report.plots import NAMED_DOCUMENTS, SCATTER_SIZE, Ranking, Scatter
from hf_ocrpost.report.showing import visible
from hf_ocrpost.version import __version__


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
    environment.filters |= {"visible": visible, "number": "{:,}".format, "percent": _percent, "digest": _digest}
    environment.globals |= {"NAMED_DOCUMENTS": NAMED_DOCUMENTS, "SCATTER_SIZE": SCATTER_SIZE, "VERSION": __version__}
    folder = files("hf_ocrpost.report") / "templates"
    style, script = ((folder / name).read_text(encoding="utf-8") for name in ("style.css", "lines.js"))
    return environment.get_template("page.html.jinja", globals={"style": style, "script": script})


def _percent(fraction: float, places: int = 2) -> str:
    return f"{fraction:.{places}%}".replace("-", "−")


def _digest(source: str) -> str:
    """How a content security policy names the one script, or style sheet, that it allows."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
