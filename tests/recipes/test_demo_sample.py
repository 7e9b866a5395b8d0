import os
import shutil
import subprocess
import sys
from pathlib import Path

import jiwer
import pytest

from hf_ocrpost import load_pairs

SAMPLE = Path(__file__).parents[2] / "recipes" / "demo"


def lines_in(folder):
    return [line for page in sorted(folder.glob("*.txt")) for line in page.read_text(encoding="utf-8").splitlines()]


def make_first_page(output, *options, **environment):
    return subprocess.run(
        [sys.executable, SAMPLE / "make_sample.py", "--output", output, "--pages", "1", *options],
        env={**os.environ, "OMP_THREAD_LIMIT": "1", **environment},
        capture_output=True,
        text=True,
    )


def assert_refused(process, advice):
    assert process.returncode == 2
    (message,) = process.stderr.splitlines()
    assert advice in message


@pytest.fixture
def pillow():
    pytest.importorskip("PIL", reason="needs Pillow (pip install pillow)")


@pytest.fixture
def tesseract():
    if not shutil.which("tesseract"):
        pytest.skip("needs Tesseract (apt-get install tesseract-ocr)")
    if "isl" not in subprocess.run(["tesseract", "--list-langs"], capture_output=True, text=True).stdout.splitlines():
        pytest.skip("needs Tesseract's Icelandic (apt-get install tesseract-ocr-isl)")


@pytest.fixture
def font(pillow):
    from PIL import ImageFont

    try:
        ImageFont.truetype("LiberationSerif-Regular.ttf")
    except OSError:
        pytest.skip("needs the font Liberation Serif (apt-get install fonts-liberation)")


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


@pytest.mark.usefixtures("tesseract", "font")
def test_script_reads_a_page_nearly_right(tmp_path):
    process = make_first_page(tmp_path)

    assert process.returncode == 0, process.stderr
    truth = (SAMPLE / "train" / "gt" / "page-01.txt").read_text(encoding="utf-8").splitlines()
    reading = lines_in(tmp_path / "train" / "ocr")
    assert len(reading) == len(truth)
    assert 0 < jiwer.cer(truth, reading) < 0.1


@pytest.mark.usefixtures("pillow")
def test_missing_tesseract_gets_one_line(tmp_path):
    assert_refused(make_first_page(tmp_path, PATH=str(tmp_path)), "tesseract is not on the PATH")


@pytest.mark.usefixtures("pillow", "tesseract")
def test_missing_language_gets_one_line(tmp_path):
    assert_refused(make_first_page(tmp_path, TESSDATA_PREFIX=str(tmp_path)), "install tesseract-ocr-isl")


@pytest.mark.usefixtures("pillow", "tesseract")
def test_missing_font_gets_one_line(tmp_path):
    assert_refused(make_first_page(tmp_path, "--font", "no-such-font.ttf"), "no-such-font.ttf")
