"""A spelling prior that keeps a subword model's output close to the OCR text.

Such a model sees tokens and not letters, so for `gravo` it may output `same`, which fits the sentence. Where the output
differs from the input, the top tokens are rescored by their edit distance from the OCR, so `grave` wins.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

from rapidfuzz.distance import Levenshtein
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from hf_ocrpost.models.generative.tokens import decode, encode
from hf_ocrpost.models.pickling import PickledWithoutCaches
from hf_ocrpost.text.edits import Edit

_TOP_K = 100
# The output may be this many characters longer or shorter than the input that it covers.
_MAX_LENGTH_DIFFERENCE = 8


class SpellingPrior(PickledWithoutCaches):
    """`weight` is the penalty in log probability for each character of edit distance, after the first `free` ones.

    `ends` are the tokens that close an output, besides the tokenizer's own.
    """

    def __init__(
        self, tokenizer: PreTrainedTokenizerBase, weight: float, *, free: int = 0, ends: Sequence[int] = ()
    ) -> None:
        self._tokenizer, self._weight, self._free = tokenizer, weight, free
        self._ends = (tokenizer.eos_token_id, *ends)
        # A token that is decoded alone loses its leading space, so each is decoded after this prefix.
        [self._prefix_ids] = encode(tokenizer, ["a"], as_target=True)

    @cached_property
    def _token_text(self) -> Callable[[int], str]:
        return cache(self._decode_token)

    def penalty(self, distance: int) -> float:
        return self._weight * (distance - min(max(distance, 0), self._free))

    def choose(self, line: str, output: Sequence[int], copied: int, log_probabilities: Tensor) -> int:
        """Returns the token to follow `output` in the correction of `line`. `copied` is the next input token."""
        # An incomplete multi-byte character does not count as a difference yet.
        written = decode(self._tokenizer, [output])[0].rstrip("\ufffd").lstrip()
        scores, tokens = log_probabilities.topk(min(_TOP_K, len(log_probabilities)))
        current_distance = _prefix_distance(written, line)

        def rescore(token: int, score: float) -> float:
            if token in self._ends:
                return score - self.penalty(Levenshtein.distance(written, line) - current_distance)
            extended = written + self._token_text(token) if written else self._token_text(token).lstrip()
            return score - self.penalty(_prefix_distance(extended, line) - current_distance)

        best, best_score = copied, float(log_probabilities[copied])
        if "\ufffd" not in self._token_text(copied):
            best_score = rescore(copied, best_score)
        for token, score in zip(tokens.tolist(), scores.tolist(), strict=True):
            if score <= best_score:
                break
            if (new_score := rescore(token, score)) > best_score:
                best, best_score = token, new_score
        return best

    def _decode_token(self, token: int) -> str:
        return decode(self._tokenizer, [[*self._prefix_ids, token]])[0][1:]


def merge_edits_by_word(line: str, edits: Sequence[Edit]) -> list[Edit]:
    """Merges the edits within each word, since applying only some of them would give neither word."""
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


def _prefix_distance(text: str, line: str) -> int:
    """Returns the smallest edit distance between `text` and a prefix of `line` of similar length."""
    ends = range(
        max(min(len(text), len(line)) - _MAX_LENGTH_DIFFERENCE, 0),
        min(len(text) + _MAX_LENGTH_DIFFERENCE, len(line)) + 1,
    )
    return min(Levenshtein.distance(text, line[:end]) for end in ends)
