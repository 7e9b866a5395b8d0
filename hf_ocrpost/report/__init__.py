"""What a correction did, for people to look at: a page for a browser and a diff for a terminal."""

from hf_ocrpost.report.line import ReportLine
from hf_ocrpost.report.page import html_report
from hf_ocrpost.report.terminal import terminal_diff

__all__ = ["ReportLine", "html_report", "terminal_diff"]
