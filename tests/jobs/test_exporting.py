import json
import zipfile
from pathlib import Path

import pytest
from mets_samples import page_xml, write_workspace

from hf_ocrpost import JobOptions, QualityEstimator, correct_files

OCR = ["Tho vessel strnck npon the rocks near the har-", "bour, and tbe crew wero saved."]
TEXT = "The vessel struck upon the rocks near the har-\nbour, and the crew were saved.\n"
RUNNING = TEXT.replace("-\n", "")
MODEL = ("--model", "english")


def alto(*pages):
    """A page is a list of blocks, and a block a list of lines. `half=whole` is the first half of a word."""
    numbers = iter(range(1, 999))

    def word(text):
        content, _, whole = text.partition("=")
        extra = f' SUBS_TYPE="HypPart1" SUBS_CONTENT="{whole}"' * bool(whole)
        return f'<String ID="w{next(numbers)}" CONTENT="{content}"{extra}/>'

    def block(lines):
        rows = "".join(f"<TextLine>{'<SP/>'.join(map(word, line.split()))}</TextLine>" for line in lines)
        return f"<TextBlock>{rows}</TextBlock>"

    return "<alto>" + "".join(f"<Page>{''.join(map(block, page))}</Page>" for page in pages) + "</alto>"


def read_rows(path="rows.jsonl"):
    return [json.loads(line) for line in Path(path).read_bytes().splitlines()]


def test_a_layout_is_written_as_text_if_the_output_is_named_so(cli, put):
    put("page.xml", page_xml(OCR))

    assert cli("correct", "page.xml", *MODEL, "-o", "page.txt", "--edits", "edits.jsonl").status == 0

    assert Path("page.txt").read_text() == TEXT == cli("correct", "page.xml", *MODEL, "--to", "text").stdout.decode()
    assert read_rows("edits.jsonl")[0]["id"] == "w0_0"


def test_plain_text_keeps_its_bytes_unless_it_is_reflowed(cli, put):
    data = "\r\n".join(OCR).encode("utf-16")

    cli("correct", put("in.txt", data), *MODEL, "-o", "out.txt")

    assert Path("out.txt").read_bytes() == TEXT.strip().replace("\n", "\r\n").encode("utf-16")
    assert cli("correct", *MODEL, "--reflow", stdin=data).stdout.decode() == RUNNING


def test_reflow_follows_a_layout_s_blocks_and_whole_words(cli, put):
    blocks = [["It was in the har=har-bour", "bour that the Zuk=Zucker", "ker was."], ["Then it went to the"]]
    put("book.xml", alto(blocks, [], [["other side."]]))
    options = *MODEL, "--threshold", "1"

    assert cli("correct", "book.xml", *options, "--reflow").stdout == (
        b"It was in the har-bour that the Zucker was.\n\nThen it went to the other side.\n"
    )
    assert cli("correct", "book.xml", *options, "--to", "text").stdout.endswith(b"to the\n\fother side.\n")
    cli("correct", "book.xml", *options, "-o", "rows.jsonl")
    assert [row["page"] for row in read_rows()] == [1, 3]


def test_a_collection_becomes_the_same_tree_of_text_files_and_resumes(put, tmp_path):
    put("in/a/1.xml", page_xml(OCR)), put("in/2.xml", page_xml(OCR)), put("in/2.txt", "\n".join(OCR))
    with zipfile.ZipFile(tmp_path / "in/b.zip", "w") as archive:
        archive.writestr("3.xml", page_xml(OCR))

    def run():
        return correct_files(tmp_path / "in", tmp_path / "in/out", model="english", options=JobOptions(reflow=True))

    assert (run().resumed, run().resumed) == (0, 4)
    texts = {
        path.relative_to(tmp_path / "in/out").as_posix(): path.read_text() for path in tmp_path.glob("in/out/**/*.txt")
    }
    assert texts == dict.fromkeys(["a/1.txt", "2.txt", "2.xml.txt", "b.zip/3.txt"], RUNNING)


def test_a_workspace_is_left_as_it_is(cli, tmp_path):
    mets = write_workspace(tmp_path / "ws", {"OCR": [OCR]})
    before = mets.read_bytes()

    assert cli("correct", mets, *MODEL, "--to", "text", "-o", "out").status == 0

    assert Path("out/OCR/OCR_0001.txt").read_text() == TEXT and mets.read_bytes() == before


