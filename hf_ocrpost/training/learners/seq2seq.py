import random
from collections.abc import Sequence

import numpy as np
import torch
from transformers import AutoTokenizer, PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.seq2seq.presets import PRESETS, VOCABULARY_SIZE
from hf_ocrpost.models.seq2seq.tokens import IGNORED_LABEL, encode, encoder_inputs, padded
from hf_ocrpost.training.learners.base import Defaults, Learner, Start
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import WINDOW, Document, Pair

_NARROWEST_WINDOW = 32
# Enough tokens for a window in any script, so that plain `generate` does not stop at its default of 20.
_GENERATED_TOKENS = 512


class Seq2SeqLearner(Learner):
    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        if start.model is None:
            preset = PRESETS[start.name]
            self.tokenizer = start.tokenizer or _new_tokenizer(start, material)
            self.model = preset.model_for(self.tokenizer)
            self.description = f"an encoder-decoder trained from scratch (the `{start.name}` preset)"
            self.defaults = Defaults(preset.learning_rate, 32, 0.5, max(20 * len(material.pairs), 100_000), minutes=60)
        elif start.tokenizer is None:
            raise InputError("expected a tokenizer with an encoder-decoder, found none; pass it as processing_class")
        else:
            self.model, self.tokenizer = start.model.float(), start.tokenizer
            self.description = "a fine-tuned encoder-decoder"
            self.defaults = Defaults(3e-4, 16, 0.5, max(10 * len(material.pairs), 10_000), minutes=60)
        # These models fail on input longer than any they were trained on.
        longest = np.percentile([len(ocr) for ocr, _ in material.pairs], 99.5)
        self.window = int(np.clip(longest, _NARROWEST_WINDOW, WINDOW))
        self._max_tokens = getattr(self.model.config, "max_position_embeddings", None)
        self._prefix = getattr(self.model.config, "prefix", None) or ""
        self.model.generation_config.max_length = min(_GENERATED_TOKENS, self._max_tokens or _GENERATED_TOKENS)

    def batched(self, passages: list[Document], lines: int, chance: random.Random) -> list[list[Pair]]:
        pairs = sorted((pair for passage in passages for pair in passage), key=lambda pair: len(pair[0]))
        batches = [pairs[start : start + lines] for start in range(0, len(pairs), lines)]
        return chance.sample(batches, len(batches))

    def collate(self, batch: list[Pair]) -> dict[str, torch.Tensor]:
        inputs, labels = (
            [row[: self._max_tokens] for row in encode(self.tokenizer, side)]
            for side in ([self._prefix + ocr for ocr, _ in batch], [truth for _, truth in batch])
        )
        return encoder_inputs(self.tokenizer, inputs) | {"labels": padded(labels, IGNORED_LABEL)}

    def finish(self, validation: Sequence[Document]) -> None:
        self.model.config.use_cache = True


def _new_tokenizer(start: Start, material: Material) -> PreTrainedTokenizerBase:
    """Training one twice does not give the same pieces, so a resumed run takes its checkpoint's."""
    if start.checkpoint is not None:
        return AutoTokenizer.from_pretrained(start.checkpoint)
    return PRESETS[start.name].train_tokenizer(material.texts, VOCABULARY_SIZE)
