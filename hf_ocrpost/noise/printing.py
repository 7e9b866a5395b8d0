"""Real OCR errors for clean text: it is set in type, worn, and read by Tesseract."""

import hashlib
import json
import logging
import os
import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pooch import os_cache
from tqdm import tqdm

from hf_ocrpost.cores import count_cores
from hf_ocrpost.errors import InputError, check_integer, check_range
from hf_ocrpost.imaging.tesseract import check_tesseract, read_lines
from hf_ocrpost.imaging.typefaces import Typeface, find_typefaces, set_line, with_long_s
from hf_ocrpost.imaging.wear import Wear, scan_line
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.text.conventions import copy_style
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.passages import split_windows

if TYPE_CHECKING:
    from PIL import Image

logger = logging.getLogger(__name__)

# Raise this whenever the same settings would print another image.
CACHE_VERSION = 1
PAGE_ROWS = 20
MAX_WEAR = 3
_LINE_LENGTH, _BATCH_LINES = 80, 200
# The fraction of pages in roman type that have the long s, as before about 1800.
_LONG_S_FRACTION = 0.08
# Blackletter is dense, so less wear makes it as hard to read.
_ROMAN_WEAR, _BLACKLETTER_WEAR = 1.15, 0.7


class _Page(NamedTuple):
    model: str
    typeface: Typeface
    has_long_s: bool
    wear: Wear


class _Line(NamedTuple):
    """A span of the text number `row`. `key` identifies all that its reading depends on."""

    row: int
    start: int
    end: int
    text: str
    page: _Page
    key: bytes


