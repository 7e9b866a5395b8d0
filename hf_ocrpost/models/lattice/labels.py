"""The edits that a model can name: "from here, replace this many characters by this string"."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hf_ocrpost.models.lattice.alphabet import GAP_LENGTH, Alphabet
from hf_ocrpost.text.alignment import edits_between

KEEP, OTHER = 0, 1
IGNORED = -100
LONGEST = 3
MAX_LABELS = 600

Label = tuple[int, str]
DELETION: Label = (1, "")


def labelled_steps(ocr: str, truth: str) -> Iterator[tuple[int, Label]]:
    """The position and label of each change. An insertion belongs to the character, or line end, after it.

    In a run of one character, deletions and insertions come first, so that a change has only one description.
    """
    taken: set[int] = set()
    for start, (size, after) in _aligned_steps(ocr, truth):
        moved = ocr[start] if (size, after) == DELETION else after if size == 0 else None
        while start > 0 and ocr[start - 1] == moved and start - 1 not in taken:
            start -= 1
        taken.update(range(start, start + max(size, 1)))
        yield start, (size, after)


def _aligned_steps(ocr: str, truth: str) -> Iterator[tuple[int, Label]]:
    for edit in edits_between(ocr, truth):
        size = len(edit.before)
        if edit.after and size <= LONGEST and " " not in edit.before[1:]:
            yield edit.start, (size, edit.after)
        else:
            yield from _single_steps(edit.start, size, edit.after)


def _single_steps(start: int, size: int, after: str) -> Iterator[tuple[int, Label]]:
    for offset in range(size):
        yield start + offset, (1, after[offset:] if offset == size - 1 else after[offset : offset + 1])


class Labels:
    def __init__(self, labels: Iterable[Sequence[int | str]]) -> None:
        self.labels: list[Label] = [(int(size), str(after)) for size, after in labels]
        self._ids = {label: index for index, label in enumerate(self.labels, start=OTHER + 1)}
        self.texts = ["", "", *(after for _, after in self.labels)]
        self.sizes = np.array([0, 0, *(size for size, _ in self.labels)])
        # An insertion takes up the character after it too.
        self.spans = np.maximum(self.sizes, 1)

    def __len__(self) -> int:
        return len(self.texts)

    def encoded_texts(self, alphabet: Alphabet) -> np.ndarray:
        """A row of symbols for each label, filled up with -1."""
        return np.array([[*alphabet.encode(text), *[-1] * (LONGEST - len(text))] for text in self.texts], np.int32)

    def extended(self, pairs: Iterable[tuple[str, str]]) -> "Labels":
        """With the pairs' commonest new labels at the end, so that trained weights stay valid."""
        counts = Counter(label for pair in pairs for _, label in labelled_steps(*pair))
        rare = counts.total() // 15_000
        new = [
            (size, after)
            for (size, after), count in counts.most_common()
            if (size, after) not in self._ids and len(after) <= LONGEST and count > rare + (size > 1 or len(after) > 1)
        ]
        return Labels(self.labels + new[:MAX_LABELS])

    def encode(self, passages: Iterable[Sequence[tuple[str, str]]]) -> np.ndarray:
        """One id for each place in `Alphabet.stream` of the passages' OCR side."""
        ids: list[int] = []
        for passage in passages:
            for ocr, truth in passage:
                ids += self._encode_line(ocr, truth)
            ids += [IGNORED] * GAP_LENGTH
        return np.array(ids, dtype=np.int64)

    def _encode_line(self, ocr: str, truth: str) -> list[int]:
        ids = [KEEP] * (len(ocr) + 1)
        for start, (size, after) in labelled_steps(ocr, truth):
            if size > 1 and (size, after) not in self._ids:
                for position, label in _single_steps(start, size, after):
                    ids[position] = self._ids.get(label, OTHER)
            else:
                ids[start] = self._ids.get((size, after), OTHER)
                # A decoder that takes this edit never asks about the characters inside it.
                ids[start + 1 : start + size] = [IGNORED] * (size - 1)
        return ids
