"""Estimating the ground truth of OCR that nobody has corrected, while keeping its period's spelling.

The confusions are found by expectation-maximization, as in decipherment (Knight et al. 2006): decode the OCR with the
current rates and a language model of clean text, count what was changed, and decode it again.
"""

import logging
import os
import random
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from datasets import Dataset, IterableDataset

from hf_ocrpost.data.clean import OcrReader, TextSource
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.models.tagger.alphabet import LINE_END, MAX_EDIT_LENGTH, SPACE, Alphabet, Labels, Stream
from hf_ocrpost.models.tagger.language_model import (
    ORDER,
    LanguageModel,
    build_ngram_trie,
    link_tries,
    source_probabilities,
)
from hf_ocrpost.models.tagger.search import Lattice, compute_lm_scores, compute_posteriors
from hf_ocrpost.models.tagger.tables import thread_pool_map
from hf_ocrpost.noise.extraction import count_occurrences
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
from hf_ocrpost.text.hashes import SpanHasher, code_points, hash_strings
from hf_ocrpost.text.passages import Passage, split_windows
from hf_ocrpost.training.data.corpus import Corpus
from hf_ocrpost.training.data.pairs import WINDOW, Pair, PairedDocument, are_unrelated, sample_evenly, split_documents
from hf_ocrpost.training.tagger.language_models import MAX_NGRAMS, encode_sample

logger = logging.getLogger(__name__)


OcrSource: TypeAlias = TextSource | OcrReader
# The OCR string and the true string of a confusion.
ConfusionKey = tuple[str, str]

# The confusion rates converge on far less text than this.
_MAX_CHARACTERS = 3_000_000
_PIECE_LINES = 250

# For each iteration: how many lines to decode, and whether to try all initial confusions as well as those found so far.
_EM_ITERATIONS = ((1500, True), (5000, False), (3000, True), (10_000, False), (30_000, False))
_INITIAL_RATE, _INITIAL_BIGRAM_RATE, _INITIAL_SAME_LETTER_RATE = 3e-4, 1e-4, 1e-2
_MIN_LETTER_FREQUENCY, _MIN_OCR_COUNT = 5e-4, 5
_MAX_LETTERS, _MAX_CONFUSIONS = 60, 600
_DISCOUNT, _SMOOTHING = 1.2, 30

# The clean text differs from the OCR in period and subject, so its language model is overconfident.
_LANGUAGE_WEIGHT = 0.7
# An edit is tried only where one of the next few characters has a log probability this low.
_SURPRISING_LOG_PROBABILITY, _LOOKAHEAD = -4.5, 4
_MIN_LOG_ODDS = -7.0
_MIN_POSTERIOR, _ACCEPT_THRESHOLD = 0.05, 0.5

# An OCR engine sometimes reads a word correctly, whereas a spelling such as `hjer` is used throughout a document.
_MIN_CONSISTENCY, _MIN_VARIANT_WORDS = 0.7, 8
_WORD = re.compile(r"\w+")
_QUOTES, _BRACKETS = {"Pi", "Pf"}, {"Ps", "Pe"}


class LineEdit(NamedTuple):
    line: int
    edit: Edit


