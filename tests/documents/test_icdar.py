import pytest

from hf_ocrpost.documents.icdar import parse_icdar
from hf_ocrpost.errors import InputError


def parse(ocr, truth):
    text = f"[OCR_toInput] {ocr.replace('@', '')}\r\n[OCR_aligned] {ocr}\r\n[ GS_aligned] {truth}"
    return parse_icdar(text, name="1.txt")


def test_gaps_are_removed():
    assert parse("the rnan@went", "the m@an went").rows == [("the rnanwent", "the man went")]


def test_words_without_truth_are_left_out_and_counted():
    parsed = parse("one tw@o x three", "one ###### three")
    assert parsed.rows == [("one", "one"), ("three", "three")]
    assert parsed.characters_without_truth == len("two x")


def test_running_text_is_cut_into_lines_at_shared_spaces():
    ocr, truth = " ".join(["a b@c"] * 100), " ".join(["a@b c"] * 100)
    rows = parse(ocr, truth).rows
    assert all(len(line) <= 80 for row in rows for line in row)
    assert " ".join(row[0] for row in rows) == ocr.replace("@", "")
    assert " ".join(row[1] for row in rows) == truth.replace("@", "")


def test_sides_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="equal length"):
        parse("one two three", "one")


def test_a_file_without_truth_is_refused():
    with pytest.raises(InputError, match="OCR_aligned"):
        parse_icdar("[OCR_toInput] one\n", name="1.txt")
