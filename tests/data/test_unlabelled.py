import json

import pytest
from datasets import Dataset

from hf_ocrpost import InputError
from hf_ocrpost.data.clean import OcrReader


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def test_each_file_is_a_document_and_empty_pages_are_no_error(tmp_path):
    for name, text in {"page 10.txt": "tíu\n", "page 2.txt": "pað\r\n\r\nvar\r\n", "page 3.txt": ""}.items():
        write(tmp_path / name, text)

    assert OcrReader(tmp_path).documents() == [["pað", "var"], ["tíu"]]


@pytest.mark.parametrize("kind", ["folders", "table", "icdar", "data set"])
def test_the_truth_beside_the_ocr_is_not_read(tmp_path, kind):
    row = {"text": "það var", "gt": "það var", "ocr": "pað var"}
    write(tmp_path / "pairs/gt/1.txt", "það var\n")
    icdar = "[OCR_toInput] pað var\n[OCR_aligned] pað var\n[ GS_aligned] það ###\n"
    sources = {
        "folders": write(tmp_path / "pairs/ocr/1.txt", "pað var\n").parents[1],
        "table": write(tmp_path / "rows.jsonl", json.dumps(row)),
        "icdar": write(tmp_path / "icdar/1.txt", icdar).parent,
        "data set": Dataset.from_list([row]),
    }

    assert OcrReader(sources[kind]).documents() == [["pað var"]]


def test_a_table_with_truth_alone_is_refused_unless_its_column_is_named(tmp_path):
    table = write(tmp_path / "rows.jsonl", json.dumps({"gt": "það var"}))

    with pytest.raises(InputError, match="--ocr-column"):
        OcrReader(table).documents()
    assert OcrReader(table, "gt").documents() == [["það var"]]


def test_a_large_collection_is_sampled_from_all_over_without_reading_the_rest(tmp_path):
    for number in range(100):
        write(tmp_path / f"{number}.txt", f"{number:09}\n" * 10_000)

    documents = OcrReader(tmp_path).documents(most_characters=500_000, seed=1)

    numbers = [int(lines[0]) for lines in documents]
    assert sum(len(line) for lines in documents for line in lines) == pytest.approx(500_000, abs=9)
    assert len(numbers) == 10 and numbers == sorted(numbers) and numbers[-1] - numbers[0] > 50


def test_no_text_at_all_is_refused(tmp_path):
    write(tmp_path / "1.txt", " \n")

    with pytest.raises(InputError, match="expected OCR text"):
        OcrReader(tmp_path).documents()
