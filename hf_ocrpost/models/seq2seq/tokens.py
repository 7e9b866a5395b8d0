"""Text to token ids and back, with the tokenizers' habits of changing text turned off."""

from collections.abc import Iterable, Sequence

import torch
from transformers import PreTrainedTokenizerBase

IGNORED_LABEL = -100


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


def padded(rows: Sequence[Sequence[int]], value: int) -> torch.Tensor:
    width = max(map(len, rows))
    return torch.tensor([[*row, *[value] * (width - len(row))] for row in rows])


def encoder_inputs(tokenizer: PreTrainedTokenizerBase, rows: Sequence[Sequence[int]]) -> dict[str, torch.Tensor]:
    return {
        "input_ids": padded(rows, tokenizer.pad_token_id),
        "attention_mask": padded([[1] * len(row) for row in rows], 0),
    }
