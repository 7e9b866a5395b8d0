"""Clean text of any size, and the pages of it that are printed to make pairs.

A sample is kept in memory, and a corpus larger than the sample is copied to disk.
"""

import hashlib
import logging
import math
import os
import random
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard

from datasets import Dataset, IterableDataset

from hf_ocrpost.data.clean import TextReader, parse_weighted
from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.wrapping import LineWrapper
from hf_ocrpost.text.passages import batch_by_size, split_windows
from hf_ocrpost.training.data.pairs import WINDOW
from hf_ocrpost.training.options import MIN_PRINTED_LINES

logger = logging.getLogger(__name__)

# For each source. The character language model counts no more than this either.
SAMPLE_CHARACTERS = 12_000_000
_SAMPLE_PIECES = 1000
_PREFIX = ".clean-text-"
_MAX_BYTES_PER_CHARACTER = 4

CleanSource: TypeAlias = str | os.PathLike[str] | Dataset | IterableDataset | TextReader
CleanSources: TypeAlias = CleanSource | Iterable[CleanSource | tuple[CleanSource, float]]
BlockTransform: TypeAlias = Callable[[Iterator[list[str]]], Iterator[list[str]]]
_SOURCE_TYPES = (str, os.PathLike, Dataset, IterableDataset, TextReader)

_LINE_LENGTH, _PAGE_CHARACTERS = 50, 1000
_WIDTHS, _HYPHENATION = (42, 66), (0.03, 0.2)


class CleanText(NamedTuple):
    """Rows joined by newlines. Its `repr` is part of the fingerprint in checkpoints, so these names cannot change."""

    text: str
    weight: float


@dataclass(frozen=True)
class Corpus:
    """One source of clean text. If there is no `file`, the sample is the whole text."""

    sample: CleanText
    characters: int
    hub_id: str | None
    file: Path | None = None
    size: int = 0
    digest: bytes = b""

    def read(self, characters: int) -> CleanText:
        """Returns the whole text, or about so many characters from all parts of it. That may be more than `sample`."""
        if self.file is None:
            return self.sample
        if self.characters <= characters:
            return self.sample._replace(text=self.file.read_bytes().decode()[:-1])
        return self.sample._replace(text=_sample_file(self.file, self.size, characters))

    def excerpt(self, rng: random.Random, length: int) -> str:
        """Returns up to `length` characters from a random position in the corpus, starting at a word."""
        if self.file is not None:
            return _read_at(self.file, rng.randrange(self.size), length)
        text = self.sample.text
        start = rng.randrange(len(text))
        start = max(start - WINDOW, text.rfind(" ", 0, start) + 1, text.rfind("\n", 0, start) + 1)
        return text[start : start + length]


def read_corpora(sources: CleanSources, scratch: Path | None, transform: BlockTransform = iter) -> list[Corpus]:
    """Reads the sources. A copy in `scratch` lasts as long as its corpus, and those of a killed run are removed.

    `transform` changes each source's blocks of rows. A source of which it leaves nothing has no corpus.
    """
    for leftover in scratch.glob(f"{_PREFIX}*") if scratch else ():
        leftover.unlink()
    listed = [sources] if isinstance(sources, _SOURCE_TYPES) else sources
    parsed = [_parse_source(source) for source in listed]
    corpora = (_read_corpus(transform(reader.blocks()), weight, reader.hub_id, scratch) for reader, weight in parsed)
    return [corpus for corpus in corpora if corpus.characters > 0]


def _parse_source(given: CleanSource | tuple[CleanSource, float]) -> tuple[TextReader, float]:
    weighted = parse_weighted(given) if isinstance(given, str) else given
    source, weight = weighted if isinstance(weighted, tuple) else (weighted, 1.0)
    if not 0 < weight < math.inf:
        raise InputError(f"expected a weight above 0 for clean text, found {weight}; try 1")
    if not isinstance(source, _SOURCE_TYPES):
        raise InputError(f"expected a path or a data set of clean text, found {type(source).__name__}; give one")
    return source if isinstance(source, TextReader) else TextReader(source), weight


def _read_corpus(rows: Iterable[list[str]], weight: float, hub_id: str | None, scratch: Path | None) -> Corpus:
    blocks = ("\n".join(map(str.strip, lines)) + "\n" for lines in rows)
    kept, characters = [], -1
    for block in blocks:
        kept.append(block)
        characters += len(block)
        if characters > SAMPLE_CHARACTERS:
            return _copy_to_disk(chain(kept, blocks), weight, hub_id, scratch)
    return Corpus(CleanText("".join(kept)[:-1], weight), characters, hub_id)


