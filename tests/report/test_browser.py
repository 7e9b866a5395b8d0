import pytest

from hf_ocrpost.report import ReportLine

MARKUP = """<script>document.title='x'</script> </script><!-- <b id="made"> "a" 'b' &amp; {{ 1 }}"""


def places(page):
    return page.locator("#list .place").all_text_contents()


def test_filters_by_verdict(opened, lines):
    page = opened(lines)
    assert places(page) == ["first:1", "first:3", "second:1", "second:3"]

    for kind, expected in {
        "better": ["first:1", "first:3"],
        "worse": ["second:1"],
        "same": ["first:2", "second:2", "second:3"],
        "wrong": ["first:2", "first:3", "second:1", "second:3"],
        "all": [f"{line.document}:{line.number}" for line in lines],
    }.items():
        page.check(f"[value={kind}]")
        assert places(page) == expected
        assert page.text_content(f"[data-kind={kind}]") == str(len(expected))


def test_filters_by_confidence_with_both_ends_included(opened, lines):
    page = opened(lines)
    page.check("[value=all]")

    page.fill("[name=highest]", "0.7")
    assert places(page) == ["first:3", "second:1", "second:3"]
    page.fill("[name=lowest]", "0.6")
    assert places(page) == ["first:3", "second:3"]
    page.check("[value=worse]")
    assert (places(page), page.text_content("#status")) == ([], "No line matches")


def test_searches_every_reading_and_the_document_and_sorts(opened, lines):
    page = opened(lines)

    for wanted, expected in {"PESSI R": ["first:1"], "ð pósti": ["second:3"], "seco": ["second:1", "second:3"]}.items():
        page.fill("[name=search]", wanted)
        assert places(page) == expected
    page.fill("[name=search]", "")
    page.check("[value=all]")
    for order, expected in {
        "confidence": ["second:1", "second:3", "first:3"],
        "harm": ["second:1", "first:2", "second:2"],
        "errors": ["first:2", "first:3", "second:1"],
        "reading": ["first:1", "first:2", "first:3"],
    }.items():
        page.select_option("[name=order]", order)
        assert places(page)[:3] == expected


def test_a_lines_label_finds_that_line_whatever_its_kind(opened):
    changed = [ReportLine("in/Page.txt", number, "p", "þ", "þ") for number in (3, 30)]
    page = opened([*changed, ReportLine("in/Page.txt", 4, "at 3:30", "at 3:30", "at 3:30")])

    for wanted, numbers in {"page.txt:3": [3], " in/Page.txt:30: ": [30], "page.txt:4.": [4], "3:30": [4]}.items():
        page.fill("[name=search]", wanted)
        assert places(page) == [f"in/Page.txt:{number}" for number in numbers]
    page.fill("[name=search]", "page.txt:")
    assert len(places(page)) == 3


def test_each_row_of_a_table_leads_to_its_lines(opened, lines):
    page = opened(lines)
    page.fill("[name=search]", "left over")

    for link, expected in {
        "#fixed a >> text=p → þ": ["first:1", "first:3"],
        "#missed a >> text=i → í": ["first:2"],
        "#confidence a >> text=0.60": ["second:3"],
        "#documents a:has-text('second')": ["second:1", "second:2", "second:3"],
        "#introduced a": ["second:1"],
    }.items():
        page.press(link, "Enter")
        assert places(page) == expected
    assert page.text_content("#picked span") == "Misreadings introduced: ó → o"
    page.click("#picked button")
    assert len(places(page)) == 6 and page.is_hidden("#picked")


def test_a_common_change_leads_to_its_lines_without_truth(opened, lines):
    page = opened(line._replace(truth=None) for line in lines)

    page.click("#changes a >> text=p → þ")

    assert places(page) == ["first:1", "first:3"]
    assert page.evaluate("document.getElementById('picked').getBoundingClientRect().bottom") < 800


def test_every_change_of_a_very_long_line_can_be_seen(opened):
    ocr = "".join(f"pá {number} {'og svo ' * 30}" for number in range(150))
    page = opened([ReportLine("a", 1, ocr, ocr.replace("p", "þ"))])

    assert page.locator("#list ins").count() == 100
    page.click(".fold.more")
    assert page.locator("#list ins").count() == 150 and page.locator(".fold.more").count() == 0
    page.evaluate("document.querySelectorAll('.fold').forEach((button) => button.click())")
    assert "".join(page.locator(".readings > :nth-child(2)").all_text_contents()) == ocr