@dataclass(frozen=True)
class Decoder:
    """A noisy-channel decoder, whose error model is a table of confusion rates."""

    alphabet: Alphabet
    language_model: LanguageModel
    unrelated_lines: bool

    def find_edits(self, passage: Passage, rates: Mapping[ConfusionKey, float]) -> list[LineEdit]:
        """Returns possible edits in reading order. They may overlap, and their confidences are posteriors."""
        stream = self.alphabet.stream([[line] for line in passage] if self.unrelated_lines else [passage])
        confusions, mixture = list(rates), np.ones((1, ORDER))
        positions, kinds = self._candidate_positions(stream, confusions)
        labels = Labels((len(before), after) for before, after in confusions)
        first_label = len(labels) - len(confusions)
        scores, texts = np.log(list(rates.values())), labels.encode_texts(self.alphabet)

        def lattice() -> Lattice:
            return Lattice(stream.ids, positions, kinds + first_label, scores[kinds], labels.sizes, texts)

        # Edits are first scored one at a time and pruned, because the beam could not hold them all.
        _, without, with_edit = compute_lm_scores(lattice(), self.language_model, mixture).T
        is_plausible = _LANGUAGE_WEIGHT * (with_edit - without) + scores[kinds] > _MIN_LOG_ODDS
        positions, kinds = positions[is_plausible], kinds[is_plausible]
        probabilities = compute_posteriors(lattice(), self.language_model, mixture, _LANGUAGE_WEIGHT)
        lines = np.searchsorted(stream.line_starts, positions, side="right") - 1
        found = (
            each[probabilities > _MIN_POSTERIOR].tolist()
            for each in (lines, positions - stream.line_starts[lines], kinds, probabilities)
        )
        return [
            LineEdit(
                line, Edit(start, start + len(confusions[kind][0]), *confusions[kind]).with_confidence(probability)
            )
            for line, start, kind, probability in zip(*found, strict=True)
        ]

    def _candidate_positions(self, stream: Stream, confusions: Sequence[ConfusionKey]) -> tuple[np.ndarray, np.ndarray]:
        """Returns each improbable position that holds the OCR side of a confusion, and that confusion's index."""
        symbols = np.where(stream.ids == LINE_END, SPACE, self.alphabet.digits_as_zero[stream.ids])
        log_probabilities = np.log(source_probabilities(self.language_model, symbols)[0][:, 0])
        surprises = (log_probabilities < _SURPRISING_LOG_PROBABILITY) & (stream.ids >= LINE_END)
        is_suspect = np.any([np.roll(surprises, -offset) for offset in range(_LOOKAHEAD)], axis=0)
        suspects = np.flatnonzero(is_suspect & (stream.ids > LINE_END))
        spans, befores = SpanHasher(code_points(stream.text)), hash_strings([before for before, _ in confusions])
        positions, kinds = [], []
        for length in np.unique(befores.lengths).tolist():
            indices = np.flatnonzero(befores.lengths == length)
            indices = indices[np.argsort(befores.hashes[indices], kind="stable")]
            here = spans.between(suspects, suspects + length).hashes
            firsts, ends = (np.searchsorted(befores.hashes[indices], here, side) for side in ("left", "right"))
            counts = ends - firsts
            positions.append(np.repeat(suspects, counts))
            kinds.append(indices[np.arange(counts.sum()) + np.repeat(ends - np.cumsum(counts), counts)])
        order = np.argsort(np.concatenate(positions), kind="stable")
        return np.concatenate(positions)[order], np.concatenate(kinds)[order]


def find_spelling_variants(documents: Iterable[PairedDocument]) -> set[ConfusionKey]:
    """Finds confusions that are really spelling: their words hardly ever appear corrected in the same document."""
    consistency: defaultdict[ConfusionKey, float] = defaultdict(float)
    recurring: Counter[ConfusionKey] = Counter()
    for document in documents:
        word_counts = Counter(word for pair in document for word in _WORD.findall(pair.ocr.lower()))
        changes = {words for ocr, truth, _ in document for words in _changed_words(ocr.lower(), truth.lower())}
        for old, new in changes:
            if (others := word_counts[old] - 1 + word_counts[new]) > 0:
                for edit in compute_edits(old, new):
                    recurring[edit.before, edit.after] += 1
                    consistency[edit.before, edit.after] += (word_counts[old] - 1) / others
    return {
        key
        for key, words in recurring.items()
        if words >= _MIN_VARIANT_WORDS and consistency[key] > _MIN_CONSISTENCY * words
    }


