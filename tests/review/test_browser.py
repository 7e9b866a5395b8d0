"""The page in real browsers, against the real server. Each browser is started once."""

from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from PIL import Image
from report.conftest import browser  # noqa: F401
from review.browsers import ChromiumTab, FirefoxTab, run_firefox

from hf_ocrpost import Corrector, JobOptions
from hf_ocrpost.jobs.decisions import Decisions
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.server import serve

pytestmark = pytest.mark.slow
in_both = pytest.mark.parametrize("open_tab", ["chromium", "firefox"], indirect=True)
WORD = "mozwzninn"


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    with run_firefox(tmp_path_factory.mktemp("firefox")) as running:
        yield running


@pytest.fixture
def open_tab(request):
    """The test fails if a script does, or if the page asks for anything from elsewhere."""
    is_firefox, tabs = getattr(request, "param", None) == "firefox", []
    with ExitStack() as stack:

        def open_tab(address, **device):
            if is_firefox:
                tab = FirefoxTab(request.getfixturevalue("firefox"))
            else:
                tab = ChromiumTab(stack.enter_context(request.getfixturevalue("browser").new_context(**device)))
            stack.callback(tab.close)
            tabs.append(tab.open(address))
            return tab

        yield open_tab
        for tab in tabs:
            assert tab.evaluate("problems") == [] and all(url.startswith("http://127.0.0.1:") for url in tab.requests)


@pytest.fixture
def serving(reviewing):
    @contextmanager
    def serving():
        with reviewing() as session, serve(session) as (address, _):
            yield address

    return serving


def decided():
    """The OCR and the text of each decision that stands, or only the text of a check."""
    standing = (entry.decision for entry in Decisions(Path("out")).entries if not entry.is_taken_back)
    return [each.text if each.checked else (each.span.before, each.text) for each in standing]


def turn_to(tab, number):
    tab.evaluate("document.getElementById('page-number').select(), document.getElementById('page-number').focus()")
    tab.type(str(number))
    tab.press("Enter")
    tab.wait("!page.hidden")
    tab.click("#lines textarea")


def test_every_decision_is_made_by_keyboard(start, open_tab):
    process, address = start()
    tab = open_tab(address)
    tab.skip_to("#choices", "reject")
    choices = tab.each("#choices bdi")

    for key, text in zip(("Enter", "r"), choices, strict=False):
        tab.press(key)
        assert decided() == [(choices[1], text)] and tab["#progress"].startswith("1 of")
        tab.press("u")
        assert tab["#progress"].startswith("0 of") and tab[".current mark"] == choices[0]
    tab.skip_to("#choices", "%")
    candidate = tab["#choices [data-key='1'] bdi"]
    tab.press("1")
    assert decided()[0][1] == candidate
    tab.open(address).press("u")
    tab.skip_to("#where", "1.xml")
    tab.skip_to(".current mark", WORD)
    tab.press("a", "e", "s", "u", "r", "Enter")
    assert decided() == [(WORD, "sur")] * 3 and "in 3 places" in tab["#status"]
    process.terminate()
    assert process.wait() == 0 and Path("out/2.txt").read_text("utf-8").count("um sur með") == 2
    tab.press("Enter")
    assert tab["#status"].startswith("Not saved") and tab["#progress"].startswith("3 of")


@in_both
def test_any_word_is_fixed_found_again_and_taken_back(serving, open_tab):
    with serving() as address:
        tab = open_tab(address)
        turn_to(tab, 2)
        assert "<script>" in tab["#lines"] and not tab.each("#lines img, #lines script")
        tab.press("Home", "Shift+Enter")
        assert tab[".current mark"] == "hann" and "<script>" in tab["#context"] and not tab.each("#context img")
        tab.press("ArrowRight", "Shift+ArrowRight", "e")
        tab.type("komheim")
        tab.press("Enter", "End")
        tab.type("!")
        tab.press("Enter", "Enter")
        assert "still has 1 doubtful place" in tab["#question"]
        tab.press("Enter")
        assert decided() == [("kom heim", "komheim"), ("pósti", "pósti!")] and "2 other words" in tab["#progress"]
        assert (tab.each(".row.current .decided"), tab[".row.current .doubtful"]) == (["komheim", "pósti!"], WORD)
        tab.press("Control+Enter", "y")
        assert "· 3 of" in tab["#progress"] and not tab.each("#lines .doubtful")

    with serving() as address:
        tab.open(address).click("button", "History")
        tab.click("#entries button", "Take back all 3")
        tab.click("#query")
        tab.type("KOMH")
        tab.wait("entries.children.length === 2")
        tab.click("#entries button", "Take back")
        tab.press("Escape")
        assert decided() == [("pósti", "pósti!")] and tab[".row.current .doubtful"] == WORD
        assert tab.evaluate("document.title") == "Review"
    assert Path("out/review-pairs.jsonl").read_bytes() == b""


