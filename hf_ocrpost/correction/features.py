"""What the text around an edit says about it, whichever model proposed it.

A corrector does most harm in text that is cleaner than it was trained on, and to names and spellings that it has
never seen. Both show in the document itself: few other edits are proposed there, and the odd spelling recurs.
"""

import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import log

import numpy as np

from hf_ocrpost.correction.habits import WordUse, habit_features
from hf_ocrpost.models.calibration import Features, sigmoid
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.hashes import (
    Hashes,
    SpanHasher,
    WordHasher,
    code_points,
    count_in_sorted,
    hash_strings,
    map_characters,
)
from hf_ocrpost.text.passages import Passage

NEARBY_LINES = 6
# Noise is measured as if each text began with this much of a lightly damaged one.
_PRIOR_CHARACTERS, _PRIOR_EDITS = 50, 0.5
# Characters to the left and to the right of an edit. A spelling recurs in the same context; an OCR error in any.
_CONTEXTS = np.array([(0, 0), (0, 2), (2, 0), (2, 2)])
_MARGIN = int(_CONTEXTS.max())
_LONGEST_COUNTED = 3
_CONFIDENT = 0.95
_KIND_NAMES = (
    *("is_insertion", "is_deletion", "removes_space", "adds_space", "is_all_letters", "has_digit", "has_dash"),
    *("is_all_marks", "changes_case", "changes_accent", "edit_length"),
)
_WORD_NAMES = (
    *("is_capitalized", "word_length", "at_word_start@2", "at_word_end@2", "inner_capitals@2", "ends_in_stop@2"),
    *("follows_stop@2", "follows_capital@2", "precedes_capital@2", "touches_digit@2", "touches_mark@2"),
    "other_edits_in_word@2",
)
_CAPITAL, _DIGIT, _STOP, _JOINER, _SPACE = range(1, 6)
_RECURRENCE_NAMES = (
    *("like_edits", "confident_like_edits", "like_edits_per_old", "like_edits_per_new", "confident_edits_per_new"),
    *(f"{count}_in_{context}_context" for context in ("right", "left", "full") for count in ("old", "new", "edits")),
)


def edit_features(lines: Passage, proposals: Sequence[Proposal], evidence_names: tuple[str, ...]) -> Features:
    """A row for each proposal: its model's evidence, then what its context says."""
    places, edits, rows, makes_known_word, _ = zip(*proposals, strict=True)
    evidence = np.clip(np.nan_to_num(rows, nan=-30), -30, 30)
    probabilities, owners = sigmoid(evidence[:, 0]), np.array(places)
    befores, afters = [edit.before for edit in edits], [edit.after for edit in edits]
    lengths = np.fromiter(map(len, lines), np.int64)
    columns, stops = np.array([(edit.start, edit.end) for edit in edits]).T
    line_starts = (np.cumsum(lengths + 1) - lengths - 1 + _MARGIN)[owners]
    starts, ends = line_starts + columns, line_starts + stops
    text = " " * _MARGIN + "\n".join(lines) + " " * _MARGIN
    # Some OCR pads its lines with spaces, which says nothing about how well it read the letters.
    is_visible = np.array([bool((before + after).strip()) for before, after in zip(befores, afters, strict=True)])
    noise = _noise_levels(lengths, owners, probabilities * is_visible, (0, NEARBY_LINES, len(lines)))
    [confident_noise] = _noise_levels(lengths, owners, 1.0 * (is_visible & (probabilities > _CONFIDENT)), (len(lines),))
    # Unfamiliar punctuation and names draw confident edits even in clean text, but seldom ones that make a known word.
    word_noise = _noise_levels(lengths, owners, 1.0 * np.array(makes_known_word), (NEARBY_LINES, len(lines)))
    words = WordHasher(text)
    old = words.around(starts, ends, befores)
    use = _count_uses(words, old, words.around(starts, ends, afters))
    is_confirmed = (use.new_counts > use.old_counts) & use.is_changed
    [confirmed_noise] = _noise_levels(lengths, owners, probabilities * is_confirmed, (NEARBY_LINES,))
    return Features.stack(
        {
            evidence_names: evidence,
            _KIND_NAMES: list(map(_describe_edit, befores, afters)),
            "at_line_start": columns == 0,
            "at_line_end": stops == lengths[owners],
            "line_length": np.log(lengths[owners]),
            "passage_length": np.full(len(owners), log(len(text))),
            **dict(zip(_WORD_NAMES, _describe_words(text, words, old, starts, ends, probabilities), strict=True)),
            "old_word_in_passage": np.log1p(use.old_counts),
            "new_word_in_passage": np.log1p(use.new_counts),
            **dict(
                zip(
                    _RECURRENCE_NAMES,
                    _recurrences(text, starts, hash_strings(befores), afters, probabilities),
                    strict=True,
                )
            ),
            **dict(zip(("line_noise", "nearby_noise", "passage_noise"), noise, strict=True)),
            "confident_passage_noise": confident_noise,
            **dict(zip(("nearby_word_noise@2", "passage_word_noise@2"), word_noise, strict=True)),
            "nearby_confirmed_noise@2": confirmed_noise,
            **habit_features(edits, probabilities, use, evidence, evidence_names, len(text)),
        }
    )


