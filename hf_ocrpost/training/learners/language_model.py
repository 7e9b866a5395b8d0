"""Counting what the channel and the tagger know of the language."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hf_ocrpost.models.lattice.alphabet import GAP, Alphabet
from hf_ocrpost.models.lattice.language_model import (
    ORDER,
    NgramTrie,
    build_ngram_trie,
    refit_weights,
    running_text,
    source_probabilities,
)
from hf_ocrpost.models.lattice.model import LatticeModel
from hf_ocrpost.models.lattice.tables import thread_pool_map
from hf_ocrpost.models.lattice.word_counts import NO_WORD_COUNTS
from hf_ocrpost.training.data.pairs import PairedDocument
from hf_ocrpost.training.data.training_data import CleanText, TrainingData

# At four bytes each, in alphabets of up to 255 characters.
MOST_NGRAMS = 4_500_000
# Counting takes about 200 bytes a character at its peak.
_MOST_CHARACTERS = 12_000_000
_MOST_CLEAN_SOURCES = 4
_MOST_OLD_SOURCES = 5
# The user's own pages are worth this many times as much as other text of their size.
_OWN_TEXT = 6.0
_TRUST_PER_CHARACTER_OF_CONTEXT = 1.5
_FITTED_CHARACTERS = 100_000


def learn_language(
    model: LatticeModel, base: LatticeModel | None, material: TrainingData, validation: Sequence[PairedDocument]
) -> None:
    """A source for the truth and for each clean text, before those that `base` has."""
    own = _truth_of(material.documents, material.unrelated_lines)
    sources = [CleanText(own, _OWN_TEXT), *_pooled(material.clean)]
    shares = np.sqrt([min(len(text), _MOST_CHARACTERS) * weight for text, weight in sources])
    with thread_pool_map(len(own)) as in_parallel:
        tries = list(
            in_parallel(
                lambda source, share: build_ngram_trie(
                    read_sample(source.text, model.alphabet), int(MOST_NGRAMS * share)
                ),
                sources,
                shares / shares.sum(),
            )
        )
    old = _most_useful_tries(base) if base else []
    shares = np.append(shares, [np.sqrt(len(trie.symbols)) for trie in old])
    _store(model, tries + old)
    model.set_group((base.lattice.word_counts if base else NO_WORD_COUNTS).extended(text for text, _ in sources))

    mixture = np.outer(shares / shares.sum(), _TRUST_PER_CHARACTER_OF_CONTEXT ** np.arange(ORDER))
    text = read_sample(_truth_of(validation, material.unrelated_lines), model.alphabet)
    chosen = np.flatnonzero(text != GAP)[:: len(text) // _FITTED_CHARACTERS + 1]
    probabilities, depths = (each[chosen] for each in source_probabilities(model.lattice.language_model, text))
    groups = np.arange(len(mixture)) * ORDER + depths
    mixture *= refit_weights(mixture.ravel()[groups], probabilities, groups, mixture.size, rounds=60).reshape(
        mixture.shape
    )
    model.set_table("mixture", mixture.astype(np.float32))


def recount_truth(
    model: LatticeModel, documents: Sequence[PairedDocument], more: Sequence[PairedDocument], unrelated_lines: bool
) -> None:
    """With `more` added to the `documents` that the first source was counted from."""
    own, *others = _tries_of(model)
    text = read_sample(_truth_of([*documents, *more], unrelated_lines), model.alphabet)
    room = max(len(own.symbols), MOST_NGRAMS - sum(len(trie.symbols) for trie in others))
    _store(model, [build_ngram_trie(text, room), *others])
    model.set_group(model.lattice.word_counts.extended([_truth_of(more, unrelated_lines)]))


def _truth_of(documents: Sequence[PairedDocument], unrelated_lines: bool) -> str:
    """Lines with their ends, and a carriage return, which is a gap, wherever the text does not run on."""
    end = "\n\r\r" if unrelated_lines else "\n"
    return "".join("".join(truth + end for _, truth in document if truth) + "\r\r" for document in documents)


def read_sample(text: str, alphabet: Alphabet) -> np.ndarray:
    if len(text) > _MOST_CHARACTERS:
        size = _MOST_CHARACTERS // 1000
        text = "\r\r".join(text[start : start + size] for start in range(0, len(text), len(text) // 1000))
    return running_text(alphabet.encode(text + "\n"), alphabet)


def _pooled(clean: Sequence[CleanText]) -> list[CleanText]:
    """Every source slows the search, so the slightest share one."""
    if len(clean) <= _MOST_CLEAN_SOURCES:
        return list(clean)
    ranked = sorted(clean, key=lambda source: -len(source.text) * source.weight)
    rest = ranked[_MOST_CLEAN_SOURCES - 1 :]
    text = "\n".join(text for text, _ in rest)
    return [*ranked[: _MOST_CLEAN_SOURCES - 1], CleanText(text, sum(len(t) * w for t, w in rest) / len(text))]


def _tries_of(model: LatticeModel) -> list[NgramTrie]:
    joined = model.lattice.group(NgramTrie)
    bounds = pairwise([*model.lattice.arrays["roots"], len(joined.symbols)])
    return [NgramTrie(*(field[start:end] for field in joined)) for start, end in bounds]


def _most_useful_tries(model: LatticeModel) -> list[NgramTrie]:
    tries = _tries_of(model)
    return [tries[index] for index in np.argsort(-model.lattice.arrays["mixture"].sum(axis=1))[:_MOST_OLD_SOURCES]]


def _store(model: LatticeModel, tries: Sequence[NgramTrie]) -> None:
    symbols, child_counts, *rest = map(np.concatenate, zip(*tries, strict=True))
    kind = np.uint8 if len(model.alphabet) < 256 else np.int16
    model.set_group(NgramTrie(symbols.astype(kind), child_counts.astype(kind), *rest))
    model.set_table("roots", np.cumsum([0, *(len(trie.symbols) for trie in tries[:-1])]))
