import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hf_ocrpost import pretrained_path
from hf_ocrpost.cli import main
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.edits import Edit, apply_edits

DEMO = Path(__file__).parents[3] / "recipes" / "demo"


@pytest.fixture(autouse=True)
def pages(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pages").mkdir()
    return Path("pages")


@pytest.fixture
def scanned_truth(pages):
    """A true page, whose worn image Tesseract has read into `pages/scan.xml` and `pages/scan.hocr`."""
    pytest.importorskip("PIL", reason="needs Pillow (pip install pillow)")
    if not shutil.which("tesseract") or b"isl" not in subprocess.check_output(["tesseract", "--list-langs"]).split():
        pytest.skip("needs Tesseract with Icelandic (apt-get install tesseract-ocr tesseract-ocr-isl)")
    from PIL import Image, ImageDraw, ImageFilter, ImageFont

    try:
        font = ImageFont.truetype("LiberationSerif-Regular.ttf", 40, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        pytest.skip("needs Liberation Serif (apt-get install fonts-liberation)")
    truth = DEMO / "test" / "gt" / "page-14.txt"
    lines = truth.read_text(encoding="utf-8").splitlines()
    page = Image.new("L", (round(max(map(font.getlength, lines))) + 120, 58 * len(lines) + 120), "white")
    for row, line in enumerate(lines):
        ImageDraw.Draw(page).text((60, 60 + 58 * row), line, font=font, fill="black")
    blurred = np.asarray(page.filter(ImageFilter.GaussianBlur(2.4)))
    worn = Image.fromarray(blurred + np.random.default_rng(0).normal(0, 22, blurred.shape) > 175).convert("L")
    worn.resize((round(page.width * 0.4), round(page.height * 0.4)), Image.Resampling.BILINEAR).save("scan.png")
    command = ["tesseract", "scan.png", pages / "scan", "-l", "isl", "--psm", "6", "alto", "hocr"]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"OMP_THREAD_LIMIT": "1"})
    return truth


def test_every_sample_comes_back_intact_with_the_listed_edits(pages, real_pages, assert_intact, valid_against):
    for name, data in real_pages.items():
        (pages / name).write_bytes(data)

    # No sample is Icelandic, so the model edits them only if it cannot tell, and is told to be bold.
    config = Path(shutil.copytree(pretrained_path("icelandic"), "unaware"), "config.json")
    saved = json.loads(config.read_bytes())
    config.write_text(json.dumps(saved | {"unknown_share": 1.0, "ocrpost": saved["ocrpost"] | {"language": None}}))

    assert (
        main(["correct", "pages/", "--model", "unaware", "--threshold", "0.02", "-o", "out/", "--edits", "edits.jsonl"])
        == 0
    )

    records = [json.loads(line) for line in Path("edits.jsonl").read_bytes().splitlines()]
    edited = set()
    for name, data in real_pages.items():
        result, document = Path("out", name).read_bytes(), read_layout(data, name=name)
        edits = [[] for _ in document.lines]
        for record in records:
            if record["file"] == str(pages / name):
                edits[record["line"] - 1].append(Edit(*(record[key] for key in ("start", "end", "before", "after"))))
                edited.add(document.kind)
        assert read_layout(result, name=name).lines == list(map(apply_edits, document.lines, edits)), name
        assert (result != data) == any(edits), name
        assert valid_against(result) >= valid_against(data), name
        assert_intact(data, result)
    assert edited == {"ALTO", "PAGE", "hOCR"}


def test_what_tesseract_has_just_read_is_improved(pages, scanned_truth, assert_intact, capsys):
    def error_rates(path):
        capsys.readouterr()
        assert main(["evaluate", "--ocr", str(path), "--truth", str(scanned_truth), "--json"]) == 0
        scores = json.loads(capsys.readouterr().out)["ocr"]
        return np.array([scores["cer"], scores["wer"]])

    assert main(["correct", "pages/", "--model", "icelandic", "-o", "out/"]) == 0

    for name in ("scan.xml", "scan.hocr"):
        assert all(error_rates(Path("out", name)) < error_rates(pages / name))
        assert_intact((pages / name).read_bytes(), Path("out", name).read_bytes())
