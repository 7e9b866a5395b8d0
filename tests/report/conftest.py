import os
import shutil
from pathlib import Path

import pytest

from hf_ocrpost.report import ReportLine, html_report

OFFLINE = "gpu quic background-networking component-update sync"


@pytest.fixture
def lines():
    return [
        ReportLine("first", 1, "pessi rnaður", "þessi maður", "þessi maður", 0.97),
        ReportLine("first", 2, "kom heim i gær", "kom heim i gær", "kom heim í gær"),
        ReportLine("first", 3, "og pað var gott", "og það var gott", "og það var gott.", 0.7),
        ReportLine("second", 1, "hann fór", "hann for", "hann fór", 0.55),
        ReportLine("second", 2, "um morguninn", "um morguninn", "um morguninn"),
        ReportLine("second", 3, "með bósti", "með þósti", "með pósti", 0.6),
    ]


# For one module only, as Playwright keeps an event loop running until it is closed.
@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium,
            args=["--no-first-run", *(f"--disable-{feature}" for feature in OFFLINE.split())],
            chromium_sandbox=not (hasattr(os, "geteuid") and os.geteuid() == 0),
        )


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page()


@pytest.fixture
def shown(opened):
    """Opens a page that a command wrote."""
    return lambda path, **options: opened(path, render=lambda path, title: Path(path).read_text("utf-8"), **options)


@pytest.fixture
def opened(tab, tmp_path):
    """Opens a report from a file. The test fails if the page asks for anything more, or logs anything."""
    path = tmp_path / "report.html"
    events = []

    def record(event):
        events.append(getattr(event, "url", event))

    def open_report(lines, *, title="Report", width=1200, render=html_report, **options):
        path.write_bytes(render(lines, title=title, **options).encode())
        tab.set_viewport_size({"width": width, "height": 800})
        tab.goto(path.as_uri())
        return tab

    kinds = ("request", "console", "pageerror")
    for kind in kinds:
        tab.on(kind, record)
    yield open_report
    for kind in kinds:
        tab.remove_listener(kind, record)
    assert events == [path.as_uri()]
