"""A causal language model with its tokenizer, whatever their kinds: byte-level, SentencePiece or characters."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from transformers import PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.devices import resolve_device
from hf_ocrpost.models.families import DECODER_ONLY, model_family
from hf_ocrpost.models.generative.precision import choose_precision, convert_precision, is_quantized
from hf_ocrpost.models.loading import load_config, load_model
from hf_ocrpost.models.reader.channel import MAX_PIECE_LENGTH, PieceTrie
from hf_ocrpost.models.reader.tree import TokenTree
from hf_ocrpost.models.tagger.alphabet import SPACE, Alphabet

Tokens = tuple[int, ...]

# A tokenizer may treat the start of a text specially, so a fragment is put after one of these.
_SENTINELS = ("0", "a", "\n")
_CACHED_FRAGMENTS = 1 << 16
_PROBE = " The old man went to the house"


def check_causal_model(name: str | os.PathLike[str]) -> None:
    """Refuses any other kind of model, without loading its weights."""
    config = load_config(name)
    try:
        is_causal = model_family(config) == DECODER_ONLY
    except InputError:
        is_causal = False
    if not is_causal:
        raise InputError(f"the rescorer {name} is not a causal language model; try HuggingFaceTB/SmolLM2-135M")


class CausalModel:
    """`name` is what the user called it. `start` is the token that a text begins with."""

    def __init__(self, name: str, model: Any, tokenizer: PreTrainedTokenizerBase) -> None:
        self.name, self.model, self._tokenizer = name, model.eval(), tokenizer
        self._sentinels = [(text, self._tokenize(text)) for text in _SENTINELS]
        self._encoded: dict[str, Tokens] = {}
        starts = tokenizer.bos_token_id, tokenizer.eos_token_id, *self._tokenize("\n")[-1:], 0
        self.start = next(token for token in starts if token is not None)
        self.shared_depth = TokenTree.find_shared_depth(self.model, [self.start, *self.encode(_PROBE)[:8]])

    @classmethod
    def load(cls, name: str | os.PathLike[str], device: str | None, precision: str | None = None) -> "CausalModel":
        check_causal_model(name)
        model, tokenizer = load_model(name)
        assert tokenizer
        model = model.to(resolve_device(device))
        if precision is None or precision == "auto":
            # A model that was made in fp32, such as GPT-2, may have logits too large for the few digits of bf16.
            precision = "fp32" if model.dtype == torch.float32 and not is_quantized(model) else "auto"
        # A row of a tree is short, and plain attention is then the fastest.
        model.set_attn_implementation("eager")
        return cls(os.fspath(name), convert_precision(model, choose_precision(model, precision)), tokenizer)

    @property
    def precision(self) -> str:
        return "bf16" if self.model.dtype == torch.bfloat16 else "fp32"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_encoded": {}, "spellings": self.spellings}

    def encode(self, fragment: str) -> Tokens:
        """The tokens of a fragment within a text. Text that spells a special token is read as text."""
        if (known := self._encoded.get(fragment)) is None:
            if len(self._encoded) >= _CACHED_FRAGMENTS:
                self._encoded.clear()
            tried = ((self._tokenize(text + fragment), head) for text, head in self._sentinels)
            rests = (tokens[len(head) :] for tokens, head in tried if tokens[: len(head)] == head)
            known = self._encoded[fragment] = next(rests, ()) or self._tokenize(fragment) or (self.start,)
        return known

    @cached_property
    def spellings(self) -> dict[int, str]:
        """What each ordinary token adds to a text. One that is part of a letter adds the replacement character."""
        tokenizer, head = self._tokenizer, list(self._sentinels[0][1])
        size = min(len(tokenizer), self.model.get_output_embeddings().weight.shape[0])
        tokens = sorted(set(range(size)) - set(tokenizer.all_special_ids))
        rows = [head, *([*head, token] for token in tokens)]
        first, *texts = tokenizer.batch_decode(rows, clean_up_tokenization_spaces=False)
        return {token: text[len(first) :] for token, text in zip(tokens, texts, strict=True)}

    def _tokenize(self, text: str) -> Tokens:
        return tuple(self._tokenizer.encode(text, add_special_tokens=False, split_special_tokens=True, verbose=False))


class Pieces:
    """What the search may write: each token that an alphabet can spell, and each letter that takes several tokens."""

    def __init__(self, model: CausalModel, alphabet: Alphabet) -> None:
        self.model, self.alphabet, known = model, alphabet, set(alphabet.symbols[SPACE:])
        letters = [gap + symbol for symbol in alphabet.characters for gap in ("", " ")]
        found = {(text, (token,)) for token, text in model.spellings.items()}
        spelled = {(text, tokens) for text in letters if set(tokens := model.encode(text)) <= model.spellings.keys()}
        usable = sorted(
            (text, tokens)
            for text, tokens in found | spelled
            if 0 < len(text) <= MAX_PIECE_LENGTH and known.issuperset(text) and " " not in text[1:]
        )
        self.texts, self.tokens = [text for text, _ in usable], [tokens for _, tokens in usable]
        self.first_tokens = np.array([tokens[0] for tokens in self.tokens], np.uint32)
        self.trie = _build_trie(self.texts, alphabet)


def _build_trie(texts: Sequence[str], alphabet: Alphabet) -> PieceTrie:
    """`texts` must be sorted."""
    nodes = {"": 0}
    for text in texts:
        for length in range(1, len(text) + 1):
            nodes.setdefault(text[:length], len(nodes))
    skips, heights = list(range(1, len(nodes) + 1)), [0] * len(nodes)
    for prefix, node in reversed(nodes.items()):
        if node:
            parent = nodes[prefix[:-1]]
            skips[parent], heights[parent] = max(skips[parent], skips[node]), max(heights[parent], heights[node] + 1)
    symbols = alphabet.encode("".join(prefix[-1:] or " " for prefix in nodes))
    firsts = np.searchsorted([nodes[text] for text in texts], np.arange(len(nodes) + 1))
    return PieceTrie(*(np.array(each, np.int32) for each in (symbols, list(map(len, nodes)), skips, heights, firsts)))
