"""Corrects one word at a time, alone or with its neighbours (Amrhein and Clematide 2018, section 4.3)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.models.generative.search import ScoredEdits
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.edits import apply_edits, compute_edits
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import WordSpans, include_adjacent_space

# The number of context words before and after, for each unit.
CONTEXT_SIZES = {"word": (0, 0), "context": (2, 1)}
BOUNDARIES = "#|¦§"


@dataclass(frozen=True)
class WordUnits:
    """Splits text into windows: a focus word with `before` and `after` neighbours, joined by `boundary`."""

    before: int
    after: int
    boundary: str

    def windows(self, words: Sequence[str]) -> list[str]:
        padded = [*[""] * self.before, *words, *[""] * self.after]
        size = self.before + 1 + self.after
        return [self.boundary.join(padded[start : start + size]) for start in range(len(words))]

    def build_examples(self, lines: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
        """Returns training pairs from consecutive lines. Targets include the context, which the paper found better."""
        pieces = [piece for line in lines for piece in _align_words(*line) if self.boundary not in "".join(piece)]
        sources, targets = (self.windows([piece[side] for piece in pieces]) for side in (0, 1))
        return list(zip(sources, targets, strict=True))

    def propose(
        self,
        score_windows: Callable[[list[str]], Mapping[str, ScoredEdits]],
        passages: Sequence[Passage],
        *,
        unrelated_lines: bool,
    ) -> list[list[Proposal]]:
        windows = [list(self._locate_windows(passage, unrelated_lines)) for passage in passages]
        found = score_windows([window for passage_windows in windows for _, _, window in passage_windows])
        return [
            [
                Proposal(line, include_adjacent_space(passage[line], edit.shifted(start)), evidence)
                for line, start, window in passage_windows
                for edit, evidence in self.select_focus_edits(window, found.get(window, []))
            ]
            for passage, passage_windows in zip(passages, windows, strict=True)
        ]

    def select_focus_edits(self, window: str, scored: ScoredEdits) -> ScoredEdits:
        """Returns the edits to the focus word. If the model lost or added boundaries, the most similar word is used."""
        if not scored:
            return []
        words, output_words = (
            text.split(self.boundary) for text in (window, apply_edits(window, (e for e, _ in scored)))
        )
        focus, start = words[self.before], sum(len(word) + 1 for word in words[: self.before])
        if len(output_words) == len(words):
            corrected = output_words[self.before]
        else:
            corrected = min(output_words, key=lambda word: Levenshtein.distance(word, focus))
        return [
            (edit, min(scored, key=lambda each: abs(each[0].start - start - edit.start))[1])
            for edit in compute_edits(focus, corrected)
        ]

    def _locate_windows(self, passage: Passage, unrelated_lines: bool) -> Iterator[tuple[int, int, str]]:
        """Yields the line index, the start and the window of each word."""
        lines = [
            [(index, start, word) for start, word in zip(spans.starts, spans.texts(), strict=True)]
            for index, spans in enumerate(map(WordSpans, passage))
        ]
        for run in lines if unrelated_lines else [[word for line in lines for word in line]]:
            words = [word for word in run if self.boundary not in word[2]]
            for (index, start, _), window in zip(words, self.windows([word for _, _, word in words]), strict=True):
                yield index, start, window


def word_units(unit: str, boundary: str) -> WordUnits | None:
    return WordUnits(*CONTEXT_SIZES[unit], boundary) if unit in CONTEXT_SIZES else None


def _align_words(ocr: str, truth: str) -> Iterator[tuple[str, str]]:
    words = WordSpans(ocr)
    texts, done = words.texts(), 0
    for run, edits in words.runs(compute_edits(ocr, truth)):
        yield from ((word, word) for word in texts[done : run.start])
        yield words.text_of(run), words.rewritten(run, edits)
        done = run.stop
    yield from ((word, word) for word in texts[done:])
