"""What a model's language looks like, so that any family can tell a foreign word or passage from bad OCR."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from math import log
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.hashes import code_points
from hf_ocrpost.text.scripts import UNSPACED
from hf_ocrpost.text.words import lowercase

Profile = dict[str, Any]

# A letter is the language's own if it is this common, or if the OCR has put it for another this often.
_LEAST_SHARE, _LEAST_MISREADINGS = 2e-5, 5
_COUNTED_CHARACTERS, _MOST_TRIGRAMS = 2_000_000, 6000
# A trigram's score is how much commoner it is than its letters alone would make it, in whole nats.
_LOWEST_SCORE, _HIGHEST_SCORE, _UNSEEN_SCORE = -1, 4, -2
# A passage is foreign if it scores less than this share of what the model's own OCR does.
_SHARE_OF_USUAL, _LEAST_USUAL = 0.3, 0.6
# How many lines to each side are read with a line, and by how much their trigrams must fall short.
_REACHES, _DOUBTS = np.array([[0], [4]]), np.array([[45.0], [70.0]])
_DOUBT_IF_SHORT, _PLAINLY_OWN = 10.0, 30.0
# By known words: the fraction unknown in a foreign text, and how much worse than validation a page may be.
_UNKNOWN_IF_FOREIGN, _UNKNOWN_MARGIN = 0.92, 0.15
# The log-odds that the words of a line, and of the lines around it, have to overcome.
_WORD_LOG_ODDS = np.array([[5.0], [2.0]])
_NOT_LETTERS = re.compile(r"[\W\d_]+")
# Initials, and words set l e t t e r by letter, look alike in every language.
_LONE_LETTER = re.compile(rf"(?<= )[^ {UNSPACED}] ")


class KnownWords(NamedTuple):
    """`tally` gives each line's known and unknown words. `usual_unknown` is the fraction unknown in validation OCR."""

    tally: Callable[[list[str]], tuple[np.ndarray, np.ndarray]]
    usual_unknown: float


def find_native_letters(texts: Iterable[str], pairs: Iterable[tuple[str, str]]) -> str:
    """In lowercase. `texts` are error-free, and `pairs` are of OCR and its truth."""
    counts = Counter(lowercase("".join(texts)))
    misread = Counter(
        lowercase(ocr[edit.src_pos])
        for ocr, truth in pairs
        for edit in Levenshtein.editops(ocr, truth)
        if edit.tag != "insert"
    )
    least = _LEAST_SHARE * counts.total()
    common = {letter for letter, count in counts.items() if count >= least}
    return "".join(
        sorted(filter(str.isalpha, common | {c for c in misread if misread[c] >= min(_LEAST_MISREADINGS, least)}))
    )


def build_profile(texts: Sequence[str], unseen_ocr: Sequence[str]) -> Profile | None:
    """None if OCR that was not among `texts` is too unlike them for anything to be told."""
    stride = sum(map(len, texts)) // _COUNTED_CHARACTERS + 1
    text = _letters_of(" ".join(texts[::stride]))
    singles, trigrams = Counter(text), Counter(text[start : start + 3] for start in range(len(text) - 2))
    by_score: dict[str, str] = {}
    for trigram, count in sorted(trigrams.most_common(_MOST_TRIGRAMS)):
        gain = log(count * len(text) ** 2) - sum(log(singles[letter]) for letter in trigram)
        score = str(min(max(round(gain), _LOWEST_SCORE), _HIGHEST_SCORE))
        by_score[score] = by_score.get(score, "") + trigram
    if not by_score or not unseen_ocr:
        return None
    totals, counts = _scores(by_score, unseen_ocr)
    usual = round(float(totals.sum() / max(counts.sum(), 1)), 3)
    return {"trigrams": by_score, "usual": usual} if usual >= _LEAST_USUAL else None


