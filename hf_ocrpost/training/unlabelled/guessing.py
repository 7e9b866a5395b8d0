"""Guessing the truth of OCR that nobody has corrected.

The confusions are found by expectation-maximisation, as a cipher is broken (Knight et al. 2006): read the OCR with the
present rates and a language model of clean text, count what was changed, and read it again.
"""

import random
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from itertools import pairwise

import numpy as np

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.lattice.alphabet import Alphabet
from hf_ocrpost.models.lattice.counting import counted
from hf_ocrpost.models.lattice.labels import LONGEST
from hf_ocrpost.models.lattice.language_model import linked
from hf_ocrpost.models.lattice.threads import all_cores
from hf_ocrpost.noise.extraction import count_occurrences
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.training.learners.tables import MOST_NGRAMS, read_sample
from hf_ocrpost.training.pairs import Document, evenly_sampled, in_pieces
from hf_ocrpost.training.unlabelled.habits import habits_in, is_house_style
from hf_ocrpost.training.unlabelled.reader import Reader, Sides

# For each round, the lines read, and whether every conceivable confusion is tried beside those found so far.
_ROUNDS = ((1500, True), (5000, False), (3000, True), (10_000, False), (30_000, False))
_ANY_CONFUSION, _ANY_PAIR, _SAME_LETTER = 3e-4, 1e-4, 1e-2
_LEAST_SHARE_OF_A_LETTER, _LEAST_COUNT_OF_A_MARK = 5e-4, 5
_MOST_LETTERS, _MOST_CONFUSIONS = 60, 600
_DISCOUNT, _UNSEEN_CHANCES = 1.2, 30
_BELIEVED = 0.5
_PIECE_LINES = 250


def guessed(
    documents: Sequence[Document], clean: str, lexicon: Container[str], *, unrelated_lines: bool, seed: int
) -> list[Document]:
    """`documents`, whose second sides are not read, with a guess at each line's truth there instead."""
    alphabet = Alphabet("").extended([clean, *(ocr for document in documents for ocr, _ in document)])
    trie = counted(read_sample(clean, alphabet), MOST_NGRAMS)
    reader = Reader(alphabet, linked(trie, np.zeros(1, np.int64), alphabet), unrelated_lines)
    chance, conceivable = random.Random(seed), _conceivable(documents, clean)
    rates: dict[Sides, float] = {}
    for lines, explores in _ROUNDS:
        # Drawing each edit by its probability counts the doubtful ones too, which taking the likeliest would not.
        sample = evenly_sampled(documents, lines)
        rates = _rates_in(_read(reader, sample, conceivable | rates if explores else rates, lexicon, chance.random))
    habits = habits_in(_read(reader, documents, rates, lexicon, lambda: _BELIEVED))
    rates = {sides: rate for sides, rate in rates.items() if (sides[0].lower(), sides[1].lower()) not in habits}
    return _read(reader, documents, rates, lexicon, lambda: _BELIEVED)


def _conceivable(documents: Sequence[Document], clean: str) -> dict[Sides, float]:
    """Any mark or pair of letters for any common letter, and likelier, a letter with another accent or case."""
    printed = Counter(clean)
    letters = [
        letter
        for letter, count in printed.most_common()
        if letter.isalpha() and not letter.isupper() and count > _LEAST_SHARE_OF_A_LETTER * len(clean)
    ][:_MOST_LETTERS]
    capitals = [letter.upper() for letter in letters if letter.upper() in printed and letter.upper() != letter]
    ocr = " ".join(line for piece in evenly_sampled(documents, _ROUNDS[-2][0]) for line, _ in piece)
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


def _rates_in(documents: Sequence[Document]) -> dict[Sides, float]:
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
    reader: Reader,
    documents: Sequence[Document],
    rates: Mapping[Sides, float],
    lexicon: Container[str],
    threshold: Callable[[], float],
) -> list[Document]:
    if not rates:
        raise InputError(
            "expected OCR with errors that the clean text can show up, found none that recur; "
            "give more of both, in the same language"
        )
    pieces = [[ocr for ocr, _ in piece] for piece in in_pieces(documents, _PIECE_LINES)]
    mended = []
    with all_cores(sum(len(line) for piece in pieces for line in piece)) as in_parallel:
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
