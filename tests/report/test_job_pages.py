"""The pages that `correct` and `quality` write, in a browser."""

import pytest

CORRECT = "The vessel struck upon the rocks shortly after midnight, and the crew were saved by the lifeboat.\n"
MISREAD = "Tho vessel strnck npon tlie rocks shortly after midnight, and tbe crew were saved by the lifeboat.\n"
GREEK = "Η γρήγορη καφέ αλεπού πηδάει πάνω από τον τεμπέλη σκύλο και τρέχει στο δάσος κάθε πρωί.\n"


@pytest.fixture
def pages(put):
    put("in/volume-one/bad.txt", MISREAD), put("in/volume-two/good.txt", CORRECT), put("in/greek.txt", GREEK)
    put("in/<b>broken.txt", b"\x00\x01\x02\xff" * 9)


@pytest.mark.usefixtures("pages")
@pytest.mark.parametrize("model", ["auto", "english"])
def test_the_changes_name_the_model_and_what_was_left_and_count_as_the_terminal_does(cli, shown, model):
    cli("correct", "in", "-o", "out", "--model", model)

    done = cli("correct", "in", "-o", "out", "--model", model, "--html", "changes.html")

    page = shown("changes.html")
    assert "by an earlier run" in done.stderr and page.inner_text("#models") == "english"
    assert page.inner_text("#skipped bdi") == "in/<b>broken.txt" and "binary" in page.inner_text("#skipped small")
    assert page.inner_text("#other-language bdi") == "in/greek.txt"
    assert done.stderr.endswith(f"edits: {page.inner_text('#edits .figure')}\n")


def test_edits_are_those_of_the_job_and_not_the_runs_of_changed_characters(cli, put, shown):
    put("page.txt", CORRECT.replace("midnight", "rnidnigbt")), put("theirs.txt", CORRECT)

    done = cli("correct", "page.txt", "--predictions", "theirs.txt", "-o", "out.txt", "--html", "changes.html")

    page = shown("changes.html")
    assert page.inner_text("#models") == "predictions from theirs.txt" and page.locator("#list ins").count() == 2
    assert done.stderr.endswith("edits: 1\n") and page.inner_text("#edits .figure") == "1"


@pytest.mark.usefixtures("pages")
def test_quality_names_its_model_and_the_files_without_an_estimate_and_fits_a_phone(cli, shown):
    summary = cli("quality", "in", "--model", "english", "--html", "quality.html").stdout.decode()

    page = shown("quality.html", width=380)
    assert (page.title(), page.inner_text("#models")) == ("OCR quality of in", "english")
    assert f"{page.inner_text('#rate dt')}: {page.inner_text('#rate .figure')}" in summary
    assert page.locator("#skipped bdi, #no-estimate bdi").all_inner_texts() == ["in/<b>broken.txt", "in/greek.txt"]
    assert page.evaluate("document.documentElement.scrollWidth") == 380
    assert page.locator(".worst .name").first.bounding_box()["width"] > 150


def test_quality_says_when_it_shows_only_some_rows(cli, put, shown):
    put("table.tsv", "text\n" + MISREAD + CORRECT * 100)

    cli("quality", "table.tsv", "--column", "text", "--html", "quality.html")

    page = shown("quality.html")
    assert page.inner_text(".worst .note").startswith("These are 100 of 101.") and page.locator("#unknown").count() == 0
    assert page.inner_text(".worst .name").startswith("table.tsv, row ")
