"""Turns clean text into training pairs by giving it errors."""

import hashlib
import random
import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hf_ocrpost.errors import InputError, check_integer, check_range
from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.extraction import require_texts
from hf_ocrpost.noise.sampling_plan import SamplingPlan, make_plan
from hf_ocrpost.text.edits import apply_edits, edits_between
from hf_ocrpost.text.hashes import code_points
from hf_ocrpost.text.normalization import edits_for_original, to_nfc
from hf_ocrpost.text.words import find_words, replace_words
from hf_ocrpost.version import __version__

WEIGHTINGS = ("frequency", "log10")
CER_WHERE_UNKNOWN = 0.03
HIGHEST_CER = 0.5
HIGHEST_VARIATION = 3
_WORD_AND_SPACE = re.compile(r"(\S+)( (?=\S))?")


PAPER_RATE = 0.07


def texts_and_indices(
    batch: Mapping[str, Any], indices: Sequence[int] | None, column: str
) -> tuple[list[str], Sequence[int]]:
    if indices is None or isinstance(indices, int):
        found = "no indices" if indices is None else "a single row"
        raise InputError(
            f"expected a batch of rows with their indices, found {found}; "
            "call dataset.map(..., batched=True, with_indices=True)"
        )
    if column not in batch:
        raise InputError(f"expected a column {column!r}, found {list(batch)}; name the right one with text_column")
    return require_texts(batch[column], f"column {column!r}"), indices


class Injector:
    """A transform for `clean.map(injector, batched=True, with_indices=True)` that adds the columns ocr and truth.

    A row's noise depends only on the settings, the row's index and its text.
    """

    def __init__(self, *, seed: int, text_column: str) -> None:
        self._seed = check_integer(seed, "seed")
        self._epoch = 0
        self._text_column = text_column

    def __call__(self, batch: Mapping[str, Any], indices: Sequence[int] | None = None) -> dict[str, list[str]]:
        texts, indices = texts_and_indices(batch, indices, self._text_column)
        return {"ocr": self.corrupt(texts, indices), "truth": texts}

    def corrupt(self, texts: Sequence[str], indices: Sequence[int]) -> list[str]:
        """Each text with the errors that it gets as the row with that index."""
        if isinstance(texts, str):
            raise InputError("expected a list of texts, found one string; call corrupt([text], [0])")
        if len(texts) != len(indices):
            raise InputError(
                f"expected an index for each of {len(texts)} texts, found {len(indices)}; try range(len(texts))"
            )
        texts = require_texts(texts, "the texts to corrupt")
        normal = list(map(to_nfc, texts))
        noisy = self._corrupted(normal, indices)
        if normal == texts:
            return noisy
        return [
            apply_edits(text, edits_for_original(text, edits_between(clean, misread)))
            for text, clean, misread in zip(texts, normal, noisy, strict=True)
        ]

    def for_epoch(self, epoch: int) -> Self:
        """A copy that makes other errors in the same text."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _epoch=check_integer(epoch, "epoch"))
        vars(copy).pop("_key", None)
        return copy

    def __getstate__(self) -> dict[str, Any]:
        # This is what `datasets` fingerprints: it must not change with use, and must with a new release.
        cached = [name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)]
        return {name: value for name, value in vars(self).items() if name not in cached} | {"_version": __version__}

    def _corrupted(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        raise NotImplementedError

    def _chance(self, index: int) -> random.Random:
        return random.Random(f"{self._key} {index}")

    @cached_property
    def _key(self) -> np.uint64:
        return np.uint64(int.from_bytes(hashlib.sha256(f"{self._seed} {self._epoch}".encode()).digest()[:8]))


class ErrorInjector(Injector):
    """Gives text the errors of a confusion table.

    Args:
        cer: The character error rate to reach. By default the table's own, or 0.03 if the table does not say.
        weighting: "frequency" makes confusions as common as they were; "log10" evens them out, as in the paper.
        variation: How much passages of 20 rows differ in level and in the confusions they favour; 0 for not at all.
        space_errors: The chance that a word loses the space after it, and the chance that it gets one inside. These
            come on top of `cer`, for a table of the paper's rule, which has no errors of spacing.
    """

    def __init__(
        self,
        table: ConfusionTable,
        *,
        cer: float | None = None,
        weighting: str = "frequency",
        variation: float = 1.0,
        space_errors: float = 0.0,
        seed: int = 0,
        text_column: str = "text",
    ) -> None:
        if not isinstance(table, ConfusionTable):
            raise InputError(f"expected a ConfusionTable, found {table!r:.60}; read a file with ConfusionTable.load")
        if weighting not in WEIGHTINGS:
            raise InputError(f"expected the weighting 'frequency' or 'log10', found {weighting!r}; use one of those")
        if cer is None:
            cer = CER_WHERE_UNKNOWN if table.cer is None else min(table.cer, HIGHEST_CER)
        self._cer = check_range(HIGHEST_CER, cer, "cer", "for 3%, give 0.03")
        if self._cer > 0 and not any(row.count for row in table):
            raise InputError("expected confusions to inject, found an empty table; learn it from pairs with errors")
        self._table = table
        self._weighting = weighting
        self._variation = check_range(HIGHEST_VARIATION, variation, "variation", "1 is like real pages")
        self._space_errors = check_range(1, space_errors, "space_errors", "0.005 is one word in 200")
        super().__init__(seed=seed, text_column=text_column)

    def _corrupted(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        noisy = self._with_confusions(texts, indices)
        return list(map(self._with_space_errors, noisy, indices)) if self._space_errors else noisy

    @property
    def table(self) -> ConfusionTable:
        return self._table

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An injector that an earlier release pickled has no such option.
        vars(self).update({"_space_errors": 0.0} | state)

    def _with_space_errors(self, text: str, index: int) -> str:
        chance = self._chance(index)

        def respaced(match: re.Match[str]) -> str:
            word, space = match.groups("")
            if len(word) > 1 and chance.random() < self._space_errors:
                place = chance.randrange(1, len(word))
                word = word if unicodedata.combining(word[place]) else f"{word[:place]} {word[place:]}"
            return word if chance.random() < self._space_errors else word + space

        return _WORD_AND_SPACE.sub(respaced, text)

    def _with_confusions(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        if self._cer == 0:
            return texts
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        rows = np.fromiter(indices, np.int64, len(texts))
        characters, ends = _compiled_loop()(self._plan, self._key, code_points("".join(texts)), lengths, rows)
        noisy = characters.tobytes().decode("utf-32-le", "surrogatepass")
        return [noisy[start:end] for start, end in pairwise([0, *ends.tolist()])]

    @cached_property
    def _plan(self) -> SamplingPlan:
        return make_plan(self._table, cer=self._cer, weighting=self._weighting, variation=self._variation)


@cache
def _compiled_loop() -> Any:
    from hf_ocrpost.noise.kernel import corrupt_rows

    return corrupt_rows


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
        self._rate = check_range(1, rate, "rate", f"the paper's is {PAPER_RATE}")
        super().__init__(seed=seed, text_column=text_column)

    def _corrupted(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        noisy = []
        for text, index in zip(texts, indices, strict=True):
            chance, words = self._chance(index), find_words(text)
            noisy.append(replace_words(text, words, [self._misspelt(word[0], chance) for word in words]))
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
