"""The count tables of a noisy-channel model or tagger as NumPy arrays, and the thread pool for searching them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from hf_ocrpost.cores import count_threads
from hf_ocrpost.models.pickling import PickledWithoutCaches
from hf_ocrpost.models.tagger.alphabet import Alphabet, Labels
from hf_ocrpost.models.tagger.error_model import ErrorModel
from hf_ocrpost.models.tagger.language_model import LanguageModel, NgramTrie, link_tries
from hf_ocrpost.models.tagger.vocabulary import (
    EMPTY_VOCABULARY,
    TOKEN_COUNT,
    Vocabulary,
    WordNgrams,
    WordTrie,
    link_vocabulary,
)
from hf_ocrpost.models.tagger.word_counts import WordCounts

# The search considers at most this many edits at each position.
MAX_CANDIDATES = 6
_MIN_CHARACTERS_PER_THREAD = 1000
# A group's arrays are saved as PREFIX_FIELD, so neither these prefixes nor the groups' fields may change.
_STORED_PREFIXES = {
    "NgramTrie": "trie",
    "WordCounts": "lexicon",
    "ErrorModel": "misreadings",
    "EditRules": "rules",
    "Vocabulary": "vocabulary",
    "WordNgrams": "words",
}

MapFunction = Callable[..., Iterable[Any]]


class EditScores(NamedTuple):
    """Candidate edits, sorted by position. `log_keeps` is the log probability of no edit at every position."""

    positions: np.ndarray
    labels: np.ndarray
    log_probabilities: np.ndarray
    log_keeps: np.ndarray


class ScoringOptions(NamedTuple):
    """Options for the tagger: the text's factor ids, the other ensemble members, and whether to try unlikely edits."""

    factors: Sequence[int] = ()
    others: Sequence[Any] = ()
    is_thorough: bool = False


class LatticeTables(PickledWithoutCaches):
    def __init__(self, alphabet: Alphabet, labels: Labels, arrays: Mapping[str, np.ndarray]) -> None:
        self.alphabet, self.labels, self.arrays = alphabet, labels, arrays

    def group(self, group_type: Any) -> Any:
        """Returns the named tuple of type `group_type`, built from its stored arrays."""
        return group_type(*(self.arrays[name] for name in stored_names(group_type)))

    @cached_property
    def language_model(self) -> LanguageModel:
        return link_tries(self.group(NgramTrie), self.arrays["roots"], self.alphabet)

    @cached_property
    def mixture(self) -> np.ndarray:
        return self.arrays["mixture"].astype(np.float64)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """Empty in a model that has no word language model."""
        return self.group(Vocabulary) if self.has_word_model else EMPTY_VOCABULARY

    @cached_property
    def has_word_model(self) -> bool:
        return stored_names(Vocabulary)[0] in self.arrays

    @cached_property
    def word_trie(self) -> WordTrie:
        return link_vocabulary(self.vocabulary, self.alphabet)

    @cached_property
    def word_model(self) -> LanguageModel:
        return link_tries(self.group(WordNgrams), self.arrays["word_roots"], self.alphabet, 1 / TOKEN_COUNT)

    @cached_property
    def word_mixture(self) -> np.ndarray:
        return self.arrays["word_mixture"].astype(np.float64)

    @cached_property
    def word_counts(self) -> WordCounts:
        return self.group(WordCounts)

    @cached_property
    def error_model(self) -> ErrorModel:
        return self.group(ErrorModel)


def stored_names(group_type: Any) -> list[str]:
    return [f"{_STORED_PREFIXES[group_type.__name__]}_{field}" for field in group_type._fields]


@contextmanager
def thread_pool_map(characters: int) -> Iterator[MapFunction]:
    """Yields a `map` function that uses threads if there are enough `characters` to process.

    Running each task on one core is much faster than spreading every small matrix product over all cores.
    """
    workers = min(count_threads(), characters // _MIN_CHARACTERS_PER_THREAD)
    with _blas_libraries().limit(limits=1), ExitStack() as stack:
        yield stack.enter_context(ThreadPoolExecutor(workers)).map if workers > 1 else map


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
