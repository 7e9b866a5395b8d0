import pytest

from hf_ocrpost.data.clean import load_text, parse_weighted
from hf_ocrpost.errors import InputError


def test_a_folder_gives_its_non_blank_lines_in_order_and_in_nfc(write, tmp_path, caplog):
    write("1.txt", "a\u0301r eitt\r\n \r\n  tvö\n".encode("utf-16"))
    write("2/more.jsonl", '{"Text": "þrjú\\n\\nfjögur"}\n{"Text": null}\n')
    write("README.md", "About these files")
    assert load_text(tmp_path).to_dict() == {"text": ["ár eitt", "  tvö", "þrjú", "fjögur"]}
    assert "README.md" in caplog.text
    assert "no text (1)" in caplog.text


def test_the_truth_of_a_table_is_read_unless_a_column_is_named(write):
    table = write("t.csv", "ocr,gt\nrnan,man\n")
    assert load_text(table)["text"] == ["man"]
    assert load_text(table, column="ocr")["text"] == ["rnan"]


def test_commas_in_a_single_column_are_text(write):
    assert load_text(write("t.csv", "text\nyes, no; maybe\n"))["text"] == ["yes, no; maybe"]


def test_no_text_is_refused(write):
    with pytest.raises(InputError, match="found none"):
        load_text(write("blank.txt", "\n \n"))


@pytest.mark.parametrize(
    ("spec", "parsed"),
    [
        ("sagas", ("sagas", 1.0)),
        ("owner/name:0.25", ("owner/name", 0.25)),
        ("C:\\text", ("C:\\text", 1.0)),
        ("C:\\text:2", ("C:\\text", 2.0)),
        ("psalm:23", ("psalm:23", 1.0)),
        ("psalm:23:3", ("psalm:23", 3.0)),
    ],
)
def test_a_weight_follows_the_last_colon_unless_that_is_a_path(write, tmp_path, monkeypatch, spec, parsed):
    monkeypatch.chdir(tmp_path)
    write("psalm:23", "text")
    assert parse_weighted(spec) == parsed


@pytest.mark.parametrize("spec", ["a:heavy", "a:0", "a:-1", "a:nan", "a:inf", "a:", ":2"])
def test_a_bad_weight_is_refused(spec):
    with pytest.raises(InputError, match="weight above 0"):
        parse_weighted(spec)
