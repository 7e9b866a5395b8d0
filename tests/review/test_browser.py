"""The page in a real browser, against the real command."""

import json
from pathlib import Path

import pytest

from hf_ocrpost import Corrector, JobOptions
from hf_ocrpost.review.collection import open_collection


class Tab:
    def __init__(self, page):
        self.page = page

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.wait()

    def wait(self):
        self.page.wait_for_selector('body[aria-busy="false"]')

    def type(self, text):
        self.page.keyboard.insert_text(text)

    def skip_to(self, selector, text):
        for _ in range(60):
            if text in self[selector]:
                return
            self.press("s")
        pytest.fail(f"no place has {text}")

    def __getitem__(self, selector):
        return self.page.text_content(selector)


@pytest.fixture
def open_tab(browser):
    """The test fails if a script does, or if the page asks for anything from elsewhere."""
    context, problems = browser.new_context(), []

    def open_tab(address):
        tab = Tab(context.new_page())
        tab.page.on("pageerror", lambda error: problems.append(error))
        tab.page.on("request", lambda request: request.url.startswith(address) or problems.append(request.url))
        tab.page.goto(address)
        tab.wait()
        return tab

    yield open_tab
    context.close()
    assert problems == []


def last_decided():
    return json.loads(Path("out/review-decisions.jsonl").read_text("utf-8").splitlines()[-1])["decisions"]


def test_every_decision_is_made_by_keyboard(start, open_tab):
    process, address = start()
    tab = open_tab(address)
    tab.skip_to("#choices", "reject")
    choices = tab.page.locator("#choices bdi").all_text_contents()

    for key, text in zip(("Enter", "r"), choices, strict=False):
        tab.press(key)
        assert last_decided()[0]["text"] == text and tab["#progress"].startswith("1 of")
        tab.press("u")
        assert tab["#progress"].startswith("0 of") and tab[".current mark"] == choices[0]
    tab.skip_to("#choices", "%")
    candidate = tab["#choices [data-key='1'] bdi"]
    tab.press("1")
    assert last_decided()[0]["text"] == candidate
    tab.page.reload()
    tab.wait()
    tab.press("u")
    tab.skip_to("#where", "1.xml, line 2")
    assert tab.page.wait_for_selector("#scan:not([hidden])").evaluate("image => image.naturalWidth") == 2000
    tab.press("a", "e", "s", "u", "r", "Enter")
    assert [each["text"] for each in last_decided()] == ["sur"] * 3 and "in 3 places" in tab["#status"]
    process.terminate()
    assert process.wait() == 0 and Path("out/2.txt").read_text("utf-8").count("um sur með") == 2
    tab.press("Enter")
    assert tab["#status"].startswith("Not saved") and tab["#progress"].startswith("3 of")


def test_lines_and_pages_are_checked_and_markup_stays_text(start, open_tab):
    process, address = start()
    tab = open_tab(address)
    tab.skip_to("#where", "2.txt, line 1")
    assert "<script>" in tab["#context"] and tab.page.locator("#context img, #context script").count() == 0

    tab.press("p", "End")
    tab.type(" <b>1</b>")
    tab.press("ArrowDown", "Enter", "Escape")
    assert "Line 1 is changed but not saved" in tab["#status"] and tab.page.locator(".row.checked").count() == 1
    tab.press("Control+Enter")
    assert "· 3 of" in tab["#progress"] and tab.page.locator(".row.checked").count() == 3
    tab.press("PageDown")
    assert tab.page.input_value("#lines textarea") == "og það var gott veður"
    tab.press("Escape", "l", "Control+a")
    tab.type("ein lína")
    tab.press("Enter")
    process.terminate()

    assert process.wait() == 0 and tab.page.title() == "Review"
    truths = [json.loads(line)["truth"] for line in Path("out/review-pairs.jsonl").read_text("utf-8").splitlines()]
    assert len(truths) == 4 and "ein lína" in truths and any(each.endswith("pósti <b>1</b>") for each in truths)


def test_the_slower_of_two_tabs_is_told_and_overwrites_nothing(start, open_tab):
    address = start()[1]
    one, two = open_tab(address), open_tab(address)
    assert one[".current"] + one["#where"] != two[".current"] + two["#where"]
    one.skip_to("#where", "2.txt, line 1")
    two.skip_to("#where", "2.txt, line 4")

    one.press("a", "e", "x", "Enter")
    two.press("e", "y", "Enter")

    assert "another tab" in two["#status"] and two["#progress"].startswith("3 of")
    assert {each["text"] for each in last_decided()} == {"x"}


def test_right_to_left_text_goes_from_review_to_a_better_model(start, open_tab, make_trainer, make_pairs, cli, put):
    hebrew = {"words": "שלום עולם בית ספר גדול דרך ילד כתב מדבר אדמה"}
    trainer = make_trainer("channel", pairs=make_pairs(90, misreadings=[("ב", "כ", 0.4)], **hebrew))
    trainer.train()
    model, pairs = trainer.args.output_dir, make_pairs(60, misreadings=[("ב", "כ", 0.4), ("ד", "ר", 0.6)], **hebrew)
    page = put("hebrew/1.txt", "".join(f"{line}\n" for line in pairs["ocr"]))
    with open_collection([page], Path("new"), model, JobOptions(threshold=1.0)):
        pass
    process, address = start(page, "--model", model, "--threshold", "1", "-o", "new")
    tab = open_tab(address)

    edges = tab.page.eval_on_selector(
        ".current",
        """line => {
            const text = new Range();
            text.selectNodeContents(line);
            return [text.getBoundingClientRect().right, line.getBoundingClientRect().right];
        }""",
    )
    assert edges[0] == pytest.approx(edges[1], abs=1)
    # The key P of a Hebrew keyboard.
    tab.page.dispatch_event("body", "keydown", {"key": "פ", "code": "KeyP"})
    tab.wait()
    assert tab.page.get_attribute("#lines textarea", "dir") == "rtl"
    fill = "(fields, texts) => fields.forEach((field, index) => (field.value = texts[index]))"
    tab.page.eval_on_selector_all("#lines textarea", fill, pairs["truth"][:])
    tab.press("Control+Enter")
    process.terminate()

    assert process.wait() == 0 and Path("new/1.txt").read_text("utf-8").splitlines() == pairs["truth"][:]
    assert cli("train", "new/review-pairs.jsonl", "--model", model, "-o", "tuned").status == 0
    corrected = [Corrector.from_pretrained(each).correct("ילר כתב שלום עולם גרול").text for each in (model, "tuned")]
    assert corrected[0] != corrected[1] == "ילד כתב שלום עולם גדול"
