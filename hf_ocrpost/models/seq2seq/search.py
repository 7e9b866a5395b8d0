"""Decoding a batch, guided by the input where that gives what `generate` would, and scoring the edits found."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import GenerationConfig, PreTrainedModel
from transformers.modeling_outputs import BaseModelOutput

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.seq2seq.decoder import describe_decoder
from hf_ocrpost.models.seq2seq.guided import GuidedSearch
from hf_ocrpost.models.seq2seq.tokens import IGNORED_LABEL, pad_rows, shared_start

# A checkpoint's own defaults may suit summaries or translations, but they forbid copying.
_FAITHFUL_GENERATION = {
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
_OF_OTHER_SEARCHES = ("early_stopping", "length_penalty", "temperature", "top_k", "top_p")
_NO_OPTIONS = ("_from_model_config", "transformers_version")
# Any option that is not known to leave greedy search alone is left to `generate`.
_HARMLESS_OPTIONS = {
    *(*_NO_OPTIONS, "output_attentions", "output_hidden_states"),
    *("bos_token_id", "decoder_start_token_id", "eos_token_id", "pad_token_id", "max_length", "max_new_tokens"),
    *("forced_bos_token_id", *_OF_OTHER_SEARCHES),
}


# This many tokens after an edit, the model is back to copying either way. Reading on to the end of the line for every
# edit would take longer than writing it.
_HORIZON = 4


class Search(Protocol):
    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        """For each row, the tokens written, up to and with the end token if there is one."""
        ...

    def log_probabilities(self, wanted: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        """For each (row, target, count), those of the target's first `count` tokens. To be called after `outputs`."""
        ...


def choose_search(model: PreTrainedModel, options: Mapping[str, Any], *, end: int) -> Callable[..., Search]:
    """What to call with the encoder's states, its mask and `limit`. `options` are those of `generate`."""
    options = {**_FAITHFUL_GENERATION, **options}
    settings = model.generation_config.to_diff_dict() | options
    is_greedy = all(
        name in _HARMLESS_OPTIONS or value == _FAITHFUL_GENERATION.get(name) for name, value in settings.items()
    )
    start = settings.get("decoder_start_token_id")
    is_usual = isinstance(start, int) and settings.get("eos_token_id") in (None, end, [end])
    if is_greedy and is_usual and (decoder := describe_decoder(model)):
        return partial(GuidedSearch, decoder, start=start, end=end, first=settings.get("forced_bos_token_id"))
    return partial(StockSearch, model, options=options, end=end)


def check_generation_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options of `generate` as plain keywords. Those of a `generation_config` give way to the others."""
    options = {name: value for name, value in given.items() if value is not None}
    config = options.pop("generation_config", GenerationConfig())
    if not isinstance(config, GenerationConfig):
        raise InputError(f"expected a GenerationConfig as generation_config, found {type(config).__name__}")
    options = config.to_diff_dict() | options
    if unknown := options.keys() - vars(GenerationConfig()).keys():
        raise InputError(f"expected an option of generate, found {min(unknown)}; drop it")
    if options.get("num_return_sequences", 1) != 1:
        raise InputError("expected one output for each input, found num_return_sequences above 1; drop it")
    return {name: value for name, value in options.items() if name not in _NO_OPTIONS}


def reset_generation_config(config: GenerationConfig) -> None:
    """So that plain `generate` on the saved model searches as the corrector does."""
    for name in (*_FAITHFUL_GENERATION, *_OF_OTHER_SEARCHES, "min_new_tokens", "max_new_tokens"):
        setattr(config, name, None)
    config.update(num_beams=1, use_cache=True)


class StockSearch:
    def __init__(
        self, model: PreTrainedModel, states: Tensor, mask: Tensor, *, options: Mapping[str, Any], end: int, limit: int
    ) -> None:
        self._model, self._states, self._mask, self._end, self._limit = model, states, mask, end, limit
        self._options = {**options, "max_length": limit + 1, "max_new_tokens": None}

    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        encoded = BaseModelOutput(last_hidden_state=self._states)
        rows = self._model.generate(encoder_outputs=encoded, attention_mask=self._mask, **self._options)[:, 1:].tolist()
        return [row[: row.index(self._end) + 1] if self._end in row else row for row in rows]

    def log_probabilities(self, wanted: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        found: list[list[float]] = []
        for start in range(0, len(wanted), len(self._states)):
            rows, targets, counts = map(list, zip(*wanted[start : start + len(self._states)], strict=True))
            # Whole targets, since mBART starts its decoder with their last token.
            labels = pad_rows([target[: self._limit] for target in targets], IGNORED_LABEL).to(self._states.device)
            output = self._model(encoder_outputs=(self._states[rows],), attention_mask=self._mask[rows], labels=labels)
            losses = cross_entropy(output.logits.float().transpose(1, 2), labels, reduction="none")
            found += [scores[:count] for scores, count in zip((-losses).tolist(), counts, strict=True)]
        return found


class EditVariants(NamedTuple):
    """A row of a batch, its tokens with all edits made, and its tokens without each of them in turn."""

    row: int
    whole: list[int]
    variants: list[list[int]]


def score_edits(search: Search, lines: Sequence[EditVariants]) -> list[list[tuple[float, ...]]]:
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