def is_typographic_convention(before: str, after: str) -> bool:
    """Whether the edit changes quotation marks, dashes, brackets or full stops, in which texts may rightly differ."""
    kinds = set(map(unicodedata.category, before))
    if kinds & _QUOTES or not set(before).isdisjoint('"„—'):
        return True
    return bool(kinds & _BRACKETS and not after) or ("." in before and after.isalpha())


def _changed_words(ocr: str, estimate: str) -> Sequence[ConfusionKey]:
    old, new = _WORD.findall(ocr), _WORD.findall(estimate)
    return [pair for pair in zip(old, new, strict=True) if pair[0] != pair[1]] if len(old) == len(new) else []


def estimate_ground_truth(
    documents: Sequence[PairedDocument], clean: str, lexicon: Container[str], *, unrelated_lines: bool, seed: int
) -> list[PairedDocument]:
    """Returns `documents` with an estimate as the `truth` of each pair. The given `truth` is ignored."""
    alphabet = Alphabet("").extended_with([clean, *(pair.ocr for document in documents for pair in document)])
    trie = build_ngram_trie(encode_sample(clean, alphabet), MAX_NGRAMS)
    decoder = Decoder(alphabet, link_tries(trie, np.zeros(1, np.int64), alphabet), unrelated_lines)
    rng, initial_rates = random.Random(seed), _initial_rates(documents, clean)
    rates: dict[ConfusionKey, float] = {}
    for lines, explores in _EM_ITERATIONS:
        # Sampling each edit by its probability also counts uncertain edits, which taking the likeliest would not.
        sample = sample_evenly(documents, lines)
        rates = _estimate_rates(
            _decode(decoder, sample, initial_rates | rates if explores else rates, lexicon, rng.random)
        )
    variants = find_spelling_variants(_decode(decoder, documents, rates, lexicon, lambda: _ACCEPT_THRESHOLD))
    rates = {key: rate for key, rate in rates.items() if (key[0].lower(), key[1].lower()) not in variants}
    return _decode(decoder, documents, rates, lexicon, lambda: _ACCEPT_THRESHOLD)


def _initial_rates(documents: Sequence[PairedDocument], clean: str) -> dict[ConfusionKey, float]:
    """Lets any character or bigram stand for any common letter. A change of accent or case gets a higher rate."""
    clean_counts = Counter(clean)
    letters = [
        letter
        for letter, count in clean_counts.most_common()
        if letter.isalpha() and not letter.isupper() and count > _MIN_LETTER_FREQUENCY * len(clean)
    ][:_MAX_LETTERS]
    capitals = [letter.upper() for letter in letters if letter.upper() in clean_counts and letter.upper() != letter]
    ocr = " ".join(pair.ocr for piece in sample_evenly(documents, _EM_ITERATIONS[-2][0]) for pair in piece)
    characters, bigrams = (
        [character for character, count in Counter(each).most_common(_MAX_CONFUSIONS) if count >= _MIN_OCR_COUNT]
        for each in (ocr, map("".join, pairwise(ocr)))
    )
    rates = {
        (bigram, letter): _INITIAL_BIGRAM_RATE
        for bigram in bigrams
        if " " not in bigram
        for letter in letters
        if letter not in bigram
    }
    rates |= {("", " "): _INITIAL_RATE, (" ", ""): _INITIAL_RATE}
    for character in filter(str.strip, characters):
        targets = {"", *letters, *(() if character.islower() else capitals), *(() if character.isalnum() else "-")}
        for target in targets - {character}:
            is_same_letter = _base_letter(character) == _base_letter(target)
            rates[character, target] = _INITIAL_SAME_LETTER_RATE if is_same_letter else _INITIAL_RATE
    return {key: rates[key] for key in sorted(rates) if not is_typographic_convention(*key)}


def _base_letter(letter: str) -> str:
    return unicodedata.normalize("NFD", letter.lower())[:1]


