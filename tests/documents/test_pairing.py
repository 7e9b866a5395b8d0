import pytest

from hf_ocrpost import InputError, load_pairs

OCR, TRUTH = "tbe cat sat", "the cat sat"


@pytest.mark.parametrize("engine", ["my-engine", "v2.1", "ENGINE.tess", "7"])
@pytest.mark.parametrize(
    ("ocr", "truth"),
    [
        ("ocr/1.{}.txt", "gt/1.gt.txt"),
        ("ocr/a.b/1.{}.txt", "gt/a.b/1.txt"),
        ("1.{}.txt", "1.gt.txt"),
        ("1/1.{}.txt", "1/1.gt.txt"),
    ],
)
def test_a_truth_pairs_with_its_name_and_any_engines(put, tmp_path, engine, ocr, truth):
    put(ocr.format(engine), OCR), put(truth, TRUTH)

    (row,) = load_pairs(tmp_path)

    assert (row["ocr"], row["truth"], row["document"].rpartition("/")[2]) == (OCR, TRUTH, "1")


def test_the_truth_may_lie_in_a_folder_within_the_ocrs(put, tmp_path):
    put("1.mine.txt", OCR), put("checked/1.gt.txt", TRUTH)

    assert load_pairs(ocr=tmp_path, truth=tmp_path / "checked")["truth"][:] == [TRUTH]


def test_a_name_with_dots_keeps_its_own_truth_and_the_order_stays(put, tmp_path, caplog):
    for ocr, truth in [("1.x", "1"), ("1.2.x", "1.2"), ("2", "2"), ("2.notes", None), ("3.1", None), (None, "3.2")]:
        if ocr:
            put(f"ocr/{ocr}.txt", f"{OCR} {truth}")
        if truth:
            put(f"gt/{truth}.gt.txt", f"{TRUTH} {truth}")

    rows = [(row["document"], row["ocr"].split()[-1]) for row in load_pairs(tmp_path)]

    assert rows == [("1.2", "1.2"), ("1", "1"), ("2", "2")] and "without a partner (3)" in caplog.text


def test_two_engines_beside_one_truth_are_refused(put, tmp_path):
    put("1.one.txt", OCR), put("1.two.txt", OCR), put("1.gt.txt", TRUTH)

    with pytest.raises(InputError, match=r"1\.one\.txt.*1\.two\.txt; give each engine's files a folder"):
        load_pairs(tmp_path)
