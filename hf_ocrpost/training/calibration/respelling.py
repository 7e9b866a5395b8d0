"""Makes correct text unfamiliar to a model, as that of another century, dialect or science would be.

The rules are made up from the text itself, so this serves any language. Nothing is trained to write such text: it only
shows the calibration what a model's mistakes look like.
"""

import random
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence, Set
from functools import cache
from typing import NamedTuple

_WORD = re.compile(r"[^\W\d_]{2,}")
# From one habit to a neighbouring language.
_RULE_COUNTS = (0, 0, 0, 1, 2, 3, 5, 8, 12, 20, 30)
_NEW_WORD_SHARES, _NAME_SHARES = (0.0, 0.01, 0.03, 0.08, 0.25), (0.0, 0.0, 0.0, 0.03, 0.2)
_REGULARITIES = (1.0, 1.0, 1.0, 0.8, 0.5, 0.3)
# How much of a word around the changed letter a rule looks at. Spaces stand for its ends.
_CONTEXTS = ((1, 1), (1, 1), (0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1), (0, 0))
_MIN_NEW_WORD_LENGTH, _MISREAD_NAME_PROBABILITY = 3, 0.3
_SPACED_MARK = re.compile(r"(?<=\w)([,;:]) ")
_VERSE_PROBABILITY, _RESPACED_PROBABILITY, _RESPACED_SHARES = 0.15, 0.3, (0.0, 0.1, 0.3, 0.8)


class _Rule(NamedTuple):
    left: str
    old: str
    right: str
    new: str
    regularity: float


def respell(lines: Sequence[str], misreadings: Set[tuple[str, str]], rng: random.Random) -> list[str]:
    """Returns the lines with a spelling, terms and names of their own. Each word is mostly written the same way.

    `misreadings` are the common ones, as (OCR, truth). No spelling is made of one.
    """
    words = [word.lower() for line in lines for word in _WORD.findall(line)]
    if not words:
        return list(lines)
    letters, share, name_share = "".join(words), rng.choice(_NEW_WORD_SHARES), rng.choice(_NAME_SHARES)

    def invent(word: str) -> _Rule:
        rule = _invent_rule(word, letters, rng)
        return rule._replace(new=rule.old) if (rule.new, rule.old) in misreadings else rule

    def name_after(word: str) -> str:
        """A name may well look like a misread word, as `Tho` does."""
        fitting = [(ocr, truth) for ocr, truth in misreadings if (ocr + truth).isalpha() and truth in word.capitalize()]
        if fitting and rng.random() < _MISREAD_NAME_PROBABILITY:
            ocr, truth = rng.choice(sorted(fitting))
            return word.capitalize().replace(truth, ocr, 1).capitalize()
        return _coin(word, invent(word)).capitalize()

    rules = [invent(rng.choice(words)) for _ in range(rng.choice(_RULE_COUNTS))]
    # A term is seldom among a text's commonest words.
    rare = [word for word, count in Counter(words).items() if count < 3 + len(words) / 300]
    coined = {
        word: _coin(word, invent(word)) for word in rare if len(word) >= _MIN_NEW_WORD_LENGTH and rng.random() < share
    }

    def rewrite(match: re.Match[str]) -> str:
        if rng.random() < name_share:
            return " ".join(map(name_after, rng.choices(words, k=rng.randint(1, 3))))
        word = f" {coined.get(match[0].lower(), match[0].lower())} "
        for left, old, right, new, regularity in rules:
            if left + old + right in word and rng.random() < regularity:
                word = word.replace(left + old + right, left + new + right)
        return _with_case_of(match[0], word.strip())

    respelled = [_WORD.sub(rewrite, line) for line in lines]
    if rng.random() < _VERSE_PROBABILITY:
        respelled = [line[:1].upper() + line[1:] for line in respelled]
    return _respace(respelled, rng) if rng.random() < _RESPACED_PROBABILITY else respelled


def _respace(lines: list[str], rng: random.Random) -> list[str]:
    """A compositor set a space before a mark, or none after it, as each line needed."""
    before, after = rng.choice(_RESPACED_SHARES), rng.choice(_RESPACED_SHARES)

    def space(match: re.Match[str]) -> str:
        return " " * (rng.random() < before) + match[1] + " " * (rng.random() >= after)

    return [_SPACED_MARK.sub(space, line) for line in lines]


def _invent_rule(word: str, letters: str, rng: random.Random) -> _Rule:
    """One letter of the word, in its context, is replaced by a like one, dropped, doubled or followed by another."""
    place, (left, right) = rng.choice((1, len(word), *range(1, len(word) + 1))), rng.choice(_CONTEXTS)
    padded, others = f" {word} ", rng.choices(letters, k=20)
    old = padded[place]
    like = next((each for each in others if each != old and _is_vowel(each) == _is_vowel(old)), old)
    unaccented = unicodedata.normalize("NFD", old)[0]
    elided = "'" if _is_vowel(old) else ""
    new = rng.choice(
        (like, like, like, unaccented if unaccented != old else like, "", elided, old * 2, old + others[0])
    )
    return _Rule(padded[max(place - left, 0) : place], old, padded[place + 1 :][:right], new, rng.choice(_REGULARITIES))


def _coin(word: str, rule: _Rule) -> str:
    return f" {word} ".replace(rule.left + rule.old + rule.right, rule.left + rule.new + rule.right, 1).strip()


@cache
def _is_vowel(letter: str) -> bool:
    return unicodedata.normalize("NFD", letter)[0] in "aeiouyæøœаеиоуыэюяіαεηιουω"


def _with_case_of(model: str, word: str) -> str:
    if word == model.lower() or not word:
        return model
    return word.upper() if model.isupper() else word.capitalize() if model[0].isupper() else word
