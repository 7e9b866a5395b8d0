"""Characters as small integers, and passages as one array of them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hf_ocrpost.text.hashes import HYPHENS, code_points

GAP, UNKNOWN, LINE_END, SPACE = range(4)
# Passages lie this far apart in a stream, so that no convolution reaches from one into the next.
GAP_LENGTH = 8
MAX_SIZE = 2**15 - 1
DIGITS = "0123456789"
_RESERVED = "\r\ufffd\n "
_GAP_TEXT = _RESERVED[GAP] * GAP_LENGTH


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
        self.is_hyphen = np.array([symbol in HYPHENS for symbol in self.symbols])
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
