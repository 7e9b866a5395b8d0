"""Training the two families that search a lattice: the noisy-channel model and the tagger."""

import json
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from transformers import TrainingArguments

from hf_ocrpost.models.calibration import Calibration
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.settings import Factors, Settings, factor_ids
from hf_ocrpost.models.tagger.alphabet import SPACE, Alphabet, Labels
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer
from hf_ocrpost.models.tagger.edit_rules import EditRules, count_edit_rules
from hf_ocrpost.models.tagger.error_model import EMPTY_ERROR_MODEL
from hf_ocrpost.models.tagger.model import ChannelModel, LatticeModel, TaggerModel
from hf_ocrpost.models.tagger.proposer import LatticeProposer
from hf_ocrpost.models.tagger.tables import MapFunction, thread_pool_map
from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.training.calibration.ranker import tune_ranker
from hf_ocrpost.training.config import NO_STEPS, Defaults
from hf_ocrpost.training.data.ground_truth import split_off_repeats
from hf_ocrpost.training.data.pairs import Pair, PairedDocument, count_characters, sample_evenly, without_factors
from hf_ocrpost.training.data.training_data import PASSAGE_LINES, TrainingData
from hf_ocrpost.training.distributed import run_on_main
from hf_ocrpost.training.glyphs import init_from_glyphs, load_font
from hf_ocrpost.training.learner import Learner, StartingPoint, known_factors
from hf_ocrpost.training.muon import build_muon
from hf_ocrpost.training.tagger.language_models import MAX_NGRAMS, fit_language_models, recount_ground_truth
from hf_ocrpost.training.tagger.prefilter import MAX_THRESHOLD, MAX_THRESHOLD_IF_SYNTHETIC, fit_prefilter

T = TypeVar("T")

# Some passages are split into single lines, because users also correct lines without context.
_SINGLE_LINE_FRACTION = 0.1
_TYPICAL_LINE_LENGTH, _MAX_CLEAN_LINES = 50, 50_000
_ADAPTATION_LINES = 40_000
# A prefilter learns from this fraction of the lines that its tagger saw, within these limits.
_PREFILTER_FRACTION, _MIN_PREFILTER_LINES, _MAX_PREFILTER_LINES = 0.15, 5_000, 80_000
_HASHED_WEIGHT, _HASH_STEP = "hashed.weight", 0.7
_MUON_PREFIXES = ("layers.", "projection.")
_POWELL_ITERATIONS = 3
# On less validation text, new weights, a new ranker and new confidences are worse than those of a calibrated model.
_MIN_CHARACTERS_TO_REFIT = 15_000
# A few lines are soon learned by heart. With this many, a fine-tuned network ends halfway back at the old one.
_LINES_FOR_HALFWAY = 200

# The standard deviation of each weight's Gaussian prior, which keeps it near its start if validation text is scarce.
_PRIOR_STDS = {"direct": 0.15, "inverse": 0.1, "language": 0.12, "edit": 0.6, "growth": 0.3, "no_letters": 0.5}
# Tuned on errors like those that it was trained on, a tagger would trust its own scores too much on real ones.
_WEIGHTS_IF_SYNTHETIC = {
    "direct": 0.4,
    "inverse": 0.22,
    "language": 0.6,
    "edit": -0.9,
    "growth": 0.15,
    "no_letters": 0.25,
}
# The ground truth has errors too. Without a bound on the loss of one edit, they would lower the language weight.
_MIN_LIKELIHOOD = 0.05