@lru_cache(maxsize=4096)
def _describe_edit(before: str, after: str) -> tuple[float, ...]:
    both = before + after
    return (
        not before,
        not after,
        before.isspace(),
        " " in after,
        both.isalpha(),
        any(map(str.isdigit, both)),
        any(unicodedata.category(character) == "Pd" for character in both),
        not any(character.isalnum() or character.isspace() for character in both),
        before.lower() == after.lower(),
        unicodedata.normalize("NFD", before)[:1] == unicodedata.normalize("NFD", after)[:1],
        log(max(len(before), len(after))),
    )


def _count_uses(words: WordHasher, old: Hashes, new: Hashes) -> WordUse:
    ordered = np.sort(words.all.hashes)

    def count(found: Hashes) -> np.ndarray:
        counts = count_in_sorted(ordered, found.hashes)
        return np.where(found.lengths > 0, counts, counts[::-1]).min(axis=0)

    is_changed = old.hashes.max(axis=0) != new.hashes.max(axis=0)
    return WordUse(old.hashes.sum(axis=0), is_changed, (count(old) - 1).clip(0), count(new))


def _describe_words(
    text: str, words: WordHasher, old: Hashes, starts: np.ndarray, ends: np.ndarray, probabilities: np.ndarray
) -> Iterator[np.ndarray]:
    """The signs of a name, an abbreviation or a formula, in each edit's word and beside it."""
    classes = map_characters(code_points(text), _classify)
    before, after = words.around(starts, ends, [" "] * len(starts)).lengths
    firsts, stops, capitals = starts - before, ends + after, np.append(0, np.cumsum(classes == _CAPITAL))
    yield from (classes[firsts] == _CAPITAL, np.log1p(old.lengths.max(axis=0)), before == 0, after == 0)
    yield (capitals[stops] - capitals[firsts + 1]).clip(0, 3)
    yield from (classes[stops] == _STOP, classes[firsts - 2] == _STOP)
    is_capitalized = np.pad(classes[words.starts] == _CAPITAL, 1)
    yield is_capitalized[np.searchsorted(words.starts, firsts)]
    yield is_capitalized[np.searchsorted(words.starts, stops) + 1]
    yield from ((classes[firsts - 1] == each) | (classes[stops] == each) for each in (_DIGIT, _JOINER))
    tokens = np.cumsum(classes == _SPACE)[starts]
    yield np.bincount(tokens, probabilities)[tokens] - probabilities


def _classify(character: str) -> int:
    tests = character.isupper(), character.isdigit(), character in ".!?", character in "'’-/", character.isspace()
    return tests.index(True) + 1 if any(tests) else 0


def _recurrences(
    text: str, starts: np.ndarray, befores: Hashes, afters: list[str], probabilities: np.ndarray
) -> Iterator[np.ndarray]:
    """In each context, how often the passage has the old string and the new, and how often this edit is proposed."""
    spans, ends = SpanHasher(code_points(text.replace("\n", " "))), starts + befores.lengths
    left, right = spans.between(starts - _CONTEXTS[:, :1], starts), spans.between(ends, ends + _CONTEXTS[:, 1:])
    # Each distinct length costs a pass over the text, so long changes are identified by their beginnings.
    old = left.concatenate(spans.between(starts, np.minimum(ends, starts + _LONGEST_COUNTED))).concatenate(right)
    new = left.concatenate(hash_strings([after[:_LONGEST_COUNTED] for after in afters])).concatenate(right)
    old_counts, new_counts = spans.counts(Hashes(*map(np.stack, zip(old, new, strict=True))))
    kinds = old.concatenate(new).hashes + old.lengths.astype(np.uint64)

    def others(context: int, weights: np.ndarray) -> np.ndarray:
        groups = np.unique(kinds[context], return_inverse=True)[1]
        return (np.bincount(groups, weights)[groups] - weights).clip(0)

    alike, confident = others(0, probabilities), others(0, 1.0 * (probabilities > _CONFIDENT))
    yield from (np.log1p(alike), np.log1p(confident), np.log((alike + 0.1) / (old_counts[0] + 1)))
    yield from (np.log((each + 0.1) / (new_counts[0] + 1)) for each in (alike, confident))
    for context in range(1, len(_CONTEXTS)):
        yield from map(
            np.log1p, ((old_counts[context] - 1).clip(0), new_counts[context], others(context, probabilities))
        )


def _noise_levels(
    lengths: np.ndarray, owners: np.ndarray, weights: np.ndarray, reaches: Sequence[int]
) -> Iterator[np.ndarray]:
    """The log rate of other edits, within so many lines of each proposal."""
    edits = np.append(0, np.cumsum(np.bincount(owners, weights, minlength=len(lengths))))
    characters = np.append(0, np.cumsum(lengths))
    for reach in reaches:
        first, last = np.maximum(owners - reach, 0), np.minimum(owners + reach + 1, len(lengths))
        others = edits[last] - edits[first] - weights
        yield np.log((others + _PRIOR_EDITS) / (characters[last] - characters[first] + _PRIOR_CHARACTERS))
