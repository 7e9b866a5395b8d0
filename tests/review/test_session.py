import hashlib
import io
import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from PIL import Image

from hf_ocrpost import InputError, JobOptions, load_pairs
from hf_ocrpost.documents import checksums
from hf_ocrpost.documents.registry import read_document, read_layout
from hf_ocrpost.review import collection as indexing
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.scans import Sheet, cut_scan, find_scan, read_sheets
from hf_ocrpost.review.session import ConflictError, ReviewSession, UnconfirmedError

CORRECT = ("correct", "pages", "--model", "icelandic", "-o")
WORD, RIGHT = "mozwzninn", "morgunkornið"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("?.*")}


def check(session, line, text=None):
    return session.retype(
        [(line["id"], line["version"], line["text"] if text is None else text)], check=True, sure=True
    )


def retype(session, line, old, new, **options):
    return session.retype([(line["id"], line["version"], line["text"].replace(old, new, 1))], **options)


def decide(session, place, text, **options):
    return session.decide(place["line"]["id"], place["line"]["version"], place["start"], place["end"], text, **options)


def garbled(session):
    """The first line of 2.txt."""
    return session.page(1)["lines"][0]


def states(line):
    return {word["text"]: word["state"] for word in line["words"] if word["state"]}


def test_without_decisions_the_outputs_are_those_of_correct(folder, cli):
    assert cli(*CORRECT, "plain").status == 0
    assert contents("out") == contents("plain") != contents("pages")
    assert "(3 by an earlier run)" in cli(*CORRECT, "out").stderr


def test_places_come_by_their_probability_and_each_once(reviewing):
    with reviewing() as session:
        before, places = contents("out"), []
        while place := session.next_place("tab"):
            places.append(place)
            decide(session, place, place["text"])
        assert session.progress()["decided"] == session.progress()["places"] == len(places) > 5

    probabilities = [place["error_probability"] for place in places]
    assert probabilities == sorted(probabilities, reverse=True)
    assert contents("out")["3.txt"] == before["3.txt"]


def test_like_cases_are_decided_and_undone_together(reviewing, find_place):
    inputs, outputs = contents("pages"), contents("out")
    with reviewing() as session:
        entries = decide(session, find_place(session, WORD, "2.txt"), RIGHT, like_cases=True)["entries"]

    assert len(entries) == 3 and Path("out/2.txt").read_bytes().count(f" {RIGHT} með pósti\r\n".encode()) == 2
    assert (
        f'ID="w1_4" HPOS="440" VPOS="50" WIDTH="100" HEIGHT="30" CONTENT="{RIGHT}"' in contents("out")["1.xml"].decode()
    )
    with reviewing() as session:
        assert session.progress()["decided"] == 3
        session.take_back(entries)
    assert (contents("pages"), contents("out")) == (inputs, outputs)
    assert not Path("out/.hf-ocrpost/replaced").exists()


def test_a_later_correct_keeps_decisions_whatever_its_options(reviewing, find_place, cli):
    with reviewing() as session:
        decide(session, find_place(session, WORD, "1.xml"), RIGHT)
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


def test_a_decision_whose_line_has_changed_is_reported_each_time_until_it_is_taken_back(reviewing, cli):
    with reviewing() as session:
        retype(session, garbled(session), WORD, RIGHT)
    Path("pages/2.txt").write_bytes(Path("pages/2.txt").read_bytes().replace(b"hann", "hún".encode(), 1))

    assert all("as they were: 1 (2.txt)" in cli(*CORRECT, "out").stderr for _ in range(2))
    assert not any(RIGHT.encode() in each for each in contents("out").values())
    with reviewing() as session:
        [entry] = session.history(only_unplaced=True)["entries"]
        assert (session.progress()["unplaced"], entry["text"], entry["state"]) == (1, RIGHT, "unplaced")
        session.take_back([entry["number"]])
    assert "left out" not in cli(*CORRECT, "out").stderr


def test_a_review_follows_a_line_into_a_renamed_file(reviewing):
    with reviewing() as session:
        retype(session, session.page(1)["lines"][2], WORD, RIGHT, check=True)
    Path("pages/2b.txt").write_bytes(b"fyrst\r\n" + Path("pages/2.txt").read_bytes())
    Path("pages/2.txt").unlink()

    with reviewing() as session:
        assert [bool(line["checks"]) for line in session.page(1)["lines"]] == [False, False, False, True]
        assert session.history()["entries"][0]["line"]["number"] == 5
    assert RIGHT in Path("out/2b.txt").read_text("utf-8").splitlines()[4]
    assert load_pairs("out/review-pairs.jsonl")["document"][:] == ["2b.txt#5"]


def test_an_input_that_changes_during_a_review_is_reported_and_the_decision_kept(folder, find_place):
    with open_collection([Path("pages")], Path("out"), "icelandic", JobOptions()) as collection:
        session, before = ReviewSession(collection), contents("out")
        decide(session, find_place(session, WORD, "2.txt"), RIGHT)
        Path("pages/2.txt").write_text("annað\n", "utf-8")

        assert not session.write_outputs() and "has changed since" in session.progress()["warning"]
    assert contents("out") == before and RIGHT in Path("out/review-decisions.jsonl").read_text("utf-8")


