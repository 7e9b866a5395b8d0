"""Encodes characters and edits as small integers.

An edit's label is a pair: the number of characters to replace at a position, and the text that replaces them.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.hashes import code_points
from hf_ocrpost.text.lines import MODEL_HYPHENS

GAP, UNKNOWN, LINE_END, SPACE = range(4)
# Passages are this far apart in a stream, so that no convolution reaches from one into the next.
GAP_LENGTH = 8
MAX_ALPHABET_SIZE = 2**15 - 1
DIGITS = "0123456789"
_RESERVED = "\r\ufffd\n "
_GAP_TEXT = _RESERVED[GAP] * GAP_LENGTH

# The ids of two special labels: no edit, and an edit that is too rare to have a label of its own.
KEEP, OTHER = 0, 1
IGNORED = -100
MAX_EDIT_LENGTH = 3
MAX_LABELS = 600

Label = tuple[int, str]
DELETION: Label = (1, "")


@dataclass(frozen=True)
class Stream:
    """Passages as one text and its ids. Each line is followed by a line end, and each passage by a gap."""

    text: str
    ids: np.ndarray
    line_starts: np.ndarray


class Alphabet:
    """Maps characters to ids. Adding characters never changes an existing id, so trained weights stay valid."""

    def __init__(self, characters: str) -> None:
        self.characters = characters
        self.symbols = _RESERVED + characters
        points = [ord(symbol) for symbol in self.symbols]
        self._ids = np.full(max(points) + 2, UNKNOWN, dtype=np.int32)
        self._ids[points] = np.arange(len(points))
        self.is_hyphen = np.array([symbol in MODEL_HYPHENS for symbol in self.symbols])
        self.is_letter = np.array([symbol.isalpha() for symbol in self.symbols])
        self.caseless = np.array([ord("0" if s in DIGITS else s.lower()[0]) for s in self.symbols], dtype=np.int64)
        # A language model cannot predict which digit comes next, so it sees every digit as 0.
        self.digits_as_zero = self.encode("".join("0" if symbol in DIGITS else symbol for symbol in self.symbols))

    def __len__(self) -> int:
        return len(self.symbols)

    def extended_with(self, texts: Iterable[str]) -> "Alphabet":
        """Returns a copy with the new characters of `texts` appended, most frequent first."""
        counts: Counter[str] = Counter(DIGITS)
        for text in texts:
            counts.update(text)
        known = set(self.symbols)
        new = "".join(character for character, _ in counts.most_common() if character not in known)
        return Alphabet(self.characters + new[: MAX_ALPHABET_SIZE - len(self)])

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


class Labels:
    """The edits that a model can make. `sizes` are the lengths that they replace, and `texts` the replacements."""

    def __init__(self, labels: Iterable[Sequence[int | str]]) -> None:
        self.labels: list[Label] = [(int(size), str(after)) for size, after in labels]
        self._ids = {label: index for index, label in enumerate(self.labels, start=OTHER + 1)}
        self.texts = ["", "", *(after for _, after in self.labels)]
        self.sizes = np.array([0, 0, *(size for size, _ in self.labels)])
        # An insertion also covers the character after it.
        self.spans = np.maximum(self.sizes, 1)

    def __len__(self) -> int:
        return len(self.texts)

    def encode_texts(self, alphabet: Alphabet) -> np.ndarray:
        """Returns a row of symbol ids for each label's replacement text, padded with -1."""
        return np.array(
            [[*alphabet.encode(text), *[-1] * (MAX_EDIT_LENGTH - len(text))] for text in self.texts], np.int32
        )

    def extended_with(self, pairs: Iterable[tuple[str, str]]) -> "Labels":
        """Returns a copy with the most frequent new labels of `pairs` appended. Existing ids do not change."""
        counts = Counter(label for pair in pairs for _, label in label_edits(*pair))
        cutoff = counts.total() // 15_000
        new = [
            (size, after)
            for (size, after), count in counts.most_common()
            if (size, after) not in self._ids
            and len(after) <= MAX_EDIT_LENGTH
            and count > cutoff + (size > 1 or len(after) > 1)
        ]
        return Labels(self.labels + new[:MAX_LABELS])

    def encode(self, passages: Iterable[Sequence[tuple[str, str]]]) -> np.ndarray:
        """Returns the target label id for each position in `Alphabet.stream` of the passages' OCR text."""
        ids: list[int] = []
        for passage in passages:
            for ocr, truth in passage:
                ids += self._encode_line(ocr, truth)
            ids += [IGNORED] * GAP_LENGTH
        return np.array(ids, dtype=np.int64)

    def _encode_line(self, ocr: str, truth: str) -> list[int]:
        ids = [KEEP] * (len(ocr) + 1)
        for start, (size, after) in label_edits(ocr, truth):
            if size > 1 and (size, after) not in self._ids:
                for position, label in _split_into_characters(start, size, after):
                    ids[position] = self._ids.get(label, OTHER)
            else:
                ids[start] = self._ids.get((size, after), OTHER)
                # A search that applies this edit skips the characters inside it, so they have no target.
                ids[start + 1 : start + size] = [IGNORED] * (size - 1)
        return ids


def label_edits(ocr: str, truth: str) -> Iterator[tuple[int, Label]]:
    """Yields the position and label of each edit that turns `ocr` into the ground truth.

    An insertion is attached to the character or line end after it. In a run of one repeated character, deletions and
    insertions are moved to the start of the run, so that each change has only one labelling.
    """
    used_positions: set[int] = set()
    for start, (size, after) in _label_aligned_edits(ocr, truth):
        repeated = ocr[start] if (size, after) == DELETION else after if size == 0 else None
        while start > 0 and ocr[start - 1] == repeated and start - 1 not in used_positions:
            start -= 1
        used_positions.update(range(start, start + max(size, 1)))
        yield start, (size, after)


def _label_aligned_edits(ocr: str, truth: str) -> Iterator[tuple[int, Label]]:
    for edit in compute_edits(ocr, truth):
        size = len(edit.before)
        if edit.after and size <= MAX_EDIT_LENGTH and " " not in edit.before[1:]:
            yield edit.start, (size, edit.after)
        else:
            yield from _split_into_characters(edit.start, size, edit.after)


def _split_into_characters(start: int, size: int, after: str) -> Iterator[tuple[int, Label]]:
    for offset in range(size):
        yield start + offset, (1, after[offset:] if offset == size - 1 else after[offset : offset + 1])