def test_rows_load_as_a_data_set_with_the_estimate_of_their_ocr(cli, put):
    from datasets import Dataset

    put("in/1.txt", "\n".join(OCR) + "\n\f" + TEXT), put("in/2.xml", page_xml(OCR))

    assert cli("correct", "in", "--reflow", "-o", "rows.jsonl").status == 0

    rows = Dataset.from_json("rows.jsonl", cache_dir="cache")
    assert [(row["source"], row["page"]) for row in rows] == [("in/1.txt", 1), ("in/1.txt", 2), ("in/2.xml", 1)]
    assert set(rows["text"]) == {RUNNING.strip()} and set(rows["language"]) == {"en"}
    assert (
        rows[0]["estimated_cer"] == QualityEstimator().estimate("\n".join(OCR)).estimated_cer > rows[1]["estimated_cer"]
    )


@pytest.mark.parametrize("is_linked", [False, True])
def test_an_article_is_one_row_across_pages_and_no_text_is_left_out(cli, put, is_linked):
    put("issue/1.xml", alto([["THE TIMES"], ["It was so. The ship came to the har-"]]))
    put("issue/2.xml", alto([["bour on Mouday."]]))
    spans = [(1, 3, 5), (1, 6, 11), (2, 1, 3)]
    zones = [f'<div ID="z{a}"><fptr><area FILEID="f{n}" BEGIN="w{a}" END="w{b}"/></fptr></div>' for n, a, b in spans]
    files = "".join(f'<file ID="f{n}"><FLocat x:href="{n}.xml"/></file>' for n in (1, 2))
    own, links = ("", "".join(zones[1:]))[not is_linked], '<smLink x:from="b" x:to="z6"/><smLink x:from="b" x:to="z1"/>'
    put(
        "issue/mets.xml",
        f'<mets xmlns:x="http://www.w3.org/1999/xlink"><fileSec><fileGrp>{files}</fileGrp></fileSec>'
        f'<structMap TYPE="PHYSICAL">{"".join(zones[1:]) * is_linked}</structMap><structMap TYPE="LOGICAL">'
        f'<div TYPE="ARTICLE" ID="a">{zones[0]}</div><div TYPE="ARTICLE" ID="b" LABEL="Ships">{own}</div></structMap>'
        f"<structLink>{links * is_linked}</structLink></mets>",
    )

    put("issue/notes.json", "{}")

    done = cli("correct", "issue" if is_linked else "issue/mets.xml", *MODEL, "--reflow", "-o", "rows.jsonl")

    assert done.status == 0 and "mets.xml" not in done.stderr and ("notes.json" in done.stderr) == is_linked
    assert [(row["article"], row["title"], row["text"]) for row in read_rows()] == [
        ("", "", "THE TIMES"),
        ("a", "", "It was so."),
        ("b", "Ships", "The ship came to the harbour on Monday."),
    ]


def test_a_table_s_cells_are_lines_or_else_pages(cli, put):
    put("lines.jsonl", "".join(json.dumps({"text": line}) + "\n" for line in OCR))
    put("pages.jsonl", (json.dumps({"text": "\n".join(OCR)}) + "\n") * 2)
    options = *MODEL, "--column", "text", "--reflow"

    assert cli("correct", "lines.jsonl", *options).stdout.decode() == RUNNING
    cli("correct", "pages.jsonl", *options, "-o", "rows.jsonl")
    assert [(row["page"], row["text"] + "\n") for row in read_rows()] == [(1, RUNNING), (2, RUNNING)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("page.xml --reflow -o out.xml", "ends in .txt"),
        ("page.xml --to jsonl -o out/", "ends in .jsonl"),
        ("a.csv --column text --quality --reflow", "leave it out"),
        ("page.xml --to text --diff", "give -o"),
        ("page.xml --to text -O COR", "--output-group"),
        ("page.xml page.txt --to text", "-o FOLDER"),
        ("page.txt --reflow -o page.txt", "input"),
        ("page.txt --reflow -o ./", "input"),
    ],
)
def test_what_cannot_be_written_is_refused(cli, put, arguments, message):
    put("page.xml", page_xml(OCR)), put("page.txt", TEXT)

    assert message in cli("correct", *arguments.split()).refusal