def test_a_word_that_nobody_doubted_is_fixed_without_vouching_for_its_line(reviewing):
    with reviewing() as session:
        place = session.place("tab", garbled(session)["id"], 6, 11)
        [line] = decide(session, place, "komheim")["lines"]
        [line] = retype(session, line, "pósti", "bréfi")["lines"]

        assert place["ocr"] == "kom heim" and states(line) == {
            "komheim": "decided",
            WORD: "doubtful",
            "bréfi": "decided",
        }
        assert [session.progress()[key] for key in ("decided", "others", "checked")] == [0, 2, 0]
        with pytest.raises(UnconfirmedError, match="1 doubtful place"):
            retype(session, line, "", "", check=True)
    assert not Path("out/review-pairs.jsonl").exists() and b"hann komheim um" in contents("out")["2.txt"]


def test_what_is_taken_back_is_gone_and_nothing_else(reviewing):
    with reviewing() as session:
        fixed = retype(session, garbled(session), WORD, RIGHT)["entries"]
        retype(session, garbled(session), "hann", "hún", check=True)
        retype(session, garbled(session), "pósti", "bréfi")
    assert load_pairs("out/review-pairs.jsonl")["truth"][:] == [f"hún kom heim um {RIGHT} með bréfi"]

    with reviewing() as session:
        assert [entry["text"] for entry in session.history("MORGUN 2.txt")["entries"]][-1] == RIGHT
        with pytest.raises(UnconfirmedError, match="the check"):
            session.take_back(fixed)
        [line] = session.take_back(fixed, sure=True)["lines"]

        assert states(line) == {"hún": "decided", WORD: "doubtful", "bréfi": "decided"} and not line["checks"]
        assert session.history("morgun")["entries"][-1]["state"] == "taken back"
    assert Path("out/review-pairs.jsonl").read_bytes() == b""


def test_tabs_get_different_places_and_are_stopped_only_where_they_disagree(reviewing):
    with reviewing() as session:
        assert session.next_place("one") != session.next_place("two")
        seen = garbled(session)
        decide(session, session.place("one", seen["id"], 17, 26), WORD)

        with pytest.raises(ConflictError) as overruled:
            retype(session, seen, WORD, RIGHT)
        retype(session, seen, "hann", "hún")
        with pytest.raises(ConflictError) as unread:
            retype(session, seen, "pósti", "bréfi", check=True, sure=True)

        assert [(WORD in each["line"]["text"], RIGHT in each["yours"]) for each in overruled.value.conflicts] == [
            (True, True)
        ]
        assert unread.value.conflicts[0]["yours"] == f"hún kom heim um {WORD} með bréfi"
        assert states(garbled(session)) == {"hún": "decided", WORD: "decided"}


def test_a_restart_goes_on_at_the_same_place_or_line(reviewing):
    with reviewing() as session:
        skipped, place = session.next_place("tab"), session.next_place("tab", skip=True)
    with reviewing() as session:
        assert session.resume("new") == {"place": place} and session.resume("other")["place"] not in (place, skipped)
        session.mark(line := session.page(3)["lines"][4]["id"])
    with reviewing() as session:
        assert session.resume("tab")["page"]["line"] == line


def test_the_first_file_is_reviewed_before_the_second_is_corrected(folder, monkeypatch):
    counts, analyse = [], indexing.analyse_document
    monkeypatch.setattr(indexing, "analyse_document", lambda *given: counts.append(None) or analyse(*given))

    @contextmanager
    def review(collection):
        session = ReviewSession(collection)
        decide(session, session.next_place("tab"), RIGHT)
        assert (len(counts), session.progress()["files_to_come"]) == (1, 1)
        yield
        assert session.write_outputs() and [session.progress()[key] for key in ("files", "decided")] == [2, 1]

    with open_collection(
        [Path("pages/1.xml"), Path("pages/2.txt")], "new", "icelandic", JobOptions(), while_open=review
    ):
        assert RIGHT in read_document(Path("new/1.xml"))


def test_checked_lines_are_pairs_and_only_neighbours_share_a_document(reviewing):
    with reviewing() as session:
        lines = session.page(3)["lines"]
        check(session, lines[0], "Rétt lína"), check(session, lines[1]), check(session, lines[5])
        session.take_back(check(session, lines[7])["entries"])

    pairs, ocr = load_pairs("out/review-pairs.jsonl"), Path("pages/3.txt").read_text("utf-8").splitlines()
    assert pairs["ocr"][:] == [ocr[0], ocr[1], ocr[5]]
    assert pairs["truth"][:] == ["Rétt lína", lines[1]["text"], lines[5]["text"]]
    assert pairs["document"][:] == ["3.txt#1", "3.txt#1", "3.txt#6"]


