"""Judging each change as a reading of the page: could an engine have made the OCR of what the program wrote?

The evidence for a change is how much better it reads, against the cost of the misreading that it implies. Where that
falls short, a word may still change as far as it is out of place and the program has earned trust. No word is added,
deleted, or put in place of a right one that looks different. Costs, gains and surprisal are in nats.
"""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from math import log
from typing import NamedTuple

import numpy as np
import regex
from rapidfuzz.distance import Indel, Levenshtein

from hf_ocrpost.correction.deletions import find_missing_words
from hf_ocrpost.predictions.changes import WordChange
from hf_ocrpost.predictions.evidence import (
    CHANGE_NAMES,
    LONGEST_MEASURED,
    RESPELLING_LOG_ODDS,
    count_words,
    is_plausible,
)
from hf_ocrpost.predictions.language import Language
from hf_ocrpost.text.scripts import is_unspaced
from hf_ocrpost.text.words import strip_punctuation

# What each adds to the log-odds. `judge_changes` says what they are.
_WEIGHTS = {
    **{"gain": 0.2, "log_cost": -2.8, "removed": 0.15, "rarity": 0.15, "only_marks": -1.8},
    **{"cleanness": -1.3, "cost_if_guessing": -0.05, "log_wildness": -1.2},
}
READING_NAMES = tuple(f"reading.{name}@2" for name in _WEIGHTS)
_BIAS, _MAX_LOG_ODDS = 3.2, 5.0
_LOWEST_GAIN, _HIGHEST_GAIN, _BASE_COST, _HIGHEST_COST, _MOST_REMOVED, _HIGHEST_RARITY = -25, 60, 3, 120, 12, 15
# Engines seldom mistake the case of a letter, except in a word that they garble.
_RECASING_COST, _RECASING_COST_IF_GARBLED = 5.0, 1.5

# A change's deficit is its cost less its gain. Below the first of these it mends a sure error, and above the second it
# is a guess.
_SURE, _GUESSED = 1, 15
# A word is rare above this rarity. A known one is right unless its surprisal is above that too, and this far above its
# own rarity.
_RARE, _OUT_OF_PLACE = 12, 4
# A right word may only become one that costs no more than two common misreadings, or that has this small a deficit.
_MAX_COST_IF_RIGHT, _MAX_DEFICIT_IF_RIGHT = 14, 10
# A fully trusted program is allowed this deficit for each nat by which the old word is more surprising than usual.
_DEFICIT_PER_SURPRISAL, _USUAL_SURPRISAL = 2, 3
# A word that the model has not met may be a name, a term or an old spelling, but is more often misread.
_EXTRA_DEFICIT_IF_UNKNOWN = 5
# A program that meddles writes common words. With this much trust, a rare one is taken for a misprint on the page.
_TRUST_FOR_MISPRINTS = 0.8
# Each text is taken to begin with so many changes and guesses, and so many characters and sure errors.
_PRIOR_CHANGES, _PRIOR_GUESSES, _PRIOR_CHARACTERS, _PRIOR_ERRORS = 60, 1, 500, 0.05
# One corrected error earns a program two thirds of full trust.
_PRIOR_DISTRUST = 0.5
# A text with this rate of sure errors is not clean at all. Cleanness is the log of how much lower the rate is.
_NOISY_RATE, _MAX_CLEANNESS, _USUAL_GUESSING = 0.004, 4, 0.05
# A program with no more wildness than this may restore a garbled word at any cost.
_FAULTLESS_WILDNESS, _FAULTLESS_LOG_ODDS = 0.015, 0.5

# Where a language has no model, these stand for the gain: if the answer has the old word nowhere, if it is ill-formed,
# if the OCR has the new word too, for the log of how often the answer has that, and for each letter that is dropped.
_GAIN_IF_UNUSED, _GAIN_IF_ILL_FORMED, _GAIN_IF_IN_OCR, _GAIN_PER_LOG_USE, _GAIN_PER_LETTER = 5, 12, 3, 2, 4
_MOST_USES, _SURPRISAL_IF_UNUSED = 20, 18

# OCR picks up scraps of the next column. They are this short, or longer if in lower case, or no word at all.
_LONGEST_SCRAP, _LONGEST_LOWERCASE_SCRAP, _LONGEST_UNKNOWN_SCRAP = 3, 4, 5
_RARITY_OF_A_SCRAP, _RARITY_OF_A_NAME, _GAIN_PER_SPECK, _MIN_MISFIT = 11.5, 14, 1, 1
# An answer with so many different words would have a real short word elsewhere.
_MIN_VOCABULARY = 300
# A sentence often reads better without these, and then says the opposite.
_NEGATIONS = frozenset(regex.findall(r"\w+", "no not nor none ne ni non nul pas rien sans nie kein ohne ei né ekki án"))