def test_several_words_are_picked_with_the_mouse(serving, open_tab):
    with serving() as address:
        tab = open_tab(address)
        turn_to(tab, 2)
        tab.press("Home", "Shift+Enter")
        word = tab.page.locator(".current span").nth

        word(1).hover()
        tab.page.mouse.down()
        word(2).hover(position={"x": 5, "y": 5})
        word(2).hover()
        tab.page.mouse.up()
        tab.wait()
        assert tab[".current mark"] == "kom heim"
        word(3).click(modifiers=["Shift"])
        tab.wait()
        assert tab[".current mark"] == "kom heim um"


@in_both
def test_a_conflict_shows_both_versions_and_keeps_what_was_typed(serving, open_tab):
    with serving() as address:
        one = open_tab(address)
        turn_to(one, 2)
        one.press("End", *["Shift+ArrowLeft"] * len("n með pósti"))
        one.type("g með bréfi")
        two = open_tab(address)
        two.press("Home", "Shift+Enter")
        two.click(".current span", WORD)
        two.press("Enter")
        assert decided() == [(WORD, WORD)]

        one.click(".row:nth-child(3) button")
        one.press("y")
        one.open(address).click("#lines textarea")
        one.press("Enter")
        assert one.each("#details mark") == [f"{WORD} með pósti", "mozwzning með bréfi"]
        one.press("Escape")
        assert one.each("#lines textarea", "value")[0].endswith("mozwzning með bréfi") and len(decided()) == 2

        two.press("End")
        two.type("?")
        two.press("Enter")
        one.press("Enter", "m")
        assert decided()[-2:] == [(WORD, "mozwzning"), ("pósti", "bréfi")]


@in_both
def test_a_finger_and_an_input_method_are_enough(serving, open_tab):
    with serving() as address:
        tab = open_tab(address, has_touch=True, is_mobile=True, viewport={"width": 768, "height": 1024})
        tab.click("button", "Page", by="touch")
        turn_to(tab, 1)
        tab.press("End")
        tab.compose("にほ", "日本")
        assert decided() == []
        tab.click("button", "Open the word", by="touch")
        tab.click("#context span", "hann", by="touch")
        tab.click("button", "Add the next word", by="touch")
        tab.wait("scan.naturalWidth === 2000 && !scan.hidden")
        tab.click("button", "Type the word", by="touch")
        tab.compose("ご", "語")
        assert tab.each("#typed", "value") == ["語"] and len(decided()) == 1
        tab.click("button", "Save", by="touch")
        tab.click(".row:nth-child(2) button", by="touch")
        tab.click("#answers button", "Yes", by="touch")

        assert decided() == [("gær", "gær日本"), ("hann kom", "語"), f"語 heim um {WORD} með pósti"]
        assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")


@in_both
def test_a_volunteer_keeps_their_place(serving, open_tab):
    Image.new("L", (400, 400)).save("pages/scan.png")
    with serving() as address:
        tab = open_tab(address)
        tab.press("s", "s", "e")
        tab.type("hálf")
        place = tab["#context"]
        assert tab.open(address)["#context"] == place and tab.each("#typed", "value") == ["hálf"]
        tab.press("Escape")
    with serving() as address:
        assert tab.open(address)["#context"] == place
        turn_to(tab, 1)
        tab.wait("lines.textContent.includes('scan.png does not have the shape')")
        tab.click("#page-number")
        tab.press("ArrowUp", "ArrowUp", "ArrowUp")
        tab.click(".row:last-child textarea")
        line = tab[".row.current"]
        assert tab["#file"] == "3.txt" and tab.each("#file", "getBoundingClientRect().top")[0] > 0
        assert tab.open(address)[".row.current"] == line
    with serving() as address:
        assert tab.open(address)[".row.current"] == line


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

    first, line = (tab.each(each, "getBoundingClientRect().right")[0] for each in (".current span", ".current"))
    assert first == pytest.approx(line, abs=5)
    # The key P of a Hebrew keyboard.
    tab.page.dispatch_event("body", "keydown", {"key": "פ", "code": "KeyP"})
    tab.wait()
    assert tab.each("#lines textarea", "dir")[0] == "rtl"
    fill = "(fields, texts) => fields.forEach((field, index) => ((field.value = texts[index]), field.oninput()))"
    tab.page.eval_on_selector_all("#lines textarea", fill, pairs["truth"][:])
    tab.press("Control+Enter")
    if tab.evaluate("dialog.open"):
        tab.press("y")
    process.terminate()

    assert process.wait() == 0 and Path("new/1.txt").read_text("utf-8").splitlines() == pairs["truth"][:]
    assert cli("train", "new/review-pairs.jsonl", "--model", model, "-o", "tuned").status == 0
    corrected = [Corrector.from_pretrained(each).correct("ילר כתב שלום עולם גרול").text for each in (model, "tuned")]
    assert corrected[0] != corrected[1] == "ילד כתב שלום עולם גדול"
