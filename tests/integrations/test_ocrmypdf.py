"""The plugin, under OCRmyPDF and Tesseract. The scans have the errors printed on them, so every reading has them."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stderr
from pathlib import Path

import pytest
from mets_samples import OCR_PAGES, TRUE_PAGES

ocrmypdf = pytest.importorskip("ocrmypdf", reason="needs the extra 'pdf'")

PLUGIN = "hf_ocrpost.integrations.ocrmypdf"
ROOT = Path(__file__).parents[2]
ESTONIAN = ["mees tuli eile koju ja ilm oli ilus ning soe"]


def ocr(*files, **options):
    # With several threads, OCRmyPDF can leave sys.stderr replaced, even without a plugin.
    with redirect_stderr(sys.stderr):
        ocrmypdf.ocr(*files, language=["isl"], output_type="pdf", optimize=0, progress_bar=False, **options)


@pytest.fixture
def scan(tesseract, tmp_path):
    from PIL import Image, ImageDraw, ImageFont

    def write(pages, name="IN.pdf"):
        images = [Image.new("1", (1100, 300), 1) for _ in pages]
        for image, lines in zip(images, pages, strict=True):
            font = ImageFont.truetype("LiberationSerif-Regular.ttf", 50)
            ImageDraw.Draw(image).multiline_text((50, 50), "\n".join(lines), font=font, fill=0, spacing=20)
        images[0].save(tmp_path / name, save_all=True, append_images=images[1:], resolution=300)
        return tmp_path / name

    return write


def lines_of(text):
    return [[" ".join(line.split()) for line in page.splitlines() if line.strip()] for page in text.split("\f")]


def text_layer(pdf):
    import pypdfium2

    with pypdfium2.PdfDocument(pdf) as document:
        return lines_of("\f".join(page.get_textpage().get_text_range() for page in document))


def test_the_command_that_our_message_names_corrects_a_pdf_that_had_ocr(cli, scan, tmp_path):
    ocr(scan([*OCR_PAGES, ESTONIAN, []], "scan.pdf"), tmp_path / "IN.pdf")
    assert text_layer(tmp_path / "IN.pdf")[1] == OCR_PAGES[1]
    words = shlex.split(re.search(r"\((ocrmypdf .*)\)", cli("correct", "IN.pdf").refusal)[1])

    done = subprocess.run(
        [sys.executable, "-m", *words, "-l", "isl", "--sidecar", "OUT.txt", "--jobs", "2"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )

    assert done.returncode == 0, done.stderr
    assert text_layer(tmp_path / "OUT.pdf") == [*TRUE_PAGES, ESTONIAN, []]
    assert lines_of((tmp_path / "OUT.txt").read_text(encoding="utf-8"))[:3] == [*TRUE_PAGES, ESTONIAN]
    assert "2 hf-ocrpost: using the model icelandic; edits: 1" in done.stderr
    assert "3 hf-ocrpost: left as it is" in done.stderr


def test_options_take_effect_from_python(scan, put, tmp_path):
    def corrected(**options):
        ocr(source, tmp_path / "OUT.pdf", plugins=[PLUGIN], ocrpost_model="icelandic", **options)
        return text_layer(tmp_path / "OUT.pdf")

    source = scan([["og pað var gott veður", *OCR_PAGES[1]]])

    assert corrected(ocrpost_keep=put("names.txt", "pað\n")) == [["og pað var gott veður", *TRUE_PAGES[1]]]
    assert corrected(ocrpost_threshold=1) == [["og pað var gott veður", *OCR_PAGES[1]]]
    assert corrected(tesseract_timeout=0) == [[]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pdf_renderer": "sandwich"}, "leave out --pdf-renderer sandwich"),
        ({"ocr_engine": "none"}, "corrects only Tesseract"),
        ({"mode": "strip"}, "leave out the plugin"),
        ({"use_threads": False}, "leave out --no-use-threads"),
        ({"ocrpost_model": "./no-model"}, "no-model"),
        ({"ocrpost_threshold": 45}, "from 0 to 1"),
        ({"ocrpost_factor": "period"}, "NAME=VALUE"),
        ({"ocrpost_factor": "period=1850"}, "--ocrpost-factor is for a particular model; name it with --ocrpost-model"),
        ({"ocrpost_keep": "missing.txt"}, "missing.txt"),
        ({"ocrpost_modle": "icelandic"}, "no option ocrpost_modle"),
    ],
)
def test_what_would_leave_the_text_uncorrected_is_refused(scan, tmp_path, options, message):
    with pytest.raises(ocrmypdf.BadArgsError, match=message):
        ocr(scan([[]]), tmp_path / "OUT.pdf", plugins=[PLUGIN], **options)

    assert not (tmp_path / "OUT.pdf").exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [("og  var\n\npaðan\n", "og  var\n\nþaðan\n"), ("og var paðan\n", "og var\nþaðan\n")],
    ids=["same lines", "other lines"],
)
def test_the_sidecar_keeps_its_paragraphs_if_it_has_the_pages_lines(text, expected):
    from hf_ocrpost import JobOptions
    from hf_ocrpost.integrations.ocrmypdf import correct_sidecar
    from hf_ocrpost.integrations.pages import PageCorrector

    hocr = '<html><body><span class="ocr_line">og var</span><span class="ocr_line">paðan</span></body></html>'

    assert correct_sidecar(text, PageCorrector("icelandic", JobOptions()).correct(hocr.encode())) == expected