def _estimate_rates(documents: Sequence[PairedDocument]) -> dict[ConfusionKey, float]:
    counts = Counter(
        (edit.before, edit.after)
        for document in documents
        for pair in document
        for edit in compute_edits(*pair.texts)
        if len(edit.before) <= MAX_EDIT_LENGTH
        and len(edit.after) < MAX_EDIT_LENGTH
        and not is_typographic_convention(edit.before, edit.after)
    )
    text = "\n".join(pair.truth for document in documents for pair in document)
    occurrences = count_occurrences({after for _, after in counts}, text) + Counter({"": len(text)})
    return {
        key: (count - _DISCOUNT) / (occurrences[key[1]] + _SMOOTHING)
        for key, count in counts.most_common(_MAX_CONFUSIONS)
        if count > _DISCOUNT
    }


def _decode(
    decoder: Decoder,
    documents: Sequence[PairedDocument],
    rates: Mapping[ConfusionKey, float],
    lexicon: Container[str],
    threshold: Callable[[], float],
) -> list[PairedDocument]:
    if not rates:
        raise InputError(
            "looked for errors by comparing the OCR with the clean text, and found none that recur; "
            "give more of both, in the same language"
        )
    pieces = [[pair.ocr for pair in piece] for piece in split_documents(documents, _PIECE_LINES)]
    corrected = []
    with thread_pool_map(sum(len(line) for piece in pieces for line in piece)) as in_parallel:
        found = in_parallel(lambda piece: decoder.find_edits(piece, rates), pieces)
        for lines, edits in zip(pieces, found, strict=True):
            chosen: defaultdict[int, list[Edit]] = defaultdict(list)
            for line, edit in edits:
                is_free = not chosen[line] or max(chosen[line][-1].end, chosen[line][-1].start + 1) <= edit.start
                if is_free and edit.confidence > threshold() and not is_in_known_word(lines[line], edit, lexicon):
                    chosen[line].append(edit)
            corrected += [
                Pair(line, apply_edits(line, chosen[index]).strip() or line) for index, line in enumerate(lines)
            ]
    remaining = iter(corrected)
    return [[next(remaining) for _ in document] for document in documents]


def is_in_known_word(line: str, edit: Edit, lexicon: Container[str]) -> bool:
    """Ignores short words, which match by chance, and edits of case, spaces or punctuation."""
    if not edit.before.isalpha() or edit.before.lower() == edit.after.lower():
        return False
    word = line[line.rfind(" ", 0, edit.start) + 1 :].partition(" ")[0]
    return len(word) > 4 and word in lexicon


def read_unlabelled(source: OcrSource, seed: int) -> list[PairedDocument]:
    """Reads the OCR, or a sample of a large collection. Each line is paired with itself."""
    if not isinstance(source, str | os.PathLike | Dataset | IterableDataset | OcrReader):
        raise InputError(f"expected a path or a data set of OCR, found {type(source).__name__}; give one")
    reader = source if isinstance(source, OcrReader) else OcrReader(source)
    return [
        [Pair(line[start:end], line[start:end]) for line in lines for start, end in split_windows(line, WINDOW)]
        for lines in reader.documents(most_characters=_MAX_CHARACTERS, seed=seed)
    ]


def estimate_pairs(
    documents: Sequence[PairedDocument],
    clean: Sequence[Corpus],
    lexicon: Lexicon | None,
    *,
    unrelated_lines: bool | None,
    seed: int,
) -> list[PairedDocument]:
    """Returns unlabelled OCR with a ground truth that is estimated from the clean text alone."""
    logger.info(f"Estimating the ground truth of {sum(map(len, documents)):,} lines of OCR from the clean text")
    return estimate_ground_truth(
        documents,
        "\n".join(corpus.sample.text for corpus in clean),
        lexicon or (),
        unrelated_lines=are_unrelated(documents) if unrelated_lines is None else unrelated_lines,
        seed=seed,
    )
