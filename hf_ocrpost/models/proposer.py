"""The interface between the corrector and any source of edits, which need not be a torch module."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Postfix, Prefix

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.calibration import Features
from hf_ocrpost.models.settings import Factors
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage


class Proposal(NamedTuple):
    """An edit to one line of a passage, with a value for each of its proposer's `evidence_names`.

    `makes_known_word` is true if the edit probably turns a long unknown word into one that the proposer knows.
    `follows_sense` is true if a model that understands the sentence has weighed it.
    """

    line: int
    edit: Edit
    evidence: tuple[float, ...]
    makes_known_word: bool = False
    follows_sense: bool = False


class Alternatives(NamedTuple):
    """Edits that a model considered, which may overlap. There are many, and few are ever looked at, so they are arrays.

    `scores` are the model's before the language model's are added, where there is one.
    """

    starts: np.ndarray
    ends: np.ndarray
    texts: np.ndarray
    log_odds: np.ndarray
    scores: np.ndarray

    @classmethod
    def from_edits(cls, edits: Sequence[Edit] = (), log_odds: Sequence[float] | np.ndarray = ()) -> "Alternatives":
        starts, ends = np.array([(edit.start, edit.end) for edit in edits], np.int64).reshape(-1, 2).T
        scores = np.array(log_odds, float)
        return cls(starts, ends, np.array([edit.after for edit in edits], object), scores, scores)

    @classmethod
    def concatenate(cls, *parts: "Alternatives") -> "Alternatives":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, rows: slice | np.ndarray) -> "Alternatives":
        return Alternatives(*(column[rows] for column in self))

    def moved_to(self, starts: np.ndarray) -> "Alternatives":
        return self._replace(starts=starts, ends=starts + self.ends - self.starts)


class Inspection(NamedTuple):
    """A model's scores for a passage, for error detection.

    `characters` has a row for each character and line end, and a column for each of the proposer's `character_names`.
    The `alternatives` are placed by those rows. `proposals` are those of `propose`, if the same search gave them.
    """

    characters: np.ndarray
    alternatives: Alternatives
    proposals: list[Proposal] | None = None


class Proposer(ABC):
    """A source of edits. Subclasses must implement only `propose`. The guard decides which edits are allowed."""

    # The names of calibration features. The first evidence is the log-odds that the edit is correct, and the first
    # character feature is the probability that the character is wrong.
    evidence_names: tuple[str, ...] = ("log_odds",)
    character_names: tuple[str, ...] = ("error_probability",)
    plausibility_names: tuple[str, ...] = ()

    uses_batch_size = False
    # If so, its evidence says how large a change is, and the guard leaves large changes to the calibration.
    rates_large_changes = False
    # If so, a passage ends where its text begins to repeat.
    reads_copies_apart = False

    @classmethod
    def from_model(cls, model: Any, tokenizer: Any, *, batch_size: int | None, others: Sequence[Any]) -> "Proposer":
        """Builds the proposer for a loaded model. `others` are the other members of an ensemble."""
        return cls(model, batch_size=batch_size)  # type: ignore[call-arg]

    @abstractmethod
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        """Returns sorted, non-overlapping edits for each passage. Passages must not affect each other.

        Lines are stripped, not blank, and no longer than the `window` in the model's settings.
        """

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        """Returns scores for the detector, which also flags words that the model cannot correct."""
        sizes = (sum(map(len, passage)) + len(passage) for passage in passages)
        return [Inspection(np.zeros((size, 1)), Alternatives.from_edits()) for size in sizes]

    def inspect_thoroughly(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        """Returns what a slower search adds to `inspect` for words that look right, or nothing if there is none."""
        return []

    def score_plausibility(self, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
        """Returns a row of `plausibility_names` features for each (text before, words, text after)."""
        return np.zeros((len(readings), 0))

    def recalibrate(self, features: Features, confidences: np.ndarray) -> np.ndarray:
        """Returns the confidences of some edits, given evidence that the model's calibration was not fitted with."""
        return confidences

    def control_token_spans(self, line: str) -> Iterable[tuple[int, int]]:
        """Returns the spans in which the line contains the text of one of the model's special tokens."""
        return ()

    def is_debris(self, word: str) -> bool:
        """Returns whether something that has the shape of a word is known to be none, so that it may be deleted."""
        return False

    def with_factors(self, factors: Factors) -> "Proposer":
        """Returns a proposer that is conditioned on this metadata."""
        return self

    def with_prompt(self, prompt: str) -> "Proposer":
        """Returns a proposer that puts each line in this prompt."""
        raise InputError("a prompt is only for decoder-only models; leave it out")

    def with_generation(self, options: Mapping[str, Any], prefix: str | None) -> "Proposer":
        """Returns a proposer that uses these options of `generate` and this task prefix."""
        name = min(options, default="prefix")
        raise InputError(f"{name} is only for encoder-decoders and decoder-only models; leave it out")

    def rewrite(self, lines: Sequence[str]) -> list[str]:
        """Returns the model's raw output for each line, without the guard."""
        raise InputError("raw output is only for encoder-decoders and decoder-only models; leave it out")


def whole_word_edit(word: str, corrected: str) -> Edit:
    """Returns one edit that covers all changes to a word, since applying only some would give neither word."""
    start = Prefix.similarity(word, corrected)
    end = Postfix.similarity(word[start:], corrected[start:])
    return Edit(start, len(word) - end, word[start : len(word) - end], corrected[start : len(corrected) - end])
