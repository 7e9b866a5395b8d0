"""Chooses how to decode a batch, and scores the edits in its output.

Input-guided decoding is used where it gives the same output as `generate`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import GenerationConfig, PreTrainedModel
from transformers.modeling_outputs import BaseModelOutput

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.generative.decoder import describe_decoder
from hf_ocrpost.models.generative.guided import GuidedSearch
from hf_ocrpost.models.generative.tokens import IGNORED_LABEL, common_prefix_length, pad_rows

# A checkpoint's defaults may suit summarization or translation, but they can prevent copying the input.
GREEDY_OPTIONS = {
    "do_sample": False,
    "num_beams": 1,
    "num_return_sequences": 1,
    "min_length": 0,
    "no_repeat_ngram_size": 0,
    "encoder_no_repeat_ngram_size": 0,
    "repetition_penalty": 1.0,
    "forced_eos_token_id": None,
    "return_dict_in_generate": False,
    "use_cache": True,
}
_BEAM_AND_SAMPLING_OPTIONS = ("early_stopping", "length_penalty", "temperature", "top_k", "top_p")
_METADATA_KEYS = ("_from_model_config", "transformers_version")
# These options do not affect input-guided decoding. With any other, `generate` is used.
_COMPATIBLE_OPTIONS = {
    *(*_METADATA_KEYS, "output_attentions", "output_hidden_states"),
    *("bos_token_id", "decoder_start_token_id", "eos_token_id", "pad_token_id", "max_length", "max_new_tokens"),
    *("forced_bos_token_id", *_BEAM_AND_SAMPLING_OPTIONS),
}

# An edit is scored on this many following tokens, after which the model copies with or without the edit. Scoring the
# rest of the line for every edit would take longer than generating it.
_TOKENS_AFTER_EDIT = 4


class Search(Protocol):
    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        """Returns each row's output tokens, up to and including the end token if there is one."""
        ...

    def log_probabilities(self, requests: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        """Returns the log probabilities of the first `count` tokens of each (row, target, count).

        Call `outputs` first.
        """
        ...


def choose_search(model: PreTrainedModel, options: Mapping[str, Any], *, end: int) -> Callable[..., Search]:
    """Returns a function that takes the encoder's states, its mask and `limit`, and starts a search.

    `options` are options of `generate`.
    """
    options = {**GREEDY_OPTIONS, **options}
    settings = model.generation_config.to_diff_dict() | options
    start = settings.get("decoder_start_token_id")
    has_standard_tokens = isinstance(start, int) and settings.get("eos_token_id") in (None, end, [end])
    if is_greedy(settings) and has_standard_tokens and (decoder := describe_decoder(model)):
        return partial(GuidedSearch, decoder, start=start, end=end, first=settings.get("forced_bos_token_id"))
    return partial(GenerateSearch, model, options=options, end=end)


def is_greedy(options: Mapping[str, Any]) -> bool:
    """Whether `generate` with these options gives the output of input-guided decoding."""
    return all(name in _COMPATIBLE_OPTIONS or value == GREEDY_OPTIONS.get(name) for name, value in options.items())


def check_generation_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Validates options of `generate` and returns them as keywords. Keywords override a `generation_config`."""
    options = {name: value for name, value in given.items() if value is not None}
    config = options.pop("generation_config", GenerationConfig())
    if not isinstance(config, GenerationConfig):
        raise InputError(f"expected a GenerationConfig as generation_config, found {type(config).__name__}")
    options = config.to_diff_dict() | options
    if unknown := options.keys() - vars(GenerationConfig()).keys():
        raise InputError(f"{min(unknown)} is not an option of generate; drop it")
    if options.get("num_return_sequences", 1) != 1:
        raise InputError("num_return_sequences above 1 is not supported: each input has one output; drop it")
    return {name: value for name, value in options.items() if name not in _METADATA_KEYS}


def reset_generation_config(config: GenerationConfig) -> None:
    """Resets the options, so that plain `generate` on the saved model decodes as the corrector does."""
    for name in (*GREEDY_OPTIONS, *_BEAM_AND_SAMPLING_OPTIONS, "min_new_tokens", "max_new_tokens"):
        setattr(config, name, None)
    config.update(num_beams=1, use_cache=True)


class GenerateSearch:
    """Decodes with the model's own `generate`."""

    def __init__(
        self, model: PreTrainedModel, states: Tensor, mask: Tensor, *, options: Mapping[str, Any], end: int, limit: int
    ) -> None:
        self._model, self._states, self._mask, self._end, self._limit = model, states, mask, end, limit
        self._options = {**options, "max_length": limit + 1, "max_new_tokens": None}

    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        encoded = BaseModelOutput(last_hidden_state=self._states)
        rows = self._model.generate(encoder_outputs=encoded, attention_mask=self._mask, **self._options)[:, 1:].tolist()
        return [row[: row.index(self._end) + 1] if self._end in row else row for row in rows]

    def log_probabilities(self, requests: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        results: list[list[float]] = []
        for start in range(0, len(requests), len(self._states)):
            rows, targets, counts = map(list, zip(*requests[start : start + len(self._states)], strict=True))
            # Targets are not cut to `count`, because mBART starts its decoder with their last token.
            labels = pad_rows([target[: self._limit] for target in targets], IGNORED_LABEL).to(self._states.device)
            output = self._model(encoder_outputs=(self._states[rows],), attention_mask=self._mask[rows], labels=labels)
            losses = cross_entropy(output.logits.float().transpose(1, 2), labels, reduction="none")
            results += [scores[:count] for scores, count in zip((-losses).tolist(), counts, strict=True)]
        return results


class EditVariants(NamedTuple):
    """A row of a batch, its tokens with all edits applied, and its tokens with each edit left out in turn."""

    row: int
    corrected: list[int]
    variants: list[list[int]]


def score_edits(search: Search, lines: Sequence[EditVariants]) -> list[list[tuple[float, ...]]]:
    """Returns for each edit its log-odds, its line's log probability, and that divided by the line's edit count."""
    skipped = [[_count_skipped_tokens(line.corrected, variant) for variant in line.variants] for line in lines]
    requests = [
        (line.row, tokens, len(tokens) - skip_count)
        for line, skip_counts in zip(lines, skipped, strict=True)
        for tokens, skip_count in zip([line.corrected, *line.variants], [0, *skip_counts], strict=True)
    ]
    scores = iter(search.log_probabilities(requests))
    evidence: list[list[tuple[float, ...]]] = []
    for line, skip_counts in zip(lines, skipped, strict=True):
        full_scores = next(scores)
        log_odds = [
            sum(full_scores[: len(line.corrected) - skip_count]) - sum(next(scores)) for skip_count in skip_counts
        ]
        evidence.append([(each, sum(full_scores), sum(full_scores) / len(log_odds)) for each in log_odds])
    return evidence


def _count_skipped_tokens(corrected: list[int], variant: list[int]) -> int:
    """Returns how many final tokens are too far after the edit to need scoring."""
    start = common_prefix_length(corrected, variant)
    return max(common_prefix_length(corrected[start:][::-1], variant[start:][::-1]) - _TOKENS_AFTER_EDIT, 0)
