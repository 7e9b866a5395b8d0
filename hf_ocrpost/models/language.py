"""Language identification, so that any model can tell a foreign word or passage from badly recognized text.

There are three tests: by letters, by a profile of character trigrams, and by the fraction of known words.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from math import log
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.hashes import code_points, map_characters
from hf_ocrpost.text.scripts import UNSPACED
from hf_ocrpost.text.words import lowercase

LanguageProfile = dict[str, Any]

# A letter is native to the language if it has this relative frequency, or is an OCR error this many times.
_MIN_LETTER_FREQUENCY, _MIN_OCR_ERRORS = 2e-5, 5
_SAMPLE_CHARACTERS, _MAX_TRIGRAMS = 2_000_000, 6000
# A trigram's score is its log probability minus those of its three letters, rounded to an integer.
_MIN_SCORE, _MAX_SCORE, _UNSEEN_SCORE = -1, 4, -2
# A passage is foreign if it scores below this fraction of the typical score of OCR in the model's language.
_FRACTION_OF_TYPICAL, _MIN_TYPICAL_SCORE = 0.3, 0.6
# Each line is tested alone and with four lines on each side. Each test has a limit on the score's shortfall.
_CONTEXT_LINES, _MAX_SHORTFALLS = np.array([[0], [4]]), np.array([[45.0], [70.0]])
_MAX_TOTAL_SHORTFALL, _NATIVE_MARGIN = 10.0, 30.0
# For the test by known words: the fraction of unknown words in foreign text, and the margin by which native text may be
# worse than the validation OCR.
_UNKNOWN_IF_FOREIGN, _UNKNOWN_MARGIN = 0.92, 0.15
# The log likelihood ratio above which a line is foreign: alone, and with its neighbours.
_WORD_LOG_ODDS = np.array([[5.0], [2.0]])
_LETTER, _UNSPACED = re.compile(r"[^\W\d_]"), re.compile(f"[{UNSPACED}]")
_SLOT_BITS = 17


class KnownWords(NamedTuple):
    """`count_per_line` counts known and unknown words. `unknown_fraction` is the fraction unknown in validation OCR."""

    count_per_line: Callable[[list[str]], tuple[np.ndarray, np.ndarray]]
    unknown_fraction: float


def find_native_letters(texts: Iterable[str], pairs: Iterable[tuple[str, str]]) -> str:
    """Returns the language's letters in lowercase. `texts` are error-free, and `pairs` are (OCR, ground truth)."""
    counts = Counter(lowercase("".join(texts)))
    misread = Counter(
        lowercase(ocr[edit.src_pos])
        for ocr, truth in pairs
        for edit in Levenshtein.editops(ocr, truth)
        if edit.tag != "insert"
    )
    min_count = _MIN_LETTER_FREQUENCY * counts.total()
    common = {letter for letter, count in counts.items() if count >= min_count}
    return "".join(
        sorted(filter(str.isalpha, common | {c for c in misread if misread[c] >= min(_MIN_OCR_ERRORS, min_count)}))
    )


def build_profile(texts: Sequence[str], unseen_ocr: Sequence[str]) -> LanguageProfile | None:
    """Builds a trigram profile from `texts`, and measures its typical score on `unseen_ocr`.

    Returns None if that score is too low for the profile to identify the language.
    """
    stride = sum(map(len, texts)) // _SAMPLE_CHARACTERS + 1
    text = " " + _keep_words(texts[::stride])[0].astype("<u4").tobytes().decode("utf-32-le")
    unigrams, trigrams = Counter(text), Counter(text[start : start + 3] for start in range(len(text) - 2))
    by_score: dict[str, str] = {}
    for trigram, count in sorted(trigrams.most_common(_MAX_TRIGRAMS)):
        gain = log(count * len(text) ** 2) - sum(log(unigrams[letter]) for letter in trigram)
        score = str(min(max(round(gain), _MIN_SCORE), _MAX_SCORE))
        by_score[score] = by_score.get(score, "") + trigram
    if not by_score or not unseen_ocr:
        return None
    totals, counts = _score_lines(by_score, unseen_ocr)
    typical = round(float(totals.sum() / max(counts.sum(), 1)), 3)
    return {"trigrams": by_score, "usual": typical} if typical >= _MIN_TYPICAL_SCORE else None


def merge_profiles(first: LanguageProfile, second: LanguageProfile) -> LanguageProfile:
    """Returns a profile that accepts both languages."""
    scores: dict[str, int] = {}
    for score, trigrams in (*first["trigrams"].items(), *second["trigrams"].items()):
        for trigram in (trigrams[start : start + 3] for start in range(0, len(trigrams), 3)):
            scores[trigram] = max(int(score), scores.get(trigram, _MIN_SCORE))
    by_score = {str(each): "".join(t for t in sorted(scores) if scores[t] == each) for each in set(scores.values())}
    return {"trigrams": by_score, "usual": min(first["usual"], second["usual"])}


