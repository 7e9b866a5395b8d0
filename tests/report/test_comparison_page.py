import pytest

from hf_ocrpost.metrics.comparison import compare_systems
from hf_ocrpost.report import ReportLine, comparison_report

OCR = ["tbe cat", "a dog", "rny hat", "old rnan"]
TRUTH = ["the cat", "a dog", "my hat", "old man"]
OUTPUTS = {
    "weak": ["tbe cat", "a dog", "rny hat", "old man"],
    "strong": ["the cat", "a dog", "my hat", "old mar"],
    "wild": ["the cat", "a dog", "my hat hat hat hat hat hat hat hat", "old mar"],
}
MARKUP = """<script>document.title='x'</script> </script><!-- <b id="made"> "a" &amp; {{ 1 }}"""


def render(outputs, *, documents="ppqq", ocr=OCR, truth=TRUTH, **options):
    comparison = compare_systems(predictions=outputs, references=truth, ocr=ocr, documents=documents, resamples=20)
    lines = {name: list(map(ReportLine, documents, range(1, 5), ocr, texts, truth)) for name, texts in outputs.items()}
    return comparison_report(lines, comparison, **options)


def places(page):
    return page.locator("#list .place").all_text_contents()


def test_a_reader_finds_where_one_system_beats_another(opened):
    page = opened(OUTPUTS, render=render)

    assert page.text_content("#conclusion").startswith("strong has the lowest CER")
    assert page.text_content("main > .warning").startswith("wild: 1 of 4 lines holds")
    assert page.locator("#documents tbody b").all_text_contents() == ["0.00%", "0.00%", "7.69%"]
    page.select_option("[name=rival]", label="The best other on each line")
    assert places(page) == ["p:1", "q:3", "q:4"] and page.is_visible("#best-other")
    page.check("[value=worse]")
    assert (places(page), page.locator("#list mark").all_text_contents()) == (["q:4"], ["rn", "r", "r"])
    page.check("[value=better]")
    assert places(page) == ["q:3"]
    page.select_option("[name=rival]", label="weak")
    assert places(page) == ["p:1", "q:3"]
    page.select_option("[name=order]", "difference")
    assert places(page) == ["q:3", "p:1"]
    page.fill("[name=search]", "TBE")
    assert places(page) == ["p:1"]


def test_it_opens_on_the_pair_that_the_headline_compares(opened):
    page = opened(dict(reversed(OUTPUTS.items())), render=render)

    def chosen():
        return page.locator("[name=system] :checked, [name=rival] :checked").all_text_contents()

    better, worse = (page.text_content(f"[data-kind={kind}]") for kind in ("better", "worse"))
    assert chosen() == ["strong", "weak"] and page.is_hidden("#best-other")
    assert page.text_content("#differences small") == f"Lines: {better} better, 1 same, {worse} worse"
    page.select_option("[name=system]", label="weak")
    assert chosen() == ["weak", "strong"]


@pytest.mark.parametrize("width", [320, 700, 1000])
def test_no_figure_or_verdict_is_off_the_screen(opened, width):
    page = opened({f"{name}-{'n' * 30}": texts for name, texts in OUTPUTS.items()}, render=render, width=width)

    overflows = "[...document.querySelectorAll('html, .wide')].map((each) => each.scrollWidth - each.clientWidth)"
    assert page.evaluate(overflows) == [0] * 4
    assert [name[:6] for name in page.locator(".winner").all_inner_texts()] == ["a tie", "strong"]
    assert page.inner_text("#scores th:has(.verdict)").startswith("strong")


def test_a_label_or_a_document_finds_lines_on_which_the_chosen_pair_agrees(opened):
    page = opened(OUTPUTS, render=render)
    page.select_option("[name=rival]", label="wild")
    assert places(page) == ["q:3"]

    page.fill("[name=search]", "q:4")
    assert places(page) == ["q:4"]
    page.click("#documents a >> text=p")
    assert places(page) == ["p:1"]


def test_a_long_line_shows_where_the_systems_differ_however_late(opened):
    start = "and so on " * 500
    outputs = {"a": [f"{start}the end"], "b": [f"{start}tbe end"]}

    page = opened(outputs, render=render, documents="p", ocr=[f"{start}tbe eud"], truth=outputs["a"])

    assert page.locator("#list mark").all_text_contents() == ["b", "u", "b"]
    assert page.locator(".facts > span").all_text_contents()[2:] == ["OCR: 2 errors", "a: right", "b: 1 error"]


def test_names_and_text_stay_text_and_fit_a_phone(opened):
    outputs = {MARKUP: [MARKUP, *TRUTH[1:]], "plain": TRUTH}

    page = opened(outputs, render=render, documents=[MARKUP, *"pqq"], width=380)

    assert (page.title(), page.locator("#made").count(), places(page)) == ("Report", 0, [f"{MARKUP}:1"])
    assert all(MARKUP in page.text_content(part) for part in ("#conclusion", "#scores", "#differences", "#documents"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_a_full_list_keeps_the_largest_differences(opened):
    page = opened(OUTPUTS, render=render, max_lines=1)

    assert places(page) == ["q:3"] and "leaves out 2 lines" in page.text_content("#left-out")


def test_equal_systems_have_no_list():
    page = render({"a": OCR, "b": OCR}, title="Report")

    assert "the same on every line" in page and 'id="lines"' not in page
