"""Training the models that write text: encoder-decoders, from scratch or pretrained, and decoder-only models."""

import logging
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from statistics import fmean
from typing import Any, Self

import numpy as np
import torch
from transformers import AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase, TrainingArguments

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.generative.decoder_only.decoder import max_positions, select_logits, teacher_forced
from hf_ocrpost.models.generative.decoder_only.prompts import PromptFormat, default_prompt
from hf_ocrpost.models.generative.precision import is_quantized
from hf_ocrpost.models.generative.search import reset_generation_config
from hf_ocrpost.models.generative.seq2seq.copying import unused_embedding_columns
from hf_ocrpost.models.generative.seq2seq.presets import PRESETS, VOCABULARY_SIZE
from hf_ocrpost.models.generative.seq2seq.proposer import overflows_in_fp16, task_prefix
from hf_ocrpost.models.generative.seq2seq.units import BOUNDARIES, word_units
from hf_ocrpost.models.generative.tokens import IGNORED_LABEL, encode, encoder_inputs, pad_rows, unwritable_characters
from hf_ocrpost.models.loading import load_config
from hf_ocrpost.models.settings import Settings, factor_ids, factor_token
from hf_ocrpost.training.config import Defaults, PostCorrectionConfig
from hf_ocrpost.training.data.pairs import WINDOW, Pair, PairedDocument, without_factors
from hf_ocrpost.training.data.training_data import TrainingData, drop_error_free
from hf_ocrpost.training.glyphs import init_from_glyphs, load_font
from hf_ocrpost.training.learner import Learner, StartingPoint, known_factors
from hf_ocrpost.training.muon import build_muon

logger = logging.getLogger(__name__)

_MIN_WINDOW = 32
_TOKENIZER_LINES = 150_000
_LARGE_DATA_LINES = 10_000
_SEQ2SEQ_SPELLING_WEIGHT, _DECODER_ONLY_SPELLING_WEIGHT = 1.5, 2.5
_SAMPLE_LINES = 1000
_MUON_PREFIXES = ("model.encoder.layers.", "model.decoder.layers.")
# Enough tokens for a window in any script, so that plain `generate` does not stop at its default of 20.
_GENERATED_TOKENS = 512

# The tokens of a prompt and of its answer.
Example = tuple[list[int], list[int]]


