"""Input-guided decoding (Sun et al. 2021): greedy search that verifies many input tokens in each forward pass.

The input is only a draft of the output. Every accepted token is the model's own first choice after the tokens before
it, so the output is the same as that of greedy `generate`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from hf_ocrpost.models.generative.tokens import common_prefix_length, pad_rows
from hf_ocrpost.text.passages import batch_by_size

_MAX_MATCH_LENGTH = 6
_DISTANCE_COST = 0.4
_MISMATCHES_UNTIL_DIVERGED = 3

_MIN_DRAFT_TOKENS = 8

# Takes a row's index, its output so far, the next input token and all tokens' log probabilities. Returns the token to
# output.
TokenChooser = Callable[[int, list[int], int, Tensor], int]


@dataclass
class Draft:
    """One row's output so far, and its position in the input. `source` always ends with the end token."""

    source: Sequence[int]
    output: list[int] = field(default_factory=list)
    log_probabilities: list[float] = field(default_factory=list)
    _position: int = 0
    _mismatches: int = 0

    @property
    def has_diverged(self) -> bool:
        return self._mismatches >= _MISMATCHES_UNTIL_DIVERGED

    def next_tokens(self, count: int) -> Sequence[int]:
        """Returns up to `count` input tokens that are expected next, without the end token."""
        return self.source[self._position : min(self._position + count, len(self.source) - 1)]

    def accept(self, tokens: Sequence[int], log_probabilities: Sequence[float]) -> None:
        """Appends the model's choices, up to and including the first that differs from the input."""
        for token, log_probability in zip(tokens, log_probabilities, strict=False):
            self.output.append(token)
            self.log_probabilities.append(log_probability)
            if token != self.source[self._position]:
                self._mismatches += 1
                self._position = self._realign()
                return
            self._mismatches = 0
            self._position = min(self._position + 1, len(self.source) - 1)

    def _realign(self) -> int:
        """Returns the input position at which to continue after a mismatch.

        It is just after a nearby match for the end of the output. If there is none, one token is assumed to be
        substituted.
        """
        source, output = self.source, self.output
        expected = best = min(self._position + 1, len(source) - 1)
        best_score = 0.0
        for position in range(1, len(source)):
            if source[position - 1] == output[-1]:
                size, max_size = 1, min(position, len(output), _MAX_MATCH_LENGTH)
                while size < max_size and source[position - 1 - size] == output[-1 - size]:
                    size += 1
                if (score := size**2 - _DISTANCE_COST * abs(position - expected)) > best_score:
                    best, best_score = position, score
        return best


class Decoder(Protocol):
    def logits(self, rows: list[int], starts: list[int], tokens: list[list[int]], *, update_cache: bool) -> Tensor: ...


class DraftingSearch:
    """Decodes one batch of lines. Each row has a token to start from, and a limit to its length.

    `end` closes a draft, and `is_end` tells the tokens that close an output. A pass verifies about `pass_tokens`.
    `first` is a token that every output must begin with, like `forced_bos_token_id` in `generate`. If `choose` is
    given, the search is not greedy: `choose` picks the token wherever the model's first choice differs from the input.
    """

    def __init__(
        self,
        decoder: Decoder,
        *,
        starts: Sequence[int],
        limits: Sequence[int],
        end: int,
        is_end: Callable[[int], bool],
        pass_tokens: int,
        first: int | None = None,
        choose: TokenChooser | None = None,
    ) -> None:
        self._decoder, self._starts, self._limits = decoder, starts, limits
        self._end, self._is_end, self._first, self._pass_tokens = end, is_end, first, pass_tokens
        self._drafts: list[Draft] = []
        self._choose = choose

    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        """Returns each row's output, which ends with the end token unless it reached the limit first."""
        drafts = self._drafts = [Draft([*_truncate_at(self._end, source), self._end]) for source in sources]
        rows = list(range(len(drafts)))
        while rows:
            active = [drafts[row] for row in rows]
            mostly_diverged = 2 * sum(draft.has_diverged for draft in active) > len(active)
            width = 1 if mostly_diverged else max(_MIN_DRAFT_TOKENS, self._pass_tokens // len(active))
            starts = [len(draft.output) for draft in active]
            tokens = [self._next_inputs(row, width) for row in rows]
            log_probabilities = self._decoder.logits(rows, starts, tokens, update_cache=True).log_softmax(-1)
            choices = log_probabilities.argmax(-1)
            if self._choose:
                for row, inputs, chosen, row_scores in zip(rows, tokens, choices, log_probabilities, strict=True):
                    self._override_choices(self._choose, row, chosen[: len(inputs)], row_scores)
            if self._first is not None and not any(starts):
                choices[:, 0] = self._first
            scores = torch.take_along_dim(log_probabilities, choices[..., None], -1)[..., 0]
            for draft, inputs, chosen, scored in zip(active, tokens, choices.tolist(), scores.tolist(), strict=True):
                draft.accept(chosen[: len(inputs)], scored)
            rows = [row for row in rows if not self._is_finished(row)]
        return [draft.output for draft in drafts]

    def log_probabilities(self, requests: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        """Scores targets as `Search` describes. Scores are reused up to a target's first difference from the output."""
        rows = [row for row, _, _ in requests]
        targets = [tokens[: min(count, self._limits[row])] for row, tokens, count in requests]
        prefix_lengths = [
            common_prefix_length(self._drafts[row].output, target) for row, target in zip(rows, targets, strict=True)
        ]
        results = [self._drafts[row].log_probabilities[:size] for row, size in zip(rows, prefix_lengths, strict=True)]
        suffixes = {
            i: target[prefix_lengths[i] :] for i, target in enumerate(targets) if prefix_lengths[i] < len(target)
        }
        by_length = sorted(suffixes, key=lambda i: len(suffixes[i]))
        for group in batch_by_size(by_length, lambda i: len(suffixes[i]), 2 * self._pass_tokens):
            tokens = [[self._starts[rows[i]], *targets[i]][prefix_lengths[i] : -1] for i in group]
            logits = self._decoder.logits(
                [rows[i] for i in group], [prefix_lengths[i] for i in group], tokens, update_cache=False
            )
            labels = pad_rows([suffixes[i] for i in group], 0).to(logits.device)
            scores = torch.take_along_dim(logits.log_softmax(-1), labels[..., None], -1)[..., 0].tolist()
            for i, scored in zip(group, scores, strict=True):
                results[i] += scored[: len(suffixes[i])]
        return results

    def _next_inputs(self, row: int, width: int) -> list[int]:
        draft = self._drafts[row]
        count = min(width, self._limits[row] - len(draft.output))
        return [draft.output[-1] if draft.output else self._starts[row], *draft.next_tokens(count - 1)]

    def _override_choices(self, choose: TokenChooser, row: int, chosen: Tensor, log_probabilities: Tensor) -> None:
        """Lets `choose` replace tokens of `chosen` in place, up to the first that still differs from the input."""
        draft = self._drafts[row]
        expected = [*draft.next_tokens(len(chosen)), self._end]
        for position, token in enumerate(chosen.tolist()):
            if token != expected[position]:
                output = [*draft.output, *expected[:position]]
                chosen[position] = token = choose(row, output, expected[position], log_probabilities[position])
            if token != expected[position]:
                return

    def _is_finished(self, row: int) -> bool:
        output = self._drafts[row].output
        return self._is_end(output[-1]) or len(output) == self._limits[row]


def _truncate_at(token: int, tokens: list[int]) -> list[int]:
    return tokens[: tokens.index(token)] if token in tokens else tokens