def merge_profiles(first: Profile, second: Profile) -> Profile:
    """The profile of a model that knows both languages."""
    scores: dict[str, int] = {}
    for score, trigrams in (*first["trigrams"].items(), *second["trigrams"].items()):
        for trigram in (trigrams[start : start + 3] for start in range(0, len(trigrams), 3)):
            scores[trigram] = max(int(score), scores.get(trigram, _LOWEST_SCORE))
    by_score = {str(each): "".join(t for t in sorted(scores) if scores[t] == each) for each in set(scores.values())}
    return {"trigrams": by_score, "usual": min(first["usual"], second["usual"])}


def find_foreign_lines(profile: Profile | None, lines: Sequence[str]) -> np.ndarray:
    """For each line, whether it is in another language, by itself or by the lines around it."""
    if profile is None:
        return np.zeros(len(lines), bool)
    totals, counts = _scores(profile["trigrams"], lines)
    shortfalls = _SHARE_OF_USUAL * profile["usual"] * counts - totals
    sums, places = np.append(0, shortfalls.cumsum()), np.arange(len(lines))
    around = sums[np.minimum(places + _REACHES + 1, len(lines))] - sums[np.maximum(places - _REACHES, 0)]
    # A short text or a list cannot fall short by much in any place, so it is also judged as a whole.
    is_foreign_throughout = (sums[-1] > max(_DOUBT_IF_SHORT, 0.25 * counts.sum())) & (around[-1] > -_PLAINLY_OWN)
    # A line that is plainly in the language is corrected, whatever stands beside it.
    return (np.any(around > _DOUBTS, axis=0) | is_foreign_throughout) & (shortfalls > -_PLAINLY_OWN)


def find_unfamiliar_lines(words: KnownWords, lines: list[str], corrected: Sequence[int]) -> np.ndarray:
    """`find_foreign_lines` by whole words. `corrected` has a line's index for each word that an edit makes known."""
    known, unknown = words.tally(lines)
    gained = np.minimum(np.bincount(np.array(corrected, np.int64), minlength=len(lines)), unknown)
    totals, places = np.pad([known + gained, unknown - gained], ((0, 0), (1, 0))).cumsum(axis=1), np.arange(len(lines))
    known, unknown = totals[:, np.minimum(places + _REACHES + 1, len(lines))] - totals[:, (places - _REACHES).clip(0)]
    # Where nearly all words were unknown in validation too, nothing can be told.
    usual = min(words.usual_unknown + _UNKNOWN_MARGIN * (1 - words.usual_unknown), _UNKNOWN_IF_FOREIGN)
    for_it, against_it = log(_UNKNOWN_IF_FOREIGN / usual), log((1 - usual) / (1 - _UNKNOWN_IF_FOREIGN))
    return np.any(unknown * for_it - known * against_it > _WORD_LOG_ODDS, axis=0)


def _letters_of(text: str) -> str:
    return _LONE_LETTER.sub("", f" {_NOT_LETTERS.sub(' ', lowercase(text)).strip()} ").ljust(2)


def _scores(by_score: dict[str, str], lines: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each line, the sum of its trigrams' scores, and their number."""
    keys, scores = _table(tuple(by_score.items()))
    texts = list(map(_letters_of, lines))
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    points = code_points("".join(texts) + "  ").astype(np.int64)
    found = _keys(points[:-2], points[1:-1], points[2:])
    places = np.searchsorted(keys, found).clip(max=len(keys) - 1)
    sums = np.append(0, np.where(keys[places] == found, scores[places], _UNSEEN_SCORE).cumsum())
    starts = lengths.cumsum() - lengths
    return sums[starts + lengths - 2] - sums[starts], lengths - 2


@lru_cache(maxsize=8)
def _table(by_score: tuple[tuple[str, str], ...]) -> tuple[np.ndarray, np.ndarray]:
    points = code_points("".join(trigrams for _, trigrams in by_score)).astype(np.int64).reshape(-1, 3)
    scores = np.repeat([int(score) for score, _ in by_score], [len(trigrams) // 3 for _, trigrams in by_score])
    keys = _keys(*points.T)
    order = np.argsort(keys)
    return keys[order], scores[order]


def _keys(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    return first << 42 | second << 21 | third
