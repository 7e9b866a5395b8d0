"""Every command that works through files takes archives and workspaces, and resumes."""

import gzip
import json
import shutil
import zipfile
from pathlib import Path

import pytest
from mets_samples import OCR_PAGES, PAGE_TYPE, TRUE_PAGES, mets_xml, page_xml, write_workspace
from PIL import Image

from hf_ocrpost import Detector, JobOptions
from hf_ocrpost.documents.mets import Workspace
from hf_ocrpost.documents.registry import read_document
from hf_ocrpost.jobs import step
from hf_ocrpost.jobs.packages import Groups
from hf_ocrpost.recognition import steps
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.session import ReviewSession
from hf_ocrpost.text import passages

SAVED = Path(__file__).parents[1] / "compatibility/saved"
MODEL, RECOGNIZER = ("--model", "icelandic"), ("--model", SAVED / "recognizer")
OCR, TRUTH = "og pað var gott veður í gær\n", "og það var gott veður í gær\n"


def pack(name, files):
    with zipfile.ZipFile(name, "w") as archive:
        for member, content in files.items():
            archive.writestr(member, content)


def unpack(name):
    with zipfile.ZipFile(name) as archive:
        return {member: archive.read(member).decode() for member in archive.namelist()}


def read_group(mets, group):
    workspace = Workspace(mets)
    return [read_document(workspace.locate(file)).splitlines() for file in workspace.mets.groups[group]]


def leftovers():
    return list(Path().rglob(".hf-ocrpost-*"))


def stopping(monkeypatch, owner, name, *, after):
    """Presses Ctrl-C once, when that many calls are done. Gives the list of calls."""
    calls, stopped, real = [], [], getattr(owner, name)

    def call(*arguments, **options):
        if len(calls) == after and not stopped:
            stopped.append(True)
            raise KeyboardInterrupt
        calls.append(arguments)
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, call)
    return calls


@pytest.fixture
def sheet():
    width, height = Image.open(SAVED / "line.png").size
    return (
        f'<PcGts><Page imageFilename="scans/1.png" imageWidth="{width}" imageHeight="{height}"><TextRegion><TextLine>'
        f'<Coords points="0,0 {width},0 {width},{height} 0,{height}"/></TextLine></TextRegion></Page></PcGts>'
    )


def test_an_archive_is_searched_applied_to_and_voted_on(cli):
    pack("a.zip", {"v/1.txt": OCR, "v/2.txt": TRUTH, "v/notes.yaml": OCR})
    pack("b.zip", {"other/1.txt": TRUTH, "other/2.txt": TRUTH})
    expected = {"v/1.txt": TRUTH, "v/2.txt": TRUTH, "v/notes.yaml": OCR}
    cli("detect", "a.zip", *MODEL, "-o", "t.csv")
    Path("t.csv").write_bytes(Path("t.csv").read_bytes().replace(",pað,,".encode(), ",pað,það,".encode()))

    done = [cli("apply", "t.csv", "a.zip", "-o", "applied.zip"), cli("vote", "a.zip", "b.zip", "b.zip", "-o", "out/")]

    assert [each.status for each in done] == [0, 0] and unpack("applied.zip") == unpack("out/a.zip") == expected
    assert not leftovers()


def test_an_archive_resumes_file_by_file_and_a_bad_file_in_it_is_copied(cli, monkeypatch):
    pack("a.zip", {"1.txt": OCR, "2.xml": "<alto><Page", "3.txt": OCR})
    stopping(monkeypatch, step.Work, "perform", after=2)

    assert cli("correct", "a.zip", *MODEL, "-o", "b.zip").status == 130 and not Path("b.zip").exists()
    assert "nothing at" in cli("correct", "a.zip", "--model", "./mistyped", "-o", "b.zip").refusal
    done = cli("correct", "a.zip", *MODEL, "-o", "b.zip")

    assert done.status == 2 and "2 (1 by an earlier run); skipped: 1 (a.zip/2.xml)" in done.stderr
    assert unpack("b.zip") == {"1.txt": TRUTH, "2.xml": "<alto><Page", "3.txt": TRUTH} and not leftovers()


