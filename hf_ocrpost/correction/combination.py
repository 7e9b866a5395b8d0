"""Choosing among the outputs of several systems, by the rules of Amrhein and Clematide (2018, section 4.8)."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.correction.system import System
from hf_ocrpost.models.calibration import add_prefix, log_odds
from hf_ocrpost.models.proposer import Alternatives, Inspection, Proposal, Proposer
from hf_ocrpost.models.settings import Factors
from hf_ocrpost.text.edits import Edit, compute_edits
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import WordSpans, include_adjacent_space

# The rules give no probabilities. These stand in until calibration has fitted some.
_PROBABILITY_IF_FLAGGED, _PROBABILITY_IF_NOT_FLAGGED, _PROBABILITY_OF_MERGE = 0.9, 0.02, 0.6
_RULE_NAMES = ("changed_by_best", "outvoted", "unknown", "merges_to_known")

_ScoredEdit = tuple[Edit, tuple[float, ...]]


class _Vote(NamedTuple):
    """What each system makes of some words, the best system first, and its confidence in a change."""

    words: range
    ocr: str
    readings: list[str]
    confidences: list[float]

    def suggestions(self) -> dict[str, float]:
        """The best system's alone if it has one, and otherwise the others' by their frequency."""
        changed = [reading for reading in self.readings if reading != self.ocr]
        counts = Counter(changed if self.readings[0] == self.ocr else changed[:1])
        return {reading: count / counts.total() for reading, count in counts.most_common()}

    def is_outvoted(self) -> bool:
        return Counter(self.readings).most_common(1)[0][0] != self.ocr


class _VotedLine(NamedTuple):
    """`gaps` are the best system's edits that concern no word."""

    words: WordSpans
    votes: list[_Vote]
    gaps: list[Edit]


