"""Choosing the weights of a lattice's features on validation text."""

from collections.abc import Callable, Sequence

import numpy as np

from hf_ocrpost.models.factors import Factors, factor_ids
from hf_ocrpost.models.lattice.alphabet import SPACE
from hf_ocrpost.models.lattice.model import Hints, LatticeModel, Map
from hf_ocrpost.models.lattice.proposer import LatticeProposer
from hf_ocrpost.models.lattice.threads import all_cores
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.alignment import are_far_apart
from hf_ocrpost.training.pairs import Document, evenly_sampled, factors_of

# How far each weight is expected to lie from where it starts. This holds it there when validation text is scarce.
_SPREADS = {"direct": 0.15, "inverse": 0.1, "language": 0.12, "edit": 0.6, "growth": 0.3, "no_letters": 0.5}
_ROUNDS = 3
# The truth has errors too. If a sure edit could cost without limit, those would turn the language model down.
_LEAST_LIKELIHOOD = 0.05


def tuned_weights(
    model: LatticeModel, validation: Sequence[Document], *, unrelated_lines: bool, lines: int
) -> dict[str, float]:
    """Those under which the posteriors of edits best tell the right ones from the wrong."""
    passages = [
        [pair for pair in document if not are_far_apart(*pair)] for document in evenly_sampled(validation, lines)
    ]
    passages = [passage for passage in passages if passage]
    if not passages:
        return model.config.weights
    spreads = np.array(list(_SPREADS.values()))
    start = np.array([model.config.weights[name] for name in _SPREADS])

    def weights_at(point: np.ndarray) -> dict[str, float]:
        return dict(zip(_SPREADS, (start + point * spreads).round(3).tolist(), strict=True))

    by_factors: dict[Factors, list[Document]] = {}
    for passage in passages:
        by_factors.setdefault(factors_of(passage[0]), []).append(passage)
    known = Settings.of(model.config).factors
    with all_cores(sum(len(ocr) for passage in passages for ocr, _ in passage)) as in_parallel:
        losses = [
            _loss_on(
                own, LatticeProposer(model.eval(), Hints(factor_ids(known, factors))), in_parallel, unrelated_lines
            )
            for factors, own in by_factors.items()
        ]
        best = _minimum(lambda point: sum(loss(weights_at(point)) for loss in losses) + point @ point, len(start))
    return weights_at(best)


def _loss_on(
    passages: Sequence[Document], proposer: LatticeProposer, in_parallel: Map, unrelated_lines: bool
) -> Callable[[dict[str, float]], float]:
    answers = proposer.model.labels.encode(
        [[pair] for each in passages for pair in each] if unrelated_lines else passages
    )
    texts = [[ocr for ocr, _ in passage] for passage in passages]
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
