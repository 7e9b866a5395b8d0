"""Training the two families that search a lattice: the noisy-channel model and the tagger."""

import json
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from transformers import TrainingArguments

from hf_ocrpost.models.calibration import Calibration
from hf_ocrpost.models.lattice.alphabet import SPACE, Alphabet, Labels
from hf_ocrpost.models.lattice.edit_rules import EditRules, count_edit_rules
from hf_ocrpost.models.lattice.error_model import EMPTY_ERROR_MODEL
from hf_ocrpost.models.lattice.model import ChannelModel, LatticeModel
from hf_ocrpost.models.lattice.proposer import LatticeProposer
from hf_ocrpost.models.lattice.tables import Map, thread_pool_map
from hf_ocrpost.models.settings import Factors, Settings, factor_ids
from hf_ocrpost.models.tagger import TaggerModel
from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.training.data.pairs import Pair, PairedDocument, factors_of, sample_evenly
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.defaults import NO_STEPS, Defaults
from hf_ocrpost.training.glyphs import load_font, start_from_glyphs
from hf_ocrpost.training.learners.base import Learner, StartingPoint, known_factors
from hf_ocrpost.training.learners.language_model import learn_language, recount_truth
from hf_ocrpost.training.muon import build_muon

# People also give a model single lines.
_SHARE_READ_APART = 0.1
_USUAL_LINE_LENGTH, _MOST_CLEAN_LINES = 50, 50_000
_HALVED = "hashed.weight"
_HIDDEN = ("layers.", "projection.")


# How far each weight is expected to lie from where it starts. This holds it there when validation text is scarce.
_SPREADS = {"direct": 0.15, "inverse": 0.1, "language": 0.12, "edit": 0.6, "growth": 0.3, "no_letters": 0.5}
_ROUNDS = 3
# The truth has errors too. If a sure edit could cost without limit, those would turn the language model down.
_LEAST_LIKELIHOOD = 0.05


class LatticeLearner(Learner):
    """A model that goes on from another is a new one, with room for the new characters and edits."""

    model: LatticeModel
    model_class: type[LatticeModel]
    usual_weights: ClassVar[dict[str, float]]
    tuning_lines: int

    def __init__(self, start: StartingPoint, material: TrainingData, validation: Sequence[PairedDocument]) -> None:
        base, pairs = start.model, material.counted_pairs
        alphabet = (base.alphabet if base else Alphabet("")).extended(material.texts)
        labels = (base.labels if base else Labels([])).extended(pairs)
        saved = base.config.to_dict() if base else {"weights": self.usual_weights, **self.shape_for(material)}
        config: dict[str, Any] = saved | {"characters": alphabet.characters, "edits": labels.labels, "tables": {}}
        self._factors = known_factors(start, material)
        config |= {"factor_count": len(self._factors)} if self._factors else {}
        self.model = self.model_class(self.model_class.config_class.from_dict(config))
        replace(Settings.from_config(self.model.config), factors=self._factors).store(self.model.config)
        self.model.set_group(
            (base.lattice.error_model if base else EMPTY_ERROR_MODEL).extended(pairs, alphabet, labels)
        )
        learn_language(self.model, base, material, validation)
        validation_ocr = [ocr for document in validation for ocr, _ in document]
        self.model.config.unknown_share = self.model.lattice.word_counts.unknown_fraction(validation_ocr)
        self.model.tables.register_load_state_dict_pre_hook(_keep_own_tables)
        self._documents, self._unrelated_lines = material.documents, material.unrelated_lines

    def shape_for(self, material: TrainingData) -> dict[str, Any]:
        return {}

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        self.model.config.weights = tune_weights(
            self.model, validation, unrelated_lines=self._unrelated_lines, lines=self.tuning_lines
        )

    def count_too(self, documents: Sequence[PairedDocument]) -> None:
        recount_truth(self.model, self._documents, documents, self._unrelated_lines)

    def default_prior(self) -> Calibration | None:
        """No feature names a character or a word, so a calibration fitted on one language suits any other."""
        return json.loads(Path(__file__).with_name("lattice_prior.json").read_bytes())

    def _apart_if(self, unrelated_lines: bool, pairs: Sequence[Pair]) -> list[Sequence[Pair]]:
        return [[pair] for pair in pairs] if unrelated_lines else [pairs]