def _copy_to_disk(blocks: Iterator[str], weight: float, hub_id: str | None, scratch: Path | None) -> Corpus:
    logger.info("Copying a large corpus of clean text to disk, to sample from it during training")
    descriptor, name = tempfile.mkstemp(prefix=_PREFIX, dir=scratch)
    path, digest, characters, size = Path(name), hashlib.sha256(), -1, 0
    try:
        with os.fdopen(descriptor, "wb") as file:
            for block in blocks:
                data = block.encode()
                digest.update(data)
                size += file.write(data)
                characters += len(block)
    except BaseException:
        path.unlink()
        raise
    sample = _sample_file(path, size, SAMPLE_CHARACTERS)
    corpus = Corpus(CleanText(sample, weight), characters, hub_id, path, size, digest.digest())
    weakref.finalize(corpus, path.unlink, missing_ok=True)
    return corpus


def _sample_file(path: Path, size: int, characters: int) -> str:
    length = characters // _SAMPLE_PIECES
    pieces = (_read_at(path, size * index // _SAMPLE_PIECES, length - 1) for index in range(_SAMPLE_PIECES))
    return "\n".join(filter(None, map(_drop_last_word, pieces)))


def _read_at(path: Path, offset: int, length: int) -> str:
    """Opens the file each time, so that processes and data loader workers do not share a file position."""
    with path.open("rb") as file:
        file.seek(offset)
        text = file.read((WINDOW + length) * _MAX_BYTES_PER_CHARACTER).decode(errors="ignore")
    start = next((index + 1 for index, character in enumerate(text[:WINDOW]) if character in " \n"), 0) if offset else 0
    return text[start : start + length]


def _drop_last_word(text: str) -> str:
    """The last word may be cut off, and the fragment would enter the lexicon."""
    end = max(text.rfind(" ", -WINDOW), text.rfind("\n", -WINDOW))
    return text[: end if end >= 0 else None].strip()


if TYPE_CHECKING:
    from hf_ocrpost.noise.printing import PrintInjector


def is_printer(injector: Any) -> TypeGuard["PrintInjector"]:
    """Asks without importing `PrintInjector`, which needs an extra."""
    return getattr(injector, "is_printer", False)


class PageSample:
    """Takes a uniform sample of pages out of clean text as it is read.

    They must leave the text, because a language model that has read the validation pages would be trusted too much.
    """

    def __init__(self, lines: int, seed: int) -> None:
        self._size, self._rng = max(lines * _LINE_LENGTH // _PAGE_CHARACTERS, 1), random.Random(f"{seed} pages")
        self._seen = 0
        self._pages: list[list[str]] = []

    def take_from(self, blocks: Iterable[list[str]]) -> Iterator[list[str]]:
        """Yields the rows that are not in the sample. A page that a later one displaces comes back among them."""
        for rows in blocks:
            pieces = (row[start:end] for row in rows for start, end in split_windows(row, _PAGE_CHARACTERS))
            if rest := [row for page in batch_by_size(pieces, len, _PAGE_CHARACTERS) for row in self._offer(page)]:
                yield rest

    def print_with(self, printer: "PrintInjector") -> Dataset:
        """Returns pairs in which each page is a document."""
        rows: list[tuple[str, str]] = []
        for number, page in enumerate(self._pages):
            wrapper = LineWrapper(width=self._rng.randint(*_WIDTHS), hyphenation=self._rng.uniform(*_HYPHENATION))
            rows += [(f"printed page {number + 1}", line) for line in wrapper.wrap(page, number)]
        # The number of lines on a page varies, so a sample of the smallest size may have somewhat fewer.
        is_all = self._seen <= self._size
        if len(rows) < (MIN_PRINTED_LINES if is_all else MIN_PRINTED_LINES // 2):
            advice = "give more clean text to print" if is_all else "ask for more with --printed-lines"
            raise InputError(f"printing needs about {MIN_PRINTED_LINES} lines, and there are {len(rows)}; {advice}")
        logger.info(f"Printing {len(rows):,} lines of the clean text, and reading them with Tesseract")
        documents, truth = map(list, zip(*rows, strict=True))
        return Dataset.from_dict(
            {"ocr": printer.corrupt(truth, range(len(truth))), "truth": truth, "document": documents}
        )

    def _offer(self, page: list[str]) -> list[str]:
        self._seen += 1
        if len(self._pages) < self._size:
            self._pages.append(page)
            return []
        if (slot := self._rng.randrange(self._seen)) < self._size:
            page, self._pages[slot] = self._pages[slot], page
        return page
