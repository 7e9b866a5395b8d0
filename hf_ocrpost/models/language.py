"""Which of some models' languages each line is in, if any, however badly it was read.

A line's evidence is how well its trigrams fit a model's profile. That cannot tell a near language from a misread one,
so the fit that a line needs depends on what CLD2, which knows some 160 languages, takes it for. Lines then keep their
neighbours' language unless the evidence outweighs a cost of changing.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from math import log
from typing import Any

import numpy as np
import pycld2
import regex
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.hashes import CharacterMap, code_points
from hf_ocrpost.text.scripts import UNSPACED
from hf_ocrpost.text.words import lowercase

# "trigrams" by their score, the "usual" score of OCR in the language, and, if CLD2 knows it, its "codes" there.
LanguageProfile = dict[str, Any]
# In place of a profile's index.
FOREIGN, WORDLESS = -1, -2

# A letter is native to the language if it has this relative frequency, or is an OCR error this many times.
_MIN_LETTER_FREQUENCY, _MIN_OCR_ERRORS = 2e-5, 5
_SAMPLE_CHARACTERS, _MAX_TRIGRAMS = 2_000_000, 6000
# A trigram's score is its log probability minus those of its three letters, rounded to an integer.
_MIN_SCORE, _MAX_SCORE, _UNSEEN_SCORE = -1, 4, -2
_MIN_TYPICAL_SCORE = 0.6
# A profile gets the codes that each have this share of its text, if together they have nearly all of it.
_MIN_CODE_SHARE, _MIN_SHARE_OF_CODES, _CODE_SAMPLE_LINES = 0.1, 0.85, 5000
# The fraction of the usual score that a line needs, if CLD2 names the profile's language, none, or another.
_FIT_IF_OWN, _FIT_IF_UNNAMED, _FIT_IF_OTHER = 0.1, 0.5, 1.5
# What is unnamed is misread if much of its text is named as ours, and else a language that CLD2 lacks, like Low German.
# Then the few lines that are named as ours are probably in that language too.
_UNNAMED_FIT_BY_OWN_SHARE, _EXTRA_FIT_BY_UNNAMED_SHARE = ((0.2, 0.5), (0.7, 0.25)), ((0.5, 0.7), (0.0, 0.5))
_MIN_TRIGRAMS_FOR_A_SHARE = 600
_MOSTLY, _EXTRA_FIT_IF_MOSTLY_FOREIGN = 0.75, 0.35
# In trigrams of the usual score: to change language, and to begin or end in none of the profiles' languages.
_CHANGE_COST, _FOREIGN_EDGE_COST = 14.0, 5.0
# CLD2 often misnames a few words, so it takes this much for a whole text to be in none of them.
_FOREIGN_TEXT_COST = 24.0
# CLD2 reads at least so many characters of words at once, for a line and for its context.
_MIN_NAMED_LENGTH, _CONTEXT_LENGTH, _CONTEXT_WEIGHT = 35, 400, 0.2
_UNNAMED, _ENGLISH, _MIN_NAMED_PERCENT = "un", "en", 40
# CLD2 leans to English when it knows little of a text, so a low score speaks against no other language.
_PERHAPS_ENGLISH, _MIN_ENGLISH_SCORE, _FIT_IF_PERHAPS_OWN = "en?", 750, 0.3
_HINTS = {code for name, code in pycld2.LANGUAGES if name in pycld2.DETECTED_LANGUAGES}
_NAMES_PER_WORD, _NAMES_WEIGHT = 2, 0.01
_UNPRINTABLE = regex.compile(r"\p{C}")
_LETTER, _UNSPACED = re.compile(r"[^\W\d_]"), re.compile(f"[{UNSPACED}]")
_SLOT_BITS, _SPACE = 18, np.array([ord(" ")], np.int64)
_find_cases = CharacterMap(lambda each: each.islower() + 2 * each.isupper())
_find_kinds = CharacterMap(lambda each: bool(_LETTER.match(each)) * (1 + bool(_UNSPACED.match(each))))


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
    text = " " + _to_text(_keep_words(texts[::stride])[0])
    unigrams, trigrams = Counter(text), Counter(text[start : start + 3] for start in range(len(text) - 2))
    by_score: dict[str, str] = {}
    for trigram, count in sorted(trigrams.most_common(_MAX_TRIGRAMS)):
        gain = log(count * len(text) ** 2) - sum(log(unigrams[letter]) for letter in trigram)
        score = str(min(max(round(gain), _MIN_SCORE), _MAX_SCORE))
        by_score[score] = by_score.get(score, "") + trigram
    if not by_score or not unseen_ocr:
        return None
    totals, counts = _score_lines([by_score], *_keep_words(unseen_ocr))
    if (typical := round(float(totals.sum() / max(counts.sum(), 1)), 3)) < _MIN_TYPICAL_SCORE:
        return None
    return {"trigrams": by_score, "usual": typical, "codes": _unite(find_codes(texts), find_codes(unseen_ocr))}


def merge_profiles(first: LanguageProfile, second: LanguageProfile) -> LanguageProfile:
    """Returns a profile that accepts both languages."""
    scores: dict[str, int] = {}
    for score, trigrams in (*first["trigrams"].items(), *second["trigrams"].items()):
        for trigram in (trigrams[start : start + 3] for start in range(0, len(trigrams), 3)):
            scores[trigram] = max(int(score), scores.get(trigram, _MIN_SCORE))
    by_score = {str(each): "".join(t for t in sorted(scores) if scores[t] == each) for each in set(scores.values())}
    # An older profile has no such entry, and gets one when its model is loaded.
    codes = {"codes": _unite(first["codes"], second["codes"])} if "codes" in first else {}
    return {"trigrams": by_score, "usual": min(first["usual"], second["usual"]), **codes}


def identify_lines(profiles: Sequence[LanguageProfile], lines: Sequence[str]) -> np.ndarray:
    """Returns the index of each line's profile, or `FOREIGN`. If no line has a word, all are `WORDLESS`."""
    words, lengths = _keep_words(lines)
    if not len(words):
        return np.full(len(lines), WORDLESS)
    totals, counts = _score_lines([profile["trigrams"] for profile in profiles], words, lengths)
    codes = _name_languages(lines, lengths)
    needed = np.column_stack([_needed_fit(profile, codes, counts, len(profiles) == 1) for profile in profiles])
    evidence = totals / [profile["usual"] for profile in profiles] - needed * counts[:, None]
    # Names come from everywhere, so they barely favour one of the languages, and do not show that a text is in none.
    if (are_names := _find_lines_of_names(lines)).any():
        evidence[are_names] = _NAMES_WEIGHT * (evidence[are_names] - evidence[are_names].mean(axis=1, keepdims=True))
    path = _find_best_path(evidence)
    if not (is_foreign := path == FOREIGN).any():
        return path
    if is_foreign.all() and (overall := evidence.sum(axis=0)).max() > -_FOREIGN_TEXT_COST:
        return np.full(len(lines), overall.argmax())
    # A few lines of a near language always look like ours.
    if counts[is_foreign].sum() > _MOSTLY * counts.sum():
        return _find_best_path(evidence - _EXTRA_FIT_IF_MOSTLY_FOREIGN * counts[:, None])
    return path