def test_a_finished_archive_is_packed_again_only_if_something_has_changed(cli):
    Path("in").mkdir(), pack("in/a.zip", {"1.txt": OCR, "2.txt": OCR})
    command = ("correct", "in", *MODEL, "-o", "out")
    cli(*command)
    first = Path("out/a.zip").stat().st_ino

    assert "2 (2 by an earlier run)" in cli(*command).stderr and Path("out/a.zip").stat().st_ino == first
    pack("in/a.zip", {"1.txt": OCR, "2.txt": OCR * 2, "3.yaml": OCR})
    assert "2 (1 by an earlier run)" in cli(*command).stderr and not Path("out/.hf-ocrpost/replaced").exists()
    expected = {"1.txt": TRUTH, "2.txt": TRUTH * 2, "3.yaml": OCR}
    assert unpack("out/a.zip") == expected
    pack("out/a.zip", expected | {"1.txt": "proofread"})
    assert "is kept as" in cli(*command).stderr and unpack("out/a.zip") == expected and not leftovers()


def test_a_workspace_is_searched_applied_to_and_voted_on(cli):
    mets = write_workspace(Path("ws"), {"OCR": OCR_PAGES, "B": TRUE_PAGES, "C": TRUE_PAGES})
    cli("correct", mets, "-I", "OCR", *MODEL, "--diff", "--edits", "edits.jsonl")

    found = cli("detect", mets, "-I", "OCR", *MODEL).stdout
    cli("apply", "edits.jsonl", mets, "-I", "OCR"), cli("vote", mets, "-I", "OCR", "B", "C")
    cli("vote", "ws/OCR", "ws/B", "ws/C", "-o", "out")

    assert found.startswith(b"ws/OCR/OCR_0001.xml:") and found == cli("detect", "ws/OCR", *MODEL).stdout
    assert read_group(mets, "OCR-D-COR-APPLIED") == read_group(mets, "OCR-D-OCR-VOTE") == TRUE_PAGES
    assert read_document(Path("out/OCR_0002.xml")).splitlines() == TRUE_PAGES[1]
    assert "name them all" in cli("vote", mets).refusal and "called 'X'" in cli("vote", mets, "-I", "B", "X").refusal


def test_pages_and_lines_are_recognized_in_an_archive_a_workspace_and_gzip(cli, put, sheet):
    image = (SAVED / "line.png").read_bytes()
    pack("pages.zip", {"page/1.xml": sheet, "scans/1.png": image}), pack("lines.zip", {"1.png": image, "1.gt.txt": "x"})
    put("ws/SEG/1.xml", sheet), put("ws/scans/1.png", image), put("ws/SEG/2.xml.gz", gzip.compress(sheet.encode()))
    mets = put("ws/mets.xml", mets_xml({"SEG": [(1, "SEG_1", "SEG/1.xml", PAGE_TYPE)]}))

    cli("recognize", "pages.zip", *RECOGNIZER, "-o", "out.zip"), cli("recognize", mets, *RECOGNIZER)
    cli("recognize", "ws/SEG/2.xml.gz", *RECOGNIZER, "-o", "out.txt")
    row = json.loads(cli("recognize", "lines.zip", *RECOGNIZER).stdout)

    assert (row["id"], row["truth"], row["ocr"]) == ("1", "x", "1450 78")
    assert read_document(Path("out.zip/page/1.xml")) == (text := Path("out.txt").read_text()) and "1450" in text
    assert read_group(mets, "OCR-D-OCR-RECOGNIZED") == [text.splitlines()]


def test_pages_are_recognized_again_only_if_their_image_changes(cli, put, sheet):
    put("in/1.xml", sheet), put("in/scans/1.png", (SAVED / "line.png").read_bytes())

    runs = [cli("recognize", "in", *RECOGNIZER, "-o", "out") for _ in range(2)]
    Image.open(SAVED / "line.png").rotate(1).save("in/scans/1.png")
    runs.append(cli("recognize", "in", *RECOGNIZER, "-o", "out"))

    assert [(run.status, "earlier run" in run.stderr) for run in runs] == [(0, False), (0, True), (0, False)]


