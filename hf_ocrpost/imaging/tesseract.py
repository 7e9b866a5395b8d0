"""Reading images of lines with the Tesseract program."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from PIL import Image

from hf_ocrpost.errors import InputError

# Debian's names for the packages of the models that are not named after a language.
_PACKAGES = {"Fraktur": "script-frak", "Latin": "script-latn"}


def check_tesseract(models: Sequence[str]) -> str:
    """Returns Tesseract's version. Each model is as for its `-l`, such as `swe` or `deu+frk`."""
    if not shutil.which("tesseract"):
        raise InputError(
            "printing needs the program tesseract, which is not on the PATH; try: apt-get install tesseract-ocr"
        )
    installed = _ask("--list-langs", os.environ.get("TESSDATA_PREFIX")).splitlines()[1:]
    for name in "+".join(models).split("+"):
        if name not in installed:
            package = _PACKAGES.get(name, name.replace("_", "-"))
            raise InputError(
                f"Tesseract has no model {name!r}, only {', '.join(installed)}; "
                f"name one of those, or try: apt-get install tesseract-ocr-{package}"
            )
    return _ask("--version", None).partition("\n")[0]


def read_lines(images: Sequence[Image.Image], model: str) -> list[str]:
    """Reads each image as one line. They share a process, which is slow to start, but do not affect each other."""
    with tempfile.TemporaryDirectory() as folder:
        pages = Path(folder, "lines.tif")
        images[0].save(pages, save_all=True, append_images=images[1:], dpi=(300, 300))
        command = ["tesseract", str(pages), "stdout", "-l", model, "--psm", "7", "-c", "tessedit_do_invert=0"]
        done = subprocess.run(command, capture_output=True, env=os.environ | {"OMP_THREAD_LIMIT": "1"})
    readings = done.stdout.decode(errors="replace").split("\f")
    if done.returncode or len(readings) < len(images):
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"status {done.returncode}"
        raise InputError(f"Tesseract failed with the model {model}: {reason}; check its installation")
    return [" ".join(reading.split()) for reading in readings[: len(images)]]


@cache
def _ask(flag: str, _data_folder: str | None) -> str:
    return subprocess.run(["tesseract", flag], capture_output=True, text=True).stdout
