"""Algorithm 1 of Duong et al. (2020): errors that owe nothing to any OCR engine."""

import random
from collections.abc import Sequence

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.checks import number_up_to
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.text.word_edits import find_words, with_words

PAPER_RATE = 0.07


class RandomInjector(Injector):
    """Deletes, adds and replaces a letter of each word, each with a probability of `rate` times the word's length.

    Args:
        alphabet: The letters that may be touched and put in.
    """

    def __init__(self, alphabet: str, *, rate: float = PAPER_RATE, seed: int = 0, text_column: str = "text") -> None:
        if not isinstance(alphabet, str) or not alphabet.isalpha() or len(set(alphabet)) < 2:
            raise InputError(
                f"expected an alphabet of two or more letters, found {alphabet!r:.60}; try abcdefghijklmnopqrstuvwxyz"
            )
        self._alphabet = "".join(sorted(set(alphabet)))
        self._rate = number_up_to(1, rate, "rate", f"the paper's is {PAPER_RATE}")
        super().__init__(seed=seed, text_column=text_column)

    def _corrupted(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        noisy = []
        for text, index in zip(texts, indices, strict=True):
            chance, words = self._chance(index), find_words(text)
            noisy.append(with_words(text, words, [self._misspelt(word[0], chance) for word in words]))
        return noisy

    def _misspelt(self, word: str, chance: random.Random) -> str:
        for action in ("delete", "add", "replace"):
            if chance.random() >= self._rate * len(word):
                continue
            place = chance.randrange(len(word))
            letter = word[place]
            if letter not in self._alphabet:
                continue
            if action == "add":
                new = letter + chance.choice(self._alphabet)
            elif action == "replace":
                new = chance.choice(self._alphabet.replace(letter, ""))
            else:
                # A word of one letter stays, so that both sides have the same words.
                new = "" if len(word) > 1 else letter
            word = word[:place] + new + word[place + 1 :]
        return word
