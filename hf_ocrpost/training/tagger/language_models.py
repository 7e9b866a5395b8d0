"""Fitting the character and word n-gram language models of the noisy-channel model and the tagger."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.tagger.alphabet import GAP, UNKNOWN, Alphabet
from hf_ocrpost.models.tagger.language_model import (
    ORDER,
    LanguageModel,
    NgramTrie,
    build_ngram_trie,
    refit_weights,
    source_probabilities,
    to_running_text,
)
from hf_ocrpost.models.tagger.model import LatticeModel
from hf_ocrpost.models.tagger.tables import LatticeTables, thread_pool_map
from hf_ocrpost.models.tagger.vocabulary import (
    EMPTY_VOCABULARY,
    WORD_ORDER,
    Vocabulary,
    WordNgrams,
    WordTrie,
    count_words,
    tokenize,
)
from hf_ocrpost.models.tagger.word_counts import EMPTY_WORD_COUNTS
from hf_ocrpost.training.data.corpus import CleanText
from hf_ocrpost.training.data.pairs import PairedDocument
from hf_ocrpost.training.data.training_data import TrainingData

# At four bytes each, in alphabets of up to 255 characters.
MAX_NGRAMS = 4_500_000
# Counting takes about 200 bytes a character at its peak.
_MAX_CHARACTERS = 12_000_000
_MAX_CLEAN_SOURCES = 4
_MAX_OLD_SOURCES = 5
# The ground truth counts this many times as much as clean text of the same size, unless it is only more clean text.
_GROUND_TRUTH_WEIGHT, _WEIGHT_IF_SYNTHETIC = 6.0, 0.5
# A symbol takes two bytes if any needs them. So those beyond one byte count as unknown, if they are this rare in all.
_BYTE_VALUES, _MAX_DROPPED_SHARE = 255, 1e-4
_WEIGHT_GROWTH_PER_ORDER = 1.5
_FITTED_SYMBOLS = 100_000
_MAX_CHARACTERS_FOR_WORDS = 50_000_000
_GROUND_TRUTH_WORD_WEIGHT = 2.0
# The most n-grams of words, and the most words, for each n-gram of characters.
_WORD_NGRAM_FRACTION, _VOCABULARY_FRACTION = 0.3, 0.09


class _NgramTables(NamedTuple):
    """The names under which a model stores one of its language models."""

    group: type[NgramTrie]
    roots: str
    mixture: str

    def split(self, tables: LatticeTables) -> list[NgramTrie]:
        joined = tables.group(self.group)
        bounds = pairwise([*tables.arrays[self.roots], len(joined.symbols)])
        return [NgramTrie(*(field[start:end] for field in joined)) for start, end in bounds]

    def most_useful(self, tables: LatticeTables) -> list[NgramTrie]:
        tries = self.split(tables)
        return [tries[index] for index in np.argsort(-tables.arrays[self.mixture].sum(axis=1))[:_MAX_OLD_SOURCES]]

    def store(self, model: LatticeModel, tries: Sequence[NgramTrie]) -> None:
        symbols, child_counts, *rest = map(np.concatenate, zip(*tries, strict=True))
        dtype = np.uint8 if self.group is NgramTrie and symbols.max() < _BYTE_VALUES else np.int16
        model.set_group(self.group(symbols.astype(dtype), child_counts.astype(dtype), *rest))
        model.set_table(self.roots, np.cumsum([0, *(len(trie.symbols) for trie in tries[:-1])]))


_CHARACTERS = _NgramTables(NgramTrie, "roots", "mixture")
_WORDS = _NgramTables(WordNgrams, "word_roots", "word_mixture")


def fit_language_models(
    model: LatticeModel,
    base: LatticeModel | None,
    training_data: TrainingData,
    documents: Sequence[PairedDocument],
    validation: Sequence[PairedDocument],
    max_ngrams: int,
) -> None:
    """Counts n-grams in the ground truth of `documents` and in each clean text, and fits their interpolation weights.

    The most useful sources of `base`, the model being fine-tuned, are kept after the new ones. If it has no word model,
    the new one gets one only on request, because a few pages would leave most of the language's words unknown.
    """
    alphabet, unrelated_lines = model.alphabet, training_data.unrelated_lines
    truth, held_out = (_join_ground_truth(each, unrelated_lines) for each in (documents, validation))
    counted = [truth]
    if training_data.is_adaptation:
        # A model that had counted its own guess would take the remaining errors for words.
        counted, held_out = [], truth
    weight = _WEIGHT_IF_SYNTHETIC if training_data.data_options.has_synthetic_pairs else _GROUND_TRUTH_WEIGHT
    sources = [*(CleanText(text, weight) for text in counted), *_merge_small_sources(training_data.clean)]
    weights = _count(model, base, _CHARACTERS, sources, lambda text: encode_sample(text, alphabet), max_ngrams, ORDER)
    mixture = _fit_mixture(model.lattice.language_model, weights, encode_sample(held_out, alphabet), ORDER)
    model.set_table(_CHARACTERS.mixture, mixture)
    counts = base.lattice.word_counts if base else EMPTY_WORD_COUNTS
    model.set_group(counts.extended_with(text for text, _ in sources))
    inherits_words, wanted = base is not None and base.lattice.has_word_model, training_data.data_options.second_pass
    if wanted is False or (base and not inherits_words and not wanted):
        model.config.ranker = None
        return
    base = base if inherits_words else None

    clean = _merge_small_sources(training_data.read_clean_text(_MAX_CHARACTERS_FOR_WORDS))
    sources = sources[: len(counted)] + clean
    vocabulary = base.lattice.vocabulary if base else EMPTY_VOCABULARY
    _add_words(
        model, vocabulary, [*(CleanText(text, _GROUND_TRUTH_WORD_WEIGHT) for text in counted), *clean], max_ngrams
    )
    trie, max_word_ngrams = model.lattice.word_trie, int(max_ngrams * _WORD_NGRAM_FRACTION)
    weights = _count(
        model, base, _WORDS, sources, lambda text: _tokenize(trie, text, alphabet), max_word_ngrams, WORD_ORDER
    )
    mixture = _fit_mixture(model.lattice.word_model, weights, _tokenize(trie, held_out, alphabet), WORD_ORDER)
    model.set_table(_WORDS.mixture, mixture)


def recount_ground_truth(
    model: LatticeModel,
    documents: Sequence[PairedDocument],
    extra: Sequence[PairedDocument],
    unrelated_lines: bool,
    max_ngrams: int,
) -> None:
    """Counts the first source of each language model again, from `documents` and `extra`."""
    text, added = (_join_ground_truth(each, unrelated_lines) for each in ([*documents, *extra], extra))

    def recount(tables: _NgramTables, symbols: np.ndarray, limit: int, order: int) -> None:
        old, *others = tables.split(model.lattice)
        limit = max(len(old.symbols), limit - sum(len(trie.symbols) for trie in others))
        tables.store(model, [build_ngram_trie(symbols, limit, order), *others])

    recount(_CHARACTERS, encode_sample(text, model.alphabet), max_ngrams, ORDER)
    model.set_group(model.lattice.word_counts.extended_with([added]))
    if model.lattice.has_word_model:
        _add_words(model, model.lattice.vocabulary, [CleanText(added, _GROUND_TRUTH_WORD_WEIGHT)], max_ngrams)
        tokens = _tokenize(model.lattice.word_trie, text, model.alphabet)
        recount(_WORDS, tokens, int(max_ngrams * _WORD_NGRAM_FRACTION), WORD_ORDER)


def _count(
    model: LatticeModel,
    base: LatticeModel | None,
    tables: _NgramTables,
    sources: Sequence[CleanText],
    encode: Callable[[str], np.ndarray],
    max_ngrams: int,
    order: int,
) -> np.ndarray:
    """Stores the n-grams of each source, and of the old model. Returns a first guess at their weights."""
    weights = np.sqrt([min(len(text), _MAX_CHARACTERS) * weight for text, weight in sources])
    with thread_pool_map(len(sources[0].text) if sources else 0) as in_parallel:
        tries = list(
            in_parallel(
                lambda source, fraction: build_ngram_trie(encode(source.text), int(max_ngrams * fraction), order),
                sources,
                weights / weights.sum(),
            )
        )
    old = tables.most_useful(base.lattice) if base else []
    tables.store(model, tries + old)
    return np.append(weights, [np.sqrt(len(trie.symbols)) for trie in old])


def _fit_mixture(model: LanguageModel, weights: np.ndarray, held_out: np.ndarray, order: int) -> np.ndarray:
    mixture = np.outer(weights / weights.sum(), _WEIGHT_GROWTH_PER_ORDER ** np.arange(order))
    chosen = np.flatnonzero(held_out != GAP)[:: len(held_out) // _FITTED_SYMBOLS + 1]
    probabilities, depths = (each[chosen] for each in source_probabilities(model, held_out))
    groups = np.arange(len(mixture)) * order + depths
    multipliers = refit_weights(mixture.ravel()[groups], probabilities, groups, mixture.size, rounds=60)
    return (mixture * multipliers.reshape(mixture.shape)).astype(np.float32)


def _add_words(model: LatticeModel, vocabulary: Vocabulary, sources: Sequence[CleanText], max_ngrams: int) -> None:
    totals: defaultdict[str, float] = defaultdict(float)
    for text, weight in sources:
        for word, count in count_words(text, model.alphabet).items():
            totals[word] += count * weight
    model.set_group(vocabulary.extended_with(totals, int(max_ngrams * _VOCABULARY_FRACTION)))


def _tokenize(trie: WordTrie, text: str, alphabet: Alphabet) -> np.ndarray:
    return tokenize(trie, alphabet.encode(text + "\r"))


def _join_ground_truth(documents: Sequence[PairedDocument], unrelated_lines: bool) -> str:
    """Joins the lines. Carriage returns, which are encoded as gaps, mark where the text does not continue."""
    end = "\n\r\r" if unrelated_lines else "\n"
    return "".join("".join(pair.truth + end for pair in document if pair.truth) + "\r\r" for document in documents)


def encode_sample(text: str, alphabet: Alphabet) -> np.ndarray:
    if len(text) > _MAX_CHARACTERS:
        size = _MAX_CHARACTERS // 1000
        text = "\r\r".join(text[start : start + size] for start in range(0, len(text), len(text) // 1000))
    ids = to_running_text(alphabet.encode(text + "\n"), alphabet)
    return np.where(ids < _BYTE_VALUES, ids, UNKNOWN) if np.mean(ids >= _BYTE_VALUES) < _MAX_DROPPED_SHARE else ids


def _merge_small_sources(clean: Sequence[CleanText]) -> list[CleanText]:
    """Every source slows the search, so the least important ones are merged."""
    if len(clean) <= _MAX_CLEAN_SOURCES:
        return list(clean)
    ranked = sorted(clean, key=lambda source: -len(source.text) * source.weight)
    rest = ranked[_MAX_CLEAN_SOURCES - 1 :]
    text = "\n".join(text for text, _ in rest)
    return [*ranked[: _MAX_CLEAN_SOURCES - 1], CleanText(text, sum(len(t) * w for t, w in rest) / len(text))]