def test_a_search_or_a_misreading_shows_its_place_in_a_very_long_line(opened):
    ocr = "pá og svo " * 900 + "rnaður kom " + "og svo " * 50 + "að lokum"
    page = opened([ReportLine("a", 1, ocr, ocr.replace("p", "þ"), ocr.replace("p", "þ").replace("rn", "m"))])

    page.click("#missed a")
    assert page.locator("#list .readings").count() == 1 and page.locator("#list mark").all_text_contents() == ["m"]
    page.fill("[name=search]", "lokum")
    assert page.text_content("#list .text").endswith("að lokum")
    page.fill("[name=search]", "maður kom " + "og svo " * 30)
    assert "rnaður" in page.text_content("#list .text")


def test_without_truth_only_changed_lines_are_listed_and_none_is_rated(opened, lines):
    page = opened(line._replace(truth=None) for line in lines)

    assert len(places(page)) == 4 and page.locator("[name=kind], .verdict").count() == 0
    page.fill("[name=lowest]", "0.9")
    assert places(page) == ["first:1"]


def test_the_ocr_alone_lists_its_wrong_lines(opened, lines):
    page = opened(line._replace(corrected=line.ocr, confidence=None) for line in lines)

    assert places(page) == ["first:1", "first:2", "first:3", "second:3"]
    assert page.locator("#list li").first.locator("mark").all_text_contents() == ["þ", "m"]


@pytest.mark.parametrize("truth", [f"þ {MARKUP}", None])
def test_markup_in_text_and_names_stays_text(opened, truth):
    lines = [ReportLine(MARKUP, 1, f"p {MARKUP}", f"þ {MARKUP}", truth), ReportLine("<!--", 1, "<script>", "", truth)]

    page = opened(lines, title=f"</title>{MARKUP}")

    assert page.title() == page.text_content("h1") == f"</title>{MARKUP}"
    assert places(page) == [f"{MARKUP}:1", "<!--:1"]
    assert page.locator(".text").all_text_contents()[:3] == [f"p {MARKUP}", f"þ {MARKUP}", "<script>"]
    assert page.locator("#documents .name bdi").all_text_contents() == [MARKUP, "<!--"]
    assert (page.locator("#made").count(), page.locator("script").count()) == (0, 2)


def test_changes_and_verdicts_differ_by_more_than_colour(opened, lines):
    page = opened(lines)

    styles = page.evaluate(
        """["del", "ins", "mark"].map((tag) => getComputedStyle(document.querySelector(`#list ${tag}`)))
            .map((style) => `${style.textDecorationLine} ${style.textDecorationStyle}`)"""
    )
    assert styles == ["underline wavy", "underline solid", "underline dotted"]
    verdicts = page.locator("#list .verdict").all_text_contents()
    assert verdicts == ["▲ better by 3", "▲ better by 1", "▼ worse by 1", "= same"]
    assert page.locator("#documents .name").all_text_contents() == ["first", "second ▼ worse"]


def test_the_keyboard_reaches_the_filters_and_turns_the_pages(opened, lines):
    page = opened(lines * 30)

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)
        return page.text_content("#status")

    assert press("Tab", "Enter", "Tab", "ArrowRight") == "1–50 of 60 lines"
    assert press("Tab", "Tab", "Tab", "Enter", "Tab", "Tab", "Tab", "Enter") == "51–60 of 60 lines"
    assert press("Enter") == "51–60 of 60 lines"
    assert press("Shift+Tab", "Space") == "1–50 of 60 lines"
    assert press("Tab", "Tab", "Tab", "Enter") == "51–60 of 60 lines"
    assert page.evaluate("document.activeElement.id") == "status"


def test_long_names_and_lines_fit_a_narrow_screen(opened, lines):
    long = [ReportLine(f"{'n' * 80}{index}", 1, "p" * 300, "þ" * 300, "þ" * 299, 0.9) for index in range(20)]

    page = opened(lines + long, title="t" * 200, width=360)

    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_fifty_thousand_lines_are_all_there_in_a_small_document(opened):
    page = opened(
        ReportLine(f"page {index // 5}", index, "p", "þ", "p" if index == 49_999 else "þ", 0.9)
        for index in range(50_000)
    )

    assert page.text_content("#status") == "1–50 of 50,000 lines" and page.locator("#left-out").count() == 0
    assert page.locator("*").count() < 2000
    page.check("[value=worse]")
    assert places(page) == ["page 9999:49999"]
