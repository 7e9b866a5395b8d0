"""Estimating the ground truth of OCR that nobody has corrected, while keeping its period's spelling.

The confusions are found by expectation-maximization, as in decipherment (Knight et al. 2006): decode the OCR with the
present rates and a language model of clean text, count what was changed, and decode it again.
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

from hf_ocrpost.data.unlabelled import OcrLocation, OcrReader
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.models.lattice.alphabet import LINE_END, LONGEST, SPACE, Alphabet, Labels, Stream
from hf_ocrpost.models.lattice.language_model import (
    ORDER,
    LanguageModel,
    build_ngram_trie,
    link_tries,
    source_probabilities,
)
from hf_ocrpost.models.lattice.search import Lattice, language_scores, posteriors
from hf_ocrpost.models.lattice.tables import thread_pool_map
from hf_ocrpost.noise.extraction import count_occurrences
from hf_ocrpost.text.edits import Edit, apply_edits, edits_between
from hf_ocrpost.text.hashes import SpanHasher, code_points, hash_strings
from hf_ocrpost.text.passages import Passage, split_windows
from hf_ocrpost.training.data.corpus import Corpus
from hf_ocrpost.training.data.pairs import WINDOW, PairedDocument, are_unrelated, sample_evenly, split_documents
from hf_ocrpost.training.learners.language_model import MOST_NGRAMS, read_sample

logger = logging.getLogger(__name__)


# What the OCR has, and what was printed.
Sides = tuple[str, str]

# The clean text is of another time and subject than the OCR, so its language model is surer than it should be.
_LANGUAGE_WEIGHT = 0.7
# An edit is tried only where one of the next few characters has a log probability this low.
_SURPRISING, _AHEAD = -4.5, 4
_HOPELESS_LOG_ODDS = -7.0
_LEAST_POSTERIOR = 0.05


# An engine gets a word right now and then. A printer who spells it `hjer` does so all through the document.
_STEADY_SHARE = 0.7
_ENOUGH_WORDS = 8
_WORD = re.compile(r"\w+")
_QUOTES, _BRACKETS = {"Pi", "Pf"}, {"Ps", "Pe"}


# For each round, the lines read, and whether every conceivable confusion is tried beside those found so far.
_ROUNDS = ((1500, True), (5000, False), (3000, True), (10_000, False), (30_000, False))
_ANY_CONFUSION, _ANY_PAIR, _SAME_LETTER = 3e-4, 1e-4, 1e-2
_LEAST_SHARE_OF_A_LETTER, _LEAST_COUNT_OF_A_MARK = 5e-4, 5
_MOST_LETTERS, _MOST_CONFUSIONS = 60, 600
_DISCOUNT, _UNSEEN_CHANCES = 1.2, 30
_BELIEVED = 0.5
_PIECE_LINES = 250

OcrSource: TypeAlias = OcrLocation | OcrReader

# The rates of the confusions have settled long before this.
_MOST_CHARACTERS = 3_000_000


class Guess(NamedTuple):
    line: int
    edit: Edit


@dataclass(frozen=True)
class Decoder:
    alphabet: Alphabet
    language_model: LanguageModel
    unrelated_lines: bool

    def guesses(self, passage: Passage, rates: Mapping[Sides, float]) -> list[Guess]:
        """In order. They may overlap, and their confidences are posterior probabilities."""
        stream = self.alphabet.stream([[line] for line in passage] if self.unrelated_lines else [passage])
        confusions, mixture = list(rates), np.ones((1, ORDER))
        positions, kinds = self._places(stream, confusions)
        labels = Labels((len(before), after) for before, after in confusions)
        first_label = len(labels) - len(confusions)
        scores, texts = np.log(list(rates.values())), labels.encoded_texts(self.alphabet)

        def lattice() -> Lattice:
            return Lattice(stream.ids, positions, kinds + first_label, scores[kinds], labels.sizes, texts)

        # Trying each edit alone first spares the beam, which could not hold them all.
        _, without, with_it = language_scores(lattice(), self.language_model, mixture).T
        hopeful = _LANGUAGE_WEIGHT * (with_it - without) + scores[kinds] > _HOPELESS_LOG_ODDS
        positions, kinds = positions[hopeful], kinds[hopeful]
        beliefs = posteriors(lattice(), self.language_model, mixture, _LANGUAGE_WEIGHT)
        lines = np.searchsorted(stream.line_starts, positions, side="right") - 1
        found = (
            each[beliefs > _LEAST_POSTERIOR].tolist()
            for each in (lines, positions - stream.line_starts[lines], kinds, beliefs)
        )
        return [
            Guess(line, Edit(start, start + len(confusions[kind][0]), *confusions[kind]).with_confidence(belief))
            for line, start, kind, belief in zip(*found, strict=True)
        ]

    def _places(self, stream: Stream, confusions: Sequence[Sides]) -> tuple[np.ndarray, np.ndarray]:
        """Every surprising place that holds the OCR side of a confusion, with that confusion's index."""
        symbols = np.where(stream.ids == LINE_END, SPACE, self.alphabet.digitless[stream.ids])
        surprises = (np.log(source_probabilities(self.language_model, symbols)[0][:, 0]) < _SURPRISING) & (
            stream.ids >= LINE_END
        )
        is_doubtful = np.any([np.roll(surprises, -offset) for offset in range(_AHEAD)], axis=0)
        doubtful = np.flatnonzero(is_doubtful & (stream.ids > LINE_END))
        spans, befores = SpanHasher(code_points(stream.text)), hash_strings([before for before, _ in confusions])
        positions, kinds = [], []
        for length in np.unique(befores.lengths).tolist():
            own = np.flatnonzero(befores.lengths == length)
            own = own[np.argsort(befores.hashes[own], kind="stable")]
            here = spans.between(doubtful, doubtful + length).hashes
            firsts, ends = (np.searchsorted(befores.hashes[own], here, side) for side in ("left", "right"))
            counts = ends - firsts
            positions.append(np.repeat(doubtful, counts))
            kinds.append(own[np.arange(counts.sum()) + np.repeat(ends - np.cumsum(counts), counts)])
        order = np.argsort(np.concatenate(positions), kind="stable")
        return np.concatenate(positions)[order], np.concatenate(kinds)[order]


