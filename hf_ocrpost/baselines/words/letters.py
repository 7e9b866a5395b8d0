"""Encodes words, alone or with their neighbours, as rows of character ids."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from hf_ocrpost.models.generative.tokens import pad_rows
from hf_ocrpost.text.words import lowercase

# END is also the decoder's start token. NEXT_WORD and OTHER_SIDE are <sep> and <ctx> in Duong et al. (2020).
PAD, END, UNKNOWN, NEXT_WORD, OTHER_SIDE = range(5)
FIRST_LETTER = 5
# A longer word is not corrected, and is truncated to this length when it is context.
MAX_WORD_LENGTH = 40
_MAX_LETTERS = 1000


class WordWindow(NamedTuple):
    """A word with its neighbours on each side."""

    word: str
    left: tuple[str, ...] = ()
    right: tuple[str, ...] = ()

    @classmethod
    def at(cls, words: Sequence[str], index: int, size: int) -> "WordWindow":
        radius = size // 2
        left, right = words[max(index - radius, 0) : index], words[index + 1 : index + 1 + radius]
        return cls(words[index], tuple(left), tuple(right))

    @property
    def lengths(self) -> tuple[int, int]:
        """A sort key that groups windows so that both their inputs and their outputs need little padding."""
        return len(self.word) // 3, len(self.word) + sum(map(len, self.left + self.right))


def collect_letters(texts: Iterable[str]) -> str:
    counts: Counter[str] = Counter()
    for text in texts:
        counts.update(text)
    return "".join(sorted({lowercase(each) for each, _ in counts.most_common(_MAX_LETTERS) if not each.isspace()}))


class Letters:
    """The character vocabulary of a word-level model."""

    def __init__(self, characters: str) -> None:
        self._characters = characters
        self._ids = {character: index for index, character in enumerate(characters, FIRST_LETTER)}

    def __len__(self) -> int:
        return FIRST_LETTER + len(self._characters)

    def can_spell(self, word: str) -> bool:
        return len(word) <= MAX_WORD_LENGTH and self._ids.keys() >= set(word)

    def words(self, words: Iterable[str]) -> Tensor:
        return self.windows(map(WordWindow, words))

    def windows(self, windows: Iterable[WordWindow]) -> Tensor:
        """Encodes windows. The word comes first, so its letters have the same positions in the input and output."""
        rows = []
        for word, left, right in windows:
            context = [*self._encode_joined(left), OTHER_SIDE, *self._encode_joined(right)] if left or right else []
            rows.append([*self._encode_joined([word]), END, *context])
        return pad_rows(rows, PAD)

    def decode(self, row: Sequence[int]) -> str | None:
        """Returns the word, or None if it is empty or has no end token."""
        length = row.index(END) if END in row else 0
        return "".join(self._characters[index - FIRST_LETTER] for index in row[:length]) or None

    def _encode_joined(self, words: Iterable[str]) -> list[int]:
        rows = ([NEXT_WORD, *(self._ids.get(letter, UNKNOWN) for letter in word[:MAX_WORD_LENGTH])] for word in words)
        return [index for row in rows for index in row][1:]
