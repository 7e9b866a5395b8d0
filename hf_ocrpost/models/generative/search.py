"""What every search shares: the options of `generate`, and turning an output into edits with their scores.

Input-guided decoding is used where it gives the same output as `generate`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from transformers import GenerationConfig

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.generative.spelling import merge_edits_by_word
from hf_ocrpost.models.generative.tokens import common_prefix_length
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
from hf_ocrpost.text.passages import Passage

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
EVIDENCE_NAMES = ("log_odds", "line_log_probability", "line_log_probability_per_edit")

# The edits of a line, each with its evidence.
ScoredEdits = list[tuple[Edit, tuple[float, ...]]]


class Search(Protocol):
    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        """Returns each row's output tokens, up to and including the end token if there is one."""
        ...

    def log_probabilities(self, requests: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        """Returns the log probabilities of the first `count` tokens of each (row, target, count).

        Call `outputs` first.
        """
        ...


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


def extract_edits(line: str, decoded: str, output: str, *, by_word: bool) -> list[Edit]:
    """Returns the edits from `line` to `output`, except where tokenizing alone changed `line` into `decoded`."""
    if output == decoded.strip():
        return []
    lossy_spans = [(edit.start, edit.end) for edit in compute_edits(line, decoded)]
    edits = compute_edits(line, output)
    return [
        edit
        for edit in (merge_edits_by_word(line, edits) if by_word else edits)
        if not any(edit.start <= end and start <= edit.end for start, end in lossy_spans)
    ]


def place_edits(passages: Sequence[Passage], found: Mapping[str, ScoredEdits]) -> list[list[Proposal]]:
    """Returns the proposals of each passage, given the edits of each distinct line."""
    return [
        [Proposal(index, *scored) for index, line in enumerate(passage) for scored in found.get(line, [])]
        for passage in passages
    ]


def leave_one_out(line: str, edits: list[Edit]) -> list[str]:
    """Returns the line with all edits applied, and then with each edit left out in turn."""
    return [apply_edits(line, [edit for edit in edits if edit is not left_out]) for left_out in [None, *edits]]