def find_spelling_habits(documents: Iterable[PairedDocument]) -> set[Sides]:
    """The confusions of guessed pairs whose words hardly ever appear in their mended form in the same document."""
    steady: defaultdict[Sides, float] = defaultdict(float)
    recurring: Counter[Sides] = Counter()
    for document in documents:
        as_read = Counter(word for ocr, _ in document for word in _WORD.findall(ocr.lower()))
        for old, new in {pair for ocr, guess in document for pair in _changed_words(ocr.lower(), guess.lower())}:
            if (others := as_read[old] - 1 + as_read[new]) > 0:
                for edit in edits_between(old, new):
                    recurring[edit.before, edit.after] += 1
                    steady[edit.before, edit.after] += (as_read[old] - 1) / others
    return {
        sides for sides, words in recurring.items() if words >= _ENOUGH_WORDS and steady[sides] > _STEADY_SHARE * words
    }


def is_house_style(before: str, after: str) -> bool:
    """Which quotation marks a text has, and where its points are, is no error just because the clean text differs."""
    kinds = set(map(unicodedata.category, before))
    if kinds & _QUOTES or not set(before).isdisjoint('"„—'):
        return True
    return bool(kinds & _BRACKETS and not after) or ("." in before and after.isalpha())


def _changed_words(ocr: str, guess: str) -> Sequence[Sides]:
    old, new = _WORD.findall(ocr), _WORD.findall(guess)
    return [pair for pair in zip(old, new, strict=True) if pair[0] != pair[1]] if len(old) == len(new) else []


def guess_truth(
    documents: Sequence[PairedDocument], clean: str, lexicon: Container[str], *, unrelated_lines: bool, seed: int
) -> list[PairedDocument]:
    """`documents`, whose second sides are not read, with a guess at each line's truth there instead."""
    alphabet = Alphabet("").extended([clean, *(ocr for document in documents for ocr, _ in document)])
    trie = build_ngram_trie(read_sample(clean, alphabet), MOST_NGRAMS)
    reader = Decoder(alphabet, link_tries(trie, np.zeros(1, np.int64), alphabet), unrelated_lines)
    chance, conceivable = random.Random(seed), _conceivable(documents, clean)
    rates: dict[Sides, float] = {}
    for lines, explores in _ROUNDS:
        # Drawing each edit by its probability counts the doubtful ones too, which taking the likeliest would not.
        sample = sample_evenly(documents, lines)
        rates = _rates_in(_read(reader, sample, conceivable | rates if explores else rates, lexicon, chance.random))
    habits = find_spelling_habits(_read(reader, documents, rates, lexicon, lambda: _BELIEVED))
    rates = {sides: rate for sides, rate in rates.items() if (sides[0].lower(), sides[1].lower()) not in habits}
    return _read(reader, documents, rates, lexicon, lambda: _BELIEVED)


