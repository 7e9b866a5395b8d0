"""Finding period typefaces among the installed fonts, and setting a line of text in one."""

import os
import re
import shutil
import subprocess
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hf_ocrpost.errors import InputError

SIZE = 40
_HEIGHT, _BASELINE, _MARGIN = 72, 50, 16

# For each style: its font files, and the Debian packages that have them.
STYLES = {
    "roman": (
        "OldStandard-Regular.ttf Century-Catalogue.ttf cmunrm.ttf C059-Roman.otf LibreBodoni-Regular.otf "
        "BaskervaldADFStd.otf EBGaramond12-Regular.otf IMFeENrm28P.otf OldStandard-Italic.ttf "
        "LiberationSerif-Regular.ttf",
        "fonts-oldstandard fonts-century-catalogue fonts-cmu fonts-urw-base35 fonts-adf-baskervald fonts-ebgaramond",
    ),
    "fraktur": ("yfrak.otf yswab.otf Blankenburg_UNZ1A.ttf", "texlive-fonts-extra fonts-blankenburg"),
}
_FONT_FOLDERS = (
    *("/usr/share/fonts", "/usr/local/share/fonts", "~/.fonts", "~/.local/share/fonts"),
    *("/usr/share/texlive/texmf-dist/fonts/opentype", "/Library/Fonts", "~/Library/Fonts", "C:/Windows/Fonts"),
)
_FONT_SUFFIXES = (".ttf", ".otf", ".ttc")
_NO_SUCH_GLYPH = "\uffff"
_INNER_S = re.compile(r"s(?=[^\W\d_bfkr])|s(?=-$)")


@dataclass(frozen=True)
class Typeface:
    """`is_blackletter` type is always set with the long s."""

    path: str
    is_blackletter: bool = False

    def has(self, character: str) -> bool:
        return _has_glyph(self.path, character)


def find_typefaces(names: Sequence[str]) -> list[list[Typeface]]:
    """For each name, which is a style, a font file or an installed font's file name, the typefaces that it means."""
    installed, groups = _list_installed(), []
    for name in map(os.fspath, names):
        if name in STYLES:
            files, packages = STYLES[name]
            paths = [installed[file] for file in files.split() if file in installed]
            if not paths:
                raise InputError(f"no {name} font is installed; give a font file, or run: apt-get install {packages}")
        elif Path(name).expanduser().is_file() or name in installed:
            paths = [installed.get(name) or str(Path(name).expanduser())]
        else:
            raise InputError(f"cannot find the font {name!r}; give {', '.join(STYLES)} or a .ttf or .otf file")
        for path in paths:
            _load_font(path)
        groups.append([Typeface(path, Path(path).name in STYLES["fraktur"][0].split()) for path in paths])
    return groups


def with_long_s(line: str) -> str:
    return _INNER_S.sub("ſ", line)


def set_line(line: str, typeface: Typeface) -> np.ndarray:
    """Returns the ink of a printed line, from 0 to 1. What the typeface lacks is borrowed from another."""
    runs = list(_split_by_font(line, typeface))
    width = sum(_load_font(path).getlength(text) for path, text, _ in runs)
    image = Image.new("L", (round(width) + 2 * _MARGIN, _HEIGHT))
    draw, left = ImageDraw.Draw(image), float(_MARGIN)
    for path, text, accent in runs:
        font = _load_font(path)
        draw.text((left, _BASELINE), text, fill=255, font=font, anchor="ls")
        if accent:
            first, top, last, _ = font.getbbox(text, anchor="ls")
            mark = _render_accent(accent)
            corner = round(left + (first + last - mark.width) / 2), _BASELINE + round(top) - 2 - mark.height
            image.paste(255, corner, mark)
        left += font.getlength(text)
    return np.asarray(image, np.float32) / 255


def _split_by_font(line: str, typeface: Typeface) -> Iterator[tuple[str, str, str]]:
    """Yields a font, some text, and an accent to put above it."""
    missing = {each for each in line if not typeface.has(each)}
    # Another script may join its letters or run right to left, so its line stays in one piece.
    if sum(each.isalpha() and each in missing for each in line) > sum(map(str.isalpha, line)) / 4:
        yield _find_font_with("".join(sorted(filter(str.isalpha, missing)))), line, ""
        return
    for is_missing, characters in groupby(line, missing.__contains__):
        if not is_missing:
            yield typeface.path, "".join(characters), ""
            continue
        for character in characters:
            base, *marks = list(unicodedata.normalize("NFD", character))
            if len(marks) == 1 and unicodedata.combining(marks[0]) == 230 and typeface.has(base):
                yield typeface.path, base, marks[0]
            else:
                yield _find_font_with(character) if character.isalpha() else _find_sign(character), character, ""


@cache
def _render_accent(accent: str) -> Image.Image:
    image = Image.new("L", (3 * SIZE, 3 * SIZE))
    ImageDraw.Draw(image).text((SIZE, SIZE), " " + accent, fill=255, font=_load_font(_find_font_with(accent)))
    return image.crop(image.getbbox())


def _find_sign(character: str) -> str:
    """A rare sign that no font has is printed as a blot, and does not stop the run."""
    try:
        return _find_font_with(character)
    except InputError:
        return _find_font_with("a")


@lru_cache(maxsize=4096)
def _find_font_with(characters: str) -> str:
    installed = _list_installed()
    candidates = [installed[name] for name in STYLES["roman"][0].split() if name in installed]
    for path in candidates:
        if all(_has_glyph(path, each) for each in characters):
            return path
    if shutil.which("fc-match"):
        pattern = "serif:charset=" + " ".join(f"{ord(each):x}" for each in characters)
        path = subprocess.run(["fc-match", "--format=%{file}", pattern], capture_output=True, text=True).stdout
        if path.lower().endswith(_FONT_SUFFIXES) and _has_glyph(path, characters[0]):
            return path
    raise InputError(f"no installed font can print {characters[:10]!r}; install one, or give its file as a font")


@cache
def _list_installed() -> dict[str, str]:
    files = (path for folder in _FONT_FOLDERS for path in sorted(Path(folder).expanduser().rglob("*")))
    return {path.name: str(path) for path in files if path.suffix.lower() in _FONT_SUFFIXES}


@cache
def _load_font(path: str) -> ImageFont.FreeTypeFont:
    try:
        return ImageFont.truetype(path, SIZE)
    except OSError:
        raise InputError(f"cannot load the font {path}; give a .ttf or .otf file") from None


@lru_cache(maxsize=1 << 16)
def _has_glyph(path: str, character: str) -> bool:
    if character.isspace() or unicodedata.category(character) == "Cf":
        return True
    found, missing = (_load_font(path).getmask(each) for each in (character, _NO_SUCH_GLYPH))
    return found.getbbox() is not None and (found.size, bytes(found)) != (missing.size, bytes(missing))