class PrintInjector(Injector):
    """Adds real OCR errors to clean text, by printing it, wearing the image, and reading that with Tesseract.

    Use it as `clean.map(injector, batched=True, with_indices=True)`, call `corrupt`, or give it to a trainer in place
    of pairs. Each 20 rows are a page, with one typeface and one kind of wear. It needs the program `tesseract`, and
    the extra `images`.

    Args:
        tesseract: A Tesseract model, such as "swe" or "deu+frk". Of a list, each page is read by one.
        fonts: What to print in: "roman" and "fraktur" for the installed period typefaces, or font files. Each item
            gets an equal part of the pages.
        wear: How badly the pages are worn, from 0 to 3.
        workers: How many Tesseract processes run at once. By default, one for each core.
        cache: The folder in which readings are kept, or False for none. By default the user's cache for hf-ocrpost.
        seed: The random seed.
        text_column: The column that holds the clean text.
    """

    is_printer = True

    def __init__(
        self,
        tesseract: str | Sequence[str],
        *,
        fonts: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = "roman",
        wear: float = 1.0,
        workers: int | None = None,
        cache: str | os.PathLike[str] | bool = True,
        seed: int = 0,
        text_column: str = "text",
    ) -> None:
        self._models = [tesseract] if isinstance(tesseract, str) else list(tesseract)
        names = [os.fspath(each) for each in ([fonts] if isinstance(fonts, str | os.PathLike) else fonts)]
        if not self._models or not names:
            raise InputError("printing needs a Tesseract model and a font; try PrintInjector('eng')")
        self._wear = check_range(MAX_WEAR, wear, "wear", "1 is like old newspapers")
        self._workers = None if workers is None else check_integer(workers, "workers", least=1)
        self._tesseract = check_tesseract(self._models)
        self._typefaces = find_typefaces(names)
        folder = os_cache("hf-ocrpost") if cache is True else cache
        self._cache = Path(folder).expanduser() if folder else None
        super().__init__(seed=seed, text_column=text_column)

    def describe(self) -> str:
        """Says how the errors are made.

        Returns:
            A phrase that names the typefaces and the Tesseract models, for a model card.
        """
        fonts = dict.fromkeys(Path(each.path).stem for group in self._typefaces for each in group)
        models = ", ".join(dict.fromkeys(self._models))
        return f"printed in {', '.join(fonts)}, worn, and read by {self._tesseract.capitalize()} ({models})"

    def _add_errors(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        lines = list(self._split_into_lines(texts, indices))
        with closing(_ReadingCache(self._cache)) as cache:
            readings = cache.find([line.key for line in lines])
            missing = [line for line in lines if line.key not in readings]
            for batch, found in self._read(missing):
                new = {line.key: reading for line, reading in zip(batch, found, strict=True)}
                cache.add(new)
                readings |= new
        noisy = list(texts)
        for row, start, end, text, _, key in reversed(lines):
            # Which form of a letter or a quotation mark was printed is our choice, and no error of the engine.
            noisy[row] = noisy[row][:start] + (copy_style(readings[key], text) or text) + noisy[row][end:]
        return noisy

    def _split_into_lines(self, texts: list[str], indices: Sequence[int]) -> Iterator[_Line]:
        pages = {number: self._choose_page(number) for number in {int(index) // PAGE_ROWS for index in indices}}
        for row, (text, index) in enumerate(zip(texts, map(int, indices), strict=True)):
            page, offset = pages[index // PAGE_ROWS], 0
            for content, ending in split_lines(text):
                for start, end in split_windows(content, _LINE_LENGTH):
                    facts = CACHE_VERSION, self._tesseract, str(self._key), index, offset + start, content[start:end]
                    identity = json.dumps([*facts, page.model, Path(page.typeface.path).name, *page[2:]])
                    key = hashlib.sha256(identity.encode()).digest()[:16]
                    yield _Line(row, offset + start, offset + end, content[start:end], page, key)
                offset += len(content + ending)

    def _choose_page(self, number: int) -> _Page:
        rng = self._make_rng(number)
        model, typeface = rng.choice(self._models), rng.choice(rng.choice(self._typefaces))
        has_long_s = (rng.random() < _LONG_S_FRACTION or typeface.is_blackletter) and typeface.has("ſ")
        amount = self._wear * (_BLACKLETTER_WEAR if typeface.is_blackletter else _ROMAN_WEAR)
        return _Page(model, typeface, has_long_s, Wear.sample(np.random.default_rng(rng.getrandbits(64)), amount))

    def _read(self, lines: list[_Line]) -> Iterator[tuple[list[_Line], list[str]]]:
        """Yields batches with their readings. Printing stays in this thread, since fonts cannot be shared."""
        workers = self._workers or count_cores()
        groups = ([line for line in lines if line.page.model == model] for model in dict.fromkeys(self._models))
        batches = [own[start : start + _BATCH_LINES] for own in groups for start in range(0, len(own), _BATCH_LINES)]
        running: deque[tuple[list[_Line], Future[list[str]]]] = deque()
        bar = tqdm(total=len(lines), desc="Printing and reading", unit="line", delay=5, leave=False, disable=None)
        with ThreadPoolExecutor(workers) as pool, bar:
            for count, batch in enumerate(batches, start=1):
                running.append((batch, pool.submit(read_lines, list(map(_print_line, batch)), batch[0].page.model)))
                while len(running) > (workers if count < len(batches) else 0):
                    done, future = running.popleft()
                    yield done, future.result()
                    bar.update(len(done))


def _print_line(line: _Line) -> "Image.Image":
    text = " ".join((with_long_s(line.text) if line.page.has_long_s else line.text).split())
    rng = np.random.default_rng(int.from_bytes(line.key))
    return scan_line(set_line(text, line.page.typeface), line.page.wear, rng)


class _ReadingCache:
    """Readings by key, in a file that several processes may share. Trouble with it only costs time."""

    def __init__(self, folder: Path | None) -> None:
        self._database: sqlite3.Connection | None = None
        if folder is not None:
            self._path = folder / f"printed-{CACHE_VERSION}.sqlite"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                self._database = sqlite3.connect(self._path, timeout=60)
                self._database.execute("CREATE TABLE IF NOT EXISTS readings (key BLOB PRIMARY KEY, text TEXT)")
            except (OSError, sqlite3.Error) as error:
                self._give_up(error)

    def find(self, keys: Sequence[bytes]) -> dict[bytes, str]:
        query = "SELECT key, text FROM readings WHERE key = ?"
        try:
            return dict(row for key in keys for row in self._database.execute(query, (key,))) if self._database else {}
        except sqlite3.Error as error:
            self._give_up(error)
            return {}

    def add(self, readings: dict[bytes, str]) -> None:
        try:
            if self._database:
                with self._database:
                    self._database.executemany("INSERT OR REPLACE INTO readings VALUES (?, ?)", readings.items())
        except sqlite3.Error as error:
            self._give_up(error)

    def close(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    def _give_up(self, error: Exception) -> None:
        logger.warning(f"Readings are not being cached, since {self._path} cannot be used: {error}")
        self.close()
