"""The counted parts of a noisy-channel model or a tagger, as NumPy arrays, and the threads that search them."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.models.lattice.alphabet import Alphabet, Labels
from hf_ocrpost.models.lattice.error_model import ErrorModel
from hf_ocrpost.models.lattice.language_model import LanguageModel, NgramTrie, link_tries
from hf_ocrpost.models.lattice.word_counts import WordCounts

# No place has more edits than this that are worth a search.
MOST_CANDIDATES = 6
_CHARACTERS_FOR_A_THREAD = 1000
# A group's arrays are saved as PREFIX_FIELD, so neither these prefixes nor the groups' fields may change.
_STORED_PREFIXES = {"NgramTrie": "trie", "WordCounts": "lexicon", "ErrorModel": "misreadings", "EditRules": "rules"}

Map = Callable[..., Iterable[Any]]


class EditScores(NamedTuple):
    """Candidate edits in order of position, and for every position the log probability that it is right as it is."""

    positions: np.ndarray
    labels: np.ndarray
    log_probabilities: np.ndarray
    log_keeps: np.ndarray


class ScoringOptions(NamedTuple):
    """For a network: the ids of the text's factors, the rest of its ensemble, and whether to try unlikely edits too."""

    factors: Sequence[int] = ()
    others: Sequence[Any] = ()
    is_thorough: bool = False


class LatticeTables:
    def __init__(self, alphabet: Alphabet, labels: Labels, arrays: Mapping[str, np.ndarray]) -> None:
        self.alphabet, self.labels, self.arrays = alphabet, labels, arrays

    def group(self, kind: Any) -> Any:
        """The arrays that make up one named tuple."""
        return kind(*(self.arrays[name] for name in stored_names(kind)))

    @cached_property
    def language_model(self) -> LanguageModel:
        return link_tries(self.group(NgramTrie), self.arrays["roots"], self.alphabet)

    @property
    def mixture(self) -> np.ndarray:
        return self.arrays["mixture"].astype(np.float64)

    @property
    def word_counts(self) -> WordCounts:
        return self.group(WordCounts)

    @property
    def error_model(self) -> ErrorModel:
        return self.group(ErrorModel)


def stored_names(kind: Any) -> list[str]:
    return [f"{_STORED_PREFIXES[kind.__name__]}_{field}" for field in kind._fields]


@contextmanager
def thread_pool_map(characters: int) -> Iterator[Map]:
    """A `map`. Whole jobs on one core each are much faster than every small product of matrices on all of them."""
    torch = sys.modules.get("torch")
    cores = torch.get_num_threads() if torch else os.cpu_count() or 1
    workers = min(cores, characters // _CHARACTERS_FOR_A_THREAD)
    if workers < 2:
        yield map
        return
    try:
        with ThreadPoolExecutor(workers, initializer=_use_one_core) as pool:
            yield pool.map
    finally:
        if torch:
            torch.set_num_threads(cores)


def _use_one_core() -> None:
    if torch := sys.modules.get("torch"):
        # The first call in a thread takes the process's setting, and would undo the second if it came later.
        torch.get_num_threads()
        torch.set_num_threads(1)
