import json
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import InputError, load_pairs
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.edits import apply_edits, compute_edits

HEADER = "level page_num block_num par_num line_num word_num left top width height conf text".replace(" ", "\t")


def tsv(*lines):
    """Each word is 90 wide, and starts 100 after the one before."""
    rows = [HEADER, "1\t1\t0\t0\t0\t0\t0\t0\t900\t900\t-1\t"]
    for number, line in enumerate(lines, 1):
        rows.append(f"4\t1\t1\t1\t{number}\t0\t0\t0\t900\t30\t-1\t")
        rows += [f"5\t1\t1\t1\t{number}\t{i + 1}\t{100 * i}\t0\t90\t30\t91.5\t{w}" for i, w in enumerate(line.split())]
    return "\n".join(rows) + "\n"


def rewrite(data, *lines):
    document = read_layout(data, name="page")
    return document.rewritten(list(map(compute_edits, document.lines, lines)), model="m")


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\t\n", "\n").rstrip().encode("utf-16"),
        lambda text: text.replace('"@', '"""@').replace("að\n", 'að"\n', 1).encode(),
        lambda text: text.replace("level\t", "Level \t").replace("\n5\t", "\n5.0\t").encode(),
        lambda text: "".join(f"x\t{row}\n" for row in text.splitlines()).encode(),
    ],
    ids=["plain", "Windows", "trimmed UTF-16", "quoted by a spreadsheet", "from pandas", "another column"],
)
def test_only_the_word_changes_however_the_file_was_saved(saved):
    def page(letter):
        return saved(tsv('"@að er', "", "NA 007")).replace(b"@", letter)

    assert read_layout(page(b"p"), name="page").lines == ['"pað er', "NA 007"]
    assert rewrite(page(b"p"), '"bað er', "NA 007").data == page(b"b")


def test_split_merged_and_deleted_words_get_their_boxes_and_numbers():
    data = rewrite(tsv("aftil skips ins ~ nú", "næst").encode(), "af til skipsins nú", "næst").data

    words = [row.split("\t")[5:] for row in data.decode().splitlines() if row.startswith("5")]
    assert [(n, left, width, text) for n, left, _, width, _, _, text in words] == [
        ("1", "0", "36", "af"),
        ("2", "36", "54", "til"),
        ("3", "100", "190", "skipsins"),
        ("4", "400", "90", "nú"),
        ("1", "0", "90", "næst"),
    ]


@given(*[st.lists(st.text('ab",א', min_size=1, max_size=4), min_size=1, max_size=4).map(" ".join)] * 2)
def test_what_is_reported_as_applied_is_what_is_read_back(old, new):
    data = tsv(old, "end").encode()
    before = read_layout(data, name="page").lines

    written, applied = rewrite(data, new, "end")

    assert read_layout(written, name="page").lines == list(map(apply_edits, before, applied))


def test_the_pages_of_joined_files_stay_apart():
    assert read_layout((tsv("a b") + tsv("c")).encode(), name="page").lines == ["a b", "c"]


@pytest.mark.parametrize("row", ["5\t1\t1\t1\t1\t2\t0", "words", "5\t1\t1\t1\t1\t2\t0\t0\t9\t9\t90\ta\tb"])
def test_a_broken_row_is_refused(row):
    with pytest.raises(InputError, match="line 5 of page"):
        read_layout((tsv("a") + row).encode(), name="page")


def test_it_is_a_page_for_every_command_and_still_a_table_with_a_column(correct, cli, put):
    line = "pessi rnaður kom heim í gær"
    expected = correct(stdin=line.encode()).stdout.decode()
    put("in/1.tsv", tsv(line))
    put("in/1.gt.txt", "þessi maður kom heim í gær")

    assert correct("in", "-o", "out").status == correct("in/1.tsv", "--column", "text").status == 0
    assert read_layout(Path("out/1.tsv").read_bytes(), name="out").lines == [expected] != [line]
    assert load_pairs("in")["ocr"][:] == [line]
    assert json.loads(cli("evaluate", "in", "--predictions", "out/1.tsv", "--json").stdout)["cer_reduction"] > 0
    assert cli("vote", "in/1.tsv", "out/1.tsv", "out/1.tsv", "-o", "voted.tsv").status == 0
    assert Path("voted.tsv").read_bytes() == Path("out/1.tsv").read_bytes()


def test_real_output_reads_as_its_text_does(tesseract, tmp_path):
    from PIL import Image, ImageDraw

    image = Image.new("L", (700, 160), 255)
    ImageDraw.Draw(image).text((20, 20), 'He said "good morning"\nand went home again', font_size=40, spacing=20)
    image.save(tmp_path / "scan.png")
    subprocess.run(["tesseract", "scan.png", "scan", "txt", "tsv"], cwd=tmp_path, check=True, capture_output=True)

    lines = read_layout((tmp_path / "scan.tsv").read_bytes(), name="scan").lines

    assert len(lines) == 2 and lines == [
        x for x in (tmp_path / "scan.txt").read_text("utf-8").splitlines() if x.strip()
    ]
