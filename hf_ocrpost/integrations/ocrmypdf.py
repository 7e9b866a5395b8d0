"""An OCRmyPDF plugin that corrects Tesseract's text before it becomes the PDF's text layer."""

import logging
import os
import re
import threading
from argparse import ArgumentParser
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ocrmypdf import OcrEngine, OcrOptions, hookimpl
from ocrmypdf.builtin_plugins.tesseract_ocr import TesseractOcrEngine
from ocrmypdf.exceptions import BadArgsError

from hf_ocrpost.errors import InputError
from hf_ocrpost.version import __version__

if TYPE_CHECKING:
    from hf_ocrpost.integrations.pages import CorrectedPage, PageCorrector

logger = logging.getLogger(__name__)

_LOADING = threading.Lock()


class _Settings(NamedTuple):
    """Each is the option `--ocrpost-NAME`, and the keyword `ocrpost_NAME` of `ocrmypdf.ocr`."""

    model: str | None = None
    threshold: float | None = None
    keep: tuple[str, ...] = ()
    factor: tuple[str, ...] = ()
    rescorer: str | None = None
    device: str | None = None


@hookimpl
def add_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("hf-ocrpost", "Correct the OCR text before it goes into the PDF")
    group.add_argument(
        "--ocrpost-model",
        metavar="M",
        help="a model's folder, Hub id or packaged name (default: the packaged model of each passage's language)",
    )
    group.add_argument("--ocrpost-threshold", type=float, metavar="P", help="make only edits with this confidence")
    group.add_argument("--ocrpost-keep", action="append", metavar="FILE", help="what must not change, one to a line")
    group.add_argument(
        "--ocrpost-factor", action="append", metavar="NAME=VALUE", help="metadata, for a model trained with factors"
    )
    group.add_argument("--ocrpost-rescorer", metavar="M", help="a language model that finds better words; far slower")
    group.add_argument("--ocrpost-device", metavar="D", help="where the model runs, such as cpu or cuda")


@hookimpl
def check_options(options: OcrOptions) -> None:
    if options.pdf_renderer == "sandwich":
        raise BadArgsError("hf-ocrpost cannot correct what Tesseract renders itself; leave out --pdf-renderer sandwich")
    if options.mode == "strip":
        raise BadArgsError("--mode strip leaves no text for hf-ocrpost to correct; leave out the plugin")
    if not options.use_threads:
        raise BadArgsError("hf-ocrpost shares one model among threads; leave out --no-use-threads")
    # A mistake shows before any OCR is done, and a model that has changed since an earlier job is read again.
    _load_cached.cache_clear()
    _load_corrector(options)


@hookimpl(wrapper=True)
def get_ocr_engine(options: OcrOptions | None) -> Generator[None, OcrEngine, OcrEngine]:
    engine = yield
    if type(engine) is not TesseractOcrEngine:
        raise BadArgsError(
            f"hf-ocrpost corrects only Tesseract, and the engine is {engine}; use --ocr-engine tesseract"
        )
    return CorrectingEngine()


class CorrectingEngine(TesseractOcrEngine):
    @staticmethod
    def creator_tag(options: OcrOptions) -> str:
        return f"{TesseractOcrEngine.creator_tag(options)} + hf-ocrpost {__version__}"

    @staticmethod
    def generate_hocr(input_file: Path, output_hocr: Path, output_text: Path, options: OcrOptions) -> None:
        TesseractOcrEngine.generate_hocr(input_file, output_hocr, output_text, options)
        # It is empty for a page that Tesseract gave up on.
        if not (hocr := output_hocr.read_bytes()):
            return
        with _as_bad_arguments():
            page = _load_corrector(options).correct(hocr)
        level = logging.WARNING if page.foreign_lines else logging.INFO
        logger.log(level, "hf-ocrpost: %s", page.describe("--ocrpost-model"))
        if page.changes:
            output_hocr.write_bytes(page.data)
            output_text.write_bytes(correct_sidecar(output_text.read_bytes().decode(), page).encode())


def correct_sidecar(text: str, page: "CorrectedPage") -> str:
    """Tesseract's plain text with the page's corrected lines. It keeps the blank lines between paragraphs if it can."""
    from hf_ocrpost.documents.registry import read_layout

    lines = text.split("\n")
    filled = [index for index, line in enumerate(lines) if line.strip()]
    corrected = read_layout(page.data, name="the corrected page").lines
    if len(filled) != len(corrected):
        return "".join(f"{line}\n" for line in corrected)
    for change in page.changes:
        lines[filled[change.line - 1]] = change.corrected
    return "\n".join(lines)


def _read_settings(options: OcrOptions) -> _Settings:
    given = {
        name.removeprefix("ocrpost_"): value
        for name, value in options.extra_attrs.items()
        if name.startswith("ocrpost_") and value is not None
    }
    if unknown := given.keys() - set(_Settings._fields):
        raise BadArgsError(f"hf-ocrpost has no option ocrpost_{min(unknown)}; check its spelling")
    for name in given.keys() & {"keep", "factor"}:
        given[name] = (given[name],) if isinstance(given[name], str | os.PathLike) else tuple(given[name])
    return _Settings(**given)


def _load_corrector(options: OcrOptions) -> "PageCorrector":
    with _LOADING, _as_bad_arguments():
        return _load_cached(_read_settings(options))


@lru_cache(maxsize=4)
def _load_cached(settings: _Settings) -> "PageCorrector":
    from hf_ocrpost.integrations.pages import PageCorrector
    from hf_ocrpost.jobs.options import JobOptions

    factors = {name: value for name, _, value in (each.partition("=") for each in settings.factor) if name and value}
    if len(factors) < len(settings.factor):
        raise InputError("expected --ocrpost-factor NAME=VALUE once for each name, such as period=1850")
    options = JobOptions(
        threshold=settings.threshold,
        keep=[Path(file) for file in settings.keep] or None,
        factors=factors,
        rescorer=settings.rescorer,
        device=settings.device,
    )
    return PageCorrector(None if settings.model is None else os.fspath(settings.model), options)


@contextmanager
def _as_bad_arguments() -> Iterator[None]:
    """OCRmyPDF prints this error in one line, and any other with a traceback."""
    try:
        yield
    except InputError as error:
        message = re.sub(rf"(?<!\S)--(?=({'|'.join(_Settings._fields)})\b)", "--ocrpost-", str(error))
        raise BadArgsError(f"hf-ocrpost: {message}") from None
