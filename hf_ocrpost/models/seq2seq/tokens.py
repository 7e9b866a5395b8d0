"""Loading a tokenizer, and encoding and decoding with its clean-up of the text switched off."""

from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import torch
from transformers import AutoTokenizer, PreTrainedTokenizerBase
from transformers.utils import cached_file

from hf_ocrpost.errors import InputError, missing_extra

IGNORED_LABEL = -100


# A tokenizer that was built without its files has little but control tokens.
_FEWEST_TOKENS = 8
_SENTENCEPIECE_FILES = ("spiece.model", "sentencepiece.bpe.model", "source.spm", "tokenizer.model")


def encode(tokenizer: PreTrainedTokenizerBase, texts: Sequence[str], *, as_target: bool = False) -> list[list[int]]:
    """A translation model may write with another vocabulary, or other control tokens, than it reads."""
    if not texts:
        return []
    if as_target and getattr(tokenizer, "tgt_lang", "") is None:
        tokenizer.tgt_lang = tokenizer.src_lang
    side = {"text_target" if as_target else "text": list(texts)}
    return tokenizer(**side, split_special_tokens=True, return_attention_mask=False, verbose=False)["input_ids"]


def unwritable_characters(tokenizer: PreTrainedTokenizerBase, characters: Iterable[str]) -> set[str]:
    """Those that the tokenizer drops, or turns into others."""
    visible = [character for character in characters if not character.isspace()]
    written = decode(tokenizer, encode(tokenizer, visible, as_target=True))
    return {character for character, text in zip(visible, written, strict=True) if text.strip() != character}


def decode(tokenizer: PreTrainedTokenizerBase, rows: Sequence[Sequence[int]]) -> list[str]:
    """Ids that are no text are left out: control tokens, the -100 that pads labels, and spare embedding rows."""
    size, control = len(tokenizer), set(tokenizer.all_special_ids)
    return [
        tokenizer.decode([i for i in row if 0 <= i < size and i not in control], clean_up_tokenization_spaces=False)
        for row in rows
    ]


def shared_start(first: Sequence[int], second: Sequence[int]) -> int:
    """How many tokens both begin with."""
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
        raise _no_files(location) from error
    check_vocabulary(tokenizer, location)
    return tokenizer


def check_sentencepiece(location: str, hub: Mapping[str, Any]) -> None:
    """Without these packages, transformers tries other readers, and reports what those lack."""

    def has(name: str) -> bool:
        quietly = {"_raise_exceptions_for_missing_entries": False, "_raise_exceptions_for_connection_errors": False}
        return cached_file(location, name, **quietly, **hub) is not None

    lacking = [name for name in ("sentencepiece", "google.protobuf") if not _is_installed(name)]
    if lacking and not has("tokenizer.json") and any(map(has, _SENTENCEPIECE_FILES)):
        raise missing_extra("sentencepiece", lacking[0].removeprefix("google."))


def check_vocabulary(tokenizer: PreTrainedTokenizerBase, location: str) -> None:
    if len(tokenizer) - len({*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}) < _FEWEST_TOKENS:
        raise _no_files(location)


def _no_files(location: str) -> InputError:
    return InputError(f"expected the tokenizer's files in {location}, found none; save the tokenizer there too")


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:
        return False
