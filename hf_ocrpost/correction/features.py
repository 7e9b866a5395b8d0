"""What the text around an edit says about it, whichever model proposed it.

A corrector does most harm in text that is cleaner than it was trained on, and to names and spellings that it has
never seen. Both show in the document itself: few other edits are proposed there, and the odd spelling recurs.
"""

import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from math import log
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.correction.habits import WordUse, habit_features
from hf_ocrpost.models.calibration import Features, sigmoid
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.hashes import CharacterMap, Hashes, code_points
from hf_ocrpost.text.lookup import VALUE, allocate_table, bisect, count_key, find_row, get_count
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.word_hashes import WordHasher, follow_word

NEARBY_LINES, _ALL_LINES = 6, 2**62
# Noise is measured as if each text began with this much of a lightly damaged one.
_PRIOR_CHARACTERS, _PRIOR_EDITS = 50, 0.5
# Characters to the left and to the right of an edit. A spelling recurs in the same context; an OCR error in any.
_CONTEXTS = np.array([(0, 0), (0, 2), (2, 0), (2, 2)])
_MARGIN = int(_CONTEXTS.max())
# Long changes are identified by their beginnings.
_LONGEST_COUNTED = 3
# The most strings that an edit adds to the table: the beginnings of its old and new strings, in all contexts.
_KEYS_PER_EDIT = 4 * (_LONGEST_COUNTED + _MARGIN) + _MARGIN + 1
_MULTIPLIER = np.uint64(0x2545F4914F6CDD1D)
# No line has this character.
_PADDING = ord("\r")
_CONFIDENT = 0.95
_KIND_NAMES = (
    *("is_insertion", "is_deletion", "removes_space", "adds_space", "is_all_letters", "has_digit", "has_dash"),
    *("is_all_marks", "changes_case", "changes_accent", "edit_length"),
)
_PLACE_NAMES = ("at_line_start", "at_line_end", "line_length", "passage_length")
_WORD_NAMES = (
    *("is_capitalized", "word_length", "at_word_start@2", "at_word_end@2", "inner_capitals@2", "ends_in_stop@2"),
    *("follows_stop@2", "follows_capital@2", "precedes_capital@2", "touches_digit@2", "touches_mark@2"),
    *("other_edits_in_word@2", "old_word_in_passage", "new_word_in_passage"),
)
_CAPITAL, _DIGIT, _STOP, _JOINER, _SPACE = range(1, 6)
_RECURRENCE_NAMES = (
    *("like_edits", "confident_like_edits", "like_edits_per_old", "like_edits_per_new", "confident_edits_per_new"),
    *(f"{count}_in_{context}_context" for context in ("right", "left", "full") for count in ("old", "new", "edits")),
)
_NOISE_NAMES = (
    *("line_noise", "nearby_noise", "passage_noise", "confident_passage_noise"),
    *("nearby_word_noise@2", "passage_word_noise@2", "nearby_confirmed_noise@2"),
)
# For each of those: the edits that count, and within how many lines.
_EXPECTED, _SURE, _MAKES_A_WORD, _CONFIRMED = range(4)
_NOISE_KINDS = np.array([_EXPECTED, _EXPECTED, _EXPECTED, _SURE, _MAKES_A_WORD, _MAKES_A_WORD, _CONFIRMED])
_NOISE_REACHES = np.array([0, NEARBY_LINES, _ALL_LINES, _ALL_LINES, NEARBY_LINES, _ALL_LINES, NEARBY_LINES])


class _Edits(NamedTuple):
    """An entry for each edit. `starts` and `ends` are in the whole text, and `lines` are indices."""

    starts: np.ndarray
    ends: np.ndarray
    lines: np.ndarray
    is_visible: np.ndarray
    makes_known_word: np.ndarray
    probabilities: np.ndarray


def edit_features(lines: Passage, proposals: Sequence[Proposal], evidence_names: tuple[str, ...]) -> Features:
    """A row for each proposal: its model's evidence, then what its context says."""
    owners, changes, rows, makes_known_word, _ = zip(*proposals, strict=True)
    evidence, count = np.minimum(np.fmax(np.array(rows, float), -30), 30), len(proposals)
    befores, afters = [edit.before for edit in changes], [edit.after for edit in changes]
    text = " " * _MARGIN + "\n".join(lines) + " " * _MARGIN
    line_starts = list(accumulate((len(line) + 1 for line in lines), initial=_MARGIN))
    starts = [line_starts[line] + edit.start for line, edit in zip(owners, changes, strict=True)]
    ends = [start + len(before) for start, before in zip(starts, befores, strict=True)]
    # Some OCR pads its lines with spaces, which says nothing about how well it read the letters.
    is_visible = [bool((before + after).strip()) for before, after in zip(befores, afters, strict=True)]
    columns = np.array([starts, ends, owners, is_visible, makes_known_word], np.int64)
    edits = _Edits(*columns, sigmoid(evidence[:, 0]))  # type: ignore[call-arg]

    words, points = WordHasher(text), code_points(text.replace("\n", " "))
    around = words.around(np.concatenate([columns[:2], columns[:2]], axis=1), befores + afters)
    use = WordUse(*np.empty((len(WordUse._fields), count), np.int64))
    _count_uses(words.hashes, around, allocate_table(len(words.hashes)), use)
    places, in_words = np.empty((count, len(_PLACE_NAMES))), np.empty((count, len(_WORD_NAMES)))
    _describe_words(edits, _classify(points), words.letters, words.starts, around.lengths, use, in_words)
    noise, totals = np.empty((count, len(_NOISE_NAMES))), np.zeros((len(line_starts), _CONFIRMED + 1))
    _describe_lines(edits, np.array(line_starts), use, totals, places, noise)
    return Features.stack(
        {
            evidence_names: evidence,
            _KIND_NAMES: np.array(list(map(_describe_edit, befores, afters))),
            _PLACE_NAMES: places,
            _WORD_NAMES: in_words,
            _RECURRENCE_NAMES: _recurrences(edits, points, afters),
            _NOISE_NAMES: noise,
            **habit_features(changes, edits.probabilities, use, evidence, evidence_names, len(text)),
        }
    )


