"""Make the OCR side of the sample: render each page, degrade it like an old newspaper, and run Tesseract on it."""

import argparse
import io
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

SAMPLE = Path(__file__).parent
LANGUAGE = "isl"

FONT_SIZE = 40
LINE_HEIGHT = 58
MARGIN = 60

BLUR_RADIUS = 2.4
GRAIN = 22
INK_THRESHOLD = 175
SCAN_SCALE = 0.4


def print_page(lines: list[str], font: ImageFont.FreeTypeFont) -> Image.Image:
    width = round(max(font.getlength(line) for line in lines))
    page = Image.new("L", (width + 2 * MARGIN, len(lines) * LINE_HEIGHT + 2 * MARGIN), "white")
    draw = ImageDraw.Draw(page)
    for row, line in enumerate(lines):
        draw.text((MARGIN, MARGIN + row * LINE_HEIGHT), line, font=font, fill="black")
    return page


def degrade(page: Image.Image, rng: np.random.Generator) -> Image.Image:
    blurred = np.asarray(page.filter(ImageFilter.GaussianBlur(BLUR_RADIUS)))
    is_paper = blurred + rng.normal(0, GRAIN, blurred.shape) > INK_THRESHOLD
    scan_size = (round(page.width * SCAN_SCALE), round(page.height * SCAN_SCALE))
    return Image.fromarray(is_paper).convert("L").resize(scan_size, Image.Resampling.BILINEAR)


def recognize(scan: Image.Image) -> list[str]:
    png = io.BytesIO()
    scan.save(png, "PNG")
    # Mode 6 takes the page as one block of text, which keeps the lines whole and in order.
    command = ["tesseract", "stdin", "stdout", "-l", LANGUAGE, "--psm", "6"]
    reading = subprocess.run(command, input=png.getvalue(), capture_output=True, check=True).stdout.decode()
    return [line for line in reading.splitlines() if line.strip()]


def fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)


def require_tesseract() -> None:
    if not shutil.which("tesseract"):
        fail("tesseract is not on the PATH; try: apt-get install tesseract-ocr tesseract-ocr-isl")
    languages = subprocess.run(["tesseract", "--list-langs"], capture_output=True, text=True).stdout.splitlines()
    if LANGUAGE not in languages:
        fail(f"Tesseract's language {LANGUAGE} is not installed; try: apt-get install tesseract-ocr-isl")


def load_font(name: str) -> ImageFont.FreeTypeFont:
    try:
        # The default layout depends on which libraries are installed, and the reading would change with it.
        return ImageFont.truetype(name, FONT_SIZE, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        fail(f"cannot load the font {name}; try --font FILE, or: apt-get install fonts-liberation")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=SAMPLE, help="where train/ocr and test/ocr go (default: here)")
    parser.add_argument("--pages", type=int, metavar="N", help="read only the first N pages")
    parser.add_argument("--font", default="LiberationSerif-Regular.ttf", help="a path, or an installed font's file")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.pages is not None and options.pages < 1:
        fail(f"expected --pages to be 1 or more, found {options.pages}; leave it out to read every page")
    require_tesseract()
    font = load_font(options.font)

    truths = sorted(SAMPLE.glob("*/gt/page-*.txt"), key=lambda path: path.name)
    for number, truth in enumerate(truths[: options.pages]):
        page = print_page(truth.read_text(encoding="utf-8").splitlines(), font)
        lines = recognize(degrade(page, np.random.default_rng([options.seed, number])))
        target = options.output / truth.parents[1].name / "ocr" / truth.name
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        print(target)


if __name__ == "__main__":
    main()
