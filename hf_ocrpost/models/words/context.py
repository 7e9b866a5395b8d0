"""The context model of Duong et al. (2020): a character Transformer from a window of words to its middle word."""

from typing import Any

from torch import Tensor, nn
from transformers import MBartConfig, MBartForConditionalGeneration

from hf_ocrpost.models.words.letters import END, LONGEST_WORD, PAD, WINDOWS


class ContextNetwork(nn.Module):
    def __init__(self, letters: int, *, width: int, feed_forward: int, layers: int, heads: int, dropout: float) -> None:
        super().__init__()
        each_side = {"layers": layers, "ffn_dim": feed_forward, "attention_heads": heads}
        shape = MBartConfig(
            vocab_size=letters,
            d_model=width,
            dropout=dropout,
            activation_function="relu",
            init_std=0.34 / width**0.5,
            max_position_embeddings=max(WINDOWS) * (LONGEST_WORD + 2),
            pad_token_id=PAD,
            eos_token_id=END,
            bos_token_id=None,
            forced_eos_token_id=None,
            **{f"{side}_{name}": value for side in ("encoder", "decoder") for name, value in each_side.items()},
        )
        self.transformer = MBartForConditionalGeneration(shape)

    def forward(self, input_ids: Tensor, previous: Tensor) -> Tensor:
        return self.transformer(input_ids, input_ids != PAD, decoder_input_ids=previous, use_cache=False).logits

    def decoding(self, input_ids: Tensor) -> "_Decoding":
        return _Decoding(self.transformer, input_ids)


class _Decoding:
    def __init__(self, network: MBartForConditionalGeneration, input_ids: Tensor) -> None:
        self._network, self._is_text = network, input_ids != PAD
        self._memory = network.get_encoder()(input_ids, self._is_text).last_hidden_state
        self._cache: Any = None

    def step(self, letters: Tensor) -> Tensor:
        output = self._network(
            encoder_outputs=(self._memory,),
            attention_mask=self._is_text,
            decoder_input_ids=letters[:, None],
            cache=self._cache,
            use_cache=True,
        )
        self._cache = output.cache
        return output.logits[:, 0]

    def select(self, rows: Tensor) -> None:
        self._memory, self._is_text = self._memory[rows], self._is_text[rows]
        if self._cache is not None:
            self._cache.reorder_cache(rows)