class LatticeLearner(Learner):
    """Fine-tuning builds a new model, with room for the new characters and edits, and copies the old one into it."""

    model: LatticeModel
    model_class: type[LatticeModel]
    default_weights: ClassVar[dict[str, float]]
    tuning_lines: int
    can_adapt = True

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        base, pairs = start.model, training_data.pairs_to_count
        alphabet = (base.alphabet if base else Alphabet("")).extended_with(training_data.texts)
        labels = (base.labels if base else Labels([])).extended_with(pairs)
        saved = base.config.to_dict() if base else {"weights": self.default_weights, **self.size_options(training_data)}
        config: dict[str, Any] = saved | {"characters": alphabet.characters, "edits": labels.labels, "tables": {}}
        config["rescorers"] = {}
        config.pop("predictions", None)
        config.pop("prefilter", None)
        self._factors = known_factors(start, training_data)
        config |= {"factor_count": len(self._factors)} if self._factors else {}
        self.model = self.model_class(self.model_class.config_class.from_dict(config))
        replace(Settings.from_config(self.model.config), factors=self._factors).store(self.model.config)
        self.model.set_group(
            (base.lattice.error_model if base else EMPTY_ERROR_MODEL).extended_with(pairs, alphabet, labels)
        )
        # A language model that has read the validation text would be trusted too much.
        self._documents, self._repeats = split_off_repeats(training_data.documents, validation)
        self._max_ngrams = training_data.data_options.max_ngrams or MAX_NGRAMS
        fit_language_models(self.model, base, training_data, self._documents, validation, self._max_ngrams)
        self.model.tables.register_load_state_dict_pre_hook(_keep_own_tables)
        self._unrelated_lines = training_data.unrelated_lines
        self.keeps_calibration = (
            base is not None
            and bool(Settings.from_config(base.config).beats_input)
            and base.lattice.has_word_model == self.model.lattice.has_word_model
            and count_characters(validation) < _MIN_CHARACTERS_TO_REFIT
        )

    def size_options(self, training_data: TrainingData) -> dict[str, Any]:
        return {}

    def proposer_in_training(self, proposer: Proposer) -> Proposer:
        """The second pass is fitted only at the end, and until then would blur the comparison of checkpoints."""
        return proposer.first if isinstance(proposer, TwoPassProposer) else proposer

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        if not validation or self.keeps_calibration:
            return
        self.model.config.weights = self._choose_weights(validation)
        if self.model.lattice.has_word_model:
            self.model.config.ranker = tune_ranker(self.model, validation, unrelated_lines=self._unrelated_lines)

    def _choose_weights(self, validation: Sequence[PairedDocument]) -> dict[str, float]:
        return tune_weights(self.model, validation, unrelated_lines=self._unrelated_lines, lines=self.tuning_lines)

    def add_to_language_model(self, documents: Sequence[PairedDocument]) -> None:
        if extra := [*self._repeats, *documents]:
            recount_ground_truth(self.model, self._documents, extra, self._unrelated_lines, self._max_ngrams)

    def default_prior(self) -> Calibration | None:
        """No feature names a character or a word, so a calibration fitted on one language suits any other."""
        return json.loads(Path(__file__).with_name("default_calibration.json").read_bytes())


def _split_if(unrelated_lines: bool, pairs: Sequence[T]) -> list[Sequence[T]]:
    """Returns the pairs as one passage, or each as its own passage if the lines are unrelated."""
    return [[pair] for pair in pairs] if unrelated_lines else [pairs]