@lru_cache(maxsize=4096)
def _describe_edit(before: str, after: str) -> tuple[float, ...]:
    both = before + after
    traits = (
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
    )
    return *map(float, traits), log(max(len(before), len(after)))


@CharacterMap
def _classify(character: str) -> int:
    tests = character.isupper(), character.isdigit(), character in ".!?", character in "'’-/", character.isspace()
    return tests.index(True) + 1 if any(tests) else 0


@kernel()
def _count_uses(words: np.ndarray, around: Hashes, table: np.ndarray, use: WordUse) -> None:
    """`around` has the words around each edit as it is, and then as it would be."""
    for word in words:
        count_key(table, np.int64(word))
    hashes, lengths = around
    for old in range(len(use.hashes)):
        new = old + len(use.hashes)
        use.hashes[old] = hashes[0, old] + hashes[1, old]
        use.is_changed[old] = max(hashes[0, old], hashes[1, old]) != max(hashes[0, new], hashes[1, new])
        for column, counts in ((old, use.old_counts), (new, use.new_counts)):
            first = get_count(table, np.int64(hashes[0 if lengths[0, column] else 1, column]))
            counts[old] = min(first, get_count(table, np.int64(hashes[1 if lengths[1, column] else 0, column])))
        use.old_counts[old] = max(use.old_counts[old] - 1, 0)


@kernel()
def _describe_words(
    edits: _Edits,
    classes: np.ndarray,
    letters: np.ndarray,
    word_starts: np.ndarray,
    lengths: np.ndarray,
    use: WordUse,
    result: np.ndarray,
) -> None:
    """The signs of a name, an abbreviation or a formula, in each edit's word and beside it."""
    head, total = 0, 0.0
    for index in range(len(result)):
        row, start, end = result[index], edits.starts[index], edits.ends[index]
        before, after = follow_word(letters, start - 1, np.int64(-1))[1], follow_word(letters, end, np.int64(1))[1]
        first, stop, capitals = start - before, end + after, 0
        for position in range(first + 1, stop):
            capitals += classes[position] == _CAPITAL
        previous, following = bisect(word_starts, first) - 1, bisect(word_starts, stop)
        row[0], row[1] = classes[first] == _CAPITAL, np.log1p(max(lengths[0, index], lengths[1, index]))
        row[2], row[3], row[4] = before == 0, after == 0, min(capitals, 3)
        row[5], row[6] = classes[stop] == _STOP, classes[first - 2] == _STOP
        row[7] = previous >= 0 and classes[word_starts[previous]] == _CAPITAL
        row[8] = following < len(word_starts) and classes[word_starts[following]] == _CAPITAL
        row[9] = classes[first - 1] == _DIGIT or classes[stop] == _DIGIT
        row[10] = classes[first - 1] == _JOINER or classes[stop] == _JOINER
        row[12], row[13] = np.log1p(use.old_counts[index]), np.log1p(use.new_counts[index])

        total += edits.probabilities[index]
        is_last_in_token = index + 1 == len(result)
        for position in range(start + 1, 0 if is_last_in_token else edits.starts[index + 1] + 1):
            is_last_in_token |= classes[position] == _SPACE
        if is_last_in_token:
            for other in range(head, index + 1):
                result[other, 11] = total - edits.probabilities[other]
            head, total = index + 1, 0.0


@kernel()
def _describe_lines(
    edits: _Edits, line_starts: np.ndarray, use: WordUse, totals: np.ndarray, places: np.ndarray, noise: np.ndarray
) -> None:
    """Where each edit is in its line, and the log rates of other edits around it."""
    for index in range(len(noise)):
        for kind in range(totals.shape[1]):
            totals[edits.lines[index] + 1, kind] += _weigh_as_noise(edits, use, index, kind)
    for line in range(1, len(totals)):
        for kind in range(totals.shape[1]):
            totals[line, kind] += totals[line - 1, kind]
    for index in range(len(noise)):
        line, row = edits.lines[index], places[index]
        start, end = line_starts[line], line_starts[line + 1] - 1
        row[0], row[1] = edits.starts[index] == start, edits.ends[index] == end
        row[2], row[3] = np.log(end - start), np.log(line_starts[-1] - 1 + _MARGIN)
        for column in range(noise.shape[1]):
            kind, reach = _NOISE_KINDS[column], _NOISE_REACHES[column]
            first, last = max(line - reach, 0), min(line + reach + 1, len(totals) - 1)
            others = totals[last, kind] - totals[first, kind] - _weigh_as_noise(edits, use, index, kind)
            characters = line_starts[last] - line_starts[first] - (last - first)
            noise[index, column] = np.log((others + _PRIOR_EDITS) / (characters + _PRIOR_CHARACTERS))


