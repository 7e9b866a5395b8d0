"""How much likelier a model finds a line with an edit than without it."""

from collections.abc import Sequence
from typing import NamedTuple

from hf_ocrpost.models.seq2seq.searches import Search
from hf_ocrpost.models.seq2seq.tokens import shared_start

# This many tokens after an edit, the model is back to copying either way. Reading on to the end of the line for every
# edit would take longer than writing it.
_HORIZON = 4


class Readings(NamedTuple):
    """A row of a batch, its tokens with all edits made, and its tokens without each of them in turn."""

    row: int
    whole: list[int]
    variants: list[list[int]]


def evidence_for(search: Search, lines: Sequence[Readings]) -> list[list[tuple[float, ...]]]:
    """For each edit: its log-odds, the log-probability of its line, and that divided among the line's edits."""
    skipped = [[_far_tokens(line.whole, variant) for variant in line.variants] for line in lines]
    wanted = [
        (line.row, tokens, len(tokens) - far)
        for line, fars in zip(lines, skipped, strict=True)
        for tokens, far in zip([line.whole, *line.variants], [0, *fars], strict=True)
    ]
    scores = iter(search.log_probabilities(wanted))
    evidence: list[list[tuple[float, ...]]] = []
    for line, fars in zip(lines, skipped, strict=True):
        whole = next(scores)
        odds = [sum(whole[: len(line.whole) - far]) - sum(next(scores)) for far in fars]
        evidence.append([(each, sum(whole), sum(whole) / len(odds)) for each in odds])
    return evidence


def _far_tokens(whole: list[int], variant: list[int]) -> int:
    start = shared_start(whole, variant)
    return max(shared_start(whole[start:][::-1], variant[start:][::-1]) - _HORIZON, 0)
