"""Making training pairs by printing some pages of the clean text."""

import logging
import random
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeGuard

from datasets import Dataset

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.wrapping import LineWrapper
from hf_ocrpost.text.passages import batch_by_size, split_windows
from hf_ocrpost.training.options import MIN_PRINTED_LINES

if TYPE_CHECKING:
    from hf_ocrpost.noise.printing import PrintInjector

logger = logging.getLogger(__name__)

_LINE_LENGTH, _PAGE_CHARACTERS = 50, 1000
_WIDTHS, _HYPHENATION = (42, 66), (0.03, 0.2)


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
