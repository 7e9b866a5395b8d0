"""With OCRPOST_REFUSE_SKIPS set, a skipped test fails."""

import os

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refuse_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refuse_skip((yield))


def _refuse_skip(report):
    """`.ci/run` provides all that the tests need but a GPU, so any other skip there is a test that was lost."""
    is_skipped = report.skipped and not hasattr(report, "wasxfail")
    if is_skipped and os.environ.get("OCRPOST_REFUSE_SKIPS") and "GPU" not in (reason := report.longrepr[2]):
        report.outcome, report.longrepr = "failed", f"Only a test that needs a GPU may be skipped here. {reason}"
    return report
