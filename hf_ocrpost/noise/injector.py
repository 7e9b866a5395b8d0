"""Error injection: turns clean text into training pairs by adding OCR errors."""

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
from hf_ocrpost.text.edits import apply_edits, compute_edits
from hf_ocrpost.text.hashes import code_points
from hf_ocrpost.text.normalization import map_edits_to_original, to_nfc
from hf_ocrpost.text.words import find_words, replace_words
from hf_ocrpost.version import __version__

WEIGHTINGS = ("frequency", "log10")
DEFAULT_CER = 0.03
MAX_CER = 0.5
MAX_VARIATION = 3
_WORD_AND_SPACE = re.compile(r"(\S+)( (?=\S))?")

PAPER_RATE = 0.07


class Injector:
    """The base class of transforms that add errors to clean text.

    Use one as `clean.map(injector, batched=True, with_indices=True)`. A row's errors depend only on the settings, the
    row's index and its text.

    Args:
        seed: The random seed.
        text_column: The column that holds the clean text.
    """

    def __init__(self, *, seed: int, text_column: str) -> None:
        self._seed = check_integer(seed, "seed")
        self._epoch = 0
        self._text_column = text_column

    def __call__(self, batch: Mapping[str, Any], indices: Sequence[int] | None = None) -> dict[str, list[str]]:
        """Adds errors to a batch, as `Dataset.map` calls it.

        Args:
            batch: The rows, as a mapping of columns.
            indices: The index of each row in the data set. It is required: pass `with_indices=True` to `map`.

        Returns:
            The columns `ocr`, with errors, and `truth`, which is the clean text.
        """
        texts, indices = unpack_batch(batch, indices, self._text_column)
        return {"ocr": self.corrupt(texts, indices), "truth": texts}

    def corrupt(self, texts: Sequence[str], indices: Sequence[int]) -> list[str]:
        """Adds errors to texts.

        Args:
            texts: The clean texts.
            indices: A row index for each text, which determines its errors.

        Returns:
            Each text with the errors that it would get as the row with that index.
        """
        if isinstance(texts, str):
            raise InputError("expected a list of texts, found one string; call corrupt([text], [0])")
        if len(texts) != len(indices):
            raise InputError(
                f"expected an index for each of {len(texts)} texts, found {len(indices)}; try range(len(texts))"
            )
        texts = require_texts(texts, "the texts to corrupt")
        normalized = list(map(to_nfc, texts))
        noisy = self._add_errors(normalized, indices)
        if normalized == texts:
            return noisy
        return [
            apply_edits(text, map_edits_to_original(text, compute_edits(clean, misread)))
            for text, clean, misread in zip(texts, normalized, noisy, strict=True)
        ]

    def for_epoch(self, epoch: int) -> Self:
        """Changes the random errors, for another pass over the same text.

        Args:
            epoch: The number of the pass. A new injector is at epoch 0.

        Returns:
            A copy with the same settings that makes that epoch's errors.
        """
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _epoch=check_integer(epoch, "epoch"))
        vars(copy).pop("_key", None)
        return copy

    def __getstate__(self) -> dict[str, Any]:
        # `datasets` fingerprints this state, so it must not change with use, and must change with each release.
        cached = [name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)]
        return {name: value for name, value in vars(self).items() if name not in cached} | {"_version": __version__}

    def _add_errors(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        raise NotImplementedError

    def _make_rng(self, index: int) -> random.Random:
        return random.Random(f"{self._key} {index}")

    @cached_property
    def _key(self) -> np.uint64:
        return np.uint64(int.from_bytes(hashlib.sha256(f"{self._seed} {self._epoch}".encode()).digest()[:8]))


class ErrorInjector(Injector):
    """Adds the errors of a confusion table to clean text.

    Use it as `clean.map(injector, batched=True, with_indices=True)`, or call `corrupt`.

    Args:
        table: The confusions to inject.
        cer: The target character error rate, at most 0.5. By default the table's own, or 0.03 if the table has none.
        weighting: "frequency" keeps the observed frequencies; "log10" flattens them, as Jasonarson et al. (2023) do.
        variation: How much passages of 20 rows differ in error rate and in their mix of confusions, from 0 to 3.
        space_errors: The probability that a word loses the space after it, and also that it gets one inside. These
            errors are in addition to `cer`. They are meant for tables of the "paper" rule, which have no space errors.
        seed: The random seed.
        text_column: The column that holds the clean text.

    Example:
        >>> from hf_ocrpost import ConfusionTable, ErrorInjector
        >>> table = ConfusionTable.from_pairs({"ocr": ["tbe cat"], "truth": ["the cat"]})
        >>> injector = ErrorInjector(table, cer=0.1, variation=0)
        >>> injector.corrupt(["the other hat"], [0])
        ['tbe otber hat']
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
            cer = DEFAULT_CER if table.cer is None else min(table.cer, MAX_CER)
        self._cer = check_range(MAX_CER, cer, "cer", "for 3%, give 0.03")
        if self._cer > 0 and not any(row.count for row in table):
            raise InputError("cannot inject errors from an empty table; learn it from pairs with errors")
        self._table = table
        self._weighting = weighting
        self._variation = check_range(MAX_VARIATION, variation, "variation", "1 is like real pages")
        self._space_errors = check_range(1, space_errors, "space_errors", "0.005 is one word in 200")
        super().__init__(seed=seed, text_column=text_column)

    def _add_errors(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        noisy = self._add_confusions(texts, indices)
        return list(map(self._add_space_errors, noisy, indices)) if self._space_errors else noisy

    @property
    def table(self) -> ConfusionTable:
        """The confusion table that the errors are drawn from."""
        return self._table

    def _add_space_errors(self, text: str, index: int) -> str:
        rng = self._make_rng(index)

        def respace(match: re.Match[str]) -> str:
            word, space = match.groups("")
            if len(word) > 1 and rng.random() < self._space_errors:
                position = rng.randrange(1, len(word))
                word = word if unicodedata.combining(word[position]) else f"{word[:position]} {word[position:]}"
            return word if rng.random() < self._space_errors else word + space

        return _WORD_AND_SPACE.sub(respace, text)

    def _add_confusions(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        if self._cer == 0:
            return texts
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        rows = np.fromiter(indices, np.int64, len(texts))
        characters, ends = _load_kernel()(self._plan, self._key, code_points("".join(texts)), lengths, rows)
        noisy = characters.tobytes().decode("utf-32-le", "surrogatepass")
        return [noisy[start:end] for start, end in pairwise([0, *ends.tolist()])]

    @cached_property
    def _plan(self) -> SamplingPlan:
        return make_plan(self._table, cer=self._cer, weighting=self._weighting, variation=self._variation)


class RandomInjector(Injector):
    """Adds random letter errors, with no confusion table.

    In each word it deletes, inserts and replaces a letter, each with a probability of `rate` times the word's length.

    Args:
        alphabet: The letters that may be changed or inserted.
        rate: The probability of each kind of error per character, from 0 to 1.
        seed: The random seed.
        text_column: The column that holds the clean text.
    """

    def __init__(self, alphabet: str, *, rate: float = PAPER_RATE, seed: int = 0, text_column: str = "text") -> None:
        if not isinstance(alphabet, str) or not alphabet.isalpha() or len(set(alphabet)) < 2:
            raise InputError(
                f"expected an alphabet of two or more letters, found {alphabet!r:.60}; try abcdefghijklmnopqrstuvwxyz"
            )
        self._alphabet = "".join(sorted(set(alphabet)))
        self._rate = check_range(1, rate, "rate", f"the paper's is {PAPER_RATE}")
        super().__init__(seed=seed, text_column=text_column)

    def _add_errors(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        noisy = []
        for text, index in zip(texts, indices, strict=True):
            rng, words = self._make_rng(index), find_words(text)
            noisy.append(replace_words(text, words, [self._misspell(word[0], rng) for word in words]))
        return noisy

    def _misspell(self, word: str, rng: random.Random) -> str:
        for action in ("delete", "add", "replace"):
            if rng.random() >= self._rate * len(word):
                continue
            position = rng.randrange(len(word))
            letter = word[position]
            if letter not in self._alphabet:
                continue
            if action == "add":
                new = letter + rng.choice(self._alphabet)
            elif action == "replace":
                new = rng.choice(self._alphabet.replace(letter, ""))
            else:
                # A word of one letter stays, so that both sides have the same words.
                new = "" if len(word) > 1 else letter
            word = word[:position] + new + word[position + 1 :]
        return word


def unpack_batch(
    batch: Mapping[str, Any], indices: Sequence[int] | None, column: str
) -> tuple[list[str], Sequence[int]]:
    """Validates the arguments that `Dataset.map` passes to a transform, and returns the texts and indices."""
    if indices is None or isinstance(indices, int):
        found = "no indices" if indices is None else "a single row"
        raise InputError(
            f"expected a batch of rows with their indices, found {found}; "
            "call dataset.map(..., batched=True, with_indices=True)"
        )
    if column not in batch:
        raise InputError(f"expected a column {column!r}, found {list(batch)}; name the right one with text_column")
    return require_texts(batch[column], f"column {column!r}"), indices


@cache
def _load_kernel() -> Any:
    from hf_ocrpost.noise.kernel import corrupt_rows

    return corrupt_rows
