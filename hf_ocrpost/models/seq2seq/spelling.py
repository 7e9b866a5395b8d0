"""Keeping a model of word pieces to the letters on the page.

Such a model sees few letters, so for `gravo` it may write `same`, which suits the sentence. Where it departs from the
input, its likeliest tokens are weighed again by how far their spelling is from the OCR, and `grave` wins.
"""

from collections.abc import Sequence
from functools import cache

from rapidfuzz.distance import Levenshtein
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from hf_ocrpost.models.seq2seq.tokens import decode, encode
from hf_ocrpost.text.edits import Edit

_TOKENS_TRIED = 100
# How many characters the output may be ahead of its input, or behind it.
_DRIFT = 8


class SpellingPrior:
    """`weight` is the log probability that each character of difference costs."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, weight: float) -> None:
        self._tokenizer, self._weight = tokenizer, weight
        # Alone, a token would lose the space that it starts with.
        [self._anchor] = encode(tokenizer, ["a"], as_target=True)
        self._piece = cache(self._piece_of)

    def choose(self, line: str, output: Sequence[int], copied: int, log_probabilities: Tensor) -> int:
        """The token to follow `output` in the correction of `line`. `copied` is the one that the input has there."""
        # Part of a character's bytes is not yet a difference.
        written = decode(self._tokenizer, [output])[0].rstrip("\ufffd")
        scores, tokens = log_probabilities.topk(min(_TOKENS_TRIED, len(log_probabilities)))
        so_far = _distance_from_a_start(written, line)

        def worth(token: int, score: float) -> float:
            if token == self._tokenizer.eos_token_id:
                return score - self._weight * (Levenshtein.distance(written, line) - so_far)
            longer = written + self._piece(token) if written else self._piece(token).lstrip()
            return score - self._weight * (_distance_from_a_start(longer, line) - so_far)

        best, most = copied, float(log_probabilities[copied])
        if "\ufffd" not in self._piece(copied):
            most = worth(copied, most)
        for token, score in zip(tokens.tolist(), scores.tolist(), strict=True):
            if score <= most:
                break
            if (own := worth(token, score)) > most:
                best, most = token, own
        return best

    def _piece_of(self, token: int) -> str:
        return decode(self._tokenizer, [[*self._anchor, token]])[0][1:]


def by_word(line: str, edits: Sequence[Edit]) -> list[Edit]:
    """Changes to one word as one edit, since making only some would give neither word."""
    joined: list[Edit] = []
    for edit in edits:
        last = joined[-1] if joined else None
        if last and (between := line[last.end : edit.start]).isalpha() and _has_letters(last) and _has_letters(edit):
            joined[-1] = Edit(last.start, edit.end, line[last.start : edit.end], last.after + between + edit.after)
        else:
            joined.append(edit)
    return joined


def _has_letters(edit: Edit) -> bool:
    return any(map(str.isalpha, edit.before + edit.after))


def _distance_from_a_start(text: str, line: str) -> int:
    ends = range(max(min(len(text), len(line)) - _DRIFT, 0), min(len(text) + _DRIFT, len(line)) + 1)
    return min(Levenshtein.distance(text, line[:end]) for end in ends)
