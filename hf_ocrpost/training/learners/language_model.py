"""Fitting the character n-gram language model of the noisy-channel model and the tagger."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hf_ocrpost.models.lattice.alphabet import GAP, Alphabet
from hf_ocrpost.models.lattice.language_model import (
    ORDER,
    NgramTrie,
    build_ngram_trie,
    refit_weights,
    source_probabilities,
    to_running_text,
)
from hf_ocrpost.models.lattice.model import LatticeModel
from hf_ocrpost.models.lattice.tables import thread_pool_map
from hf_ocrpost.models.lattice.word_counts import EMPTY_WORD_COUNTS
from hf_ocrpost.training.data.pairs import PairedDocument
from hf_ocrpost.training.data.training_data import CleanText, TrainingData

# At four bytes each, in alphabets of up to 255 characters.
MAX_NGRAMS = 4_500_000
# Counting takes about 200 bytes a character at its peak.
_MAX_CHARACTERS = 12_000_000
_MAX_CLEAN_SOURCES = 4
_MAX_OLD_SOURCES = 5
# The ground truth counts this many times as much as clean text of the same size.
_GROUND_TRUTH_WEIGHT = 6.0
_WEIGHT_GROWTH_PER_ORDER = 1.5
_FITTED_CHARACTERS = 100_000


def fit_language_model(
    model: LatticeModel, base: LatticeModel | None, training_data: TrainingData, validation: Sequence[PairedDocument]
) -> None:
    """Counts n-grams in the ground truth and in each clean text, and fits their interpolation weights.

    The most useful sources of `base`, the model being fine-tuned, are kept after the new ones.
    """
    truth = _join_ground_truth(training_data.documents, training_data.unrelated_lines)
    sources = [CleanText(truth, _GROUND_TRUTH_WEIGHT), *_merge_small_sources(training_data.clean)]
    weights = np.sqrt([min(len(text), _MAX_CHARACTERS) * weight for text, weight in sources])
    with thread_pool_map(len(truth)) as in_parallel:
        tries = list(
            in_parallel(
                lambda source, fraction: build_ngram_trie(
                    encode_sample(source.text, model.alphabet), int(MAX_NGRAMS * fraction)
                ),
                sources,
                weights / weights.sum(),
            )
        )
    old = _most_useful_tries(base) if base else []
    weights = np.append(weights, [np.sqrt(len(trie.symbols)) for trie in old])
    _store_tries(model, tries + old)
    model.set_group(
        (base.lattice.word_counts if base else EMPTY_WORD_COUNTS).extended_with(text for text, _ in sources)
    )

    mixture = np.outer(weights / weights.sum(), _WEIGHT_GROWTH_PER_ORDER ** np.arange(ORDER))
    text = encode_sample(_join_ground_truth(validation, training_data.unrelated_lines), model.alphabet)
    chosen = np.flatnonzero(text != GAP)[:: len(text) // _FITTED_CHARACTERS + 1]
    probabilities, depths = (each[chosen] for each in source_probabilities(model.lattice.language_model, text))
    groups = np.arange(len(mixture)) * ORDER + depths
    mixture *= refit_weights(mixture.ravel()[groups], probabilities, groups, mixture.size, rounds=60).reshape(
        mixture.shape
    )
    model.set_table("mixture", mixture.astype(np.float32))


def recount_ground_truth(
    model: LatticeModel, documents: Sequence[PairedDocument], extra: Sequence[PairedDocument], unrelated_lines: bool
) -> None:
    """Counts the language model's first source again, from `documents` and `extra`."""
    truth, *others = _split_tries(model)
    text = encode_sample(_join_ground_truth([*documents, *extra], unrelated_lines), model.alphabet)
    max_ngrams = max(len(truth.symbols), MAX_NGRAMS - sum(len(trie.symbols) for trie in others))
    _store_tries(model, [build_ngram_trie(text, max_ngrams), *others])
    model.set_group(model.lattice.word_counts.extended_with([_join_ground_truth(extra, unrelated_lines)]))


def _join_ground_truth(documents: Sequence[PairedDocument], unrelated_lines: bool) -> str:
    """Joins the lines. Carriage returns, which are encoded as gaps, mark where the text does not continue."""
    end = "\n\r\r" if unrelated_lines else "\n"
    return "".join("".join(pair.truth + end for pair in document if pair.truth) + "\r\r" for document in documents)


def encode_sample(text: str, alphabet: Alphabet) -> np.ndarray:
    if len(text) > _MAX_CHARACTERS:
        size = _MAX_CHARACTERS // 1000
        text = "\r\r".join(text[start : start + size] for start in range(0, len(text), len(text) // 1000))
    return to_running_text(alphabet.encode(text + "\n"), alphabet)


def _merge_small_sources(clean: Sequence[CleanText]) -> list[CleanText]:
    """Every source slows the search, so the least important ones are merged."""
    if len(clean) <= _MAX_CLEAN_SOURCES:
        return list(clean)
    ranked = sorted(clean, key=lambda source: -len(source.text) * source.weight)
    rest = ranked[_MAX_CLEAN_SOURCES - 1 :]
    text = "\n".join(text for text, _ in rest)
    return [*ranked[: _MAX_CLEAN_SOURCES - 1], CleanText(text, sum(len(t) * w for t, w in rest) / len(text))]


def _split_tries(model: LatticeModel) -> list[NgramTrie]:
    joined = model.lattice.group(NgramTrie)
    bounds = pairwise([*model.lattice.arrays["roots"], len(joined.symbols)])
    return [NgramTrie(*(field[start:end] for field in joined)) for start, end in bounds]


def _most_useful_tries(model: LatticeModel) -> list[NgramTrie]:
    tries = _split_tries(model)
    return [tries[index] for index in np.argsort(-model.lattice.arrays["mixture"].sum(axis=1))[:_MAX_OLD_SOURCES]]


def _store_tries(model: LatticeModel, tries: Sequence[NgramTrie]) -> None:
    symbols, child_counts, *rest = map(np.concatenate, zip(*tries, strict=True))
    dtype = np.uint8 if len(model.alphabet) < 256 else np.int16
    model.set_group(NgramTrie(symbols.astype(dtype), child_counts.astype(dtype), *rest))
    model.set_table("roots", np.cumsum([0, *(len(trie.symbols) for trie in tries[:-1])]))
