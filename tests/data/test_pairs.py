import json
import unicodedata

import pytest
from datasets import Dataset

from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.errors import InputError

OCR = ["  pessi rnaður kom", "", "til Reykjavikur  í gær "]
TRUTH = ["  þessi maður kom", "", "til Reykjavíkur í gær"]
OCR_TEXT, TRUTH_TEXT = "\n".join(OCR) + "\n", "\n".join(TRUTH) + "\n"
OTHER_TEXT = "Completely other words stand\nin this file, which nobody checked\n"


def jsonl(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


@pytest.mark.parametrize(("ocr", "truth"), [("original", "corrected"), ("OCR", "GT")])
def test_folders_pair_by_relative_name_in_page_order(write, tmp_path, caplog, ocr, truth):
    for name in ("book/10", "book/2"):
        write(f"{ocr}/{name}.txt", OCR_TEXT)
        write(f"{truth}/{name}.gt.txt", TRUTH_TEXT)
    write(f"{ocr}/.DS_Store", b"\0\0\0\1")
    assert load_pairs(tmp_path).to_dict() == {
        "ocr": OCR * 2,
        "truth": TRUTH * 2,
        "document": ["book/2"] * 3 + ["book/10"] * 3,
    }
    assert not caplog.records


@pytest.mark.parametrize(
    "saved",
    [
        OCR_TEXT.encode("utf-8-sig"),
        OCR_TEXT.encode("utf-16"),
        OCR_TEXT.replace("\n", "\r").encode(),
        (OCR_TEXT.replace("\ntil", "\n\ftil") + "\f").encode(),
        unicodedata.normalize("NFD", OCR_TEXT).encode(),
    ],
    ids=["bom", "utf-16", "cr", "form feeds", "nfd"],
)
def test_a_file_gives_the_same_pairs_however_it_was_saved(write, saved):
    assert load_pairs(ocr=write("a.txt", saved), truth=write("b.txt", TRUTH_TEXT))["ocr"] == OCR


def test_a_code_page_is_read_when_named(write):
    ocr, truth = write("a.txt", OCR_TEXT.encode("cp1252")), write("b.txt", TRUTH_TEXT.encode("cp1252"))
    assert load_pairs(ocr=ocr, truth=truth, encoding="cp1252")["truth"] == TRUTH


def test_everything_left_out_is_reported_in_a_few_lines(write, tmp_path, caplog):
    for number in range(20):
        write(f"ocr/{number}.txt", "Page heading\n" + OCR_TEXT)
        write(f"gt/{number}.txt", TRUTH_TEXT)
    for name, text in {"ocr/lone": OCR_TEXT, "ocr/odd": OCR_TEXT, "gt/odd": OTHER_TEXT}.items():
        write(f"{name}.txt", text)
    write("ocr/empty.txt", "")
    write("gt/empty.txt", TRUTH_TEXT)
    assert load_pairs(tmp_path)["truth"] == [TRUTH[0], TRUTH[2]] * 20
    assert len(caplog.records) == 5
    for report in ("lone.txt", "in common (1): odd", "side missing (1): empty", "paired (20): 0 (line 1)"):
        assert report in caplog.text


@pytest.mark.parametrize("names", [("OCR text", "Ground-Truth"), ("input", "target"), ("Original", "CORRECTED")])
def test_usual_column_names_are_recognized(write, names):
    table = write("pages.csv", f"id,{names[1]},{names[0]}\n1,man,rnan\n")
    assert load_pairs(table).to_list() == [{"ocr": "rnan", "truth": "man", "document": "pages"}]


def test_other_columns_are_named_or_numbered(write):
    named = load_pairs(
        write("a.tsv", "x\ty\tz\nrnan\tman\t007\n"), ocr_column="X", truth_column="y", document_column="z"
    )
    numbered = load_pairs(write("007.tsv", "man\trnan\n"), ocr_column="2", truth_column="1")
    assert named.to_list() == numbered.to_list() == [{"ocr": "rnan", "truth": "man", "document": "007"}]


def test_cells_of_several_lines_are_aligned_and_are_documents(write):
    table = write("t.jsonl", jsonl({"ocr": OCR_TEXT, "gt": TRUTH}, {"ocr": "Heading\n" + OCR_TEXT, "gt": TRUTH_TEXT}))
    pairs = load_pairs(table)
    assert pairs["truth"] == [*TRUTH, TRUTH[0], TRUTH[2]]
    assert pairs["document"] == ["t:1"] * 3 + ["t:2"] * 2


def test_a_null_cell_is_reported_and_an_empty_one_kept(write, caplog):
    table = write("t.jsonl", jsonl({"ocr": "one", "gt": "one"}, {"ocr": "two", "gt": None}, {"ocr": "~", "gt": ""}))
    assert load_pairs(table)["ocr"] == ["one", "~"]
    assert "row 2" in caplog.text


def test_a_folder_of_tables_keeps_test_data_out_of_training(write, tmp_path, caplog):
    Dataset.from_dict({"ocr": ["rnan"], "gt": ["man"], "doc": [7]}).to_parquet(tmp_path / "train-0.parquet")
    write("dev.csv", "ocr,gt\ntbe,the\n")
    write("metadata.csv", "file,date\n1,1900\n")
    assert load_pairs(tmp_path).to_list() == [{"ocr": "rnan", "truth": "man", "document": "7"}]
    assert "dev.csv" in caplog.text
    assert "metadata.csv" in caplog.text
    assert load_pairs(tmp_path, split="validation")["ocr"] == ["tbe"]


def test_a_folder_of_sets_needs_a_split(write, tmp_path):
    write("train/ocr/a.txt", OCR_TEXT)
    write("train/gt/a.txt", TRUTH_TEXT)
    assert load_pairs(tmp_path, split="train")["truth"] == TRUTH
    with pytest.raises(InputError, match="--split train"):
        load_pairs(tmp_path)


def test_a_tree_of_icdar_files_is_read(write, tmp_path, caplog):
    write("en/1.txt", "[OCR_toInput] a rnan xx\n[OCR_aligned] a rnan xx\n[ GS_aligned] a m@an ##\n")
    write("metadata.csv", "File;Date\n")
    assert load_pairs(tmp_path).to_list() == [{"ocr": "a rnan", "truth": "a man", "document": "en/1"}]
    assert "2 characters" in caplog.text


@pytest.mark.parametrize(
    ("files", "arguments", "message"),
    [
        ({}, {}, "found neither"),
        ({"a": "x"}, {"ocr": "a"}, "found --ocr;"),
        ({"a": "x"}, {"source": "a"}, "plain text"),
        ({"a": "", "b": ""}, {"ocr": "a", "truth": "b"}, "empty"),
        ({"a": OCR_TEXT, "b": OTHER_TEXT}, {"ocr": "a", "truth": "b"}, "nothing in common"),
        ({"a": OCR[0], "b": "something quite different"}, {"ocr": "a", "truth": "b"}, "nothing in common"),
        ({"a": '<?xml version="1.0"?>\n<rss/>', "b": "x"}, {"ocr": "a", "truth": "b"}, "XML"),
        ({"a": "x", "b/a": "x"}, {"ocr": "a", "truth": "b"}, "two files or two folders"),
        ({"d/ocr/a": "x", "d/gt/b": "x"}, {"source": "d"}, "found a against b"),
        ({"d/notes.txt": "x"}, {"source": "d"}, "found notes.txt"),
        ({"t.csv": "left;right\na;b\n"}, {"source": "t.csv"}, "'left', 'right'.*--ocr-column"),
        ({"t.csv": "ocr,gt\n"}, {"source": "t.csv"}, "empty"),
        ({"t.csv": "ocr,gt\na,a\n"}, {"source": "t.csv", "document_column": "volume"}, "'volume'"),
        ({"t.csv": "ocr,gt\na,a\n"}, {"source": "t.csv", "ocr_column": "gt"}, "same one"),
        ({"t.csv": "ocr,gt\na,a\n"}, {"source": "t.csv", "split": "test"}, "has no splits"),
        ({"t.jsonl": jsonl({"ocr": {"a": 1}, "gt": "a"})}, {"source": "t.jsonl"}, "dict values"),
    ],
)
def test_bad_input_gets_a_one_line_error(write, tmp_path, monkeypatch, files, arguments, message):
    monkeypatch.chdir(tmp_path)
    for name, text in files.items():
        write(name, text)
    with pytest.raises(InputError, match=message) as raised:
        load_pairs(**arguments)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(("part", "rows"), [("test-old", 3464), ("test-modern", 5127), ("train", 53071)])
def test_the_icelandic_sets_are_left_as_they_are(shared_data, caplog, part, rows):
    assert len(load_pairs(shared_data / "icelandic" / part)) == rows
    assert not caplog.records


def test_real_ocr_is_realigned_after_losing_lines(shared_data, write):
    real = load_pairs(shared_data / "icelandic" / "test-old").to_dict()
    ocr, truth = write("a", "\n".join(real["ocr"][200:])), write("b", "\n".join(real["truth"][:-200]))
    pairs = load_pairs(ocr=ocr, truth=truth)
    right = set(zip(real["ocr"], real["truth"], strict=True))
    found = [row in right for row in zip(pairs["ocr"], pairs["truth"], strict=True)]
    assert all(found)
    assert len(found) > 0.99 * sum(bool(line.strip()) for line in real["truth"][200:-200])


def test_only_pairs_that_are_the_wrong_way_round_are_called_swapped(make_pairs, tmp_path, caplog):
    make_pairs(200).to_json(tmp_path / "pairs.jsonl")

    load_pairs(tmp_path / "pairs.jsonl")
    assert "swapped" not in caplog.text
    load_pairs(tmp_path / "pairs.jsonl", ocr_column="truth", truth_column="ocr")
    assert "swapped" in caplog.text


@pytest.mark.parametrize(
    "name",
    ["1.pred.txt", "1.bin.pred.txt", "1.png.txt", "1.tif.tesseract.txt", "1_djvu.txt", "1_OCR.txt", "1-kraken.txt"],
)
@pytest.mark.parametrize("folders", [("ocr", "gt"), ("pred", "gt"), (".", ".")])
def test_the_names_that_engines_give_pair_with_the_truth(put, tmp_path, folders, name):
    put(f"{folders[0]}/{name}", "pessi maður")
    put(f"{folders[1]}/1.gt.txt", "þessi maður")
    put(f"{folders[1]}/1_page.gt.txt", "önnur síða")

    assert load_pairs(tmp_path).to_list() == [{"ocr": "pessi maður", "truth": "þessi maður", "document": "1"}]
