"""The changes that a system made to some lines, word by word, and as edits that keep those lines."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.predictions.alignment import Aligner, Difference
from hf_ocrpost.predictions.running_text import RunningText
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.numbers import POSSIBLE_NUMBER, find_numbers
from hf_ocrpost.text.scripts import is_unspaced

_NUMBER_REACH, _LONG_DELETION = 20, 4
_WORD = re.compile(r"\S+")
_MIN_SHARED, _MIN_SHARED_FRACTION = 5, 0.35
_CLOSE_MATCH, _MIN_UNANSWERED = (20, 0.7), 30
_WRAPPING = frozenset("\"'`*«»")


@dataclass(frozen=True)
class WordChange:
    """All that a system changed in a word, or in a run of words. `edit` is in the coordinates of `running.text`.

    `old` and `new` are the whole words, which are at `span`. `is_gap` says that one side has text that the other lacks.
    """

    running: RunningText
    edit: Edit
    span: tuple[int, int]
    old: str
    new: str
    is_gap: bool

    @property
    def is_at_edge(self) -> bool:
        return self.span[0] == 0 or self.span[1] == len(self.running.text)

    def context(self, length: int) -> tuple[str, str]:
        start, end = self.span
        return self.running.text[max(start - length, 0) : start], self.running.text[end : end + length]

    def line_edits(self) -> Iterator[tuple[int, Edit]]:
        """It is cut at line ends, and around numbers, so that the guard refuses no more of it than it must."""
        edit, running = self.edit, self.running
        numbers = self._number_bounds()
        cuts = sorted({*running.breaks_within(edit.start, edit.end), *numbers})
        written = running.text[edit.start - 1 : edit.start]
        for start, end, after in _cut(edit, cuts):
            # The number will stay, and needs its space.
            if numbers and not edit.after.strip() and running.text[start:end] == " ":
                continue
            written = (written + after)[-1:]
            following = running.text[end : end + 1]
            # Where the system joins two lines in the middle of a word, the OCR has lost or misread the hyphen.
            if start < end and running.is_line_end(start) and " " not in after and (written + following).isalpha():
                after += "-" * following.islower()
            if running.text[start:end] != after or start == end:
                yield from running.place(start, end, after)

    def _number_bounds(self) -> list[int]:
        edit, offset = self.edit, max(self.edit.start - _NUMBER_REACH, 0)
        around = self.running.text[offset : edit.end + _NUMBER_REACH]
        if not POSSIBLE_NUMBER.search(around):
            return []
        spans = find_numbers(around)
        # The guard does not let a garbled word lose its digits either.
        if len(edit.before) - len(edit.after) > _LONG_DELETION:
            spans += [word.span() for word in _WORD.finditer(around) if any(map(str.isdigit, word[0]))]
        bounds = (offset + bound for start, end in spans for bound in (start - 1, end + 1))
        return [bound for bound in bounds if edit.start < bound < edit.end]


def find_changes(running: RunningText, aligner: Aligner) -> tuple[list[WordChange], bool]:
    """With whether the output has most of the text. If not, it may be about something else, and must match closely."""
    differences, length = list(aligner.find_differences(running.text)), len(running.text)
    kept, shared = _drop_chance_matches(differences, length, _MIN_SHARED, _MIN_SHARED_FRACTION)
    if not (is_answered := length < max(2 * shared, _MIN_UNANSWERED)):
        kept = [each for each in _drop_chance_matches(differences, length, *_CLOSE_MATCH)[0] if not each.is_gap]
    groups: list[list[Difference]] = []
    for each in kept:
        if _is_wrapping(each, len(running.text)):
            continue
        if groups and _are_in_one_word(running.text, groups[-1][-1], each):
            groups[-1].append(each)
        else:
            groups.append([each])
    return [_merge(running, group) for group in groups], is_answered


def _is_wrapping(difference: Difference, length: int) -> bool:
    """Whether it is a preamble, an afterword, or a quotation mark around the whole answer."""
    start, end, after, is_gap = difference
    return start == end and start in (0, length) and (is_gap or " " in after or _WRAPPING.issuperset(after))


def _drop_chance_matches(
    differences: list[Difference], length: int, least: int, fraction: float
) -> tuple[list[Difference], int]:
    """Drops the differences in each stretch between gaps that has too little in common to be the same text.

    Also returns how many characters the other stretches have in common.
    """
    kept: list[Difference] = []
    start, stretch, total = 0, [], 0
    for each in [*differences, None]:
        if each and not each.is_gap:
            stretch.append(each)
            continue
        size = (each.start if each else length) - start
        shared = size - sum(other.end - other.start for other in stretch)
        if shared >= max(fraction * size, least if size < length else 0):
            kept += stretch
            total += shared
        if each:
            kept.append(each)
            start, stretch = each.end, []
    return kept, total


def _are_in_one_word(text: str, first: Difference, second: Difference) -> bool:
    """A gap or a whole word stands alone, so that a loop or an omission does not take a good correction with it."""
    between = text[first.end : second.start]
    if " " in between or "-" in between or is_unspaced(between):
        return False
    return not any(each.is_gap or _is_whole_words(text, each) for each in (first, second))


def _is_whole_words(text: str, difference: Difference) -> bool:
    """Whether it only adds or drops words, with a space."""
    start, end, after, _ = difference
    words = after if start == end else "" if after else text[start:end]
    is_at_start, is_at_end = not text[start - 1 : start].strip(), not text[end : end + 1].strip()
    return bool(words.strip()) and ((is_at_start and words[-1] == " ") or (is_at_end and words[0] == " "))


def _merge(running: RunningText, group: list[Difference]) -> WordChange:
    text, start, end = running.text, group[0].start, group[-1].end
    edits = [Edit(each.start - start, each.end - start, text[each.start : each.end], each.after) for each in group]
    edit = Edit(start, end, text[start:end], apply_edits(text[start:end], edits))
    first, stop = start, end
    while first > 0 and text[first - 1] != " " and not is_unspaced(text[first - 1]):
        first -= 1
    while stop < len(text) and text[stop] != " " and not is_unspaced(text[stop]):
        stop += 1
    new = text[first:start] + edit.after + text[end:stop]
    return WordChange(running, edit, (first, stop), text[first:stop], new, group[0].is_gap)


def _cut(edit: Edit, cuts: Sequence[int]) -> Iterator[tuple[int, int, str]]:
    """Yields the spans between the cuts, each with the part of the replacement that aligns with it."""
    if not cuts:
        yield edit.start, edit.end, edit.after
        return
    places = {}
    for block in Levenshtein.opcodes(edit.before, edit.after):
        for offset in range(block.src_end - block.src_start):
            places[edit.start + block.src_start + offset] = min(block.dest_start + offset, block.dest_end)
    places |= {edit.start: 0, edit.end: len(edit.after)}
    for start, end in pairwise([edit.start, *cuts, edit.end]):
        yield start, end, edit.after[places[start] : places[end]]