def find_foreign_lines(profile: LanguageProfile | None, lines: Sequence[str]) -> np.ndarray:
    """Returns whether each line is in another language. Without a profile, none is."""
    return np.zeros(len(lines), bool) if profile is None else identify_lines([profile], lines) == FOREIGN


def _needed_fit(profile: LanguageProfile, codes: np.ndarray, counts: np.ndarray, is_chosen: bool) -> np.ndarray:
    """If a user has chosen the profile's model, text that CLD2 cannot name is more likely misread than foreign."""
    fits = np.full(codes.shape, _FIT_IF_UNNAMED)
    if own := profile.get("codes"):
        fits[(codes != _UNNAMED) & (codes != _PERHAPS_ENGLISH)] = _FIT_IF_OTHER
        for code in own:
            fits[codes == code] = _FIT_IF_OWN
        if _ENGLISH in own:
            fits[codes == _PERHAPS_ENGLISH] = _FIT_IF_PERHAPS_OWN
        if (total := counts.sum()) >= _MIN_TRIGRAMS_FOR_A_SHARE:
            is_own, is_unnamed = fits < _FIT_IF_UNNAMED, fits == _FIT_IF_UNNAMED
            own_share, unnamed_share = (counts[each[0]].sum() / total for each in (is_own, is_unnamed))
            unnamed_fit = float(np.interp(own_share, *_UNNAMED_FIT_BY_OWN_SHARE))
            fits[is_unnamed] = min(unnamed_fit, _FIT_IF_UNNAMED) if is_chosen else unnamed_fit
            if not is_chosen:
                fits[is_own] += np.interp(unnamed_share, *_EXTRA_FIT_BY_UNNAMED_SHARE)
    of_line, of_context = fits
    return (1 - _CONTEXT_WEIGHT) * of_line + _CONTEXT_WEIGHT * of_context