def test_images_of_lines_resume(cli, put, monkeypatch):
    for number in range(5):
        put(f"lines/{number}.png", (SAVED / "line.png").read_bytes())
    monkeypatch.setattr(steps, "_TASK_LINES", 2)
    expected = cli("recognize", "lines", *RECOGNIZER).stdout
    calls = stopping(monkeypatch, steps, "recognize_stream", after=2)

    runs = [cli("recognize", "lines", *RECOGNIZER, "-o", "read.jsonl") for _ in range(2)]

    assert [run.status for run in runs] == [130, 0] and len(calls) == 3 and not leftovers()
    assert Path("read.jsonl").read_bytes() == expected and len(expected.splitlines()) == 5


@pytest.mark.parametrize("inputs", ["in", "in/big.txt"])
def test_detect_resumes_among_files_and_within_a_big_one(cli, put, monkeypatch, inputs):
    put("in/a.txt", OCR), put("in/big.txt", OCR * 30), put("in/c.txt", OCR)
    monkeypatch.setattr(step, "BATCH_CHARACTERS", 200), monkeypatch.setattr(passages, "CHUNK_CHARACTERS", 200)
    calls = stopping(monkeypatch, Detector, "detect", after=None)
    expected, needed = cli("detect", inputs, *MODEL).stdout, len(calls)
    calls = stopping(monkeypatch, Detector, "detect", after=3)

    runs = [cli("detect", inputs, *MODEL, "-o", "found.txt") for _ in range(2)]

    assert [run.status for run in runs] == [130, 0] and len(calls) == needed > 3 and not leftovers()
    assert Path("found.txt").read_bytes() == expected != b""


def test_a_run_that_reads_nothing_keeps_an_earlier_list(cli, put):
    put("in/1.txt", OCR), put("in/2.txt", OCR)
    cli("detect", "in", *MODEL, "-o", "found.txt")
    found = Path("found.txt").read_bytes()
    put("in/1.txt", b"\x89PNG"), put("in/2.txt", b"\x89PNG")

    assert "error: expected text in in/2.txt" in cli("detect", "in", *MODEL, "-o", "found.txt").stderr
    assert Path("found.txt").read_bytes() == found != b"" and not leftovers()


def test_a_vote_is_done_again_where_any_reading_has_changed(cli, put):
    put("a/1.txt", OCR), put("a/2.txt", OCR)
    shutil.copytree("a", "b"), shutil.copytree("a", "c")
    cli("vote", "a", "b", "c", "-o", "out")
    put("b/2.txt", TRUTH), put("c/2.txt", TRUTH)

    assert "2 (1 by an earlier run)" in cli("vote", "a", "b", "c", "-o", "out").stderr
    assert Path("out/2.txt").read_text("utf-8") == TRUTH


@pytest.mark.parametrize("kind", ["archive", "workspace"])
def test_a_review_keeps_its_archive_or_group_up_to_date_and_correct_keeps_the_decisions(cli, kind):
    if kind == "archive":
        pack(source := Path("a.zip"), {f"{n}.xml": page_xml(lines) for n, lines in enumerate(OCR_PAGES)})
        output, groups, page, options = "out", Groups(), Path("out/a.zip/0.xml"), ["-o", "out/"]
    else:
        source = write_workspace(Path("ws"), {"OCR": OCR_PAGES})
        output, groups, page, options = None, Groups(None, "OCR-D-COR"), Path("ws/OCR-D-COR/OCR-D-COR_0001.xml"), []

    with open_collection([source], output, "icelandic", JobOptions(), groups) as collection:
        assert read_document(page).splitlines() == TRUE_PAGES[0]
        session = ReviewSession(collection)
        line = session.page(0)["lines"][0]
        session.retype([(line["id"], line["version"], "Rétt lína")], check=True, sure=True)
        assert session.write_outputs() and read_document(page).startswith("Rétt lína\n")

    assert cli("correct", source, *MODEL, "--threshold", "0.6", *options).status == 0
    assert read_document(page).startswith("Rétt lína\n") and not leftovers()
    assert not list(Path().rglob("replaced"))
