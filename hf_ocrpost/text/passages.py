"""Splits a document into chunks that fit in memory, passages that are read together, and model-sized windows.

Chunks and passages record their position in the document. No cut separates a letter from its combining marks.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.lines import LINE_ENDINGS, stream_lines
from hf_ocrpost.text.markup import Markup, find_markup, group_fenced_lines

T = TypeVar("T")

_LAST_SPACE = re.compile(r".*\S(?=\s)", re.DOTALL)
_NOT_SPACE = re.compile(r"\S")

CHUNK_CHARACTERS = 500_000
MAX_LINE_LENGTH = 50_000
# How much text is read together. It bounds memory, and limits the context of an edit's features.
BLOCK_CHARACTERS = 50_000
# Repeated lines are a copy if they have so many characters, or the fewer and a third as many as the lines before them.
_LONG_COPY, _SHORT_COPY = 200, 20


class Chunk(NamedTuple):
    """Part of a document, unchanged.

    Attributes:
        text: The characters, with their line endings.
        cut_left, cut_right: Whether a line continues past that edge of the chunk.
        document: A file's path or the name in a data set, if there is one.
        first_line: The index, from 0, of the chunk's first line among the document's `split_lines`.
        languages: For each of those lines, what the corrector's `Router.identify` gave, if it has been asked already.
    """

    text: str
    cut_left: bool = False
    cut_right: bool = False
    document: str | None = None
    first_line: int = 0
    languages: Sequence[int] | None = None


class Window(NamedTuple):
    """The part of a line, from `offset` on, that a model reads at once."""

    line: int
    offset: int
    text: str
    cut_left: bool
    cut_right: bool


@dataclass(frozen=True)
class Passage(Sequence[str]):
    """Neighbouring lines of one document.

    Attributes:
        lines: The lines, in NFC and without their endings.
        line_numbers: The index of each line in the document.
        columns: The offset at which each line begins in the prose of the document's line.
        document: A file's path or the name in a data set, if there is one.
    """

    lines: Sequence[str]
    line_numbers: Sequence[int]
    columns: Sequence[int]
    document: str | None = None

    @classmethod
    def from_lines(cls, lines: Sequence[str], document: str | None = None, first_line: int = 0) -> "Passage":
        return cls(lines, range(first_line, first_line + len(lines)), [0] * len(lines), document)

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[str]:
        return iter(self.lines)

    def __getitem__(self, index: Any) -> Any:
        return self.lines[index]

    @cached_property
    def markup(self) -> list[Markup]:
        """That of the lines, joined by line feeds. The test of language and the guard both need it."""
        return find_markup("\n".join(self.lines))

    def select(self, rows: Sequence[int]) -> "Passage":
        lines, numbers, columns = self.lines, self.line_numbers, self.columns
        return Passage([lines[i] for i in rows], [numbers[i] for i in rows], [columns[i] for i in rows], self.document)

    def split_for_model(self, limit: int, *, copies_apart: bool = False) -> Iterator[tuple["Passage", list[Window]]]:
        """Yields passages of stripped, non-blank lines no longer than `limit`, with their windows in this one."""
        blocks = batch_by_size(self._iter_windows(limit), lambda window: len(window.text), BLOCK_CHARACTERS)
        for windows in chain.from_iterable(map(_split_at_copies, blocks)) if copies_apart else blocks:
            numbers = [self.line_numbers[window.line] for window in windows]
            columns = [self.columns[window.line] + window.offset for window in windows]
            yield Passage([window.text for window in windows], numbers, columns, self.document), windows

    def _iter_windows(self, limit: int) -> Iterator[Window]:
        for index, line in enumerate(self.lines):
            if 0 < len(line) <= limit and line == line.strip():
                yield Window(index, 0, line, False, False)
                continue
            spans = list(split_windows(line, limit))
            for position_in_line, (start, end) in enumerate(spans):
                yield Window(index, start, line[start:end], position_in_line > 0, position_in_line < len(spans) - 1)


def _split_at_copies(windows: list[Window]) -> Iterator[list[Window]]:
    """An odd word that recurs is taken for a spelling, so a page that is there twice would vouch for its own errors."""
    seen: set[str] = set()
    start = copy_start = size = copied = 0
    for index, window in enumerate(windows):
        if window.text in seen:
            copied += len(window.text)
        else:
            seen.add(window.text)
            copy_start, size, copied = index + 1, size + copied + len(window.text), 0
        if copied >= _LONG_COPY or copied >= max(_SHORT_COPY, size / 3):
            yield windows[start:copy_start]
            seen = {each.text for each in windows[copy_start : index + 1]}
            start, copy_start, size, copied = copy_start, index + 1, copied, 0
    yield windows[start:]


def split_chunks(blocks: Iterable[str], document: str | None = None) -> Iterator[Chunk]:
    """Regroups blocks of text into chunks, losslessly. The cuts depend on neither line endings nor normal form."""
    lines: list[str] = []
    size, cut_left, first_line = 0, False, 0
    runs = group_fenced_lines(stream_lines(blocks, max_length=MAX_LINE_LENGTH), str.rstrip)
    for is_fenced, line in ((index > 0, line) for run in runs for index, line in enumerate(run)):
        is_full = size >= CHUNK_CHARACTERS and not is_fenced
        if lines and ((cut_right := lines[-1][-1] not in LINE_ENDINGS) or is_full):
            yield Chunk("".join(lines), cut_left, cut_right, document, first_line)
            lines, size, cut_left, first_line = [], 0, cut_right, first_line + len(lines) - cut_right
        lines.append(line)
        size += len(unicodedata.normalize("NFC", line.rstrip(LINE_ENDINGS))) + 1
    if lines:
        yield Chunk("".join(lines), cut_left, False, document, first_line)


def split_windows(line: str, limit: int) -> Iterator[tuple[int, int]]:
    """Splits a line into spans of at most `limit` characters, leaving out the white space around and between them."""
    stop = len(line.rstrip())
    position = 0
    while first := _NOT_SPACE.search(line, position, stop):
        start = first.start()
        if stop - start <= limit:
            yield start, stop
            return
        # Balance the last two windows, so that neither is too short to give context.
        reach = start + min(limit, (stop - start) // 2 + limit // 8)
        words = _LAST_SPACE.match(line, start, reach + 1)
        position = words.end() if words else reach
        while position > start + 1 and not words and unicodedata.combining(line[position]):
            position -= 1
        yield start, position


def split_pair_windows(ocr: str, truth: str, limit: int) -> Iterator[tuple[str, str]]:
    """The windows of `ocr`, each with the part of `truth` that it aligns with."""
    spans = list(split_windows(ocr, limit))
    if len(spans) <= 1:
        yield from ((ocr[start:end], truth.strip()) for start, end in spans)
        return
    blocks = iter(Levenshtein.opcodes(ocr, truth, score_hint=32))
    block = next(blocks)
    truth_start = 0
    for start, end in spans[:-1]:
        while block.src_end <= end:
            block = next(blocks)
        truth_end = min(block.dest_start + end - block.src_start, block.dest_end)
        yield ocr[start:end], truth[truth_start:truth_end].strip()
        truth_start = truth_end
    yield ocr[slice(*spans[-1])], truth[truth_start:].strip()


def batch_by_size(items: Iterable[T], get_size: Callable[[T], int], limit: int) -> Iterator[list[T]]:
    """Groups consecutive items so that their sizes sum to at most `limit`. A larger item gets a batch of its own."""
    batch: list[T] = []
    total = 0
    for item in items:
        size = get_size(item)
        if batch and total + size > limit:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size
    if batch:
        yield batch
