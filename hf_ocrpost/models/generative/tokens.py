"""Loads tokenizers, and encodes and decodes text without their clean-up of spaces."""

from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import torch
from transformers import AutoTokenizer, PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError, missing_extra
from hf_ocrpost.models.locations import find_file

IGNORED_LABEL = -100

# A tokenizer that was loaded without its files has almost nothing but special tokens.
_MIN_VOCABULARY_SIZE = 8
_SENTENCEPIECE_FILES = ("spiece.model", "sentencepiece.bpe.model", "source.spm", "tokenizer.model")


def encode(tokenizer: PreTrainedTokenizerBase, texts: Sequence[str], *, as_target: bool = False) -> list[list[int]]:
    """Tokenizes texts. `as_target` is needed because a model's output may use another vocabulary than its input."""
    if not texts:
        return []
    if as_target and getattr(tokenizer, "tgt_lang", "") is None:
        tokenizer.tgt_lang = tokenizer.src_lang
    side = {"text_target" if as_target else "text": list(texts)}
    return tokenizer(**side, split_special_tokens=True, return_attention_mask=False, verbose=False)["input_ids"]


def unwritable_characters(tokenizer: PreTrainedTokenizerBase, characters: Iterable[str]) -> set[str]:
    """Returns the characters that the tokenizer drops or changes."""
    visible = [character for character in characters if not character.isspace()]
    written = decode(tokenizer, encode(tokenizer, visible, as_target=True))
    return {character for character, text in zip(visible, written, strict=True) if text.strip() != character}


def decode(tokenizer: PreTrainedTokenizerBase, rows: Sequence[Sequence[int]]) -> list[str]:
    """Decodes rows of ids, skipping special tokens, the -100 that pads labels, and ids beyond the vocabulary."""
    size, special_ids = len(tokenizer), set(tokenizer.all_special_ids)
    return [
        tokenizer.decode([i for i in row if 0 <= i < size and i not in special_ids], clean_up_tokenization_spaces=False)
        for row in rows
    ]


def common_prefix_length(first: Sequence[int], second: Sequence[int]) -> int:
    """Returns the length of the common prefix."""
    differences = (index for index, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return next(differences, min(len(first), len(second)))


def pad_rows(rows: Sequence[Sequence[int]], value: int) -> torch.Tensor:
    width = max(map(len, rows))
    return torch.tensor([[*row, *[value] * (width - len(row))] for row in rows])


def encoder_inputs(tokenizer: PreTrainedTokenizerBase, rows: Sequence[Sequence[int]]) -> dict[str, torch.Tensor]:
    return {
        "input_ids": pad_rows(rows, tokenizer.pad_token_id),
        "attention_mask": pad_rows([[1] * len(row) for row in rows], 0),
    }


def load_tokenizer(location: str, hub: Mapping[str, Any]) -> PreTrainedTokenizerBase:
    check_sentencepiece(location, hub)
    try:
        tokenizer = AutoTokenizer.from_pretrained(location, trust_remote_code=False, **hub)
    except TypeError as error:
        raise _missing_files_error(location) from error
    check_vocabulary(tokenizer, location)
    return tokenizer


def check_sentencepiece(location: str, hub: Mapping[str, Any]) -> None:
    """Names the missing extra if the tokenizer needs SentencePiece. The error from transformers would be misleading."""

    def has_file(name: str) -> bool:
        return find_file(location, name, hub) is not None

    missing = [name for name in ("sentencepiece", "google.protobuf") if not _is_installed(name)]
    if missing and not has_file("tokenizer.json") and any(map(has_file, _SENTENCEPIECE_FILES)):
        raise missing_extra("sentencepiece", missing[0].removeprefix("google."))


def check_vocabulary(tokenizer: PreTrainedTokenizerBase, location: str) -> None:
    if len(tokenizer) - len({*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}) < _MIN_VOCABULARY_SIZE:
        raise _missing_files_error(location)


def _missing_files_error(location: str) -> InputError:
    return InputError(f"the tokenizer's files are missing from {location}; save the tokenizer there too")


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:
        return False
