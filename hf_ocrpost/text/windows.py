"""Cutting text into pieces that a model can take whole. Cuts fall between characters, never inside one."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from rapidfuzz.distance import Levenshtein

T = TypeVar("T")

_LAST_SPACE = re.compile(r".*\S(?=\s)", re.DOTALL)
_NOT_SPACE = re.compile(r"\S")


def windows(line: str, limit: int) -> Iterator[tuple[int, int]]:
    """Spans of at most `limit` characters that hold all but the white space around and between them."""
    stop = len(line.rstrip())
    position = 0
    while first := _NOT_SPACE.search(line, position, stop):
        start = first.start()
        if stop - start <= limit:
            yield start, stop
            return
        # The last two windows share what is left, so that neither is a scrap without context.
        reach = start + min(limit, (stop - start) // 2 + limit // 8)
        words = _LAST_SPACE.match(line, start, reach + 1)
        position = words.end() if words else reach
        while position > start + 1 and not words and unicodedata.combining(line[position]):
            position -= 1
        yield start, position


def paired_windows(ocr: str, truth: str, limit: int) -> Iterator[tuple[str, str]]:
    """The windows of `ocr`, each with the part of `truth` that it aligns with."""
    spans = list(windows(ocr, limit))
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


def batched_by_size(items: Iterable[T], size_of: Callable[[T], int], limit: int) -> Iterator[list[T]]:
    """Consecutive items whose sizes sum to at most `limit`. An item larger than that is alone."""
    batch: list[T] = []
    total = 0
    for item in items:
        size = size_of(item)
        if batch and total + size > limit:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size
    if batch:
        yield batch
