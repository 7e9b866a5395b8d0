"""What a correction did, for people to look at: a page for a browser and a diff for a terminal."""

from hf_ocrpost.report.diff import ReportLine, terminal_diff
from hf_ocrpost.report.page import html_report

__all__ = ["ReportLine", "html_report", "terminal_diff"]
