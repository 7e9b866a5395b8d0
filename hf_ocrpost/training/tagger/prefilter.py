"""Distilling a tagger into its prefilter: a tiny network that finds the text which is plainly right."""

import random
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hf_ocrpost.models.tagger.model import TaggerConfig, TaggerModel
from hf_ocrpost.models.tagger.network import encoder_shapes
from hf_ocrpost.models.tagger.tables import thread_pool_map

_WIDTH, _DILATIONS = 24, (1, 2)
_BATCH_CHARACTERS, _EPOCHS = 4096, 5
_LEARNING_RATE, _FINE_TUNING_RATE = 2e-2, 5e-3
_HELD_OUT_EVERY = 8
# The log odds are raised by this much in the loss, so that it attends to the unlikely edits near the threshold.
_SHIFT = 2.0
# The threshold skips this fraction of the edits that the tagger is fairly sure of, unless it would then be too high.
_SURE_LOG_ODDS, _LOST_FRACTION = -1.0, 0.004
# A tagger that has not seen its collection's own errors is less sure of them.
MAX_THRESHOLD, MAX_THRESHOLD_IF_SYNTHETIC = -4.3, -5.2
# With fewer sure edits the threshold is a guess, and with more positions above it no time is saved.
_MIN_SURE_EDITS, _MAX_PASSED_FRACTION = 100, 0.4


class _Batch(NamedTuple):
    ids: Tensor
    features: Tensor
    log_odds: Tensor


def fit_prefilter(
    tagger: TaggerModel,
    passages: Sequence[Sequence[str]],
    start: Mapping[str, Any] | None,
    seed: int,
    max_threshold: float = MAX_THRESHOLD,
) -> dict[str, Any] | None:
    """Returns the config's entry, or None if it would not help. `start` is that of the model that was fine-tuned."""
    batches = _label(tagger, passages)
    held_out = batches[::_HELD_OUT_EVERY]
    is_sure = torch.cat([batch.log_odds for batch in held_out]).numpy() > _SURE_LOG_ODDS
    if is_sure.sum() < _MIN_SURE_EDITS or len(batches) < _HELD_OUT_EVERY:
        return None
    student, rate = _build_student(tagger, seed), _LEARNING_RATE
    if start and (len(start["weights"]["norm.bias"]), tuple(start["dilations"])) == (_WIDTH, _DILATIONS):
        rate = _FINE_TUNING_RATE
        for name, old in start["weights"].items():
            student.get_parameter(name).data[: len(old)] = torch.tensor(old)
    _distil(student, [batch for index, batch in enumerate(batches) if index % _HELD_OUT_EVERY], rate, seed)
    with torch.no_grad():
        estimates = torch.cat([_estimate(student, batch) for batch in held_out]).numpy()
    threshold = min(float(np.quantile(estimates[is_sure], _LOST_FRACTION)), max_threshold)
    if not np.mean(estimates < threshold) > 1 - _MAX_PASSED_FRACTION:
        return None
    weights = {name: values.detach().double().numpy().round(3).tolist() for name, values in _own(student).items()}
    return {"threshold": round(threshold, 2), "dilations": list(_DILATIONS), "weights": weights}


def _label(tagger: TaggerModel, passages: Sequence[Sequence[str]]) -> list[_Batch]:
    network, ids = tagger.build_network(), tagger.alphabet.stream(passages).ids
    features = network.hash_features(ids)

    def label(start: int) -> _Batch:
        own = ids[start : start + _BATCH_CHARACTERS], features[start : start + _BATCH_CHARACTERS]
        return _Batch(*map(torch.from_numpy, (*own, network.edit_log_odds(network.encode(*own, ())))))

    with thread_pool_map(len(ids)) as parallel_map:
        return list(parallel_map(label, range(0, len(ids), _BATCH_CHARACTERS)))


def _build_student(tagger: TaggerModel, seed: int) -> TaggerModel:
    """It shares the tagger's hash embeddings, which know the language's words, and does not change them."""
    shape = {"width": _WIDTH, "dilations": _DILATIONS, "buckets": 1, "hash_width": tagger.config.hash_width}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        student = TaggerModel(TaggerConfig(characters=tagger.config.characters, **shape)).eval()
    student.hashed = torch.nn.Embedding.from_pretrained(tagger.hashed.weight.detach().float().cpu())
    return student


def _own(student: TaggerModel) -> dict[str, Tensor]:
    names = encoder_shapes(len(student.alphabet), _WIDTH, student.config.hash_width, len(_DILATIONS))
    return {name: student.get_parameter(name) for name in names}


def _estimate(student: TaggerModel, batch: _Batch) -> Tensor:
    return student.whether(student.encode(batch.ids, batch.features, None)).squeeze(1)


@torch.enable_grad()
def _distil(student: TaggerModel, batches: list[_Batch], rate: float, seed: int) -> None:
    optimizer = torch.optim.AdamW(_own(student).values(), rate, (0.9, 0.98), weight_decay=0.01, fused=True)
    steps, rng = _EPOCHS * len(batches), random.Random(seed)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 20, 1) * (1 - step / steps))
    for batch in (batch for _ in range(_EPOCHS) for batch in rng.sample(batches, len(batches))):
        targets = torch.sigmoid(batch.log_odds + _SHIFT)
        functional.binary_cross_entropy_with_logits(_estimate(student, batch) + _SHIFT, targets).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
