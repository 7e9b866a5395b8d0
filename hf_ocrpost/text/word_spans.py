"""Words as the spans between white space, and which of them an edit concerns."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.scripts import WORD_OR_CHARACTER

Span = tuple[int, int]
_WORD = re.compile(r"\S+")
_CORE = re.compile(r"\w(?:.*\w)?", re.DOTALL)


class Run(NamedTuple):
    """Neighbouring words that edits tie together, by their indexes."""

    words: range
    edits: list[Edit]


class WordSpans:
    def __init__(self, text: str, *, splits_unspaced: bool = False) -> None:
        """With `splits_unspaced`, each character of a script that has no spaces is a word."""
        self.text, self._word = text, WORD_OR_CHARACTER if splits_unspaced else _WORD
        spans = [word.span() for word in self._word.finditer(text)]
        self.starts, self.ends = [start for start, _ in spans], [end for _, end in spans]

    def __len__(self) -> int:
        return len(self.starts)

    def texts(self) -> list[str]:
        return self._word.findall(self.text)

    def span_of(self, words: range) -> Span:
        return self.starts[words[0]], self.ends[words[-1]]

    def text_of(self, words: range) -> str:
        return self.text[slice(*self.span_of(words))]

    def overlapping(self, start: int, end: int) -> range:
        return range(bisect_right(self.ends, start), bisect_left(self.starts, end))

    def touched_by(self, edit: Edit) -> range:
        """Both neighbours of a space that is lost, and none of a gap that only changes its width."""
        if not (edit.before + edit.after).strip():
            beside = self.text[edit.start - 1 : edit.start] + self.text[edit.end : edit.end + 1]
            if (edit.before and edit.after) or len(beside.strip()) < 2:
                return range(0)
        first, stop = bisect_left(self.ends, edit.start), bisect_right(self.starts, edit.end)
        # A speck that goes with one of its spaces says nothing against the word beyond that space.
        is_deletion = edit.before.strip() and not edit.after
        if is_deletion and edit.before[-1].isspace() and not self.text[edit.start - 1 : edit.start].strip():
            return self.overlapping(edit.start, edit.end)
        if is_deletion and edit.before[0].isspace() and not self.text[edit.end : edit.end + 1].strip():
            return self.overlapping(edit.start, edit.end)
        if edit.before and edit.before == edit.before.strip() and self._word is not _WORD:
            return self.overlapping(edit.start, edit.end)
        return range(first, stop)

    def rewritten(self, words: range, edits: Sequence[Edit]) -> str:
        """Those words with the edits that touch them, which may also take the space beside them."""
        start, end = self.span_of(words)
        if edits:
            start, end = min(start, edits[0].start), max(end, edits[-1].end)
        return apply_edits(self.text[start:end], [edit.shifted(-start) for edit in edits]).strip()

    def runs(self, edits: Iterable[Edit]) -> Iterator[Run]:
        """`edits` may overlap, and come in any order."""
        run = None
        placed = [(words, edit) for edit in edits if (words := self.touched_by(edit))]
        for words, edit in sorted(placed, key=lambda each: (each[0].start, each[1].start, each[1].end)):
            if run and words.start < run.words.stop:
                run = Run(range(run.words.start, max(run.words.stop, words.stop)), [*run.edits, edit])
                continue
            if run:
                yield run
            run = Run(words, [edit])
        if run:
            yield run


def changed_words(before: str, after: str) -> set[int]:
    if before == after:
        return set()
    words = WordSpans(before, splits_unspaced=True)
    return {index for edit in edits_between(before, after) for index in words.touched_by(edit)}


def core_of(word: str) -> str:
    """Without the punctuation around it."""
    return core[0] if (core := _CORE.search(word)) else ""


def with_its_space(text: str, edit: Edit) -> Edit:
    """Words that go altogether take the space after them along."""
    is_whole = not edit.after and not text[edit.start - 1 : edit.start].strip() and text[edit.end : edit.end + 1] == " "
    return replace(edit, end=edit.end + 1, before=edit.before + " ") if is_whole else edit
