"""Clean text of any size: a sample of it in memory, and all of it on disk if that is more."""

import hashlib
import logging
import math
import os
import random
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

from datasets import Dataset, IterableDataset

from hf_ocrpost.data.clean import TextReader, parse_weighted
from hf_ocrpost.errors import InputError
from hf_ocrpost.training.data.pairs import WINDOW

logger = logging.getLogger(__name__)

# Of each source. The language model counts no more than this either.
SAMPLE_CHARACTERS = 12_000_000
_SAMPLE_PIECES = 1000
_PREFIX = ".clean-text-"
_MOST_BYTES_A_CHARACTER = 4

CleanSource: TypeAlias = str | os.PathLike[str] | Dataset | IterableDataset | TextReader
CleanSources: TypeAlias = CleanSource | Iterable[CleanSource | tuple[CleanSource, float]]
_SOURCE_TYPES = (str, os.PathLike, Dataset, IterableDataset, TextReader)


class CleanText(NamedTuple):
    """Rows joined by line ends. Saved checkpoints have its `repr` in their fingerprint, so these names are fixed."""

    text: str
    weight: float


@dataclass(frozen=True)
class Corpus:
    """Without a `file`, the sample is all of it."""

    sample: CleanText
    characters: int
    hub_id: str | None
    file: Path | None = None
    size: int = 0
    digest: bytes = b""

    def excerpt(self, chance: random.Random, length: int) -> str:
        """From the start of a word, anywhere in the corpus."""
        if self.file is not None:
            return _read_at(self.file, chance.randrange(self.size), length)
        text = self.sample.text
        start = chance.randrange(len(text))
        start = max(start - WINDOW, text.rfind(" ", 0, start) + 1, text.rfind("\n", 0, start) + 1)
        return text[start : start + length]


def read_corpora(sources: CleanSources, scratch: Path | None) -> list[Corpus]:
    """Files in `scratch` last as long as their corpus. Those of a killed run are removed here."""
    for leftover in scratch.glob(f"{_PREFIX}*") if scratch else ():
        leftover.unlink()
    listed = [sources] if isinstance(sources, _SOURCE_TYPES) else sources
    return [_read(reader, weight, scratch) for reader, weight in [_weighted(source) for source in listed]]


def _weighted(given: CleanSource | tuple[CleanSource, float]) -> tuple[TextReader, float]:
    weighted = parse_weighted(given) if isinstance(given, str) else given
    source, weight = weighted if isinstance(weighted, tuple) else (weighted, 1.0)
    if not 0 < weight < math.inf:
        raise InputError(f"expected a weight above 0 for clean text, found {weight}; try 1")
    if not isinstance(source, _SOURCE_TYPES):
        raise InputError(f"expected a path or a data set of clean text, found {type(source).__name__}; give one")
    return source if isinstance(source, TextReader) else TextReader(source), weight


def _read(reader: TextReader, weight: float, scratch: Path | None) -> Corpus:
    blocks = ("\n".join(map(str.strip, lines)) + "\n" for lines in reader.blocks())
    held, characters = [], -1
    for block in blocks:
        held.append(block)
        characters += len(block)
        if characters > SAMPLE_CHARACTERS:
            return _on_disk(chain(held, blocks), weight, reader.hub_id, scratch)
    return Corpus(CleanText("".join(held)[:-1], weight), characters, reader.hub_id)


def _on_disk(blocks: Iterator[str], weight: float, hub_id: str | None, scratch: Path | None) -> Corpus:
    logger.info("Copying a large corpus of clean text to disk, to draw from it there")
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
    length = SAMPLE_CHARACTERS // _SAMPLE_PIECES
    pieces = (_read_at(path, size * index // _SAMPLE_PIECES, length - 1) for index in range(_SAMPLE_PIECES))
    sample = "\n".join(filter(None, map(_without_last_word, pieces)))
    corpus = Corpus(CleanText(sample, weight), characters, hub_id, path, size, digest.digest())
    weakref.finalize(corpus, path.unlink, missing_ok=True)
    return corpus


def _read_at(path: Path, offset: int, length: int) -> str:
    """Opened each time, so that processes and their loaders' workers share no position."""
    with path.open("rb") as file:
        file.seek(offset)
        text = file.read((WINDOW + length) * _MOST_BYTES_A_CHARACTER).decode(errors="ignore")
    start = next((place + 1 for place, character in enumerate(text[:WINDOW]) if character in " \n"), 0) if offset else 0
    return text[start : start + length]


def _without_last_word(text: str) -> str:
    """It may be cut off, and would enter the lexicon as a word."""
    end = max(text.rfind(" ", -WINDOW), text.rfind("\n", -WINDOW))
    return text[: end if end >= 0 else None].strip()
