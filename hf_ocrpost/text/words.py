"""Finding and replacing the words of a line, and mapping edits to the words that they touch."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import regex

from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
from hf_ocrpost.text.scripts import WORD_OR_CHARACTER

Span = tuple[int, int]
_WORD = re.compile(r"\S+")
_CORE = re.compile(r"\w(?:.*\w)?", re.DOTALL)

# Marks and digits inside a word are part of it, since they are often misread letters.
_BARE_TOKEN = regex.compile(r"[\p{L}\p{N}](?:\S*[\p{L}\p{M}\p{N}])?")
# Ordinary text has most of its characters in words and numbers such as these. Garbled text has less than this fraction.
_WELL_FORMED = regex.compile(r"(?<![\p{L}\p{N}])(?:\p{Lu}?[\p{Ll}\p{M}]{2,}|\p{Lu}{3,}|\p{Lo}[\p{Lo}\p{M}]*|\p{N}+)\b")
_MAX_WELL_FORMED = 0.6


class EditRun(NamedTuple):
    """Neighbouring words, by index, and the edits that connect them."""

    words: range
    edits: list[Edit]


class WordSpans:
    """The positions of a text's words, which are separated by white space."""

    def __init__(self, text: str, *, splits_unspaced: bool = False) -> None:
        """With `splits_unspaced`, each character of a script that has no spaces is a word."""
        self.text, self._word = text, WORD_OR_CHARACTER if splits_unspaced else _WORD
        spans = [word.span() for word in self._word.finditer(text)]
        self.starts, self.ends = [start for start, _ in spans], [end for _, end in spans]

    def __len__(self) -> int:
        return len(self.starts)

    def texts(self) -> list[str]:
        return self._word.findall(self.text)

    def get_span(self, words: range) -> Span:
        return self.starts[words[0]], self.ends[words[-1]]

    def text_of(self, words: range) -> str:
        return self.text[slice(*self.get_span(words))]

    def overlapping(self, start: int, end: int) -> range:
        return range(bisect_right(self.ends, start), bisect_left(self.starts, end))

    def find_touched(self, edit: Edit) -> range:
        """The words that an edit affects: both neighbours of a deleted space, and none if a gap only changes width."""
        if not (edit.before + edit.after).strip():
            beside = self.text[edit.start - 1 : edit.start] + self.text[edit.end : edit.end + 1]
            if (edit.before and edit.after) or len(beside.strip()) < 2:
                return range(0)
        first, stop = bisect_left(self.ends, edit.start), bisect_right(self.starts, edit.end)
        # Deleting a stray token with one of its spaces does not affect the word beyond that space.
        is_deletion = edit.before.strip() and not edit.after
        if is_deletion and edit.before[-1].isspace() and not self.text[edit.start - 1 : edit.start].strip():
            return self.overlapping(edit.start, edit.end)
        if is_deletion and edit.before[0].isspace() and not self.text[edit.end : edit.end + 1].strip():
            return self.overlapping(edit.start, edit.end)
        if edit.before and edit.before == edit.before.strip() and self._word is not _WORD:
            return self.overlapping(edit.start, edit.end)
        return range(first, stop)

    def rewritten(self, words: range, edits: Sequence[Edit]) -> str:
        """The text of `words` after `edits`, which may also cover the space beside them."""
        start, end = self.get_span(words)
        if edits:
            start, end = min(start, edits[0].start), max(end, edits[-1].end)
        return apply_edits(self.text[start:end], [edit.shifted(-start) for edit in edits]).strip()

    def runs(self, edits: Iterable[Edit]) -> Iterator[EditRun]:
        """Groups edits by the words that they touch. `edits` may overlap, and come in any order."""
        run = None
        located = [(words, edit) for edit in edits if (words := self.find_touched(edit))]
        for words, edit in sorted(located, key=lambda each: (each[0].start, each[1].start, each[1].end)):
            if run and words.start < run.words.stop:
                run = EditRun(range(run.words.start, max(run.words.stop, words.stop)), [*run.edits, edit])
                continue
            if run:
                yield run
            run = EditRun(words, [edit])
        if run:
            yield run


def find_changed_words(before: str, after: str) -> set[int]:
    """The indices of the words of `before` that differ in `after`."""
    if before == after:
        return set()
    words = WordSpans(before, splits_unspaced=True)
    return {index for edit in compute_edits(before, after) for index in words.find_touched(edit)}


def strip_punctuation(word: str) -> str:
    """Removes the punctuation around a word."""
    return core[0] if (core := _CORE.search(word)) else ""


def include_adjacent_space(text: str, edit: Edit) -> Edit:
    """Extends the deletion of whole words to the space after them."""
    is_whole = not edit.after and not text[edit.start - 1 : edit.start].strip() and text[edit.end : edit.end + 1] == " "
    return replace(edit, end=edit.end + 1, before=edit.before + " ") if is_whole else edit


def find_words(line: str) -> list[regex.Match[str]]:
    """The tokens that contain a letter, without the punctuation around them."""
    return [token for token in _BARE_TOKEN.finditer(line) if any(map(str.isalpha, token[0]))]


def lowercase(word: str) -> str:
    """Lowercases a word without changing its length, which `str.lower` can do."""
    lowered = word.lower()
    return lowered if len(lowered) == len(word) else "".join(character.lower()[0] for character in word)


def match_case(word: str, changed: str) -> str:
    """Restores the capitalization of `word` in `changed`, which was derived from `lowercase(word)`."""
    edits = compute_edits(lowercase(word), changed)
    is_uppercase = len(word) > 1 and word.isupper()
    cased = [replace(edit, after=edit.after.upper()) for edit in edits] if is_uppercase else edits
    kept = apply_edits(word, [replace(edit, before=word[edit.start : edit.end]) for edit in cased])
    if not is_uppercase and word[:1].isupper() and edits and edits[0].start == 0:
        return kept[:1].upper() + (kept[1:] if edits[0].before else lowercase(kept[1:]))
    return kept


def replace_words(line: str, words: Iterable[regex.Match[str]], replacements: Iterable[str]) -> str:
    pairs = zip(words, replacements, strict=True)
    return apply_edits(line, [Edit(word.start(), word.end(), word[0], new) for word, new in pairs if new != word[0]])


def align_words(ocr: str, truth: str) -> Iterator[tuple[str, str | None]]:
    """Pairs each word of `ocr` with its ground truth, or with None where words were split, joined or inserted."""
    edits = compute_edits(ocr, truth)
    for word in find_words(ocr):
        start, end = word.span()
        touching = [edit for edit in edits if edit.start <= end and start <= edit.end]
        if not touching:
            yield word[0], word[0]
            continue
        start, end = min(start, touching[0].start), max(end, touching[-1].end)
        corrected = apply_edits(ocr[start:end], [edit.shifted(-start) for edit in touching])
        found = find_words(corrected)
        moves_a_space = any(character.isspace() for edit in touching for character in edit.before + edit.after)
        yield word[0], found[0][0] if found and not moves_a_space else None


def is_garbled(text: str) -> bool:
    return sum(map(len, _WELL_FORMED.findall(text))) < _MAX_WELL_FORMED * len("".join(text.split()))