def _find_best_path(evidence: np.ndarray) -> np.ndarray:
    """The Viterbi search. `evidence` has a row for each line, and a column for each profile."""
    rows = np.concatenate([evidence, np.zeros((len(evidence), 1))], axis=1)
    rows[0, FOREIGN] -= _FOREIGN_EDGE_COST
    rows[-1, FOREIGN] -= _FOREIGN_EDGE_COST
    if _is_unrivalled(rows, likeliest := int(evidence.sum(axis=0).argmax())):
        return np.full(len(evidence), likeliest)
    totals, history = [0.0] * rows.shape[1], []
    for row in rows.tolist():
        changed = max(totals) - _CHANGE_COST
        totals = [(total if total > changed else changed) + gain for total, gain in zip(totals, row, strict=True)]
        history.append(totals)
    path, state = [], totals.index(max(totals))
    for totals in reversed(history):
        if totals[state] < (best := max(totals)) - _CHANGE_COST:
            state = totals.index(best)
        path.append(state)
    states = np.array(path[::-1])
    return np.where(states == evidence.shape[1], FOREIGN, states)


def _is_unrivalled(rows: np.ndarray, state: int) -> bool:
    """Whether no stretch could gain enough in other states to pay for leaving this one. That spares most searches."""
    others = rows.copy()
    others[:, state] = -np.inf
    # A stretch at either end pays for one change less.
    gains = np.concatenate([[0, _CHANGE_COST], others.max(axis=1) - rows[:, state], [_CHANGE_COST]]).cumsum()
    return bool((gains - np.minimum.accumulate(gains)).max() < 2 * _CHANGE_COST)


def _find_lines_of_names(lines: Sequence[str]) -> np.ndarray:
    """Whether over two thirds of each line's words begin with one capital."""
    cases = _find_cases(code_points(f" {' '.join(lines)}  "))
    is_cased = cases > 0
    initials = ((is_cased[:-2] < is_cased[1:-1]) & is_cased[2:]).nonzero()[0] + 1
    owners, is_name = (
        _find_line_starts(lines)[1:].searchsorted(initials, "right"),
        cases[initials] > cases[initials + 1],
    )
    return np.bincount(owners, np.where(is_name, 1, -_NAMES_PER_WORD), len(lines)) > 0


def _name_languages(lines: Sequence[str], lengths: np.ndarray) -> np.ndarray:
    """CLD2's code for each line, and in a second row for the lines around it. `lengths` are those of their words."""
    starts, own, around = list(accumulate(lengths.tolist(), initial=0)), [], []
    for first, stop in _group_lines(starts, 0, len(lines), _CONTEXT_LENGTH):
        context = _name_language(lines[first:stop], _UNNAMED)
        around += [context] * (stop - first)
        for start, end in _group_lines(starts, first, stop, _MIN_NAMED_LENGTH):
            code = context if end - start == stop - first else _name_language(lines[start:end], context)
            own += [code] * (end - start)
    return np.array([own, around])


def _name_language(lines: Sequence[str], expected: str) -> str:
    text = " ".join(lines).replace("ſ", "s")
    # CLD2 refuses control characters and the like.
    if not text.isprintable():
        text = _UNPRINTABLE.sub(" ", text)
    hint = {"hintLanguage": expected} if expected in _HINTS else {}
    _, code, percent, score = pycld2.detect(text, isPlainText=True, **hint)[2][0]
    # It names a single Greek word, if it is unsure of the rest.
    if percent < _MIN_NAMED_PERCENT:
        return _UNNAMED
    return _PERHAPS_ENGLISH if code == _ENGLISH != expected and score < _MIN_ENGLISH_SCORE else code


def _group_lines(starts: list[int], first: int, stop: int, length: int) -> Iterator[tuple[int, int]]:
    """Yields ranges of lines that have `length` characters of words, if they can. A longer line stands alone."""
    for line in range(first + 1, stop):
        is_long = starts[line + 1] - starts[line] >= length
        if (is_long or starts[line] - starts[first] >= length) and starts[stop] - starts[line] >= length // 2:
            yield first, line
            first = line
    yield first, stop