def test_what_a_file_cannot_hold_is_refused(reviewing, find_place):
    with reviewing() as session:
        with pytest.raises(InputError, match="line break"):
            decide(session, find_place(session, WORD, "2.txt"), "a\nb")
        with pytest.raises(InputError, match="cannot be empty"):
            check(session, session.page(0)["lines"][2], " ")
        check(session, session.page(0)["lines"][2], " Já  <og> nei ")
        decide(session, find_place(session, WORD, "1.xml"), "")

    assert read_document(Path("out/1.xml")).splitlines()[1:] == ["hann kom heim um með pósti", "Já <og> nei"]


def test_a_damaged_index_is_made_again(reviewing):
    with reviewing() as session:
        decide(session, session.next_place("tab"), "orð")
        progress = session.progress()
    Path("out/.hf-ocrpost/review-v3.sqlite").write_bytes(b"damaged" * 99)

    with reviewing() as session:
        assert session.progress() == progress


def test_a_column_is_reviewed_cell_by_cell(put, tmp_path):
    table = put("a.csv", 'id,text\n1,"hann kom heim\num mozwzninn með pósti"\n2,og það var gott veður\n')

    with open_collection([table], tmp_path / "out", "icelandic", JobOptions(column="text")) as collection:
        session = ReviewSession(collection)
        decide(session, session.next_place("tab"), 'a, "b"')
        session.write_outputs()

    assert '1,"hann kom heim\num a, ""b"" með pósti"\n2,' in (tmp_path / "out/a.csv").read_text("utf-8")


def test_the_word_is_outlined_on_a_scan_of_another_size(reviewing, find_place):
    with reviewing() as session:
        place = find_place(session, WORD, "1.xml")
        cut = Image.open(io.BytesIO(session.scan(place["line"]["id"], (place["start"], place["end"]))))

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


@pytest.fixture
def reviewing_alto(put, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    @contextmanager
    def review(*lines, before=""):
        marked = "".join(f"<TextLine>{line}</TextLine>" for line in lines)
        page = put("a.xml", f"<alto>{before}<Layout><Page>{marked}</Page></Layout></alto>")
        with open_collection([page], tmp_path / "out", "icelandic", JobOptions()) as collection:
            yield (session := ReviewSession(collection))
            assert session.write_outputs() and session.progress()["warning"] is None

    return review


def test_a_person_outranks_the_engine_also_in_a_later_correct(reviewing_alto, cli):
    with reviewing_alto('<String CONTENT="pað" CS="true"/><SP/><String CONTENT="kom"/><HYP CONTENT="-"/>') as session:
        retype(session, session.page(0)["lines"][0], "pað kom-", "hann kom,")
        assert "does not say where" in session.page(0)["scan_problem"]

    assert read_document(Path("out/a.xml")) == "hann kom,\n"
    assert cli("correct", "a.xml", "--model", "icelandic", "--threshold", "0.3", "-o", "out/").status == 0
    assert read_document(Path("out/a.xml")) == "hann kom,\n"


def test_the_loss_of_a_word_that_the_file_refers_to_is_refused_on_the_spot(reviewing_alto):
    order = '<ReadingOrder><OrderedGroup><ElementRef ID="r" REF="w"/></OrderedGroup></ReadingOrder>'
    with reviewing_alto('<String CONTENT="hann"/><SP/><String ID="w" CONTENT="kom"/>', before=order) as session:
        with pytest.raises(InputError, match="cannot hold"):
            retype(session, session.page(0)["lines"][0], " kom", "")
        assert not session.history()["entries"]


def test_a_word_that_a_person_adds_or_removes_leaves_the_other_boxes_alone(reviewing_alto):
    boxes = {"hann": (100, 50), "heim": (300, 53), "j": (800, 4)}
    words = (f'<String CONTENT="{w}" HPOS="{x}" VPOS="0" WIDTH="{n}" HEIGHT="30"/>' for w, (x, n) in boxes.items())
    with reviewing_alto("<SP/>".join(words)) as session:
        check(session, session.page(0)["lines"][0], "hann kom heim")

    written = read_layout(Path("out/a.xml").read_bytes(), name="a")
    first, added, last = (written.word_box(0, start, start + 3) for start in (0, 5, 9))
    assert (first[::2], last[::2]) == ((100, 150), (300, 353)) and 150 <= added.left < added.right <= 300


def test_a_save_in_a_package_hashes_only_what_has_changed(folder, monkeypatch):
    sums = (f"{hashlib.md5(data).hexdigest()}  {name}\n" for name, data in contents("pages").items())
    Path("pages/MD5SUMS").write_text("".join(sums))
    hashed, compute = set(), checksums._compute

    with open_collection([Path("pages")], Path("out"), "icelandic", JobOptions()) as collection:
        session = ReviewSession(collection)
        monkeypatch.setattr(checksums, "_compute", lambda file, kind: hashed.add(str(file)) or compute(file, kind))
        retype(session, garbled(session), WORD, RIGHT)
        assert session.write_outputs()

    assert (
        hashed == {"out/2.txt"} and hashlib.md5(contents("out")["2.txt"]).hexdigest() in Path("out/MD5SUMS").read_text()
    )
