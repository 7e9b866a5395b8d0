"""`correct mets.xml`."""

import json
from pathlib import Path

import pytest
from filelock import FileLock
from mets_samples import OCR_PAGES, PAGE_TYPE, TRUE_PAGES, mets_xml, page_xml, write_workspace

from hf_ocrpost import correct_files
from hf_ocrpost.documents.mets import Workspace
from hf_ocrpost.documents.registry import read_document


@pytest.fixture
def mets(tmp_path):
    return write_workspace(tmp_path / "ws", {"OCR-D-OCR": OCR_PAGES})


@pytest.fixture
def correct(cli):
    return lambda *arguments: cli("correct", "--model", "icelandic", *arguments)


def read_group(mets, group="OCR-D-COR"):
    workspace = Workspace(mets)
    return [read_document(workspace.locate(file)).splitlines() for file in workspace.mets.groups[group]]


def tree(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_group_is_added_as_ocrd_would_and_a_second_run_changes_nothing(cli, mets, tmp_path):
    expected = write_workspace(tmp_path / "expected", {"OCR-D-OCR": OCR_PAGES, "OCR-D-COR": TRUE_PAGES})

    done = cli("correct", "ws/mets.xml", "--edits", "edits.jsonl")

    assert (done.status, done.stdout, mets.read_bytes()) == (0, b"", expected.read_bytes())
    assert read_group(mets) == TRUE_PAGES and read_group(mets, "OCR-D-OCR") == OCR_PAGES
    assert json.loads(Path("edits.jsonl").read_bytes().splitlines()[0])["file"] == "ws/OCR-D-OCR/OCR-D-OCR_0001.xml"
    assert b'pcGtsId="OCR-D-COR_0002"' in Path("ws/OCR-D-COR/OCR-D-COR_0002.xml").read_bytes()
    before = tree(mets.parent)
    assert "2 by an earlier run" in cli("correct", mets).stderr and tree(mets.parent) == before


def test_a_diff_alone_writes_nothing(correct, mets):
    before = tree(mets.parent)

    assert "[-p-]{+þ+}aðan" in correct(mets, "--diff").stdout.decode() and tree(mets.parent) == before


@pytest.mark.slow
@pytest.mark.parametrize("damage", [Path.unlink, lambda page: page.write_text("<PcGts><Page>")], ids=["absent", "cut"])
def test_a_bad_page_is_skipped_and_a_later_run_adds_it(correct, mets, damage):
    workspace = write_workspace(mets.parent.with_name("three"), {"OCR": [*OCR_PAGES, OCR_PAGES[1]]})
    page = workspace.parent / "OCR/OCR_0001.xml"
    damage(page)

    done = correct(workspace)

    assert done.status == 2 and "skipped: 1" in done.stderr and read_group(workspace) == [TRUE_PAGES[1]] * 2
    page.write_text(page_xml(OCR_PAGES[0]), encoding="utf-8")
    assert correct(workspace).status == 0 and read_group(workspace) == [*TRUE_PAGES, TRUE_PAGES[1]]
    damage(page)
    assert "skipped: 1" in correct(workspace).stderr and len(read_group(workspace)) == 3


def test_an_interrupted_job_leaves_the_mets_alone_and_resumes(mets):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = mets.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        correct_files(mets, None, model="icelandic", output_group="COR", on_change=interrupt)

    assert mets.read_bytes() == before
    assert correct_files(mets, None, model="icelandic", output_group="COR").resumed == 1
    assert read_group(mets, "COR") == TRUE_PAGES


def test_what_another_program_adds_during_the_job_is_kept(mets):
    def annotate(*_):
        mets.write_bytes(mets.read_bytes().replace(b"skjalasafn", b"annotated"))

    correct_files(mets, None, model="icelandic", output_group="COR", on_change=annotate)

    assert b"annotated" in mets.read_bytes() and read_group(mets, "COR") == TRUE_PAGES


def test_a_second_job_on_the_same_mets_is_refused(correct, mets):
    correct(mets)
    (lock,) = mets.parent.glob(".hf-ocrpost/*.lock")

    with FileLock(lock):
        assert "another job" in correct(mets, "-I", "OCR-D-OCR", "-O", "SECOND").refusal


def test_locations_as_libraries_write_them_and_none_outside_the_folder(correct, put, tmp_path):
    inside = [
        "file://./a/1/ocr.xml",
        "file:///a/2/ocr.xml",
        "a\\3.xml",
        "a/s%C3%AD%C3%B0a%204.xml",
        f"{tmp_path}/ws/5.xml",
    ]
    outside = ["../private.xml", f"file://{tmp_path}/private.xml", "%2E%2E/private.xml", "http://127.0.0.1:9/6.xml"]
    for name in ("ws/a/1/ocr.xml", "ws/a/2/ocr.xml", "ws/a/3.xml", "ws/a/síða 4.xml", "ws/5.xml", "private.xml"):
        put(name, page_xml(OCR_PAGES[1]))
    files = [(n, f"f{n}", location, "text/xml") for n, location in enumerate(inside + outside)]
    others = [
        (1, "image", "a/1.png", "image/png"),
        (None, "tei", put("ws/tei.xml", "<TEI><p/></TEI>").name, "text/xml"),
    ]
    mets = put("ws/mets.xml", mets_xml({"Full text": files + others, "MAX": [(1, "max", "1.jpg", "image/jpeg")]}))

    done = correct(mets, "-O", "COR")

    assert done.status == 2 and done.stderr.count("is not in the folder") == len(outside)
    assert read_group(mets, "COR") == [TRUE_PAGES[1]] * len(inside)


def test_two_mets_files_in_a_folder_keep_their_pages_apart(correct, put):
    for year, lines in zip((1901, 1902), OCR_PAGES, strict=True):
        put(f"{year}/1.xml", page_xml(lines))
        correct(put(f"{year}_mets.xml", mets_xml({"OCR": [(1, "f1", f"{year}/1.xml", PAGE_TYPE)]})))

    assert read_group(Path("1901_mets.xml")) + read_group(Path("1902_mets.xml")) == TRUE_PAGES


def test_edits_can_come_from_a_folder_of_predictions(cli, mets, put):
    for number, lines in enumerate(TRUE_PAGES, 1):
        put(f"answers/OCR-D-OCR_{number:04}.txt", "\n".join(lines))

    assert cli("correct", mets, "--predictions", "answers", "--threshold", "0").status == 0
    assert read_group(mets) == TRUE_PAGES


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ws/mets.xml", "several groups of text; choose from OCR, GT with --input-group"),
        ("ws/mets.xml -I ocr", "no group of text called 'ocr'; choose from OCR, GT"),
        ("ws/mets.xml -I OCR -O GT", "already has a group GT"),
        ("ws/mets.xml -I OCR -O OCR", "both the input and the output"),
        ("ws/mets.xml -I OCR -O ../out", "expected a group name"),
        ("ws/mets.xml -I OCR -o out", "use --output-group instead of -o"),
        ("ws/mets.xml -I OCR --column text", "leave out --column"),
        ("ws/mets.xml -I OCR --edits ws/mets.xml", "in both the input and the output"),
        ("ws/mets.xml -I OCR --html ws/GT/GT_0001.xml", "in both the input and the output"),
        ("ws/mets.xml scans.xml", "expected one METS file, found 2"),
        ("ws/OCR -O COR -o out", "need a METS file"),
        ("scans.xml", "found IMG; run OCR"),
        ("remote.xml", "copy or download them"),
        ("ws/twice.xml", "needs an ID of its own"),
        ("ws/taken.xml -O PHYS", "already uses the ID PHYS_1"),
    ],
)
def test_mistakes_are_found_before_the_model_is_needed_and_change_nothing(cli, put, tmp_path, arguments, message):
    write_workspace(tmp_path / "ws", {"OCR": OCR_PAGES, "GT": TRUE_PAGES})
    put("scans.xml", mets_xml({"IMG": [(1, "f", "1.tif", "image/tiff")]}))
    put("remote.xml", mets_xml({"FULLTEXT": [(1, "f", "http://127.0.0.1:9/1", "application/alto+xml")]}))
    put("ws/twice.xml", mets_xml({"OCR": [(n, "f", f"OCR/OCR_000{n}.xml", PAGE_TYPE) for n in (1, 2)]}))
    put("ws/taken.xml", mets_xml({"OCR": [(1, "OCR_1", "OCR/OCR_0001.xml", PAGE_TYPE)]}))
    before = tree(tmp_path)

    assert message in cli("correct", "--model", "./no-model", *arguments.split()).refusal
    assert tree(tmp_path) == before
