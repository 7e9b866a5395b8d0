import io
import json
import shutil
from pathlib import Path

import pytest
from PIL import Image

from hf_ocrpost import InputError, JobOptions, load_pairs
from hf_ocrpost.documents.registry import read_document, read_layout
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.scans import Sheet, cut_scan, find_scan, read_sheets
from hf_ocrpost.review.session import ConflictError, ReviewSession

CORRECT = ("correct", "pages", "--model", "icelandic", "-o")
WORD, RIGHT = "mozwzninn", "morgunkornið"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("?.*")}


def check(session, line, text=None):
    return session.check_lines([(line["id"], line["text"], line["text"] if text is None else text)])


def test_without_decisions_the_outputs_are_those_of_correct(folder, cli):
    assert cli(*CORRECT, "plain").status == 0
    assert contents("out") == contents("plain") != contents("pages")
    assert "(3 by an earlier run)" in cli(*CORRECT, "out").stderr


def test_places_come_by_their_probability_and_each_once(reviewing):
    with reviewing() as session:
        before, places = contents("out"), []
        while place := session.next_place("tab"):
            places.append(place)
            assert place["line"]["left"] + place["proposed"] + place["line"]["right"] == place["line"]["text"]
            session.decide(place["id"], place["proposed"])
        assert session.progress()["decided"] == session.progress()["places"] == len(places) > 5

    probabilities = [place["error_probability"] for place in places]
    assert probabilities == sorted(probabilities, reverse=True)
    assert contents("out")["3.txt"] == before["3.txt"]


def test_like_cases_are_decided_and_undone_together(reviewing, find_place):
    inputs, outputs = contents("pages"), contents("out")
    with reviewing() as session:
        action, count = session.decide(find_place(session, WORD, "2.txt")["id"], RIGHT, like_cases=True)

    assert count == 3 and Path("out/2.txt").read_bytes().count(f" {RIGHT} með pósti\r\n".encode()) == 2
    assert (
        f'ID="w1_4" HPOS="440" VPOS="50" WIDTH="100" HEIGHT="30" CONTENT="{RIGHT}"' in contents("out")["1.xml"].decode()
    )
    with reviewing() as session:
        assert session.progress()["decided"] == 3
        session.undo(action)
    assert (contents("pages"), contents("out")) == (inputs, outputs)
    assert not Path("out/.hf-ocrpost/replaced").exists()


def test_a_later_correct_keeps_decisions_whatever_its_options(reviewing, find_place, cli):
    with reviewing() as session:
        session.decide(find_place(session, WORD, "1.xml")["id"], RIGHT)
        check(session, session.page(2)["lines"][0], "og pað var gott veður")

    assert "(3 by an earlier run)" in cli(*CORRECT, "out").stderr
    assert cli(*CORRECT, "out", "--threshold", "0.2", "--edits", "edits.jsonl").status == 0
    assert read_document(Path("out/1.xml")).splitlines()[:2] == [
        "og það var gott veður í gær",
        f"hann kom heim um {RIGHT} með pósti",
    ]
    assert "w1_4" in [json.loads(line)["id"] for line in Path("edits.jsonl").read_text("utf-8").splitlines()]
    Path("moved").mkdir()
    shutil.copy("out/review-decisions.jsonl", "moved")
    assert cli("correct", "pages/2.txt", "--model", "icelandic", "-o", "moved/").status == 0
    assert "\fog pað var" in contents("moved")["2.txt"].decode()


def test_a_decision_is_not_applied_to_text_that_has_changed(reviewing, find_place, cli):
    with reviewing() as session:
        session.decide(find_place(session, WORD, "2.txt")["id"], RIGHT, like_cases=True)
    Path("pages/2.txt").write_bytes(Path("pages/2.txt").read_bytes().replace(b"hann", "hún".encode(), 1))

    assert "changed or moved since: 1" in cli(*CORRECT, "out").stderr
    assert contents("out")["2.txt"].decode().count(RIGHT) == 1
    with reviewing() as session:
        assert find_place(session, WORD, "2.txt")["line"]["left"].startswith("hún")


def test_an_input_that_changes_during_a_review_is_reported_and_the_decision_kept(folder, find_place):
    with open_collection([Path("pages")], Path("out"), "icelandic", JobOptions()) as collection:
        session, before = ReviewSession(collection), contents("out")
        session.decide(find_place(session, WORD, "2.txt")["id"], RIGHT)
        Path("pages/2.txt").write_text("annað\n", "utf-8")

        assert not session.write_outputs() and "has changed since" in session.progress()["warning"]
    assert contents("out") == before and RIGHT in Path("out/review-decisions.jsonl").read_text("utf-8")


def test_tabs_get_different_places_and_cannot_overwrite_each_other(reviewing):
    with reviewing() as session:
        first, second = session.next_place("one"), session.next_place("two")
        session.decide(first["id"], "eitt")

        assert first["id"] != second["id"]
        with pytest.raises(ConflictError):
            session.decide(first["id"], "tvö")
        with pytest.raises(ConflictError):
            check(session, first["line"])
        assert session.progress()["decided"] == 1


