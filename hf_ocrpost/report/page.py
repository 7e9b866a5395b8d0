"""The report as one HTML page that needs nothing else."""

from collections.abc import Iterable
from html import escape
from itertools import islice

from hf_ocrpost.report.line import ReportLine
from hf_ocrpost.report.terminal import terminal_diff


def html_report(lines: Iterable[ReportLine], *, title: str, total_lines: int | None = None) -> str:
    lines = iter(lines)
    diffs = "\n".join(terminal_diff(line, colour=False) for line in islice(lines, 50_000))
    left_out = sum(1 for _ in lines)
    head = f'<!doctype html><meta charset="utf-8"><title>{escape(title)}</title>'
    return f"{head}<pre>{escape(diffs)}</pre><p>{left_out:,} lines left out.</p>"