_TOKEN = regex.compile(r"[\p{L}\p{M}\p{N}]+")
_WELL_FORMED = regex.compile(r"\p{Lu}?[\p{Ll}\p{M}]+|[\p{Lu}\p{M}]+|[\p{Lo}\p{Lm}\p{M}]+")
_ODD_CHARACTER = regex.compile(r"[^\p{L}\p{M} '-]")
# Whatever stands between the halves of a word that the answer joins is from another column.
_DIVIDED_WORD = regex.compile(r"\p{L}- ")
_CONSONANT = regex.compile("[b-df-hj-np-tv-xz]")
# What spellings of one word differ in: vowels, an h, hyphens, doubled letters, and letters of one sound.
_SOUNDS = str.maketrans("ckqzßxwjy", "ssssssvii", "h-' ")
_UNSOUNDED = regex.compile(r"(?<=.)[aeiouàâäèéêëîïôöùûüæœ]|(?<=n)t(?=s$)")
_REPEAT = regex.compile(r"(.)\1+")
_CONTEXT = 30


class Verdicts(NamedTuple):
    """For each change: whether it may be made at all, its log-odds, its `READING_NAMES`, and the words it drops.

    One that does not change words changes only marks, spaces or case.
    """

    is_allowed: np.ndarray
    log_odds: np.ndarray
    features: np.ndarray
    dropped: list[list[str]]
    changes_words: np.ndarray


class _Words(NamedTuple):
    """A change by its words. `lost` are those of the OCR that it alters or drops, and `written` take their place."""

    old: str
    new: str
    lost: list[str]
    written: list[str]

    @classmethod
    def from_change(cls, change: WordChange) -> "_Words":
        old, new = change.old[:LONGEST_MEASURED], change.new[:LONGEST_MEASURED]
        before, after = _TOKEN.findall(old), _TOKEN.findall(new)
        blocks = Indel.opcodes([word.lower() for word in before], [word.lower() for word in after])
        lost, written = [], []
        for tag, start, end, first, stop in blocks.as_list():
            if tag != "equal":
                lost += before[start:end]
                written += after[first:stop]
        return cls(old, new, lost, written)

    @property
    def is_well_formed(self) -> bool:
        words = self.lost or _TOKEN.findall(self.old)
        if self.lost and _DIVIDED_WORD.search(self.old):
            return False
        return all(map(_WELL_FORMED.fullmatch, words)) and not _ODD_CHARACTER.search(strip_punctuation(self.old))

    @property
    def is_word_for_word(self) -> bool:
        return len(self.lost) == len(self.written) == 1

    @property
    def dropped(self) -> list[str]:
        if len(self.lost) <= len(self.written):
            return []
        return list(find_missing_words(self.old, self.new)) if self.written else self.lost

    @property
    def adds_a_word(self) -> bool:
        """One that has nothing in its place, not even marks."""
        if len(self.written) <= len(self.lost):
            return False
        added = find_missing_words(self.new, self.old) if self.lost else self.written
        return any(len(self.new) - len(self.old) >= len(word) for word in added)

    @property
    def sounds_the_same(self) -> bool:
        """Whether it may be another spelling of the same word. Accents and spaces are lost too often to count."""
        old, new = ("".join(side).lower() for side in (self.lost, self.written))
        if _remove_accents(old) == _remove_accents(new):
            return old == new and (not old or self.old.count("-") > self.new.count("-"))
        return (
            len(old) > 2
            and self.old.count(" ") == self.new.count(" ")
            and len({_REPEAT.sub(r"\1", _UNSOUNDED.sub("", each.translate(_SOUNDS))) for each in (old, new)}) == 1
        )

    @property
    def recased(self) -> int:
        return Levenshtein.distance(self.old, self.new) - Levenshtein.distance(self.old.lower(), self.new.lower())


class _Score(NamedTuple):
    """`gain` is how much better the text reads after a change. `rarity` is that of the rarest word that it writes.

    `old_rarity` is that of the rarest word that it loses. If those are well-formed, `surprisal` is how much worse the
    text reads with them than without.
    """

    gain: float
    rarity: float
    old_rarity: float
    surprisal: float
    drops_only_scraps: bool