@subroutine()
def _weigh_as_noise(edits: _Edits, use: WordUse, index: int, kind: int) -> float:
    probability = edits.probabilities[index]
    if kind == _CONFIRMED:
        return probability * (use.new_counts[index] > use.old_counts[index]) * use.is_changed[index]
    # Unfamiliar punctuation and names draw confident edits even in clean text, but seldom ones that make a known word.
    if kind == _MAKES_A_WORD:
        return 1.0 * edits.makes_known_word[index]
    return edits.is_visible[index] * (probability if kind == _EXPECTED else 1.0 * (probability > _CONFIDENT))


def _recurrences(edits: _Edits, points: np.ndarray, afters: Sequence[str]) -> np.ndarray:
    """In each context, how often the passage has the old string and the new, and how often this edit is proposed."""
    written = code_points(
        "".join([after[:_LONGEST_COUNTED].ljust(_LONGEST_COUNTED, chr(_PADDING)) for after in afters])
    )
    count, result = len(afters) * len(_CONTEXTS), np.empty((len(afters), len(_RECURRENCE_NAMES)))
    strings, kinds = allocate_table(_KEYS_PER_EDIT * len(afters)), allocate_table(count)
    rows, sums = np.empty((len(afters), len(_CONTEXTS), 3), np.int64), np.zeros((len(kinds), 2))
    _count_recurrences(edits, points, written, strings, kinds, rows, sums, result)
    return result


@kernel()
def _count_recurrences(
    edits: _Edits,
    points: np.ndarray,
    written: np.ndarray,
    strings: np.ndarray,
    kinds: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
    result: np.ndarray,
) -> None:
    """`rows` gets those of each old and new string in `strings`, whose values are one more than their counts.

    It also gets that of their pair in `kinds`, and `sums` the expected and the confident edits of each kind.
    """
    empty = count_key(strings, np.int64(0))
    for index in range(len(result)):
        start, end, probability = edits.starts[index], edits.ends[index], edits.probabilities[index]
        old, new = points[start:end][:_LONGEST_COUNTED], written[index * _LONGEST_COUNTED :][:_LONGEST_COUNTED]
        for context in range(len(_CONTEXTS)):
            left = _add_prefixes(strings, np.uint64(0), points[start - _CONTEXTS[context, 0] : start])
            right, own = points[end : end + _CONTEXTS[context, 1]], rows[index, context]
            for side, middle in enumerate((old, new)):
                own[side] = find_row(
                    strings, np.int64(_add_prefixes(strings, _add_prefixes(strings, left, middle), right))
                )
            own[2] = count_key(kinds, (own[0] * len(strings) + own[1]) * len(_CONTEXTS) + context)
            sums[own[2], 0] += probability
            sums[own[2], 1] += probability > _CONFIDENT
    strings[empty, VALUE] += len(points) + 1
    for start in range(len(points)):
        string = np.uint64(0)
        for end in range(start, len(points)):
            string = _extend(string, points[end])
            row = find_row(strings, np.int64(string))
            if not strings[row, VALUE]:
                break
            strings[row, VALUE] += 1

    for index in range(len(result)):
        values, probability = result[index], edits.probabilities[index]
        for context in range(len(_CONTEXTS)):
            own = rows[index, context]
            old_count, new_count = strings[own[0], VALUE] - 1, strings[own[1], VALUE] - 1
            alike = max(sums[own[2], 0] - probability, 0.0)
            if context:
                column = 3 * context + 2
                values[column], values[column + 1] = np.log1p(max(old_count - 1, 0)), np.log1p(new_count)
                values[column + 2] = np.log1p(alike)
            else:
                confident = sums[own[2], 1] - (probability > _CONFIDENT)
                values[0], values[1] = np.log1p(alike), np.log1p(confident)
                values[2], values[3] = np.log((alike + 0.1) / (old_count + 1)), np.log((alike + 0.1) / (new_count + 1))
                values[4] = np.log((confident + 0.1) / (new_count + 1))


@subroutine()
def _add_prefixes(strings: np.ndarray, string: np.uint64, points: np.ndarray) -> np.uint64:
    """Hashes more of a string. Each step goes in the table, so a search can stop at the first that is missing."""
    for point in points:
        if point != _PADDING:
            string = _extend(string, point)
            strings[count_key(strings, np.int64(string)), VALUE] = 1
    return string


@subroutine(inline=True)
def _extend(string: np.uint64, point: int) -> np.uint64:
    return (string + np.uint64(point + 1)) * _MULTIPLIER
