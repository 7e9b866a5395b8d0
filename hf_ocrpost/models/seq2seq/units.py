"""Translating a word at a time, alone or among its neighbours (Amrhein and Clematide 2018, section 4.3)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.edits import Edit, apply_edits, edits_between
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import WordSpans, include_adjacent_space

# How many words before and after.
REACHES = {"word": (0, 0), "context": (2, 1)}
BOUNDARIES = "#|¦§"

Weighed = list[tuple[Edit, tuple[float, ...]]]


@dataclass(frozen=True)
class WordUnits:
    before: int
    after: int
    boundary: str

    def windows(self, words: Sequence[str]) -> list[str]:
        padded = [*[""] * self.before, *words, *[""] * self.after]
        size = self.before + 1 + self.after
        return [self.boundary.join(padded[start : start + size]) for start in range(len(words))]

    def examples(self, lines: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
        """From neighbouring lines. The target has the context too, which the paper found better."""
        pieces = [piece for line in lines for piece in _pieces(*line) if self.boundary not in "".join(piece)]
        sources, targets = (self.windows([piece[side] for piece in pieces]) for side in (0, 1))
        return list(zip(sources, targets, strict=True))

    def propose(
        self, weigh: Callable[[list[str]], Mapping[str, Weighed]], passages: Sequence[Passage], *, unrelated_lines: bool
    ) -> list[list[Proposal]]:
        placed = [list(self._placed(passage, unrelated_lines)) for passage in passages]
        found = weigh([window for own in placed for _, _, window in own])
        return [
            [
                Proposal(line, include_adjacent_space(passage[line], edit.shifted(start)), evidence)
                for line, start, window in own
                for edit, evidence in self.of_focus(window, found.get(window, []))
            ]
            for passage, own in zip(passages, placed, strict=True)
        ]

    def of_focus(self, window: str, weighed: Weighed) -> Weighed:
        """Edits to the word in focus. Where boundaries were lost or added, the nearest word stands for it."""
        if not weighed:
            return []
        words, written = (text.split(self.boundary) for text in (window, apply_edits(window, (e for e, _ in weighed))))
        focus, start = words[self.before], sum(len(word) + 1 for word in words[: self.before])
        if len(written) == len(words):
            meant = written[self.before]
        else:
            meant = min(written, key=lambda word: Levenshtein.distance(word, focus))
        return [
            (edit, min(weighed, key=lambda each: abs(each[0].start - start - edit.start))[1])
            for edit in edits_between(focus, meant)
        ]

    def _placed(self, passage: Passage, unrelated_lines: bool) -> Iterator[tuple[int, int, str]]:
        lines = [
            [(index, start, word) for start, word in zip(spans.starts, spans.texts(), strict=True)]
            for index, spans in enumerate(map(WordSpans, passage))
        ]
        for run in lines if unrelated_lines else [[word for line in lines for word in line]]:
            words = [word for word in run if self.boundary not in word[2]]
            for (index, start, _), window in zip(words, self.windows([word for _, _, word in words]), strict=True):
                yield index, start, window


def word_units(unit: str, boundary: str) -> WordUnits | None:
    return WordUnits(*REACHES[unit], boundary) if unit in REACHES else None


def _pieces(ocr: str, truth: str) -> Iterator[tuple[str, str]]:
    words = WordSpans(ocr)
    texts, done = words.texts(), 0
    for run, edits in words.runs(edits_between(ocr, truth)):
        yield from ((word, word) for word in texts[done : run.start])
        yield words.text_of(run), words.rewritten(run, edits)
        done = run.stop
    yield from ((word, word) for word in texts[done:])
