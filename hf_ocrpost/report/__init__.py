"""Reports of what a correction changed: an HTML page, and a diff for the terminal."""

from hf_ocrpost.report.comparison import comparison_report
from hf_ocrpost.report.diff import ReportLine, terminal_diff
from hf_ocrpost.report.job import JobSummary, name_inputs
from hf_ocrpost.report.page import html_report

__all__ = ["JobSummary", "ReportLine", "comparison_report", "html_report", "name_inputs", "terminal_diff"]