def _conceivable(documents: Sequence[PairedDocument], clean: str) -> dict[Sides, float]:
    """Any mark or pair of letters for any common letter, and likelier, a letter with another accent or case."""
    printed = Counter(clean)
    letters = [
        letter
        for letter, count in printed.most_common()
        if letter.isalpha() and not letter.isupper() and count > _LEAST_SHARE_OF_A_LETTER * len(clean)
    ][:_MOST_LETTERS]
    capitals = [letter.upper() for letter in letters if letter.upper() in printed and letter.upper() != letter]
    ocr = " ".join(line for piece in sample_evenly(documents, _ROUNDS[-2][0]) for line, _ in piece)
    marks, pairs = (
        [mark for mark, count in Counter(each).most_common(_MOST_CONFUSIONS) if count >= _LEAST_COUNT_OF_A_MARK]
        for each in (ocr, map("".join, pairwise(ocr)))
    )
    rates = {(pair, letter): _ANY_PAIR for pair in pairs if " " not in pair for letter in letters if letter not in pair}
    rates |= {("", " "): _ANY_CONFUSION, (" ", ""): _ANY_CONFUSION}
    for mark in filter(str.strip, marks):
        for meant in {"", *letters, *(() if mark.islower() else capitals), *(() if mark.isalnum() else "-")} - {mark}:
            rates[mark, meant] = _SAME_LETTER if _bare(mark) == _bare(meant) else _ANY_CONFUSION
    return {sides: rates[sides] for sides in sorted(rates) if not is_house_style(*sides)}


def _bare(letter: str) -> str:
    return unicodedata.normalize("NFD", letter.lower())[:1]


def _rates_in(documents: Sequence[PairedDocument]) -> dict[Sides, float]:
    counts = Counter(
        (edit.before, edit.after)
        for document in documents
        for pair in document
        for edit in edits_between(*pair)
        if len(edit.before) <= LONGEST and len(edit.after) < LONGEST and not is_house_style(edit.before, edit.after)
    )
    text = "\n".join(guess for document in documents for _, guess in document)
    chances = count_occurrences({after for _, after in counts}, text) + Counter({"": len(text)})
    return {
        sides: (count - _DISCOUNT) / (chances[sides[1]] + _UNSEEN_CHANCES)
        for sides, count in counts.most_common(_MOST_CONFUSIONS)
        if count > _DISCOUNT
    }


def _read(
    reader: Decoder,
    documents: Sequence[PairedDocument],
    rates: Mapping[Sides, float],
    lexicon: Container[str],
    threshold: Callable[[], float],
) -> list[PairedDocument]:
    if not rates:
        raise InputError(
            "expected OCR with errors that the clean text can show up, found none that recur; "
            "give more of both, in the same language"
        )
    pieces = [[ocr for ocr, _ in piece] for piece in split_documents(documents, _PIECE_LINES)]
    mended = []
    with thread_pool_map(sum(len(line) for piece in pieces for line in piece)) as in_parallel:
        for lines, guesses in zip(pieces, in_parallel(lambda piece: reader.guesses(piece, rates), pieces), strict=True):
            chosen: defaultdict[int, list[Edit]] = defaultdict(list)
            for line, edit in guesses:
                is_free = not chosen[line] or max(chosen[line][-1].end, chosen[line][-1].start + 1) <= edit.start
                if is_free and edit.confidence > threshold() and not _is_in_a_word(lines[line], edit, lexicon):
                    chosen[line].append(edit)
            mended += [(line, apply_edits(line, chosen[index]).strip() or line) for index, line in enumerate(lines)]
    remaining = iter(mended)
    return [[next(remaining) for _ in document] for document in documents]


def _is_in_a_word(line: str, edit: Edit, lexicon: Container[str]) -> bool:
    """Short strings are words by chance, and a lexicon does not judge capitals, spaces or marks."""
    if not edit.before.isalpha() or edit.before.lower() == edit.after.lower():
        return False
    word = line[line.rfind(" ", 0, edit.start) + 1 :].partition(" ")[0]
    return len(word) > 4 and word in lexicon


def guess_pairs(
    source: OcrSource, clean: Sequence[Corpus], lexicon: Lexicon | None, *, unrelated_lines: bool | None, seed: int
) -> Dataset:
    if not isinstance(source, str | os.PathLike | Dataset | IterableDataset | OcrReader):
        raise InputError(f"expected a path or a data set of OCR, found {type(source).__name__}; give one")
    reader = source if isinstance(source, OcrReader) else OcrReader(source)
    documents = [
        [(line[start:end],) * 2 for line in lines for start, end in split_windows(line, WINDOW)]
        for lines in reader.documents(most_characters=_MOST_CHARACTERS, seed=seed)
    ]
    logger.info(f"Guessing the truth of {sum(map(len, documents)):,} lines of OCR, by the clean text")
    documents = guess_truth(
        documents,
        "\n".join(corpus.sample.text for corpus in clean),
        lexicon or (),
        unrelated_lines=are_unrelated(documents) if unrelated_lines is None else unrelated_lines,
        seed=seed,
    )
    rows = [(*pair, str(number)) for number, document in enumerate(documents) for pair in document]
    return Dataset.from_dict(dict(zip(("ocr", "truth", "document"), map(list, zip(*rows, strict=True)), strict=True)))