def judge_changes(
    changes: Sequence[WordChange],
    languages: Sequence[Language],
    sizes: np.ndarray,
    ocr: str,
    output_words: Counter[str],
) -> Verdicts:
    """For all the changes to `ocr`. Each has its language, and in `sizes` its row of `CHANGE_NAMES`."""
    words = list(map(_Words.from_change, changes))
    measures = np.zeros((2 + len(_Score._fields), len(changes)))
    for language in dict.fromkeys(languages):
        rows = [row for row, each in enumerate(languages) if each is language]
        own = [words[row] for row in rows]
        if language.knows_words:
            scored = _score_by_model(own, [changes[row].context(_CONTEXT) for row in rows], language)
        else:
            scored = _score_by_answer(own, count_words(ocr), output_words)
        measures[:, rows] = *_cost(own, language), *np.array(scored).T
    cost, letter_cost, gain, rarity, old_rarity, surprisal, drops_only_scraps = measures
    loses, writes, is_word_for_word, is_well_formed, adds_a_word, sounds_the_same = (
        np.array([bool(getattr(each, name)) for each in words])
        for name in ("lost", "written", "is_word_for_word", "is_well_formed", "adds_a_word", "sounds_the_same")
    )
    knows_words = np.array([each.knows_words for each in languages])
    recased = np.array([each.recased for each in words])
    cost += recased * np.where(is_well_formed, _RECASING_COST, _RECASING_COST_IF_GARBLED)
    deficit, looks_right = cost - gain, is_well_formed & np.where(loses, writes, recased > 1)
    # The marks beside a word say nothing about whether it was misread.
    word_cost = np.where(loses & (recased == 0), np.minimum(cost, letter_cost), cost)
    is_known = looks_right & (old_rarity < np.inf)
    is_right = is_known & (surprisal < np.maximum(_RARE, old_rarity + _OUT_OF_PLACE))
    is_rewritten = is_right & (word_cost - gain > _MAX_DEFICIT_IF_RIGHT)
    is_far = is_rewritten & (np.minimum(cost, letter_cost) > _MAX_COST_IF_RIGHT)
    is_allowed = ~adds_a_word & ~is_far & (drops_only_scraps > 0) & list(map(is_plausible, changes))

    is_sure = is_allowed & loses & (deficit < _SURE)
    errors = _count_others(is_sure | (is_allowed & loses & knows_words & ~is_right & (deficit < _GUESSED)))
    error_rate = (errors + is_sure + _PRIOR_ERRORS) / (len(ocr) + _PRIOR_CHARACTERS)
    guessing = (_count_others(writes & (deficit > _GUESSED)) + _PRIOR_GUESSES) / (len(changes) + _PRIOR_CHANGES)
    size = dict(zip(CHANGE_NAMES, sizes.T, strict=True))
    columns = {
        "gain": gain.clip(_LOWEST_GAIN, _HIGHEST_GAIN),
        "log_cost": np.log(cost + _BASE_COST),
        "removed": np.expm1(size["removed@2"]).clip(max=_MOST_REMOVED),
        "rarity": rarity.clip(max=_HIGHEST_RARITY),
        "only_marks": ~loses & ~writes,
        "cleanness": is_well_formed * np.log(_NOISY_RATE / error_rate).clip(0, _MAX_CLEANNESS),
        "cost_if_guessing": cost.clip(max=_HIGHEST_COST) * np.log(guessing / _USUAL_GUESSING),
        "log_wildness": size["wildness@2"],
    }
    features = np.column_stack([columns[name] for name in _WEIGHTS])
    log_odds = (_BIAS + features @ list(_WEIGHTS.values())).clip(max=_MAX_LOG_ODDS)
    is_faultless = ~is_right & (size["wildness@2"] < np.log(_FAULTLESS_WILDNESS)) & (columns["cleanness"] == 0)
    log_odds[is_faultless] = log_odds[is_faultless].clip(_FAULTLESS_LOG_ODDS)

    # It is 0 in correct text, and for a program that rewrites as many words as it corrects.
    trust = (errors - _count_others(is_rewritten)).clip(0) / (errors + _PRIOR_DISTRUST)
    doubt = _DEFICIT_PER_SURPRISAL * (surprisal - _USUAL_SURPRISAL)
    earned = ~sounds_the_same * trust * doubt.clip(0, np.where(is_right, _MAX_DEFICIT_IF_RIGHT, np.inf))
    earned += _EXTRA_DEFICIT_IF_UNKNOWN * (knows_words & ~is_known)
    margin = _SURE + earned - (word_cost - gain)
    is_misprint = is_right & is_word_for_word & (rarity > _RARE) & ~sounds_the_same & (recased == 0)
    margin = np.where(is_misprint & (trust >= _TRUST_FOR_MISPRINTS), margin.clip(_FAULTLESS_LOG_ODDS), margin)
    log_odds = np.where(looks_right, np.minimum(log_odds, margin), log_odds)
    is_respelling = (size["is_respelling@2"] > 0) & looks_right & ~is_sure
    log_odds[is_respelling] = log_odds[is_respelling].clip(max=RESPELLING_LOG_ODDS)
    return Verdicts(is_allowed, log_odds, features, [each.dropped for each in words], loses | writes)


