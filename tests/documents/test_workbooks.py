import datetime
import io
import sys
import zipfile
from pathlib import Path

import pytest

from hf_ocrpost import InputError, load_pairs, load_text
from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.documents.registry import open_document
from hf_ocrpost.text.edits import Edit

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
            sheet["B2"].font = openpyxl.styles.Font(bold=True)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_pairs_are_found_below_a_title_on_a_later_sheet(workbook):
    rows = [
        ["Pages"],
        [],
        [None, "OCR", "Truth", "page"],
        [None, "pað", "það", 7],
        [],
        [None, "007", 1904, datetime.date(1904, 2, 1)],
    ]
    path = workbook(notes=[["typed by Jón"]], hidden=[["ocr", "truth"], ["a", "b"]], lines=rows)

    assert load_pairs(path).to_dict() == {
        "ocr": ["pað", "007"],
        "truth": ["það", "1904"],
        "document": ["7", "1904-02-01"],
    }
    assert load_pairs(path.parent)["ocr"][:] == ["pað", "007"]
    assert load_text(path)["text"][:] == ["það", "1904"]


def test_of_several_sheets_the_first_is_read_and_split_chooses_another(workbook, cli):
    path = workbook(train=[["ocr", "gt"], ["pað", "það"]], test=[["ocr", "gt"], ["pú", "þú"]])

    assert "Only the sheet 'train'" in cli("evaluate", path).stderr
    assert load_pairs(path, split="Test")["ocr"][:] == ["pú"]
    assert "found train, test" in cli("evaluate", path, "--split", "dev").refusal


def test_numbers_name_the_columns_of_a_sheet_without_a_header(workbook):
    pairs = load_pairs(workbook(one=[["pað", "það"], ["pú", "þú"]]), ocr_column="1", truth_column="2")

    assert pairs["truth"][:] == ["það", "þú"]


@pytest.mark.parametrize("after", ["þ", "=", " <&", "\x0b", "_x000D_"])
def test_only_text_cells_change_and_they_stay_text(workbook, tmp_path, after):
    path = workbook(one=[["id", "text"], ["p", "p1+1"], ["p", '=A2&"p"'], ["p", 7], ["p"], ["p", "a\np"]], two=[["p"]])
    output, changes = tmp_path / "out.xlsx", []

    document = open_document(path, ReadOptions(column="text"))
    edits = [(c, [Edit(i, i + 1, "p", after) for i, x in enumerate(c.text) if x == "p"]) for c in document.chunks()]
    with output.open("wb") as stream:
        document.write(stream, edits, changes.append)

    (written,) = open_document(output, ReadOptions(column="text")).blocks()
    assert (written.texts, written.lines) == ([f"{after}1+1", f"a\n{after}"], [2, 6])
    sheet = openpyxl.load_workbook(output)["one"]
    assert (sheet["B2"].data_type, sheet["B2"].font.bold, sheet["B3"].value, sheet["B4"].value) == (
        "s",
        True,
        '=A2&"p"',
        7,
    )
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(output) as new:
        assert [name for name in old.namelist() if old.read(name) != new.read(name)] == ["xl/worksheets/sheet1.xml"]
    assert [change.line for change in changes] == [2, 6]


def test_the_command_corrects_a_column(workbook, correct):
    path, line = workbook(one=[["text"], ["pessi rnaður kom heim í gær"]]), "pessi rnaður kom heim í gær"

    done = correct(path, "--column", "text")

    corrected = openpyxl.load_workbook(io.BytesIO(done.stdout)).active["A2"].value
    assert corrected == correct(stdin=line.encode()).stdout.decode() != line
    assert "--column" in correct(path).refusal
    assert "ends in .xlsx" in correct(path, "--column", "text", "-o", "out.csv").refusal
    assert not Path("out.csv").exists()


def test_what_is_no_workbook_is_refused(workbook, put):
    whole = workbook(one=[["ocr", "gt"]]).read_bytes()
    with zipfile.ZipFile(other := io.BytesIO(), "w") as archive:
        archive.writestr("a.txt", "text")

    for content, message in [
        (b"ocr,gt\n", "another format"),
        (whole[:-99], "cut off"),
        (other.getvalue(), "as a workbook"),
    ]:
        with pytest.raises(InputError, match=message):
            load_pairs(put("bad.xlsx", content))


def test_without_the_extra_the_message_says_how_to_install_it(workbook, monkeypatch):
    path = workbook(one=[["ocr", "gt"]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)

    with pytest.raises(InputError, match=r"pip install .*\[xlsx\]"):
        load_pairs(path)