class GenerativeLearner(Learner):
    @classmethod
    def check_options(cls, start: StartingPoint, args: PostCorrectionConfig, given: set[str]) -> None:
        if (model := start.model) is None:
            return
        if args.fp16 and overflows_in_fp16(model.config):
            raise InputError(
                "fp16 is not supported for a T5 model, which overflows in it; use --bf16, or neither for fp32"
            )
        if not hasattr(model, "prepare_decoder_input_ids_from_labels"):
            for name in given & {"label_smoothing_factor", "compute_loss_func"}:
                raise InputError(f"{name} is not supported by {model.config.model_type} models; leave it out")

    @classmethod
    def build(cls, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> Self:
        if start.model is None:
            return super().build(start, training_data, validation)
        # There is nothing to build, and every process has these weights already.
        return cls(start, training_data, validation)


class Seq2SeqLearner(GenerativeLearner):
    kind, adapter_task, is_stock = "an encoder-decoder", "SEQ_2_SEQ_LM", True

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        settings = _initial_settings(start, training_data)
        self._units, self._factors = word_units(settings.unit, settings.boundary), settings.factors
        self._error_share, self._unrelated_lines = training_data.data_options.error_share, training_data.unrelated_lines
        if start.model is None:
            preset = PRESETS[start.name]
            sample = training_data.texts[:: len(training_data.texts) // _TOKENIZER_LINES + 1]
            self.tokenizer = start.tokenizer or _train_tokenizer(start, [*sample, settings.boundary])
            self.model = preset.build_model(self.tokenizer)
            if font := training_data.data_options.glyphs:
                _init_from_glyphs(self.model, self.tokenizer, font)
            self.description = f"an encoder-decoder trained from scratch (the `{start.name}` preset)"
            lines = max(20 * len(training_data.pairs), 100_000)
            self.defaults = Defaults(preset.learning_rate, preset.batch_size, 0.5, lines, minutes=60)
        elif start.tokenizer is None:
            raise InputError("expected a tokenizer with an encoder-decoder, found none; pass it as processing_class")
        else:
            self.model = start.model if is_quantized(start.model) else start.model.float()
            self.tokenizer = start.tokenizer
            self.description = "a fine-tuned encoder-decoder"
            self.defaults = _fine_tuning_defaults(self.model, training_data)
        self._uses_muon = start.model is None and PRESETS[start.name].uses_muon
        self._unwritable = find_unwritable(self.tokenizer, training_data)
        self._has_large_data = len(training_data.pairs) + len(training_data.injected_pairs) >= _LARGE_DATA_LINES
        spelling_weight = _SEQ2SEQ_SPELLING_WEIGHT if has_subword_tokens(self.tokenizer, training_data) else 0.0
        replace(settings, spelling_weight=spelling_weight).store(self.model.config)
        self._factor_tokens = _add_factor_tokens(self.model, self.tokenizer, len(self._factors))
        self.window = fit_window(training_data)
        self._max_tokens = getattr(self.model.config, "max_position_embeddings", None)
        self._prefix = task_prefix(self.model)
        self._set_generation()

    def configure(self, args: PostCorrectionConfig) -> None:
        # On a CPU this much data is seen about once, so dropout only slows the steps and the learning.
        if args.use_cpu and self._has_large_data:
            _disable_dropout(self.model)
        if args.neftune_noise_alpha is not None:
            # Trainer adds the noise to this module's output, but the encoder has its own module with the same weights.
            self.model.get_encoder().embed_tokens = self.model.get_input_embeddings()

    def create_optimizer(self, args: TrainingArguments) -> torch.optim.Optimizer | None:
        return build_muon(self.model, args, hidden_prefixes=_MUON_PREFIXES) if self._uses_muon else None

    def make_batches(self, passages: list[PairedDocument], lines: int, rng: random.Random) -> list[list[Pair]]:
        pairs = sorted(self._make_examples(passages, rng), key=lambda pair: len(pair.ocr))
        batches = [pairs[start : start + lines] for start in range(0, len(pairs), lines)]
        return rng.sample(batches, len(batches))

    def collate(self, batch: list[Pair]) -> dict[str, torch.Tensor]:
        sources = encode(self.tokenizer, [self._prefix + pair.ocr for pair in batch])
        targets = encode(self.tokenizer, [pair.truth for pair in batch], as_target=True)
        inputs, labels = ([row[: self._max_tokens] for row in side] for side in (sources, targets))
        for row, pair in zip(inputs, batch, strict=True):
            # Factor tokens go after the text, so that input and output positions stay aligned for copying.
            tokens = [self._factor_tokens[index] for index in factor_ids(self._factors, pair.factors)]
            row[min(len(row), (self._max_tokens or len(row) + len(tokens)) - len(tokens)) :] = tokens
        return encoder_inputs(self.tokenizer, inputs) | {"labels": pad_rows(labels, IGNORED_LABEL)}

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        self.model.config.use_cache = True

    def _set_generation(self) -> None:
        """Decoding has to start as training does, which for mBART depends on the tokenizer's language."""
        generation = self.model.generation_config
        reset_generation_config(generation)
        generation.max_length = min(_GENERATED_TOKENS, self._max_tokens or _GENERATED_TOKENS)
        assert self.tokenizer is not None
        [labels] = encode(self.tokenizer, ["a"], as_target=True)
        if shift_right := getattr(self.model, "prepare_decoder_input_ids_from_labels", None):
            generation.decoder_start_token_id = int(shift_right(labels=torch.tensor([labels]))[0, 0])
        is_special = labels[0] in self.tokenizer.all_special_ids and labels[0] != self.tokenizer.unk_token_id
        generation.forced_bos_token_id = labels[0] if is_special else None

    def _make_examples(self, passages: list[PairedDocument], rng: random.Random) -> list[Pair]:
        """Returns as many examples as there are lines, whatever the unit."""
        lines = [pair for passage in passages for pair in passage]
        examples = lines
        if self._units:
            runs = [[pair] for pair in lines] if self._unrelated_lines else passages
            words = [
                Pair(*each, run[0].factors) for run in runs for each in self._units.build_examples(without_factors(run))
            ]
            words = drop_error_free(words, self._error_share, rng) or lines
            examples = rng.sample(words, len(words))
        writable = [pair for pair in examples if self._unwritable.isdisjoint(pair.truth)]
        return list(islice(cycle(writable or [Pair("", "")]), len(lines)))


def fit_window(training_data: TrainingData) -> int:
    """A model that writes whole lines fails on input longer than any it was trained on."""
    longest = np.percentile([len(pair.ocr) for pair in training_data.pairs], 99.5)
    return int(np.clip(longest, _MIN_WINDOW, WINDOW))


def _fine_tuning_defaults(model: PreTrainedModel, training_data: TrainingData) -> Defaults:
    is_corrector = hasattr(model.config, "ocrpost")
    # T5's weights are far larger than those of other models, and take larger updates.
    rate = 3e-4 if is_corrector or model.config.model_type.endswith("t5") else 1e-4
    # A pretrained model already knows the language, and learns little from errors injected into the same pairs.
    injected_share = 0.5 if is_corrector or training_data.clean or training_data.has_custom_errors else 0.0
    return Defaults(rate, 16, injected_share, max(10 * len(training_data.pairs), 10_000), minutes=60)


def has_subword_tokens(tokenizer: PreTrainedTokenizerBase, training_data: TrainingData) -> bool:
    sample = [pair.truth for pair in training_data.pairs[:1000]]
    return sum(map(len, encode(tokenizer, sample, as_target=True))) < 0.8 * sum(map(len, sample))


def find_unwritable(tokenizer: PreTrainedTokenizerBase, training_data: TrainingData) -> set[str]:
    """Returns the characters that the tokenizer cannot write. It is an error if most lines contain one."""
    unwritable = unwritable_characters(tokenizer, set().union(*training_data.texts))
    truths = [pair.truth for pair in training_data.pairs]
    if lost := [truth for truth in truths if not unwritable.isdisjoint(truth)]:
        counts = Counter(character for truth in lost for character in truth if character in unwritable)
        examples = " ".join(character for character, _ in counts.most_common(8))
        problem = (
            f"This model's tokenizer cannot write {len(lost):,} of the {len(truths):,} lines (it lacks {examples})"
        )
        advice = "Use a model that reads bytes, such as ByT5 or BART."
        if len(lost) > len(truths) / 2:
            raise InputError(f"{problem}. {advice}")
        logger.warning(f"{problem}, so they are left out. {advice}")
    return unwritable


def _disable_dropout(model: PreTrainedModel) -> None:
    """Changes only the modules, so that the saved config keeps the architecture's dropout rates."""
    for module in model.modules():
        for name in ("p",) if isinstance(module, torch.nn.Dropout) else ("dropout", "activation_dropout"):
            if isinstance(getattr(module, name, None), float):
                setattr(module, name, 0.0)


def _initial_settings(start: StartingPoint, training_data: TrainingData) -> Settings:
    old = Settings.from_config(start.model.config) if start.model else Settings()
    unit, boundary = training_data.data_options.unit or old.unit, old.boundary
    if unit != "line" and not boundary:
        boundary = min(BOUNDARIES, key="".join(training_data.texts).count)
    return replace(old, unit=unit, boundary=boundary, factors=known_factors(start, training_data))


def _init_from_glyphs(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, font: str) -> None:
    texts = (tokenizer.decode([index]) for index in range(len(tokenizer)))
    rows = {text: index for index, text in reversed(list(enumerate(texts))) if len(text) == 1 and text != "\ufffd"}
    init_from_glyphs(unused_embedding_columns(model), rows, load_font(font), model.config.d_model**-0.5)


def _add_factor_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, count: int) -> list[int]:
    tokens = list(map(factor_token, range(count)))
    tokenizer.add_tokens(tokens, special_tokens=True)
    if tokens and len(tokenizer) > model.config.vocab_size:
        head = model.get_output_embeddings().weight
        untied = None if head is model.get_input_embeddings().weight else head.detach().clone()
        model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
        # Resizing ties the output layer of every T5, and ByT5 has one of its own.
        if untied is not None:
            added = untied.new_zeros(len(tokenizer) - len(untied), untied.shape[1])
            model.get_output_embeddings().weight = torch.nn.Parameter(torch.cat([untied, added]))
    return [tokenizer.convert_tokens_to_ids(token) for token in tokens]


def _train_tokenizer(start: StartingPoint, texts: list[str]) -> PreTrainedTokenizerBase:
    """Training a tokenizer is not deterministic, so a resumed run loads the one in its checkpoint."""
    if start.checkpoint is not None:
        return AutoTokenizer.from_pretrained(start.checkpoint)
    return PRESETS[start.name].train_tokenizer(texts, VOCABULARY_SIZE)


class DecoderOnlyLearner(GenerativeLearner):
    kind, adapter_task = "a decoder-only model", "CAUSAL_LM"
    description = "a fine-tuned decoder-only model"

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        if start.model is None or start.tokenizer is None:
            raise InputError("expected a tokenizer with a decoder-only model, found none; pass it as processing_class")
        self.model, self.tokenizer = start.model if start.adapter_base else start.model.float(), start.tokenizer
        self.window = fit_window(training_data)
        self.defaults = Defaults(5e-5, 8, 0.5, max(4 * len(training_data.pairs), 10_000), minutes=60)
        self._unwritable = find_unwritable(self.tokenizer, training_data)
        self._spelling_weight = (
            _DECODER_ONLY_SPELLING_WEIGHT if has_subword_tokens(self.tokenizer, training_data) else 0.0
        )
        self._sample = training_data.pairs[:: len(training_data.pairs) // _SAMPLE_LINES + 1]
        self._resumed = Settings.from_config(load_config(start.checkpoint)) if start.checkpoint else None

    def configure(self, args: PostCorrectionConfig) -> None:
        settings = Settings.from_config(self.model.config)
        prompt = args.prompt or settings.prompt or default_prompt(self.tokenizer, for_training=True)
        self._format = PromptFormat(self.tokenizer, prompt, self._resumed or settings)
        settings = replace(settings, prompt=prompt, answer_prefix=self._format.answer_prefix)
        replace(settings, spelling_weight=self._spelling_weight).store(self.model.config)
        self.whole_prompt = self._format.request
        self._usable_sample = self._encode(self._sample)
        if 2 * len(self._usable_sample) < len(self._sample):
            limit = max_positions(self.model.config)
            raise InputError(f"with this prompt, most lines exceed the model's {limit:,} tokens; give a shorter one")
        self._answer_tokens = fmean(len(answer) for _, answer in self._usable_sample)
        reset_generation_config(self.model.generation_config)

    def make_batches(self, passages: list[PairedDocument], lines: int, rng: random.Random) -> list[list[Example]]:
        pairs = [pair for passage in passages for pair in passage]
        examples = islice(cycle(self._encode(pairs) or self._usable_sample), len(pairs))
        ordered = sorted(examples, key=lambda example: sum(map(len, example)))
        batches = [ordered[start : start + lines] for start in range(0, len(ordered), lines)]
        return rng.sample(batches, len(batches))

    def collate(self, batch: list[Example]) -> dict[str, torch.Tensor]:
        return teacher_forced(*zip(*batch, strict=True))

    def compute_loss(self, wrapped: torch.nn.Module, model: PreTrainedModel, batch: dict[str, Any]) -> torch.Tensor:
        """Returns the loss on the answers alone."""
        is_answer, head = batch["labels"] != IGNORED_LABEL, model.get_output_embeddings()
        logits = select_logits(wrapped, head, is_answer, input_ids=batch["input_ids"], use_cache=False)
        total = torch.nn.functional.cross_entropy(logits.float(), batch["labels"][is_answer], reduction="sum")
        # Lines are batched by length, so a mean over each batch would give the tokens of short lines more weight.
        return total / (len(is_answer) * self._answer_tokens)

    def _encode(self, pairs: Sequence[Pair]) -> list[Example]:
        usable = [p for p in pairs if all(map(self._format.can_read, p.texts)) and self._unwritable.isdisjoint(p.truth)]
        prompts = self._format.encode_prompts([pair.ocr for pair in usable])
        answers = self._format.encode_answers([pair.truth for pair in usable])
        limit = max_positions(self.model.config)
        return [example for example in zip(prompts, answers, strict=True) if sum(map(len, example)) <= limit]
