"""Telling a period's spelling from a misreading, when both differ from the clean text in the same way every time."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.training.pairs import Document
from hf_ocrpost.training.unlabelled.reader import Sides

# An engine gets a word right now and then. A printer who spells it `hjer` does so all through the document.
_STEADY_SHARE = 0.7
_ENOUGH_WORDS = 8
_WORD = re.compile(r"\w+")
_QUOTES, _BRACKETS = {"Pi", "Pf"}, {"Ps", "Pe"}


def habits_in(documents: Iterable[Document]) -> set[Sides]:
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
