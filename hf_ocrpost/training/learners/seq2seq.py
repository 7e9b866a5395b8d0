import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import torch
from transformers import AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.factors import factor_ids, factor_token
from hf_ocrpost.models.seq2seq.copying import spare_embeddings
from hf_ocrpost.models.seq2seq.presets import PRESETS, VOCABULARY_SIZE
from hf_ocrpost.models.seq2seq.proposer import prefix_of
from hf_ocrpost.models.seq2seq.tokens import IGNORED_LABEL, encode, encoder_inputs, padded
from hf_ocrpost.models.seq2seq.units import BOUNDARIES, word_units
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.glyphs import load_font, start_from_glyphs
from hf_ocrpost.training.learners.base import Defaults, Learner, Start, known_factors
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import WINDOW, Document, Pair, factors_of, with_factors
from hf_ocrpost.training.shaping import with_error_share

_NARROWEST_WINDOW = 32
# Enough tokens for a window in any script, so that plain `generate` does not stop at its default of 20.
_GENERATED_TOKENS = 512


class Seq2SeqLearner(Learner):
    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        settings = _settings_for(start, material)
        self._units, self._factors = word_units(settings.unit, settings.boundary), settings.factors
        self._error_share, self._unrelated_lines = material.shaping.error_share, material.unrelated_lines
        if start.model is None:
            preset = PRESETS[start.name]
            self.tokenizer = start.tokenizer or _new_tokenizer(start, [*material.texts, settings.boundary])
            self.model = preset.model_for(self.tokenizer)
            if font := material.shaping.glyphs:
                _start_from_glyphs(self.model, self.tokenizer, font)
            self.description = f"an encoder-decoder trained from scratch (the `{start.name}` preset)"
            self.defaults = Defaults(preset.learning_rate, 32, 0.5, max(20 * len(material.pairs), 100_000), minutes=60)
        elif start.tokenizer is None:
            raise InputError("expected a tokenizer with an encoder-decoder, found none; pass it as processing_class")
        else:
            self.model, self.tokenizer = start.model.float(), start.tokenizer
            self.description = "a fine-tuned encoder-decoder"
            self.defaults = Defaults(3e-4, 16, 0.5, max(10 * len(material.pairs), 10_000), minutes=60)
        settings.store(self.model.config)
        self._factor_tokens = _with_factor_tokens(self.model, self.tokenizer, len(self._factors))
        # These models fail on input longer than any they were trained on.
        longest = np.percentile([len(ocr) for ocr, _ in material.pairs], 99.5)
        self.window = int(np.clip(longest, _NARROWEST_WINDOW, WINDOW))
        self._max_tokens = getattr(self.model.config, "max_position_embeddings", None)
        self._prefix = prefix_of(self.model)
        self.model.generation_config.max_length = min(_GENERATED_TOKENS, self._max_tokens or _GENERATED_TOKENS)

    def batched(self, passages: list[Document], lines: int, chance: random.Random) -> list[list[Pair]]:
        pairs = sorted(self._examples(passages, chance), key=lambda pair: len(pair[0]))
        batches = [pairs[start : start + lines] for start in range(0, len(pairs), lines)]
        return chance.sample(batches, len(batches))

    def collate(self, batch: list[Pair]) -> dict[str, torch.Tensor]:
        inputs, labels = (
            [row[: self._max_tokens] for row in encode(self.tokenizer, side)]
            for side in ([self._prefix + ocr for ocr, _ in batch], [truth for _, truth in batch])
        )
        for row, pair in zip(inputs, batch, strict=True):
            # After the text, where they do not move its tokens from the positions that they are copied to.
            tokens = [self._factor_tokens[index] for index in factor_ids(self._factors, factors_of(pair))]
            row[min(len(row), (self._max_tokens or len(row) + len(tokens)) - len(tokens)) :] = tokens
        return encoder_inputs(self.tokenizer, inputs) | {"labels": padded(labels, IGNORED_LABEL)}

    def finish(self, validation: Sequence[Document]) -> None:
        self.model.config.use_cache = True

    def _examples(self, passages: list[Document], chance: random.Random) -> list[Pair]:
        """As many as there are lines, whatever the unit."""
        lines = [pair for passage in passages for pair in passage]
        if not self._units:
            return lines
        runs = [[pair] for pair in lines] if self._unrelated_lines else passages
        words = [with_factors(example, factors_of(run[0])) for run in runs for example in self._units.examples(run)]
        words = with_error_share(words, self._error_share, chance) or lines
        return list(islice(cycle(chance.sample(words, len(words))), len(lines)))


def _settings_for(start: Start, material: Material) -> Settings:
    old = Settings.of(start.model.config) if start.model else Settings()
    unit, boundary = material.shaping.unit or old.unit, old.boundary
    if unit != "line" and not boundary:
        boundary = min(BOUNDARIES, key="".join(material.texts).count)
    return replace(old, unit=unit, boundary=boundary, factors=known_factors(start, material))


def _start_from_glyphs(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, font: str) -> None:
    texts = (tokenizer.decode([index]) for index in range(len(tokenizer)))
    rows = {text: index for index, text in reversed(list(enumerate(texts))) if len(text) == 1 and text != "\ufffd"}
    start_from_glyphs(spare_embeddings(model), rows, load_font(font), model.config.d_model**-0.5)


def _with_factor_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, count: int) -> list[int]:
    tokens = list(map(factor_token, range(count)))
    tokenizer.add_tokens(tokens, special_tokens=True)
    if tokens and len(tokenizer) > model.config.vocab_size:
        head = model.get_output_embeddings().weight
        own = None if head is model.get_input_embeddings().weight else head.detach().clone()
        model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
        # Resizing ties the output layer of every T5, and ByT5 has one of its own.
        if own is not None:
            added = own.new_zeros(len(tokenizer) - len(own), own.shape[1])
            model.get_output_embeddings().weight = torch.nn.Parameter(torch.cat([own, added]))
    return [tokenizer.convert_tokens_to_ids(token) for token in tokens]


def _new_tokenizer(start: Start, texts: list[str]) -> PreTrainedTokenizerBase:
    """Training one twice does not give the same pieces, so a resumed run takes its checkpoint's."""
    if start.checkpoint is not None:
        return AutoTokenizer.from_pretrained(start.checkpoint)
    return PRESETS[start.name].train_tokenizer(texts, VOCABULARY_SIZE)