def find_codes(lines: Sequence[str]) -> list[str] | None:
    """What CLD2 calls the language of these lines, or None if it has no steady name for it."""
    sample = lines[:: len(lines) // _CODE_SAMPLE_LINES + 1]
    _, lengths = _keep_words(sample)
    codes, indices = np.unique(_name_languages(sample, lengths)[0], return_inverse=True)
    sizes = np.bincount(indices, lengths) * ~np.isin(codes, [_UNNAMED, _PERHAPS_ENGLISH])
    is_common = sizes > _MIN_CODE_SHARE * sizes.sum()
    is_steady = sizes[is_common].sum() > _MIN_SHARE_OF_CODES * max(sizes.sum(), lengths.sum() / 2)
    return codes[is_common].tolist() if is_steady else None


def _unite(first: list[str] | None, second: list[str] | None) -> list[str] | None:
    return sorted({*first, *second}) if first and second else None


def _keep_words(lines: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the code points of the words in lower case, each with a space after it, and how many each line has."""
    points = code_points(lowercase(f" {' '.join(lines)} "))
    kinds = _find_kinds(points)
    # Initials and l e t t e r - s p a c e d words look the same in every language.
    is_letter = kinds > 0
    is_letter[1:-1] &= is_letter[:-2] | is_letter[2:] | (kinds[1:-1] > 1)
    kept = (is_letter[1:] | is_letter[:-1]).nonzero()[0] + 1
    bounds = kept.searchsorted(_find_line_starts(lines))
    return np.where(is_letter, points, ord(" ")).take(kept), bounds[1:] - bounds[:-1]


def _find_line_starts(lines: Sequence[str]) -> np.ndarray:
    """Where each line starts, and the last ends, if each has a space before it."""
    return np.fromiter(accumulate((len(line) + 1 for line in lines), initial=1), np.int64)


def _to_text(points: np.ndarray) -> str:
    return points.astype("<u4").tobytes().decode("utf-32-le")


def _score_lines(
    trigrams: Sequence[dict[str, str]], words: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each line's total score by each of the profiles' `trigrams`, and its number of trigrams."""
    keys, scores, slots = _build_score_table(tuple(tuple(by_score.items()) for by_score in trigrams))
    points = np.concatenate([_SPACE, words, _SPACE])
    line_keys = _trigram_keys(points[:-2], points[1:-1], points[2:])
    indices = slots.take(_find_slots(line_keys))
    shared = (indices < 0).nonzero()[0]
    indices[shared] = keys[:-1].searchsorted(line_keys[shared])
    rows = scores.take(np.where(keys.take(indices) == line_keys, indices, len(keys)), axis=0)
    ends, has_words = lengths.cumsum(), lengths > 0
    # The trigram around a line's last space would reach into the next line.
    rows[ends[has_words] - 1] = 0
    totals = np.zeros((len(lengths), len(trigrams)))
    totals[has_words] = np.add.reduceat(rows, (ends - lengths)[has_words], dtype=np.int32)
    return totals, lengths - has_words


@lru_cache(maxsize=8)
def _build_score_table(profiles: tuple[tuple[tuple[str, str], ...], ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the sorted keys, their scores, and a hash table of their indices, with -1 where keys share a slot.

    The scores have a column for each profile, and a last row for all other trigrams.
    """
    groups = [
        (column, int(score), _trigram_keys(*code_points(trigrams).astype(np.int64).reshape(-1, 3).T))
        for column, by_score in enumerate(profiles)
        for score, trigrams in by_score
    ]
    keys = np.unique(np.concatenate([own for _, _, own in groups]))
    scores, slots = np.full((len(keys) + 1, len(profiles)), _UNSEEN_SCORE, np.int8), np.zeros(1 << _SLOT_BITS, np.int32)
    for column, score, own in groups:
        scores[np.searchsorted(keys, own), column] = score
    taken, indices, counts = np.unique(_find_slots(keys), return_index=True, return_counts=True)
    slots[taken] = np.where(counts == 1, indices, -1)
    return keys, scores, slots


def _find_slots(keys: np.ndarray) -> np.ndarray:
    return (keys * 0x1E3779B97F4A7C15 >> 64 - _SLOT_BITS) & (1 << _SLOT_BITS) - 1


def _trigram_keys(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    return first << 42 | second << 21 | third
