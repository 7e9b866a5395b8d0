import random
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from transformers import TrainingArguments

from hf_ocrpost.models.factors import factor_ids
from hf_ocrpost.models.tagger.model import TaggerModel
from hf_ocrpost.training.glyphs import load_font, start_from_glyphs
from hf_ocrpost.training.learners.base import Defaults, Start
from hf_ocrpost.training.learners.lattice import LatticeLearner
from hf_ocrpost.training.learners.muon import muon_for
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document, Pair, factors_of

# People also give a model single lines.
_SHARE_READ_APART = 0.1
_USUAL_LINE_LENGTH, _MOST_CLEAN_LINES = 50, 50_000
_HALVED = "hashed.weight"
_HIDDEN = ("layers.", "projection.")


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

    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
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

    def shape_for(self, material: Material) -> dict[str, Any]:
        characters = sum(map(len, material.texts))
        return {"buckets": 1 << min(18, max(12, (characters // 8).bit_length()))}

    def batched(self, passages: list[Document], lines: int, chance: random.Random) -> list[list[Sequence[Pair]]]:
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
        return muon_for(self.model, args, hidden_prefixes=_HIDDEN)

    def finish(self, validation: Sequence[Document]) -> None:
        self.model.hashed.weight.data = self.model.hashed.weight.data.half().float()
        super().finish(validation)

    def finished_weights(self) -> dict[str, torch.Tensor]:
        weights = self.model.state_dict()
        return weights | {_HALVED: weights[_HALVED].half()}