def test_checked_lines_are_pairs_and_only_neighbours_share_a_document(reviewing):
    with reviewing() as session:
        lines = session.page(3)["lines"]
        check(session, lines[0], "Rétt lína"), check(session, lines[1]), check(session, lines[5])
        session.undo(check(session, lines[7]))

    pairs, ocr = load_pairs("out/review-pairs.jsonl"), Path("pages/3.txt").read_text("utf-8").splitlines()
    assert pairs["ocr"][:] == [ocr[0], ocr[1], ocr[5]]
    assert pairs["truth"][:] == ["Rétt lína", lines[1]["text"], lines[5]["text"]]
    assert pairs["document"][:] == ["3.txt#1", "3.txt#1", "3.txt#6"]


def test_what_a_file_cannot_hold_is_refused(reviewing, find_place):
    with reviewing() as session:
        with pytest.raises(InputError, match="line break"):
            session.decide(find_place(session, WORD, "2.txt")["id"], "a\nb")
        with pytest.raises(InputError, match="cannot be empty"):
            check(session, session.page(0)["lines"][2], " ")
        check(session, session.page(0)["lines"][2], " Já  <og> nei ")
        session.decide(find_place(session, WORD, "1.xml")["id"], "")

    assert read_document(Path("out/1.xml")).splitlines()[1:] == ["hann kom heim um með pósti", "Já <og> nei"]


def test_a_damaged_index_is_made_again(reviewing):
    with reviewing() as session:
        session.decide(session.next_place("tab")["id"], "orð")
        progress = session.progress()
    Path("out/.hf-ocrpost/review-v1.sqlite").write_bytes(b"damaged" * 99)

    with reviewing() as session:
        assert session.progress() == progress


def test_a_column_is_reviewed_cell_by_cell(put, tmp_path):
    table = put("a.csv", 'id,text\n1,"hann kom heim\num mozwzninn með pósti"\n2,og það var gott veður\n')

    with open_collection([table], tmp_path / "out", "icelandic", JobOptions(column="text")) as collection:
        session = ReviewSession(collection)
        session.decide(session.next_place("tab")["id"], 'a, "b"')
        session.write_outputs()

    assert '1,"hann kom heim\num a, ""b"" með pósti"\n2,' in (tmp_path / "out/a.csv").read_text("utf-8")


def test_the_word_is_outlined_on_a_scan_of_another_size(reviewing, find_place):
    with reviewing() as session:
        place = find_place(session, WORD, "1.xml")
        cut = Image.open(io.BytesIO(session.scan(place["line"]["id"], place["id"])))

    left, _, right, _ = cut.getchannel("B").point(lambda value: value == 0).getbbox()
    assert cut.width == 2000 and (left + right) / 2 == pytest.approx(980, abs=1) and 200 < right - left < 230


def test_a_book_has_a_frame_of_its_image_for_each_page(tmp_path):
    page = "<div class='ocr_page' title='image \"b.tif\"; bbox 0 0 99 99'><span class='ocr_line'>a</span></div>"
    frames = [Image.new("I;16", (99, 99), shade) for shade in (0, 60000)]
    frames[0].save(tmp_path / "b.tif", save_all=True, append_images=frames[1:])

    sheets = [
        sheet for _, sheet in read_sheets(read_layout(f"<html><body>{page * 3}</body></html>".encode(), name="b"))
    ]

    cuts = [cut_scan(tmp_path / "b.tif", sheet, [0, 0, 50, 20], None) for sheet in sheets[:2]]
    assert [Image.open(io.BytesIO(cut)).getpixel((5, 5))[0] > 250 for cut in cuts] == [False, True]
    with pytest.raises(InputError, match="page 3"):
        cut_scan(tmp_path / "b.tif", sheets[2], [0, 0, 50, 20], None)


def test_a_layout_can_name_only_images_of_its_collection(put):
    outside, inside, source = put("private.png", "x"), put("book/images/a.png", "x"), put("book/alto/1.xml", "x")
    put("book/alto/notes.txt", "x")

    for name in ("../../private.png", str(outside), "notes.txt", "a" * 999 + ".png"):
        assert find_scan(source, Sheet(name, 0, []), None) is None
    assert find_scan(source, Sheet("../images/a.png", 0, []), None).samefile(inside)
    assert find_scan(source, Sheet("C:\\scans\\a.tif", 0, []), inside.parent) == inside


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pages/2.txt -o pages", "both the input and the output"),
        ("pages/2.txt -o pages/3.txt", "expected a folder"),
        ("- -o new", "pipe"),
        ("pages/2.txt -o new --images nowhere", "--images"),
        ("pages/2.txt -o new --images pages --model icelandic", "only for page layouts"),
        ("pages/2.txt -o new --port 70000", "port"),
        ("pages/2.txt", "--output"),
    ],
)
def test_mistakes_end_in_one_line(folder, cli, arguments, message):
    done = cli("review", *arguments.split())

    assert done.status == 2 and message in done.stderr.splitlines()[-1]


def test_a_decision_that_the_writer_cannot_make_is_reported_until_it_is_undone(put, tmp_path):
    line = '<TextLine><String CONTENT="hann"/><SP/><String ID="w" CONTENT="kom" CS="true"/></TextLine>'
    page = put("a.xml", f"<alto><Layout><Page>{line}</Page></Layout></alto>")

    with open_collection([page], tmp_path / "out", "icelandic", JobOptions()) as collection:
        session = ReviewSession(collection)
        action = check(session, session.page(0)["lines"][0], "hann fór")
        session.write_outputs()
        assert "cannot hold all that was decided for line 1" in session.progress()["warning"]
        session.undo(action)
        session.write_outputs()
        assert session.progress()["warning"] is None