@dataclass
class Combination(Proposer):
    """`known` is the words of the training truth. Without it, the two rules that consult it are off."""

    systems: Sequence[System]
    known: Container[str] | None

    uses_batch_size = True

    def __post_init__(self) -> None:
        best, support = self.systems[0].proposer, [f"support_{rank}" for rank in range(len(self.systems))]
        self.evidence_names = ("log_odds", *support, "rivals", "old_word_unknown", "new_word_unknown")
        self.character_names = ("error_probability", *_RULE_NAMES, *add_prefix("best", best.character_names))
        self.plausibility_names = best.plausibility_names

    @classmethod
    def from_model(cls, model: Any, tokenizer: Any, *, batch_size: int | None, others: Sequence[Any]) -> Proposer:
        """An ensemble needs no rules: its first member averages the probabilities of all."""
        members = model.ranked_members()
        if model.config.is_ensemble:
            rest = [member.model for member in members[1:]]
            return System.from_model(*members[0], batch_size=batch_size, others=rest).proposer
        return cls([System.from_model(*member, batch_size=batch_size) for member in members], model.lexicon)

    def with_factors(self, factors: Factors) -> Proposer:
        return replace(self, systems=[system.with_factors(factors) for system in self.systems])

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return [
            [
                Proposal(index, edit, evidence)
                for index, line in enumerate(lines)
                for edit, evidence in self._with_gaps(list(self._edits(line.words, line.votes)), line.gaps)
            ]
            for lines in self._votes(passages, unrelated_lines)
        ]

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        best = self.systems[0].proposer.inspect(passages, unrelated_lines=unrelated_lines)
        closer = self.systems[0].proposer.inspect_thoroughly(passages, unrelated_lines=unrelated_lines)
        for index, (characters, alternatives, _) in enumerate(closer):
            best[index] = Inspection(characters, Alternatives.concatenate(alternatives, best[index].alternatives))
        found = []
        for lines, own in zip(self._votes(passages, unrelated_lines), best, strict=True):
            rules = np.concatenate([self._rules(words, votes) for words, votes, _ in lines])
            line_starts = accumulate((len(words.text) + 1 for words, _, _ in lines), initial=0)
            others = [
                (edit.shifted(start + words.starts[vote.words[0]]), fraction)
                for start, (words, votes, _) in zip(line_starts, lines, strict=False)
                for vote in votes
                for reading, fraction in vote.suggestions().items()
                for edit in compute_edits(vote.ocr, reading)
            ]
            fractions = np.array([fraction for _, fraction in others])
            voted = Alternatives.from_edits([edit for edit, _ in others], log_odds(_PROBABILITY_IF_FLAGGED * fractions))
            probabilities = np.where(rules.any(axis=1), _PROBABILITY_IF_FLAGGED, _PROBABILITY_IF_NOT_FLAGGED)
            characters = np.column_stack([probabilities, rules, own.characters])
            found.append(Inspection(characters, Alternatives.concatenate(own.alternatives, voted)))
        return found

    def score_plausibility(self, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
        return self.systems[0].proposer.score_plausibility(readings)

    def _votes(self, passages: Sequence[Passage], unrelated_lines: bool) -> list[list[_VotedLine]]:
        edits = [_accept_edits(system, passages, unrelated_lines) for system in self.systems]
        return [
            [
                _VotedLine(
                    words,
                    list(_collect_votes(words, [own[number][index] for own in edits])),
                    [edit for edit in edits[0][number][index] if not words.find_touched(edit)],
                )
                for index, words in enumerate(map(WordSpans, passage))
            ]
            for number, passage in enumerate(passages)
        ]

    def _edits(self, words: WordSpans, votes: list[_Vote]) -> Iterator[_ScoredEdit]:
        no_support = [0.0] * len(self.systems)
        for vote in votes:
            chosen = next(iter(vote.suggestions()))
            support = [
                confidence * (own == chosen) for own, confidence in zip(vote.readings, vote.confidences, strict=True)
            ]
            rivals = sum(own not in (chosen, vote.ocr) for own in vote.readings)
            probability = support[0] or sum(support) / len(support)
            evidence = (
                float(log_odds(probability)),
                *support,
                rivals,
                self._is_unknown(vote.ocr),
                self._is_unknown(chosen),
            )
            for edit in compute_edits(vote.ocr, chosen):
                yield include_adjacent_space(words.text, edit.shifted(words.starts[vote.words[0]])), evidence
        changed = {index for vote in votes for index in vote.words}
        for first in self._merges(words, []):
            if changed.isdisjoint((first, first + 1)):
                start, end = words.ends[first], words.starts[first + 1]
                yield (
                    Edit(start, end, words.text[start:end], ""),
                    (float(log_odds(_PROBABILITY_OF_MERGE)), *no_support, 0, 1, 0),
                )

    def _with_gaps(self, scored: list[_ScoredEdit], gaps: list[Edit]) -> list[_ScoredEdit]:
        others = [0.0] * (len(self.systems) + 2)
        free = [gap for gap in gaps if all(gap.end <= edit.start or edit.end <= gap.start for edit, _ in scored)]
        scored += [(gap, (float(log_odds(gap.confidence)), gap.confidence, *others)) for gap in free]
        return sorted(scored, key=lambda each: (each[0].start, each[0].end))

    def _rules(self, words: WordSpans, votes: list[_Vote]) -> np.ndarray:
        """For each character and the line end, which of the four rules of detection flag it."""
        flagged = [
            *((0, vote.words) for vote in votes if vote.readings[0] != vote.ocr),
            *((1, vote.words) for vote in votes if vote.is_outvoted()),
            *((2, range(index, index + 1)) for index, word in enumerate(words.texts()) if self._is_unknown(word)),
            *((3, range(first, first + 2)) for first in self._merges(words, votes)),
        ]
        rules = np.zeros((len(words.text) + 1, 4))
        for rule, run in flagged:
            rules[slice(*words.get_span(run)), rule] = 1
        return rules

    def _merges(self, words: WordSpans, votes: list[_Vote]) -> Iterator[int]:
        """The first of each two unknown words that make a known one, as they were read or as any system has them."""
        forms = [{word} for word in words.texts()]
        for vote in votes:
            if len(vote.words) == 1:
                forms[vote.words[0]].update(vote.readings)
        unknown = [list(filter(self._is_unknown, each)) for each in forms]
        for index, (firsts, seconds) in enumerate(pairwise(unknown)):
            if any(not self._is_unknown(first + second) for first in firsts for second in seconds):
                yield index

    def _is_unknown(self, text: str) -> bool:
        return self.known is not None and any(
            word not in self.known for word in text.split() if any(map(str.isalpha, word))
        )


def _accept_edits(system: System, passages: Sequence[Passage], unrelated_lines: bool) -> list[dict[int, list[Edit]]]:
    return list(map(system.accept, system.with_settings(unrelated_lines=unrelated_lines).find_edits(passages)))


def _collect_votes(words: WordSpans, by_system: list[list[Edit]]) -> Iterator[_Vote]:
    for run, edits in words.runs(edit for own in by_system for edit in own):
        own_edits = [[edit for edit in own if edit in edits] for own in by_system]
        readings, ocr = list(map(partial(words.rewritten, run), own_edits)), words.text_of(run)
        if set(readings) != {ocr}:
            yield _Vote(run, ocr, readings, [min((edit.confidence for edit in own), default=0.0) for own in own_edits])
