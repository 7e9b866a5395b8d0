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


def render(outputs, *, documents="ppqq", **options):
    comparison = compare_systems(predictions=outputs, references=TRUTH, ocr=OCR, documents=documents, resamples=20)
    lines = {name: list(map(ReportLine, documents, range(1, 5), OCR, texts, TRUTH)) for name, texts in outputs.items()}
    return comparison_report(lines, comparison, **options)


def places(page):
    return page.locator("#list .place").all_text_contents()


def test_a_reader_finds_where_one_system_beats_another(opened):
    page = opened(OUTPUTS, render=render)

    assert page.text_content("#conclusion").startswith("strong has the lowest CER")
    assert page.text_content("main > .warning").startswith("wild: 1 of 4 lines holds")
    assert page.locator("#documents tbody b").all_text_contents() == ["0.00%", "0.00%", "7.69%"]
    assert places(page) == ["p:1", "q:3", "q:4"]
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
