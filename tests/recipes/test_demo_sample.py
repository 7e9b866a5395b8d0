from pathlib import Path

import jiwer
import pytest

from hf_ocrpost import load_pairs

SAMPLE = Path(__file__).parents[2] / "recipes" / "demo"


def lines_in(folder):
    return [line for page in sorted(folder.glob("*.txt")) for line in page.read_text(encoding="utf-8").splitlines()]


@pytest.mark.parametrize(("split", "pages"), [("train", 13), ("test", 3)])
def test_sample_loads_with_every_line_paired_and_has_errors(split, pages):
    pairs = load_pairs(SAMPLE / split)
    ocr, truth = list(pairs["ocr"]), list(pairs["truth"])

    assert len(set(pairs["document"])) == pages
    assert ocr == lines_in(SAMPLE / split / "ocr")
    assert truth == lines_in(SAMPLE / split / "gt")
    assert 0.03 < jiwer.cer(truth, ocr) < 0.05


def test_train_and_test_share_no_line():
    assert set(lines_in(SAMPLE / "train" / "gt")).isdisjoint(lines_in(SAMPLE / "test" / "gt"))
