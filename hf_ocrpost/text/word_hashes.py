"""Hashes of a text's words, as they are and as edits would leave them. They equal those of `hash_strings`."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.text.hashes import BASE, CharacterMap, Hashes, code_points
from hf_ocrpost.text.lines import MODEL_HYPHENS

# In place of a letter's code point. A line-end hyphen and its line end are skipped, so that its word is read as one.
_OTHER, _HYPHEN, _LINE_END, _SKIPPED = range(4)
_BASE, _ZERO, _ONE = np.uint64(BASE), np.uint64(0), np.uint64(1)


@CharacterMap
def _to_letters(character: str) -> int:
    if character.isalpha():
        return ord(character.lower()[0])
    return _HYPHEN if character in MODEL_HYPHENS else _LINE_END if character == "\n" else _OTHER


class WordHasher:
    """Words are lowercased runs of letters, joined across line-end hyphens. Each has one of `hashes` and `starts`."""

    def __init__(self, text: str) -> None:
        self.letters, room = _to_letters(code_points(text)), len(text) // 2 + 1
        hashes, starts = np.empty(room, np.uint64), np.empty(room, np.int64)
        count = _hash_words(self.letters, hashes, starts)
        self.hashes, self.starts = hashes[:count], starts[:count]

    def around(self, spans: np.ndarray, texts: Sequence[str]) -> Hashes:
        """Two rows: the first and the last word that would touch each span if its item of `texts` replaced it.

        `spans` has a row of starts, and a row of ends.
        """
        words = Hashes(np.empty((2, len(texts)), np.uint64), np.empty((2, len(texts)), np.int64))
        bounds = np.fromiter(accumulate(map(len, texts), initial=0), np.int64)
        _hash_around(self.letters, spans[0], spans[1], _to_letters(code_points("".join(texts))), bounds, *words)
        return words


@kernel()
def _hash_words(letters: np.ndarray, hashes: np.ndarray, starts: np.ndarray) -> int:
    """Also marks what is skipped in `letters`."""
    count, power, is_in_a_word = 0, _ONE, False
    for position in range(len(letters)):
        if letters[position] == _HYPHEN and position + 1 < len(letters) and letters[position + 1] == _LINE_END:
            letters[position] = letters[position + 1] = _SKIPPED
        if letters[position] > _SKIPPED:
            if not is_in_a_word:
                hashes[count], starts[count], count, power = _ZERO, position, count + 1, _ONE
            hashes[count - 1] += np.uint64(letters[position] + 1) * power
            power, is_in_a_word = power * _BASE, True
        elif letters[position] < _SKIPPED:
            is_in_a_word = False
    return count


@subroutine()
def follow_word(letters: np.ndarray, position: int, step: int) -> tuple[int, int]:
    """Steps from `position` while it is in a word of `WordHasher.letters`. Returns where it stops, and the letters."""
    count = 0
    while 0 <= position < len(letters) and letters[position] >= _SKIPPED:
        position, count = position + step, count + (letters[position] > _SKIPPED)
    return position, count


@subroutine()
def _prepend(word: np.uint64, letters: np.ndarray, position: int, first: int) -> tuple[np.uint64, int]:
    """Reads back from `position`, to the start of its word or to `first`. Returns the hash, and the letters read."""
    count = 0
    while position >= first and letters[position] >= _SKIPPED:
        if letters[position] > _SKIPPED:
            word, count = word * _BASE + np.uint64(letters[position] + 1), count + 1
        position -= 1
    return word, count


@kernel()
def _hash_around(
    letters: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    texts: np.ndarray,
    bounds: np.ndarray,
    hashes: np.ndarray,
    lengths: np.ndarray,
) -> None:
    first, forward = np.int64(0), np.int64(1)
    for index in range(len(starts)):
        text = texts[bounds[index] : bounds[index + 1]]
        last, right = _prepend(_ZERO, letters, follow_word(letters, ends[index], forward)[0] - 1, ends[index])
        last, tail = _prepend(last, text, len(text) - 1, first)
        is_whole, word, length = tail == len(text), last, tail + right
        if not is_whole:
            word, length = _prepend(_ZERO, text, follow_word(text, first, forward)[0] - 1, first)
        word, left = _prepend(word, letters, starts[index] - 1, first)
        hashes[0, index], lengths[0, index] = word, left + length
        hashes[1, index], lengths[1, index] = (word, left + length) if is_whole else (last, tail + right)
