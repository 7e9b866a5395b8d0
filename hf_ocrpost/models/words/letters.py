"""Words as rows of ids."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from hf_ocrpost.models.seq2seq.tokens import pad_rows
from hf_ocrpost.text.words import lowercase

# END also starts a decoder. NEXT_WORD and OTHER_SIDE are the <sep> and <ctx> of Duong et al. (2020).
PAD, END, UNKNOWN, NEXT_WORD, OTHER_SIDE = range(5)
FIRST_LETTER = 5
# A longer one is left alone, and as context is cut to this length.
LONGEST_WORD = 40
WINDOWS = (1, 3, 5)
_MOST_LETTERS = 1000


class WordWindow(NamedTuple):
    word: str
    left: tuple[str, ...] = ()
    right: tuple[str, ...] = ()

    @classmethod
    def at(cls, words: Sequence[str], place: int, size: int) -> "WordWindow":
        reach = size // 2
        left, right = words[max(place - reach, 0) : place], words[place + 1 : place + 1 + reach]
        return cls(words[place], tuple(left), tuple(right))

    @property
    def lengths(self) -> tuple[int, int]:
        """Windows that are sorted by this need little padding, in the input or in the output."""
        return len(self.word) // 3, len(self.word) + sum(map(len, self.left + self.right))


def collect_letters(texts: Iterable[str]) -> str:
    counts: Counter[str] = Counter()
    for text in texts:
        counts.update(text)
    return "".join(sorted({lowercase(each) for each, _ in counts.most_common(_MOST_LETTERS) if not each.isspace()}))


class Letters:
    def __init__(self, characters: str) -> None:
        self._characters = characters
        self._ids = {character: index for index, character in enumerate(characters, FIRST_LETTER)}

    def __len__(self) -> int:
        return FIRST_LETTER + len(self._characters)

    def can_spell(self, word: str) -> bool:
        return len(word) <= LONGEST_WORD and self._ids.keys() >= set(word)

    def words(self, words: Iterable[str]) -> Tensor:
        return self.windows(map(WordWindow, words))

    def windows(self, windows: Iterable[WordWindow]) -> Tensor:
        """The word comes first, so that each of its letters has the same position in the input as in the output."""
        rows = []
        for word, left, right in windows:
            context = [*self._joined(left), OTHER_SIDE, *self._joined(right)] if left or right else []
            rows.append([*self._joined([word]), END, *context])
        return pad_rows(rows, PAD)

    def decode(self, row: Sequence[int]) -> str | None:
        """None for a word that is empty or has not ended."""
        length = row.index(END) if END in row else 0
        return "".join(self._characters[index - FIRST_LETTER] for index in row[:length]) or None

    def _joined(self, words: Iterable[str]) -> list[int]:
        rows = ([NEXT_WORD, *(self._ids.get(letter, UNKNOWN) for letter in word[:LONGEST_WORD])] for word in words)
        return [index for row in rows for index in row][1:]
