"""The report that compares several systems, as one self-contained HTML page."""

import heapq
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hf_ocrpost.metrics.comparison import Comparison
from hf_ocrpost.report.diff import ADDED, ReportLine, escape_controls, escape_diff, split_diff
from hf_ocrpost.report.listing import MAX_LINES, cut_diffs, select_rows
from hf_ocrpost.report.page import NAMED_DOCUMENTS, load_template
from hf_ocrpost.text.distance import distance


class DocumentRow(NamedTuple):
    """A document's CER in the OCR, and in each system's output."""

    name: str
    ocr: float | None
    rates: list[float]


def comparison_report(
    lines: Mapping[str, Sequence[ReportLine]], comparison: Comparison, *, title: str, max_lines: int = MAX_LINES
) -> str:
    """Renders the report.

    Args:
        lines: Each system's lines as they were scored, with their ground truth, in the order of `comparison.systems`.
        comparison: The result of comparing them, with the scores by document.
        title: The page's heading.
        max_lines: The maximum number of lines to list.

    Returns:
        The HTML.
    """
    rows = list(zip(*lines.values(), strict=True))
    differing = [row for row in rows if len({line.corrected for line in row}) > 1]
    kept = select_rows(differing, priority=lambda row: -_measure_spread(row), length=_measure_length, limit=max_lines)
    documents, leaders = _list_documents(comparison), comparison.differences[0]
    return load_template("comparison.html.jinja", "comparison.js").render(
        title=title,
        comparison=comparison,
        total_lines=len(rows),
        total_documents=len(documents),
        documents=_select_documents(documents),
        differing=len(differing),
        left_out=len(differing) - len(kept),
        data={
            "systems": [escape_controls(name) for name in lines],
            "leaders": [list(lines).index(name) for name in (leaders.first, leaders.second)],
            "rows": list(map(_encode_row, kept)),
        },
    )


def _list_documents(comparison: Comparison) -> list[DocumentRow]:
    by_document = zip(*(scores.documents or () for scores in comparison.systems.values()), strict=True)
    return [
        DocumentRow(row[0].name, row[0].ocr.cer if row[0].ocr else None, [each.corrected.cer for each in row])
        for row in by_document
    ]


def _select_documents(documents: list[DocumentRow]) -> list[DocumentRow]:
    """All of them if they are few, or else those on which the systems differ most."""
    if len(documents) <= NAMED_DOCUMENTS:
        return documents
    return heapq.nlargest(NAMED_DOCUMENTS, documents, key=lambda row: max(row.rates) - min(row.rates))


def _count_errors(text: str, line: ReportLine) -> int:
    return distance(text, line.truth or "", score_hint=32)


def _measure_spread(row: Sequence[ReportLine]) -> int:
    errors = [_count_errors(line.corrected, line) for line in row]
    return max(errors) - min(errors)


def _measure_length(row: Sequence[ReportLine]) -> int:
    return max(len(text) for line in row for text in (line.ocr, line.corrected, line.truth or ""))


def _encode_row(row: Sequence[ReportLine]) -> list[Any]:
    """The place, the errors of each distinct reading, which one the truth, OCR and systems have, and their parts."""
    first, truth = row[0], row[0].truth or ""
    texts = [truth, first.ocr, *(line.corrected for line in row)]
    distinct = list(dict.fromkeys(texts))
    errors, choices = [_count_errors(text, first) for text in distinct], [distinct.index(text) for text in texts]
    parts = [
        list(map(escape_diff, part)) for part in cut_diffs([(split_diff(text, truth), ADDED) for text in distinct])
    ]
    return [escape_controls(first.document), first.number, errors, choices, parts]