def _keep_own_tables(tables: nn.Module, checkpoint: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A checkpoint's come from the same text, but on another machine rounding may prune them to another size."""
    checkpoint.update({prefix + name: table for name, table in tables.named_buffers()})


class ChannelLearner(LatticeLearner):
    model_class = ChannelModel
    description = "counted edit rules and a character language model (the `channel` method)"
    usual_weights: ClassVar = {
        "direct": 0.5,
        "inverse": 0.35,
        "language": 0.45,
        "edit": -0.5,
        "growth": 0.0,
        "no_letters": 0.5,
    }
    tuning_lines = 600
    defaults = NO_STEPS

    def __init__(self, start: StartingPoint, material: TrainingData, validation: Sequence[PairedDocument]) -> None:
        super().__init__(start, material, validation)
        model, passages = self.model, self._apart_if(material.unrelated_lines, material.counted_pairs)
        ids = model.alphabet.stream([ocr for ocr, _ in passage] for passage in passages).ids
        known = start.model.lattice.group(EditRules) if start.model else None
        model.set_group(count_edit_rules(ids, model.labels.encode(passages), model.labels.spans, known))


class TaggerLearner(LatticeLearner):
    model: TaggerModel
    model_class = TaggerModel
    description = "a character tagger, rescored by a character language model (the `tagger` method)"
    usual_weights: ClassVar = {
        "direct": 0.5,
        "inverse": 0.3,
        "language": 0.5,
        "edit": -0.8,
        "growth": 0.0,
        "no_letters": 0.5,
    }
    tuning_lines = 3000

    def __init__(self, start: StartingPoint, material: TrainingData, validation: Sequence[PairedDocument]) -> None:
        super().__init__(start, material, validation)
        real = len(material.pairs)
        clean = min(sum(len(text) for text, _ in material.clean) // _USUAL_LINE_LENGTH, _MOST_CLEAN_LINES)
        if start.model is None:
            self.defaults = Defaults(4e-3, 80, 0.7, lines=20_000 + 20 * real + clean, minutes=10)
            if font := material.shaping.glyphs:
                weights, rows = self.model.characters.weight, {c: i for i, c in enumerate(self.model.alphabet.symbols)}
                start_from_glyphs(weights, rows, load_font(font), weights.std().item())
        else:
            self.defaults = Defaults(1e-3, 40, 0.5, lines=4_000 + 10 * real + clean, minutes=10)
            with torch.no_grad():
                for name, old in start.model.named_parameters():
                    self.model.get_parameter(name)[: len(old)] = old
                # New edits start as unlikely as the rarest old ones.
                self.model.how.bias[len(start.model.labels) :] = start.model.how.bias.min()

    def shape_for(self, material: TrainingData) -> dict[str, Any]:
        characters = sum(map(len, material.texts))
        return {"buckets": 1 << min(18, max(12, (characters // 8).bit_length()))}

    def batched(self, passages: list[PairedDocument], lines: int, chance: random.Random) -> list[list[Sequence[Pair]]]:
        batches: list[list[Sequence[Pair]]] = []
        room = 0
        for passage in passages:
            apart = self._unrelated_lines or chance.random() < _SHARE_READ_APART
            while passage:
                if not room:
                    batches.append([])
                    room = lines
                part, passage = passage[:room], passage[room:]
                batches[-1] += self._apart_if(apart, part)
                room -= len(part)
        return batches

    def collate(self, batch: list[Sequence[Pair]]) -> dict[str, torch.Tensor]:
        stream = self.model.alphabet.stream([ocr for ocr, _ in passage] for passage in batch)
        inputs = self.model.inputs_for(stream.ids) | {"labels": torch.from_numpy(self.model.labels.encode(batch))[None]}
        if self._factors:
            holds = np.zeros((len(stream.ids), len(self._factors)), np.float32)
            for start, pair in zip(stream.line_starts, (pair for passage in batch for pair in passage), strict=True):
                holds[start : start + len(pair[0]) + 1, factor_ids(self._factors, factors_of(pair))] = 1
            inputs["factors"] = torch.from_numpy(holds)[None]
        return inputs

    def optimizer(self, args: TrainingArguments) -> torch.optim.Optimizer:
        return build_muon(self.model, args, hidden_prefixes=_HIDDEN)

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        self.model.hashed.weight.data = self.model.hashed.weight.data.half().float()
        super().finish(validation)

    def finished_weights(self) -> dict[str, torch.Tensor]:
        weights = self.model.state_dict()
        return weights | {_HALVED: weights[_HALVED].half()}


def tune_weights(
    model: LatticeModel, validation: Sequence[PairedDocument], *, unrelated_lines: bool, lines: int
) -> dict[str, float]:
    """Those under which the posteriors of edits best tell the right ones from the wrong."""
    passages = [
        [pair for pair in document if not are_far_apart(*pair)] for document in sample_evenly(validation, lines)
    ]
    passages = [passage for passage in passages if passage]
    if not passages:
        return model.config.weights
    spreads = np.array(list(_SPREADS.values()))
    start = np.array([model.config.weights[name] for name in _SPREADS])

    def weights_at(point: np.ndarray) -> dict[str, float]:
        return dict(zip(_SPREADS, (start + point * spreads).round(3).tolist(), strict=True))

    by_factors: dict[Factors, list[PairedDocument]] = {}
    for passage in passages:
        by_factors.setdefault(factors_of(passage[0]), []).append(passage)
    proposer = LatticeProposer.from_model(model.eval())
    with thread_pool_map(sum(len(ocr) for passage in passages for ocr, _ in passage)) as in_parallel:
        losses = [
            _loss_on(own, proposer.with_factors(factors), in_parallel, unrelated_lines)
            for factors, own in by_factors.items()
        ]
        best = _minimum(lambda point: sum(loss(weights_at(point)) for loss in losses) + point @ point, len(start))
    return weights_at(best)


def _loss_on(
    passages: Sequence[PairedDocument], proposer: LatticeProposer, in_parallel: Map, unrelated_lines: bool
) -> Callable[[dict[str, float]], float]:
    answers = proposer.tables.labels.encode(
        [[pair] for each in passages for pair in each] if unrelated_lines else passages
    )
    texts = [Passage.from_lines([ocr for ocr, _ in passage]) for passage in passages]
    options = proposer.options(texts, in_parallel, unrelated_lines=unrelated_lines)
    is_right = answers[options.positions] == options.labels
    # The spaces of wide gaps can outnumber all other edits, and are decided together later anyway.
    ids = options.stream.ids
    counts = (ids[options.positions] != SPACE) | (ids[options.positions + 1] != SPACE)

    def loss(weights: dict[str, float]) -> float:
        beliefs = proposer.beliefs(options, weights, in_parallel)
        return float(-np.log(_LEAST_LIKELIHOOD + np.where(is_right, beliefs, 1 - beliefs))[counts].sum())

    return loss


def _minimum(loss: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """Powell's method, with one parabola for each line search."""
    point, directions = np.zeros(size), list(np.eye(size))
    lowest = loss(point)
    for _ in range(_ROUNDS):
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