def _keep_own_tables(tables: nn.Module, checkpoint: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Ignores a checkpoint's tables. They come from the same text, but rounding can change their size by machine."""
    checkpoint.update({prefix + name: table for name, table in tables.named_buffers()})


class ChannelLearner(LatticeLearner):
    model_class = ChannelModel
    description = "counted edit rules with n-gram language models (the `channel` method)"
    default_weights: ClassVar = {
        "direct": 0.5,
        "inverse": 0.35,
        "language": 0.45,
        "edit": -0.5,
        "growth": 0.0,
        "no_letters": 0.5,
    }
    tuning_lines = 600
    defaults = NO_STEPS

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        super().__init__(start, training_data, validation)
        model, passages = self.model, _split_if(training_data.unrelated_lines, training_data.pairs_to_count)
        ids = model.alphabet.stream([ocr for ocr, _ in passage] for passage in passages).ids
        known = start.model.lattice.group(EditRules) if start.model else None
        model.set_group(count_edit_rules(ids, model.labels.encode(passages), model.labels.spans, known))


class TaggerLearner(LatticeLearner):
    model: TaggerModel
    model_class = TaggerModel
    description = "a character tagger with n-gram language models (the `tagger` method)"
    default_weights: ClassVar = {
        "direct": 0.5,
        "inverse": 0.3,
        "language": 0.5,
        "edit": -0.8,
        "growth": 0.0,
        "no_letters": 0.5,
    }
    tuning_lines = 3000

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        super().__init__(start, training_data, validation)
        self._base = start.model
        self._has_synthetic_pairs = training_data.data_options.has_synthetic_pairs
        self._old_prefilter = start.model.config.prefilter if start.model else None
        real = len(training_data.pairs)
        clean = min(sum(len(text) for text, _ in training_data.clean) // _TYPICAL_LINE_LENGTH, _MAX_CLEAN_LINES)
        # Halfway back, an adapted network keeps most of the gain and what it knew of real OCR.
        self._way_back = 0.5 if training_data.is_adaptation else 1 / (1 + (real + clean) / _LINES_FOR_HALFWAY)
        if start.model is None:
            self.defaults = Defaults(4e-3, 80, 0.7, lines=20_000 + 20 * real + clean, minutes=10)
            if font := training_data.data_options.glyphs:
                weights, rows = self.model.characters.weight, {c: i for i, c in enumerate(self.model.alphabet.symbols)}
                init_from_glyphs(weights, rows, load_font(font), weights.std().item())
        else:
            lines = _ADAPTATION_LINES if training_data.is_adaptation else 4_000 + 10 * real + clean
            self.defaults = Defaults(1e-3, 40, 0.5, lines=lines, minutes=10)
            with torch.no_grad():
                for name, old in start.model.named_parameters():
                    self.model.get_parameter(name)[: len(old)] = old
                # New edits start as unlikely as the rarest old ones.
                self.model.how.bias[len(start.model.labels) :] = start.model.how.bias.min()

    def size_options(self, training_data: TrainingData) -> dict[str, Any]:
        characters = sum(map(len, training_data.texts))
        return {"buckets": 1 << min(18, max(12, (characters // 8).bit_length()))}

    def make_batches(
        self, passages: list[PairedDocument], lines: int, rng: random.Random
    ) -> list[list[Sequence[Pair]]]:
        batches: list[list[Sequence[Pair]]] = []
        free_lines = 0
        for passage in passages:
            is_split = self._unrelated_lines or rng.random() < _SINGLE_LINE_FRACTION
            while passage:
                if not free_lines:
                    batches.append([])
                    free_lines = lines
                part, passage = passage[:free_lines], passage[free_lines:]
                batches[-1] += _split_if(is_split, part)
                free_lines -= len(part)
        return batches

    def collate(self, batch: list[Sequence[Pair]]) -> dict[str, torch.Tensor]:
        stream = self.model.alphabet.stream([pair.ocr for pair in passage] for passage in batch)
        labels = self.model.labels.encode([without_factors(passage) for passage in batch])
        inputs = self.model.prepare_inputs(stream.ids) | {"labels": torch.from_numpy(labels)[None]}
        if self._factors:
            multi_hot = np.zeros((len(stream.ids), len(self._factors)), np.float32)
            for start, pair in zip(stream.line_starts, (pair for passage in batch for pair in passage), strict=True):
                multi_hot[start : start + len(pair.ocr) + 1, factor_ids(self._factors, pair.factors)] = 1
            inputs["factors"] = torch.from_numpy(multi_hot)[None]
        return inputs

    def create_optimizer(self, args: TrainingArguments) -> torch.optim.Optimizer:
        return build_muon(self.model, args, hidden_prefixes=_MUON_PREFIXES)

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        self.model.config.prefilter = None
        for name, old in self._base.named_parameters() if self._base else ():
            own = self.model.get_parameter(name).data[: len(old)]
            own.lerp_(old.data.to(own), self._way_back)
        self.model.hashed.weight.data.copy_(_to_8_bits(_to_few_values(self.model.hashed.weight.data)).float())
        super().finish(validation)

    def _choose_weights(self, validation: Sequence[PairedDocument]) -> dict[str, float]:
        return dict(_WEIGHTS_IF_SYNTHETIC) if self._has_synthetic_pairs else super()._choose_weights(validation)

    def distil(self, training_data: TrainingData, injected_share: float, lines_seen: int) -> None:
        lines = min(int(lines_seen * _PREFILTER_FRACTION), _MAX_PREFILTER_LINES)
        # A prefilter is not told the factors, so it would hide what the model does differently for each.
        if self._factors or (lines < _MIN_PREFILTER_LINES and not self._old_prefilter):
            return

        def fit() -> dict[str, Any] | None:
            numbers = range(max(lines, _MIN_PREFILTER_LINES) // PASSAGE_LINES)
            passages = ([pair.ocr for pair in training_data.passage(number, injected_share)] for number in numbers)
            texts = [part for passage in passages for part in _split_if(self._unrelated_lines, passage)]
            limit = MAX_THRESHOLD_IF_SYNTHETIC if self._has_synthetic_pairs else MAX_THRESHOLD
            # A few pages do not make it sure of the errors that they lack.
            if self._old_prefilter and self.keeps_calibration:
                limit = min(limit, self._old_prefilter["threshold"])
            return fit_prefilter(self.model.eval(), texts, self._old_prefilter, training_data.seed, limit)

        self.model.config.prefilter = run_on_main(fit)

    def final_weights(self) -> dict[str, torch.Tensor]:
        weights = self.model.state_dict()
        return weights | {_HASHED_WEIGHT: _to_8_bits(weights[_HASHED_WEIGHT])}


def _to_few_values(weights: Tensor) -> Tensor:
    """Rounds them coarsely, so that they compress. A step that is a power of two keeps them exact in 8 bits."""
    step = 2 ** (_HASH_STEP * weights.float().std()).clamp(min=1e-9).log2().round()
    # Adding zero leaves no negative zero, which would be one more value.
    return (weights / step).round() * step + 0.0


def _to_8_bits(weights: Tensor) -> Tensor:
    """The hash embeddings are most of the network's size, and each matters little."""
    return weights.cpu().to(torch.float8_e4m3fn)


def tune_weights(
    model: LatticeModel, validation: Sequence[PairedDocument], *, unrelated_lines: bool, lines: int
) -> dict[str, float]:
    """Returns the feature weights under which the edits' posteriors best separate right edits from wrong ones."""
    passages = [
        [pair for pair in document if not are_far_apart(*pair.texts)] for document in sample_evenly(validation, lines)
    ]
    passages = [passage for passage in passages if passage]
    if not passages:
        return model.config.weights
    stds = np.array(list(_PRIOR_STDS.values()))
    start = np.array([model.config.weights[name] for name in _PRIOR_STDS])

    def weights_at(point: np.ndarray) -> dict[str, float]:
        return dict(zip(_PRIOR_STDS, (start + point * stds).round(3).tolist(), strict=True))

    by_factors: dict[Factors, list[PairedDocument]] = {}
    for passage in passages:
        by_factors.setdefault(passage[0].factors, []).append(passage)
    proposer = LatticeProposer.from_model(model.eval())
    with thread_pool_map(sum(len(pair.ocr) for passage in passages for pair in passage)) as in_parallel:
        losses = [
            _build_loss(group, proposer.with_factors(factors), in_parallel, unrelated_lines)
            for factors, group in by_factors.items()
        ]
        best = _minimize(lambda point: sum(loss(weights_at(point)) for loss in losses) + point @ point, len(start))
    return weights_at(best)


def _build_loss(
    passages: Sequence[PairedDocument], proposer: LatticeProposer, in_parallel: MapFunction, unrelated_lines: bool
) -> Callable[[dict[str, float]], float]:
    labels = proposer.tables.labels.encode(
        [part for passage in passages for part in _split_if(unrelated_lines, without_factors(passage))]
    )
    texts = [Passage.from_lines([pair.ocr for pair in passage]) for passage in passages]
    options = proposer.find_candidates(texts, in_parallel, unrelated_lines=unrelated_lines)
    is_right = labels[options.positions] == options.labels
    # The spaces of wide gaps can outnumber all other edits, and are decided together later anyway.
    ids = options.stream.ids
    is_counted = (ids[options.positions] != SPACE) | (ids[options.positions + 1] != SPACE)

    def loss(weights: dict[str, float]) -> float:
        probabilities = proposer.compute_edit_posteriors(options, weights, in_parallel)
        return float(-np.log(_MIN_LIKELIHOOD + np.where(is_right, probabilities, 1 - probabilities))[is_counted].sum())

    return loss


def _minimize(loss: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """Powell's method, which needs no gradient, with one parabola for each line search."""
    point, directions = np.zeros(size), list(np.eye(size))
    lowest = loss(point)
    for _ in range(_POWELL_ITERATIONS):
        origin = point
        for index in range(size + 1):
            direction = directions[index] if index < size else point - origin
            behind, ahead = loss(point - direction), loss(point + direction)
            curvature = max(behind + ahead - 2 * lowest, 1e-9)
            step = float(np.clip((behind - ahead) / (2 * curvature), -3, 3))
            lowest, step = min((lowest, 0), (behind, -1), (ahead, 1), (loss(point + step * direction), step))
            point = point + step * direction
        directions = [0.6 * direction for direction in directions]
    return point
