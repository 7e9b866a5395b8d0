"""Mining pairs of misread and correct words from OCR alone (Hämäläinen and Hengchen 2019; Duong et al. 2020).

A misread word occurs in the same contexts as the correct word, so their Word2Vec vectors are close.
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
from hf_ocrpost.lexicon.lexicon import join_hyphenated
from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.extraction import read_line_pairs, require_texts
from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.words import align_words, find_words, lowercase, match_case, replace_words

logger = logging.getLogger(__name__)

_SENTENCE_WORDS, _WINDOW = 1000, 3
# Rare words cluster together whatever they mean, so they are not candidates for the correct form.
_MIN_CORRECT_COUNT = 8
# A small collection gets more epochs, until about this many words have been read.
_WORDS_READ, _MIN_EPOCHS, _MAX_EPOCHS = 15_000_000, 5, 40
_SIMILARITIES_PER_BATCH = 20_000_000
_COUNTED_LINES = 200_000
_SENTENCES_PER_PAGE, _MIN_VARIANT_COUNT = 5, 10


@dataclass(frozen=True)
class Precision:
    """How accurate mined pairs are, measured on corrected text.

    Attributes:
        checked: The number of pairs whose misread word occurs in that text's OCR.
        right: How many of those give the word's most common ground truth.
        no_errors: How many of those have a word that is usually right as it is, such as a name or an old spelling.
        confusions: The fraction of the table's errors whose confusion also occurs in that text.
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
    """The result of `mine_pairs`.

    Attributes:
        pairs: A row for each misread word, most frequent first: the columns `ocr` and `truth` in lowercase, and
            `count`.
        table: The confusions of those words, counted in the text.
    """

    pairs: Dataset
    table: ConfusionTable

    def pairs_in(self, lines: Iterable[str]) -> Dataset:
        """Makes training pairs from OCR by correcting only the mined words.

        Args:
            lines: Lines of OCR.

        Returns:
            A data set with the lines as `ocr`, and their estimated ground truth as `truth`.
        """
        ocr = require_texts(lines, "the lines of OCR")
        corrections = dict(zip(self.pairs["ocr"], self.pairs["truth"], strict=True))
        return Dataset.from_dict({"ocr": ocr, "truth": [_correct_line(line, corrections) for line in ocr]})

    def precision(self, corrected: Any) -> Precision:
        """Checks the mined pairs against corrected text.

        Args:
            corrected: Lines of OCR and their ground truth, as from `load_pairs`.

        Returns:
            The counts of right and wrong pairs, as a `Precision`.
        """
        truth_counts: defaultdict[str, Counter[str | None]] = defaultdict(Counter)
        for ocr, truth in read_line_pairs(corrected):
            for word, correct_form in align_words(lowercase(ocr), lowercase(truth)):
                truth_counts[word][correct_form] += 1
        mined = zip(self.pairs["ocr"], self.pairs["truth"], strict=True)
        checked = [
            (word, truth, truth_counts[word].most_common(1)[0][0]) for word, truth in mined if word in truth_counts
        ]
        if not checked:
            raise InputError("none of the mined words occurs in the corrected lines; use lines of the same collection")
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
    """Pairs each word that `lexicon` lacks with the most similarly spelled known word among its Word2Vec neighbours.

    Args:
        lines: Raw OCR, in reading order. It needs a few hundred thousand words.
        lexicon: The correct words of the language, from `load_lexicon`.
        max_distance: The maximum edit distance between the two words of a pair.
        neighbours: How many of the nearest known words are candidates.
        min_count: Rarer words are left out.
        seed: The random seed of Word2Vec.

    Returns:
        A `Mined`, with the word pairs and their confusion table.
    """
    if isinstance(lines, str | Dataset):
        raise InputError(f"expected lines of OCR, found a {type(lines).__name__}; pass a list, or a data set's column")
    check_lexicon(lexicon)
    for name, value in (("max_distance", max_distance), ("neighbours", neighbours), ("min_count", min_count)):
        check_integer(value, name, least=1)
    seed, word2vec = check_integer(seed, "seed"), _import_word2vec()
    joined_lines = join_hyphenated("\n".join(require_texts(lines, "the lines of OCR"))).split("\n")
    sentences = list(_split_sentences(joined_lines))
    counts = Counter(word for sentence in sentences for word in sentence)
    known = {word for word, count in counts.items() if count >= min_count and word in lexicon}
    common = {word for word in known if counts[word] >= _MIN_CORRECT_COUNT}
    found: dict[str, str] = {}
    if common:
        epochs = int(np.clip(_WORDS_READ // counts.total(), _MIN_EPOCHS, _MAX_EPOCHS))
        logger.info(f"Training Word2Vec on {counts.total():,} words, for {epochs} epochs")
        # With more than one worker the result would differ from run to run.
        model = word2vec(sentences, window=_WINDOW, min_count=min_count, epochs=epochs, workers=1, seed=seed % 2**32)
        for word, candidates in _find_neighbours(model.wv, known, common, neighbours):
            if truth := _choose_correction(word, candidates, counts, max_distance):
                found[word] = truth
    found = _drop_spelling_variants(found, sentences)
    if not found:
        raise InputError(
            f"expected misread words beside known ones, found none in {counts.total():,} words; "
            "give more OCR, and a lexicon of its language"
        )
    misread = sorted(found, key=lambda word: (-counts[word], word))
    columns = {"ocr": misread, "truth": [found[word] for word in misread], "count": [counts[word] for word in misread]}
    return Mined(Dataset.from_dict(columns), _count_confusions(joined_lines, found))


def _import_word2vec() -> Any:
    try:
        from gensim.models import Word2Vec
    except ImportError:
        raise missing_extra("mine", "gensim") from None
    return Word2Vec


def _split_sentences(lines: Iterable[str]) -> Iterator[list[str]]:
    # Intern the words, to save memory.
    interned: dict[str, str] = {}
    words = [interned.setdefault(word[0], word[0]) for line in lines for word in find_words(lowercase(line))]
    return (words[start : start + _SENTENCE_WORDS] for start in range(0, len(words), _SENTENCE_WORDS))


def _find_neighbours(
    vectors: Any, known: Container[str], common: Container[str], count: int
) -> Iterator[tuple[str, list[str]]]:
    """Yields each unknown word with its nearest common words, nearest first."""
    words, normed = np.array(vectors.index_to_key, dtype=object), vectors.get_normed_vectors()
    # The mean vector reflects word frequency and not meaning, so remove it.
    normed -= normed.mean(axis=0)
    normed /= np.linalg.norm(normed, axis=1, keepdims=True) + 1e-9
    is_common, unknown = np.array([word in common for word in words]), np.flatnonzero([w not in known for w in words])
    candidates, candidate_vectors = words[is_common], normed[is_common].T
    count, rows = min(count, len(candidates)), max(_SIMILARITIES_PER_BATCH // len(candidates), 1)
    for start in range(0, len(unknown), rows):
        block = unknown[start : start + rows]
        for word, distances in zip(words[block], -normed[block] @ candidate_vectors, strict=True):
            nearest = np.argpartition(distances, count - 1)[:count]
            yield word, candidates[nearest[distances[nearest].argsort()]].tolist()


def _choose_correction(word: str, candidates: list[str], counts: Counter[str], max_distance: int) -> str | None:
    """Picks the closest spelling. At most a third of the word may change, since any two short words are close."""
    truth = min(candidates, key=lambda candidate: Levenshtein.distance(word, candidate))
    is_near = Levenshtein.distance(word, truth) <= min(max_distance, max(len(word), len(truth)) // 3)
    return truth if is_near and counts[truth] > counts[word] else None


def _drop_spelling_variants(corrections: dict[str, str], sentences: list[list[str]]) -> dict[str, str]:
    """Drops spelling variants: an engine sometimes reads a word right, but a printer's `hjer` fills the whole page."""
    changes = {
        word: tuple((e.before, e.after) for e in compute_edits(word, truth)) for word, truth in corrections.items()
    }
    misread: Counter[object] = Counter()
    right: Counter[object] = Counter()
    for start in range(0, len(sentences), _SENTENCES_PER_PAGE):
        page = Counter(chain(*sentences[start : start + _SENTENCES_PER_PAGE]))
        for word in page.keys() & corrections.keys():
            misread[changes[word]] += page[word]
            right[changes[word]] += page[corrections[word]]
    variant_changes = {
        kind for kind, count in misread.items() if count >= _MIN_VARIANT_COUNT and right[kind] < count / 2
    }
    return {word: truth for word, truth in corrections.items() if changes[word] not in variant_changes}


def _count_confusions(lines: list[str], corrections: dict[str, str]) -> ConfusionTable:
    """Counts confusions in the text, and not in the list of pairs, so that the rates are those of the collection."""
    sample = lines[:: -(-len(lines) // _COUNTED_LINES)]
    return ConfusionTable.from_pairs({"ocr": sample, "truth": [_correct_line(line, corrections) for line in sample]})


def _correct_line(line: str, corrections: dict[str, str]) -> str:
    words = find_words(line)
    forms = ((word[0], corrections.get(lowercase(word[0]))) for word in words)
    return replace_words(line, words, [match_case(word, truth) if truth else word for word, truth in forms])
