"""Counting what the channel and the tagger know of the language."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hf_ocrpost.models.lattice.alphabet import GAP, Alphabet
from hf_ocrpost.models.lattice.counting import counted
from hf_ocrpost.models.lattice.language_model import ORDER, Trie, opinions, refitted, running_text
from hf_ocrpost.models.lattice.lexicon import EMPTY_LEXICON
from hf_ocrpost.models.lattice.model import LatticeModel
from hf_ocrpost.models.lattice.threads import all_cores
from hf_ocrpost.training.material import CleanText, Material
from hf_ocrpost.training.pairs import Document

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
    model: LatticeModel, base: LatticeModel | None, material: Material, validation: Sequence[Document]
) -> None:
    """A source for the truth and for each clean text, before those that `base` has."""
    own = _truth_of(material.documents, material.unrelated_lines)
    sources = [CleanText(own, _OWN_TEXT), *_pooled(material.clean)]
    shares = np.sqrt([min(len(text), _MOST_CHARACTERS) * weight for text, weight in sources])
    with all_cores(len(own)) as in_parallel:
        tries = list(
            in_parallel(
                lambda source, share: counted(read_sample(source.text, model.alphabet), int(MOST_NGRAMS * share)),
                sources,
                shares / shares.sum(),
            )
        )
    old = _most_useful_tries(base) if base else []
    shares = np.append(shares, [np.sqrt(len(trie.symbols)) for trie in old])
    _store(model, tries + old)
    model.set_group((base.lexicon if base else EMPTY_LEXICON).extended(text for text, _ in sources))

    mixture = np.outer(shares / shares.sum(), _TRUST_PER_CHARACTER_OF_CONTEXT ** np.arange(ORDER))
    text = read_sample(_truth_of(validation, material.unrelated_lines), model.alphabet)
    chosen = np.flatnonzero(text != GAP)[:: len(text) // _FITTED_CHARACTERS + 1]
    probabilities, depths = (each[chosen] for each in opinions(model.language_model, text))
    groups = np.arange(len(mixture)) * ORDER + depths
    mixture *= refitted(mixture.ravel()[groups], probabilities, groups, mixture.size, rounds=60).reshape(mixture.shape)
    model.set_table("mixture", mixture.astype(np.float32))


def recount_truth(
    model: LatticeModel, documents: Sequence[Document], more: Sequence[Document], unrelated_lines: bool
) -> None:
    """With `more` added to the `documents` that the first source was counted from."""
    own, *others = _tries_of(model)
    text = read_sample(_truth_of([*documents, *more], unrelated_lines), model.alphabet)
    room = max(len(own.symbols), MOST_NGRAMS - sum(len(trie.symbols) for trie in others))
    _store(model, [counted(text, room), *others])
    model.set_group(model.lexicon.extended([_truth_of(more, unrelated_lines)]))


def _truth_of(documents: Sequence[Document], unrelated_lines: bool) -> str:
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


def _tries_of(model: LatticeModel) -> list[Trie]:
    joined = model.group(Trie)
    bounds = pairwise([*model.table("roots"), len(joined.symbols)])
    return [Trie(*(field[start:end] for field in joined)) for start, end in bounds]


def _most_useful_tries(model: LatticeModel) -> list[Trie]:
    tries = _tries_of(model)
    return [tries[index] for index in np.argsort(-model.table("mixture").sum(axis=1))[:_MOST_OLD_SOURCES]]


def _store(model: LatticeModel, tries: Sequence[Trie]) -> None:
    symbols, child_counts, *rest = map(np.concatenate, zip(*tries, strict=True))
    kind = np.uint8 if len(model.alphabet) < 256 else np.int16
    model.set_group(Trie(symbols.astype(kind), child_counts.astype(kind), *rest))
    model.set_table("roots", np.cumsum([0, *(len(trie.symbols) for trie in tries[:-1])]))