def find_foreign_lines(profile: LanguageProfile | None, lines: Sequence[str]) -> np.ndarray:
    """Returns whether each line is in another language, judged by its trigrams and those of its neighbours."""
    if profile is None:
        return np.zeros(len(lines), bool)
    totals, counts = _score_lines(profile["trigrams"], lines)
    shortfalls = _FRACTION_OF_TYPICAL * profile["usual"] * counts - totals
    sums, indices = np.append(0, shortfalls.cumsum()), np.arange(len(lines))
    window_shortfalls = (
        sums[np.minimum(indices + _CONTEXT_LINES + 1, len(lines))] - sums[np.maximum(indices - _CONTEXT_LINES, 0)]
    )
    # A short text or a list has too few trigrams to exceed the limits, so it is also tested as a whole.
    is_foreign_throughout = (sums[-1] > max(_MAX_TOTAL_SHORTFALL, 0.25 * counts.sum())) & (
        window_shortfalls[-1] > -_NATIVE_MARGIN
    )
    # A line that is clearly in the model's language is corrected, whatever its neighbours are.
    return (np.any(window_shortfalls > _MAX_SHORTFALLS, axis=0) | is_foreign_throughout) & (
        shortfalls > -_NATIVE_MARGIN
    )


def find_unfamiliar_lines(words: KnownWords, lines: list[str], corrected: Sequence[int]) -> np.ndarray:
    """Returns whether each line is in another language, judged by its known and unknown words.

    `corrected` has a line's index once for each of its words that an edit turns into a known word.
    """
    known, unknown = words.count_per_line(lines)
    gained = np.minimum(np.bincount(np.array(corrected, np.int64), minlength=len(lines)), unknown)
    totals, indices = np.pad([known + gained, unknown - gained], ((0, 0), (1, 0))).cumsum(axis=1), np.arange(len(lines))
    known, unknown = (
        totals[:, np.minimum(indices + _CONTEXT_LINES + 1, len(lines))] - totals[:, (indices - _CONTEXT_LINES).clip(0)]
    )
    # If nearly all words were unknown in validation too, both weights become 0 and no line is flagged.
    unknown_if_native = min(
        words.unknown_fraction + _UNKNOWN_MARGIN * (1 - words.unknown_fraction), _UNKNOWN_IF_FOREIGN
    )
    unknown_weight, known_weight = (
        log(_UNKNOWN_IF_FOREIGN / unknown_if_native),
        log((1 - unknown_if_native) / (1 - _UNKNOWN_IF_FOREIGN)),
    )
    return np.any(unknown * unknown_weight - known * known_weight > _WORD_LOG_ODDS, axis=0)


def _keep_words(lines: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the code points of the words in lower case, each with a space after it, and how many each line has."""
    points = code_points(lowercase(f" {' '.join(lines)} "))
    kinds = map_characters(points, lambda each: bool(_LETTER.match(each)) * (1 + bool(_UNSPACED.match(each))))
    # Initials and l e t t e r - s p a c e d words look the same in every language.
    is_letter = kinds > 0
    is_letter[1:-1] &= is_letter[:-2] | is_letter[2:] | (kinds[1:-1] > 1)
    kept = np.flatnonzero(is_letter[1:] | is_letter[:-1]) + 1
    bounds = np.cumsum([1, *(len(line) + 1 for line in lines)])
    return np.where(is_letter, points, ord(" ")).take(kept), np.diff(np.searchsorted(kept, bounds))


def _score_lines(by_score: dict[str, str], lines: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the total trigram score and the number of trigrams for each line."""
    keys, scores, slots = _build_score_table(tuple(by_score.items()))
    words, lengths = _keep_words(lines)
    points = np.pad(words.astype(np.int64), 1, constant_values=ord(" "))
    line_keys = _trigram_keys(points[:-2], points[1:-1], points[2:])
    indices = slots.take(_find_slots(line_keys))
    shared = np.flatnonzero(indices < 0)
    indices[shared] = np.searchsorted(keys, line_keys[shared]).clip(max=len(keys) - 1)
    sums = np.append(0, np.where(keys.take(indices) == line_keys, scores.take(indices), _UNSEEN_SCORE).cumsum())
    # The trigram around a line's last space would reach into the next line.
    starts, counts = lengths.cumsum() - lengths, (lengths - 1).clip(0)
    return sums[starts + counts] - sums[starts], counts


@lru_cache(maxsize=8)
def _build_score_table(by_score: tuple[tuple[str, str], ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the sorted keys, their scores, and a hash table of their indices, with -1 where keys share a slot."""
    points = code_points("".join(trigrams for _, trigrams in by_score)).astype(np.int64).reshape(-1, 3)
    scores = np.repeat([int(score) for score, _ in by_score], [len(trigrams) // 3 for _, trigrams in by_score])
    keys = _trigram_keys(*points.T)
    order, slots = np.argsort(keys), np.zeros(1 << _SLOT_BITS, np.int32)
    taken, indices, counts = np.unique(_find_slots(keys[order]), return_index=True, return_counts=True)
    slots[taken] = np.where(counts == 1, indices, -1)
    return keys[order], scores[order], slots


def _find_slots(keys: np.ndarray) -> np.ndarray:
    return (keys * 0x1E3779B97F4A7C15 >> 64 - _SLOT_BITS) & (1 << _SLOT_BITS) - 1


def _trigram_keys(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    return first << 42 | second << 21 | third