def _remove_accents(word: str) -> str:
    return "".join(unicodedata.normalize("NFD", letter)[0] for letter in word)


def _count_others(is_counted: np.ndarray) -> np.ndarray:
    return is_counted.sum() - is_counted


def _cost(words: Sequence[_Words], language: Language) -> tuple[np.ndarray, np.ndarray]:
    """Of each misreading whole, and without the marks around its words."""
    letters = [(" ".join(each.lost), " ".join(each.written)) for each in words]
    return language.cost_misreadings([(each.old, each.new) for each in words]), language.cost_misreadings(letters)


def _score_by_model(words: Sequence[_Words], contexts: Sequence[tuple[str, str]], language: Language) -> list[_Score]:
    old, new = (
        language.score([(left, text, right) for text, (left, right) in zip(side, contexts, strict=True)])
        for side in ([each.old for each in words], [each.new for each in words])
    )
    rows = [row for row, each in enumerate(words) if each.lost and each.is_well_formed]
    surprisals = np.zeros(len(words))
    surprisals[rows] = language.score([(contexts[row][0], "", contexts[row][1][1:]) for row in rows]) - old[rows]
    tokens = list({word for each in words for word in (*each.lost, *each.written, *each.dropped)})
    rarities = dict(zip(tokens, language.measure_rarity(tokens).tolist(), strict=True))
    return [
        _Score(
            gain,
            max((rarities[word] for word in each.written), default=np.inf),
            max((rarities[word] for word in each.lost), default=0),
            surprisal,
            _drops_only_scraps(each, rarities, gain),
        )
        for each, gain, surprisal in zip(words, (new - old).tolist(), surprisals.tolist(), strict=True)
    ]


def _drops_only_scraps(words: _Words, rarities: Mapping[str, float], gain: float) -> bool:
    """A short word is a scrap where it fits worse than it would at a random place, so that dropping it gains more."""
    real = [word for word in words.dropped if _may_be_a_word(word, rarities[word])]
    if not real or (words.written and _DIVIDED_WORD.search(words.old)):
        return True
    # A number reads badly too, but it will stay.
    if any(map(str.isdigit, words.lost)) or not _NEGATIONS.isdisjoint(map(str.lower, real)):
        return False
    if any(len(word) > (_LONGEST_LOWERCASE_SCRAP if word.islower() else _LONGEST_SCRAP) for word in real):
        return False
    specks = len(words.old.replace(" ", "")) - len(words.new.replace(" ", "")) - sum(map(len, real))
    usual_gain = max(min(rarities[word], _RARITY_OF_A_NAME) for word in real) + _GAIN_PER_SPECK * max(specks, 0)
    return gain > usual_gain + _MIN_MISFIT


def _may_be_a_word(token: str, rarity: float) -> bool:
    if not _WELL_FORMED.fullmatch(token) or _CONSONANT.fullmatch(token):
        return False
    if not token.islower() or len(token) > _LONGEST_UNKNOWN_SCRAP:
        return True
    return rarity < (_RARITY_OF_A_SCRAP if len(token) <= _LONGEST_SCRAP else np.inf)


def _score_by_answer(words: Sequence[_Words], ocr_words: Counter[str], output_words: Counter[str]) -> list[_Score]:
    """For a language that has no model. A word is then whatever the program itself writes elsewhere."""
    scores, is_long = [], len(output_words) >= _MIN_VOCABULARY
    for each in words:
        is_word = _count_rarest(each.lost, output_words) > 0
        gain = (
            _GAIN_IF_UNUSED * (bool(each.lost) and not is_word)
            + _GAIN_IF_ILL_FORMED * (not each.is_well_formed)
            + _GAIN_IF_IN_OCR * (_count_rarest(each.written, ocr_words) > 0)
            + _GAIN_PER_LOG_USE * log(min(_count_rarest(each.written, output_words), _MOST_USES) or 1)
            + _GAIN_PER_LETTER * sum(map(len, each.dropped))
        )
        drops_only_scraps = all(
            not _WELL_FORMED.fullmatch(word)
            or (is_long and len(word) <= _LONGEST_SCRAP and not output_words[word.lower()] and not is_unspaced(word))
            for word in each.dropped
        )
        old_rarity, surprisal = (0, 0) if is_word else (np.inf, _SURPRISAL_IF_UNUSED)
        scores.append(_Score(gain, _RARE, old_rarity, surprisal, drops_only_scraps))
    return scores


def _count_rarest(words: Sequence[str], counts: Counter[str]) -> int:
    return min((counts[word.lower()] for word in words), default=0)
