"""Input-guided decoding (Sun et al. 2021): greedy search that checks many tokens of the input in each pass.

The input is only ever a guess at what the model will write. Every token kept is the model's own first choice after
the tokens before it, so the output is that of greedy `generate`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hf_ocrpost.models.seq2seq.decoder import Decoder, MeanPasses, Passes
from hf_ocrpost.models.seq2seq.tokens import pad_rows, shared_start
from hf_ocrpost.text.passages import batch_by_size

_LONGEST_MATCH = 6
_DISTANCE_COST = 0.4
_MISSES_UNTIL_LOST = 3


# What follows a disagreement is computed in vain. So a pass checks no more tokens than keep the device busy.
_CPU_PASS_TOKENS = 256
_ACCELERATOR_PASS_TOKENS = 8192
_LEAST_WIDTH = 8

# From a row, its output so far, the input's next token and the log probabilities of all, to the token to write.
Choose = Callable[[int, list[int], int, Tensor], int]


@dataclass
class Draft:
    """`source` is never empty: it ends with the end token."""

    source: Sequence[int]
    output: list[int] = field(default_factory=list)
    log_probabilities: list[float] = field(default_factory=list)
    _place: int = 0
    _misses: int = 0

    @property
    def is_lost(self) -> bool:
        return self._misses >= _MISSES_UNTIL_LOST

    def ahead(self, count: int) -> Sequence[int]:
        """Up to `count` tokens that should come next. Nothing follows the end token, so it is left out."""
        return self.source[self._place : min(self._place + count, len(self.source) - 1)]

    def accept(self, tokens: Sequence[int], log_probabilities: Sequence[float]) -> None:
        """Take the model's choices up to and with the first that departs from the input."""
        for token, log_probability in zip(tokens, log_probabilities, strict=False):
            self.output.append(token)
            self.log_probabilities.append(log_probability)
            if token != self.source[self._place]:
                self._misses += 1
                self._place = self._likeliest_place()
                return
            self._misses = 0
            self._place = min(self._place + 1, len(self.source) - 1)

    def _likeliest_place(self) -> int:
        """Just after a near stretch of input that the output ends with; failing that, one token was substituted."""
        source, output = self.source, self.output
        expected = best = min(self._place + 1, len(source) - 1)
        best_score = 0.0
        for place in range(1, len(source)):
            if source[place - 1] == output[-1]:
                size, most = 1, min(place, len(output), _LONGEST_MATCH)
                while size < most and source[place - 1 - size] == output[-1 - size]:
                    size += 1
                if (score := size**2 - _DISTANCE_COST * abs(place - expected)) > best_score:
                    best, best_score = place, score
        return best


class GuidedSearch:
    """One batch of lines, of which none may get more than `limit` tokens. `others` are the rest of an ensemble.

    `first` is a token that every output must begin with, as `forced_bos_token_id` is to `generate`. With `choose`, the
    search is no longer greedy: it is asked for the token wherever the model's first choice is not the input's.
    """

    def __init__(
        self,
        decoder: Decoder,
        states: Tensor,
        mask: Tensor,
        *,
        start: int,
        end: int,
        limit: int,
        first: int | None = None,
        choose: Choose | None = None,
        others: Sequence[tuple[Decoder, Tensor]] = (),
    ) -> None:
        passes = [Passes(*member, mask, length=limit) for member in [(decoder, states), *others]]
        self._passes = MeanPasses(passes) if others else passes[0]
        self._start, self._end, self._limit, self._first = start, end, limit, first
        self._pass_tokens = _CPU_PASS_TOKENS if states.device.type == "cpu" else _ACCELERATOR_PASS_TOKENS
        self._drafts: list[Draft] = []
        self._choose = choose

    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        """Each ends with the end token, unless it reached the limit first."""
        drafts = self._drafts = [Draft([*_before(self._end, source), self._end]) for source in sources]
        rows = list(range(len(drafts)))
        while rows:
            active = [drafts[row] for row in rows]
            mostly_lost = 2 * sum(draft.is_lost for draft in active) > len(active)
            width = 1 if mostly_lost else max(_LEAST_WIDTH, self._pass_tokens // len(active))
            starts = [len(draft.output) for draft in active]
            tokens = [
                [draft.output[-1] if start else self._start, *draft.ahead(min(width, self._limit - start) - 1)]
                for draft, start in zip(active, starts, strict=True)
            ]
            every = self._passes.logits(rows, starts, tokens, remember=True).log_softmax(-1)
            choices = every.argmax(-1)
            if self._choose:
                for row, given, chosen, own in zip(rows, tokens, choices, every, strict=True):
                    self._choose_again(self._choose, row, chosen[: len(given)], own)
            if self._first is not None and not any(starts):
                choices[:, 0] = self._first
            scores = torch.take_along_dim(every, choices[..., None], -1)[..., 0]
            for draft, given, chosen, scored in zip(active, tokens, choices.tolist(), scores.tolist(), strict=True):
                draft.accept(chosen[: len(given)], scored)
            rows = [row for row in rows if not self._is_finished(drafts[row].output)]
        return [draft.output for draft in drafts]

    def log_probabilities(self, wanted: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        """Only what follows a target's first difference from its row's output is computed."""
        rows = [row for row, _, _ in wanted]
        targets = [tokens[: min(count, self._limit)] for _, tokens, count in wanted]
        shared = [shared_start(self._drafts[row].output, target) for row, target in zip(rows, targets, strict=True)]
        found = [self._drafts[row].log_probabilities[:size] for row, size in zip(rows, shared, strict=True)]
        rests = {i: target[shared[i] :] for i, target in enumerate(targets) if shared[i] < len(target)}
        by_length = sorted(rests, key=lambda i: len(rests[i]))
        for group in batch_by_size(by_length, lambda i: len(rests[i]), 2 * self._pass_tokens):
            tokens = [[self._start, *targets[i]][shared[i] : -1] for i in group]
            logits = self._passes.logits([rows[i] for i in group], [shared[i] for i in group], tokens, remember=False)
            labels = pad_rows([rests[i] for i in group], 0).to(logits.device)
            scores = torch.take_along_dim(logits.log_softmax(-1), labels[..., None], -1)[..., 0].tolist()
            for i, scored in zip(group, scores, strict=True):
                found[i] += scored[: len(rests[i])]
        return found

    def _choose_again(self, choose: Choose, row: int, chosen: Tensor, log_probabilities: Tensor) -> None:
        """Changes `chosen`, up to the first token that still departs from the input."""
        draft = self._drafts[row]
        expected = [*draft.ahead(len(chosen)), self._end]
        for place, token in enumerate(chosen.tolist()):
            if token != expected[place]:
                output = [*draft.output, *expected[:place]]
                chosen[place] = token = choose(row, output, expected[place], log_probabilities[place])
            if token != expected[place]:
                return

    def _is_finished(self, output: list[int]) -> bool:
        return output[-1] == self._end or len(output) == self._limit


def _before(token: int, tokens: list[int]) -> list[int]:
    return tokens[: tokens.index(token)] if token in tokens else tokens
