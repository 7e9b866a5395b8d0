"""What every source of edits offers the corrector. It need not be a torch module."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Postfix, Prefix

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.language import KnownWords
from hf_ocrpost.models.settings import Factors
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage


class Proposal(NamedTuple):
    """An edit to one line of a passage, with a value for each of its proposer's `evidence_names`.

    `makes_known_word` says that it probably turns a long unknown word into one of the proposer's `known_words`.
    """

    line: int
    edit: Edit
    evidence: tuple[float, ...]
    makes_known_word: bool = False


class Inspection(NamedTuple):
    """What a model thinks of a passage besides the edits that it would make.

    `characters` has a row of its proposer's `character_names` for each character and line end. `alternatives` are all
    the edits that it considered, which may overlap.
    """

    characters: np.ndarray
    alternatives: list[Proposal]


class Proposer(ABC):
    """Only `propose` is required. A proposer reports what it knows, and the guard decides what may change."""

    # Names of calibration features. The first is the log-odds that the edit is right, or the character's being wrong.
    evidence_names: tuple[str, ...] = ("log_odds",)
    character_names: tuple[str, ...] = ("error_probability",)
    plausibility_names: tuple[str, ...] = ()

    known_words: KnownWords | None = None
    uses_batch_size = False
    is_encoder_decoder = False

    @classmethod
    def from_model(cls, model: Any, tokenizer: Any, *, batch_size: int | None, others: Sequence[Any]) -> "Proposer":
        """For a family of saved models. `others` are the further models of an ensemble."""
        return cls(model, batch_size=batch_size)  # type: ignore[call-arg]

    @abstractmethod
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        """For each passage, edits that are in order and do not overlap. No passage affects another.

        Lines are stripped, not blank, and no longer than the window of the model's settings.
        """

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        """For the detector, which also flags words that the model cannot correct."""
        return [Inspection(np.zeros((sum(map(len, passage)) + len(passage), 1)), []) for passage in passages]

    def plausibility(self, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
        """A row of `plausibility_names` for each (text before, words, text after)."""
        return np.zeros((len(readings), 0))

    def control_token_spans(self, line: str) -> Iterable[tuple[int, int]]:
        """Where the line spells one of the model's control tokens."""
        return ()

    def with_factors(self, factors: Factors) -> "Proposer":
        return self

    def with_generation(self, options: Mapping[str, Any], prefix: str | None) -> "Proposer":
        raise InputError(f"{min(options, default='prefix')} is only for encoder-decoders; leave it out")

    def rewrite(self, lines: Sequence[str]) -> list[str]:
        """What the model itself writes for each line, unguarded."""
        raise InputError("raw output is only for encoder-decoders; leave it out")


def whole_word_edit(word: str, written: str) -> Edit:
    """One edit for all of a word's changes, since applying only some would give neither word."""
    start = Prefix.similarity(word, written)
    end = Postfix.similarity(word[start:], written[start:])
    return Edit(start, len(word) - end, word[start : len(word) - end], written[start : len(written) - end])
