import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.confusions import Confusion, ConfusionTable, format_tsv, parse_tsv

AWKWARD_SIDES = ["", " ", "   ", "\t", '"', '""', "=1", "-", "+", "007", "1/2", "TRUE", "#", "[]", "\\t", ",", ";"]
TABLE = ConfusionTable([Confusion(side, "þ", 1200, 34000) for side in AWKWARD_SIDES], characters=900_000)
HEADER = "ocr\ttruth\tcount\topportunities\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "table.tsv").write_bytes(text.encode(encoding))
        return ConfusionTable.load(tmp_path / "table.tsv")

    return load


def test_a_saved_table_loads_as_it_was(tmp_path):
    TABLE.save(tmp_path / "new" / "table.tsv")
    loaded = ConfusionTable.load(tmp_path / "new" / "table.tsv")
    assert loaded == TABLE != ConfusionTable(TABLE)
    assert loaded.cer == TABLE.cer


sides = st.text(st.characters() | st.sampled_from(' \t\n\r"[]\\#,;ut0'), max_size=4)


@given(st.lists(st.tuples(sides, sides, st.integers(0, 10**9), st.none() | st.integers(1, 10**9))))
def test_any_rows_survive_being_written(rows):
    rows = [row for row in rows if row[0] != row[1]]
    assert parse_tsv(format_tsv(rows, 12).encode().decode(), "test") == (rows, 12)


def test_letters_are_written_plainly_and_the_rest_in_brackets():
    table = ConfusionTable([Confusion("rn", "m", 9, 80), Confusion("", " ", 2, 70), Confusion("1", "\xa0", 1)])
    assert table.to_tsv().splitlines()[2:] == ["rn\tm\t9\t80", "[]\t[ ]\t2\t70", "[1]\t[\\u00a0]\t1\t"]


def test_no_side_looks_like_a_number_a_formula_or_a_quotation():
    assert all(line.startswith("[") for line in TABLE.to_tsv().splitlines()[2:])


@pytest.mark.parametrize(("delimiter", "encoding"), [("\t", "utf-16"), (";", "utf-8-sig"), (",", "utf-8")])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_table_survives_a_spreadsheet(load, delimiter, encoding, quoting):
    saved = io.StringIO()
    cells = [[*row, "", "", ""][:4] for row in csv.reader(TABLE.to_tsv().splitlines(), delimiter="\t")]
    csv.writer(saved, delimiter=delimiter, quoting=quoting).writerows([*cells, [""] * 4])
    assert load(saved.getvalue().replace("34000", "34\xa0000"), encoding) == TABLE


def test_rows_can_be_typed_in_and_commented_out(load):
    table = load(HEADER + "# from page 3\n#p\tþ\t5\t9\nrn \tm\t3\n,\t.\t2\t40\n")
    assert list(table) == [Confusion("rn", "m", 3), Confusion(",", ".", 2, 40)]


def test_a_headerless_table_is_read_literally(load):
    table = load('"\t“\t4\n#\t.\t3\n[l]\tH\t2\n""\t„\t1\n')
    assert [row.ocr for row in table] == ['"', "#", "[l]", '""']
    assert table.cer is None


def test_the_authors_table_loads_whole(authors_table):
    assert len(authors_table) == 2644
    assert next(iter(authors_table)) == Confusion("p", "þ", 2958)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.to_tsv().replace("version 1", "version 2"), "found version 2; upgrade"),
        (HEADER + "p\tþ\tmany\t9\n", "count in line 2 .* found 'many'"),
        (HEADER + "p\tþ\t-3\t9\n", "found '-3'"),
        (HEADER + "p\tþ\t3\t0.5\n", "opportunities in line 2"),
        (HEADER + "p þ 3 9\n", "separate the cells with tabs"),
        (HEADER + "p\tp\t3\t9\n", "differ"),
        (HEADER + "Total\t\t3\t9\n", "empty cell"),
        ("", "no rows"),
    ],
)
def test_a_broken_table_is_refused_with_the_cause(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_saving_onto_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"cannot write .*: Is a directory"):
        TABLE.save(tmp_path)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)

    TABLE.save("~/table.tsv")

    assert (tmp_path / "home/table.tsv").exists() and ConfusionTable.load("~/table.tsv") == TABLE
