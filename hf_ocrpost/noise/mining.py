"""Misread words and their true forms, from OCR alone (Hämäläinen and Hengchen 2019; Duong et al. 2020).

A misreading occurs in the same contexts as its word, so Word2Vec puts the two side by side.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from datasets import Dataset
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.errors import InputError, check_integer, missing_extra
from hf_ocrpost.lexicon import Lexicon, check_lexicon
from hf_ocrpost.lexicon.words import join_hyphenated
from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.extraction import paired_lines, require_texts
from hf_ocrpost.text.edits import edits_between
from hf_ocrpost.text.words import align_words, find_words, lowercase, match_case, replace_words

logger = logging.getLogger(__name__)

_SENTENCE_WORDS, _REACH = 1000, 3
# Rare words crowd around each other whatever they mean, so they are not candidates for the true form.
_LEAST_TRUE_COUNT = 8
# A small collection is read more often, until about this many words have gone by.
_WORDS_READ, _FEWEST_EPOCHS, _MOST_EPOCHS = 15_000_000, 5, 40
_SIMILARITIES_AT_ONCE = 20_000_000
_COUNTED_LINES = 200_000
_SENTENCES_A_PAGE, _TELLING_COUNT = 5, 10


@dataclass(frozen=True)
class Precision:
    """Of the `checked` pairs, whose misread word occurs in the corrected text, `right` name its usual true form.

    In `no_errors` of the others, that word is usually right as it is: a name, or an old spelling.
    `confusions` is the share of the table's errors whose confusion occurs in that text too.
    """

    checked: int
    right: int
    no_errors: int
    confusions: float

    def __str__(self) -> str:
        return (
            f"Word pairs that are right: {self.right / self.checked:.1%} ({self.right:,} of {self.checked:,} checked)\n"
            f"Pairs whose first word was no error: {self.no_errors / self.checked:.1%}\n"
            f"Errors of the table that are real confusions: {self.confusions:.1%}"
        )


@dataclass(frozen=True)
class Mined:
    """`pairs` has the columns ocr, truth and count, in small letters. `table` counts their errors in the text."""

    pairs: Dataset
    table: ConfusionTable

    def pairs_in(self, lines: Iterable[str]) -> Dataset:
        """Lines of OCR, with a guess at their truth in which the mined words are corrected and all else stays."""
        ocr = require_texts(lines, "the lines of OCR")
        true_forms = dict(zip(self.pairs["ocr"], self.pairs["truth"], strict=True))
        return Dataset.from_dict({"ocr": ocr, "truth": [_corrected(line, true_forms) for line in ocr]})

    def precision(self, corrected: Any) -> Precision:
        """Against lines of OCR and their truth, as `load_pairs` gives them."""
        meant: defaultdict[str, Counter[str | None]] = defaultdict(Counter)
        for ocr, truth in paired_lines(corrected):
            for word, true_form in align_words(lowercase(ocr), lowercase(truth)):
                meant[word][true_form] += 1
        mined = zip(self.pairs["ocr"], self.pairs["truth"], strict=True)
        checked = [(word, truth, meant[word].most_common(1)[0][0]) for word, truth in mined if word in meant]
        if not checked:
            raise InputError("expected mined words in the corrected lines, found none; check with the same collection")
        real = {(row.ocr, row.truth) for row in ConfusionTable.from_pairs(corrected)}
        attested = sum(row.count for row in self.table if (row.ocr, row.truth) in real)
        return Precision(
            checked=len(checked),
            right=sum(truth == usual for _, truth, usual in checked),
            no_errors=sum(word == usual for word, _, usual in checked),
            confusions=attested / max(sum(row.count for row in self.table), 1),
        )


def mine_pairs(
    lines: Iterable[str],
    lexicon: Lexicon,
    *,
    max_distance: int = 4,
    neighbours: int = 100,
    min_count: int = 2,
    seed: int = 0,
) -> Mined:
    """Pair each word that `lexicon` lacks with the known word of the most similar spelling among its neighbours.

    Args:
        lines: Raw OCR, in reading order. It takes some hundred thousand words.
        max_distance: The most edits between the two words of a pair.
        neighbours: How many of the nearest known words in Word2Vec's space are candidates.
        min_count: Rarer words are left out.
    """
    if isinstance(lines, str | Dataset):
        raise InputError(f"expected lines of OCR, found a {type(lines).__name__}; pass a list, or a data set's column")
    check_lexicon(lexicon)
    for name, value in (("max_distance", max_distance), ("neighbours", neighbours), ("min_count", min_count)):
        check_integer(value, name, least=1)
    seed, word2vec = check_integer(seed, "seed"), _word2vec()
    whole = join_hyphenated("\n".join(require_texts(lines, "the lines of OCR"))).split("\n")
    sentences = list(_sentences(whole))
    counts = Counter(word for sentence in sentences for word in sentence)
    known = {word for word, count in counts.items() if count >= min_count and word in lexicon}
    common = {word for word in known if counts[word] >= _LEAST_TRUE_COUNT}
    found: dict[str, str] = {}
    if common:
        epochs = int(np.clip(_WORDS_READ // counts.total(), _FEWEST_EPOCHS, _MOST_EPOCHS))
        logger.info(f"Training Word2Vec on {counts.total():,} words, for {epochs} epochs")
        # With more than one worker the result would differ from run to run.
        model = word2vec(sentences, window=_REACH, min_count=min_count, epochs=epochs, workers=1, seed=seed % 2**32)
        for word, candidates in _neighbours(model.wv, known, common, neighbours):
            if truth := _true_form(word, candidates, counts, max_distance):
                found[word] = truth
    found = _without_spellings(found, sentences)
    if not found:
        raise InputError(
            f"expected misread words beside known ones, found none in {counts.total():,} words; "
            "give more OCR, and a lexicon of its language"
        )
    misread = sorted(found, key=lambda word: (-counts[word], word))
    columns = {"ocr": misread, "truth": [found[word] for word in misread], "count": [counts[word] for word in misread]}
    return Mined(Dataset.from_dict(columns), _table(whole, found))


def _word2vec() -> Any:
    try:
        from gensim.models import Word2Vec
    except ImportError:
        raise missing_extra("mine", "gensim") from None
    return Word2Vec


def _sentences(lines: Iterable[str]) -> Iterator[list[str]]:
    # Each word is held once, however often it occurs.
    held: dict[str, str] = {}
    words = [held.setdefault(word[0], word[0]) for line in lines for word in find_words(lowercase(line))]
    return (words[start : start + _SENTENCE_WORDS] for start in range(0, len(words), _SENTENCE_WORDS))


def _neighbours(
    vectors: Any, known: Container[str], common: Container[str], count: int
) -> Iterator[tuple[str, list[str]]]:
    """For each unknown word, the nearest common ones in order."""
    words, normed = np.array(vectors.index_to_key, dtype=object), vectors.get_normed_vectors()
    # What all vectors share says how frequent a word is, and not what it means.
    normed -= normed.mean(axis=0)
    normed /= np.linalg.norm(normed, axis=1, keepdims=True) + 1e-9
    is_common, unknown = np.array([word in common for word in words]), np.flatnonzero([w not in known for w in words])
    candidates, places = words[is_common], normed[is_common].T
    count, rows = min(count, len(candidates)), max(_SIMILARITIES_AT_ONCE // len(candidates), 1)
    for start in range(0, len(unknown), rows):
        block = unknown[start : start + rows]
        for word, distances in zip(words[block], -normed[block] @ places, strict=True):
            nearest = np.argpartition(distances, count - 1)[:count]
            yield word, candidates[nearest[distances[nearest].argsort()]].tolist()


def _true_form(word: str, candidates: list[str], counts: Counter[str], max_distance: int) -> str | None:
    """Four edits turn any short word into any other, so two thirds of the word have to survive them."""
    truth = min(candidates, key=lambda candidate: Levenshtein.distance(word, candidate))
    is_near = Levenshtein.distance(word, truth) <= min(max_distance, max(len(word), len(truth)) // 3)
    return truth if is_near and counts[truth] > counts[word] else None


def _without_spellings(true_forms: dict[str, str], sentences: list[list[str]]) -> dict[str, str]:
    """An engine reads a word rightly now and then, but a printer who spells it `hjer` does so on the whole page."""
    changes = {
        word: tuple((e.before, e.after) for e in edits_between(word, truth)) for word, truth in true_forms.items()
    }
    misread: Counter[object] = Counter()
    right: Counter[object] = Counter()
    for start in range(0, len(sentences), _SENTENCES_A_PAGE):
        page = Counter(chain(*sentences[start : start + _SENTENCES_A_PAGE]))
        for word in page.keys() & true_forms.keys():
            misread[changes[word]] += page[word]
            right[changes[word]] += page[true_forms[word]]
    is_spelling = {kind for kind, count in misread.items() if count >= _TELLING_COUNT and right[kind] < count / 2}
    return {word: truth for word, truth in true_forms.items() if changes[word] not in is_spelling}


def _table(lines: list[str], true_forms: dict[str, str]) -> ConfusionTable:
    """Counted in the text, and not in the list of pairs, so that its rates are those of the collection."""
    sample = lines[:: -(-len(lines) // _COUNTED_LINES)]
    return ConfusionTable.from_pairs({"ocr": sample, "truth": [_corrected(line, true_forms) for line in sample]})


def _corrected(line: str, true_forms: dict[str, str]) -> str:
    words = find_words(line)
    forms = ((word[0], true_forms.get(lowercase(word[0]))) for word in words)
    return replace_words(line, words, [match_case(word, truth) if truth else word for word, truth in forms])
