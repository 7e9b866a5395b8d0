import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.documents.registry import read_table
from hf_ocrpost.documents.tables.base import Column
from hf_ocrpost.errors import InputError


@pytest.fixture
def rows_of(tmp_path):
    def read(name, text, column="ocr"):
        (tmp_path / name).write_bytes(text.encode())
        table = read_table(tmp_path / name, [Column("", "", "", column)], encoding=None)
        return list(zip(*map(table.column, range(len(table.header))), strict=True))

    return read


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "ocr,gt\nNA,null\n007,1.10\n"),
        ("t.CSV", "\ufeffocr;gt\r\nNA;null\r\n007;1.10"),
        ("t.csv", "sep=;\nocr;gt\rNA;null\r007;1.10\r"),
        ("t.csv", "Pages 1, 2 and 3\n\nocr,gt\nNA,null\n,\n\n\f\n007,1.10\n"),
        ("t.csv", "ocr, gt\nNA, null\n007, 1.10\n"),
        ("t.tsv", 'A "title\nocr\tgt\nNA\tnull\n\t\n007\t1.10\n'),
        ("t.tsv", '"ocr"\t"gt"\n"NA"\t"null"\n"007"\t"1.10"\n'),
        ("t.csv", "ocr\n\nocr;gt\nNA;null\n007;1.10\n"),
        ("t.jsonl", '{"ocr": "NA", "gt": "null"}\r\n\r\n{"gt": 1.10, "ocr": "007"}'),
        ("t.json", '[\n{"ocr": "NA", "gt": "null"},\n{"ocr": "007", "gt": "1.10"}\n]'),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(rows_of, name, text):
    assert rows_of(name, text) == [("NA", "null"), ("007", "1.10")]


@pytest.mark.parametrize(
    "rows",
    [
        [('"Yes', "Yes"), ("he said", "he said"), ('no"', "no")],
        [('"Yes"', '"Yes"'), ("he said", "he said")],
        [("Yes", '"Yes'), ('no"', "no")],
    ],
)
def test_quotation_marks_in_a_plain_tsv_are_text(rows_of, rows):
    assert rows_of("t.tsv", "ocr\tgt\n" + "".join(f"{a}\t{b}\n" for a, b in rows)) == rows


def test_excels_quotes_around_commas_in_a_tsv_are_not_text(rows_of):
    assert rows_of("t.tsv", 'ocr\tgt\n"a, b"\tc\nd\t"e, f"\n') == [("a, b", "c"), ("d", "e, f")]


def test_a_short_row_does_not_change_how_the_others_are_read(rows_of):
    assert rows_of("t.tsv", 'ocr\tgt\n"a ""b"""\tc\nd\n') == [('a "b"', "c"), ("d", None)]


def test_a_spreadsheets_tsv_may_hold_line_breaks(rows_of):
    assert rows_of("t.tsv", 'ocr\tgt\n"a\nb"\t"c\nd"\n') == [("a\nb", "c\nd")]


@given(st.lists(st.tuples(*[st.text('aþ ,;"\n').map("x{}".format)] * 2), min_size=1), st.sampled_from(",;"))
def test_whatever_a_csv_writer_writes_is_read_back(tmp_path_factory, rows, delimiter):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([("ocr", "gt"), *rows])
    (path := tmp_path_factory.getbasetemp() / "written.csv").write_bytes(file.getvalue().encode())
    table = read_table(path, [Column("", "", "", "ocr")], encoding=None)
    assert list(zip(table.column(0), table.column(1), strict=True)) == rows


def test_a_cell_may_be_a_whole_book(rows_of):
    assert rows_of("t.csv", f"ocr,gt\n{'a' * 200_000},b\n") == [("a" * 200_000, "b")]


def test_without_a_header_every_row_is_data(rows_of):
    assert rows_of("t.tsv", "a, b\tc\nocr\td\n", column="1") == [("a, b", "c"), ("ocr", "d")]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.csv", "ocr,gt\na,b\nc, d,e\n", "2 cells on line 3"),
        ("t.csv", 'ocr,gt\na,b\n"c,d\ne,f\n', "stray quotation mark in the row on line 3"),
        ("t.csv", "\n", "empty file"),
        ("t.jsonl", '{"ocr": "a"}\n{"ocr": "b\n', "line 2 .* broken JSON"),
        ("t.jsonl", '{"ocr": "a"}\n["b", "c"]\n', "JSON object on line 2"),
        ("t.jsonl", '{"ocr": "\\ud83d"}\n', "surrogate"),
        pytest.param("t.json", "[" * 100_000, "nested too deeply", id="deep"),
        ("t.parquet", "ocr,gt\n", "Parquet"),
    ],
)
def test_a_broken_table_is_refused_with_the_line_number(rows_of, name, text, message):
    with pytest.raises(InputError, match=message):
        rows_of(name, text)
