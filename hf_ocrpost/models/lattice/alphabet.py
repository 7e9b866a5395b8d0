"""Characters and edits as small integers. An edit's label says: from here, replace this many characters by this."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hf_ocrpost.text.edits import edits_between
from hf_ocrpost.text.hashes import code_points
from hf_ocrpost.text.lines import MODEL_HYPHENS

GAP, UNKNOWN, LINE_END, SPACE = range(4)
# Passages lie this far apart in a stream, so that no convolution reaches from one into the next.
GAP_LENGTH = 8
MAX_SIZE = 2**15 - 1
DIGITS = "0123456789"
_RESERVED = "\r\ufffd\n "
_GAP_TEXT = _RESERVED[GAP] * GAP_LENGTH


KEEP, OTHER = 0, 1
IGNORED = -100
LONGEST = 3
MAX_LABELS = 600

Label = tuple[int, str]
DELETION: Label = (1, "")


@dataclass(frozen=True)
class Stream:
    """Each line with a line end after it, and each passage with a gap after it."""

    text: str
    ids: np.ndarray
    line_starts: np.ndarray


class Alphabet:
    """A character keeps its id when the alphabet grows, so that trained weights stay valid."""

    def __init__(self, characters: str) -> None:
        self.characters = characters
        self.symbols = _RESERVED + characters
        points = [ord(symbol) for symbol in self.symbols]
        self._ids = np.full(max(points) + 2, UNKNOWN, dtype=np.int32)
        self._ids[points] = np.arange(len(points))
        self.is_hyphen = np.array([symbol in MODEL_HYPHENS for symbol in self.symbols])
        self.is_letter = np.array([symbol.isalpha() for symbol in self.symbols])
        self.caseless = np.array([ord("0" if s in DIGITS else s.lower()[0]) for s in self.symbols], dtype=np.int64)
        # No language model can tell one digit from another, and trying wastes its counts.
        self.digitless = self.encode("".join("0" if symbol in DIGITS else symbol for symbol in self.symbols))

    def __len__(self) -> int:
        return len(self.symbols)

    def extended(self, texts: Iterable[str]) -> "Alphabet":
        counts: Counter[str] = Counter(DIGITS)
        for text in texts:
            counts.update(text)
        known = set(self.symbols)
        new = "".join(character for character, _ in counts.most_common() if character not in known)
        return Alphabet(self.characters + new[: MAX_SIZE - len(self)])

    def encode(self, text: str) -> np.ndarray:
        return self._ids[np.minimum(code_points(text), len(self._ids) - 1)]

    def stream(self, passages: Iterable[Sequence[str]]) -> Stream:
        pieces, line_starts = [], []
        position = 0
        for passage in passages:
            for line in passage:
                line_starts.append(position)
                position += len(line) + 1
            pieces += ["".join(line + "\n" for line in passage), _GAP_TEXT]
            position += GAP_LENGTH
        text = "".join(pieces)
        return Stream(text, self.encode(text), np.array(line_starts, np.int64))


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
