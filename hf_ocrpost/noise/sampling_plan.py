"""A confusion table and an injector's settings, as the flat arrays that the compiled loop reads."""

import math
import statistics
from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.noise.confusions import Confusion, ConfusionTable
from hf_ocrpost.noise.extraction import LINE_ENDS
from hf_ocrpost.text.hashes import code_points

QUANTILE_BITS = 8
CODE_POINT_BITS = 21
GOLDEN = 0x9E3779B97F4A7C15
SLOT_SHIFT = 40
NO_EDGE = -1

# For a table without space errors: the fraction of all errors that delete a space, and that insert one.
SPACE_ERROR_FRACTION = 0.05
CHARACTERS_PER_SPACE = 7
# Noisier passages could not be corrected, and their errors would start to cancel each other.
MAX_PASSAGE_CER = 0.35
MAX_RATE = 0.95


class SamplingPlan(NamedTuple):
    """The truth strings form a trie whose root is the empty string. Each node owns a run of confusions."""

    edge_keys: np.ndarray
    edge_nodes: np.ndarray
    first_confusion: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    salts: np.ndarray
    first_ocr_character: np.ndarray
    ocr_characters: np.ndarray
    passage_cers: np.ndarray
    multipliers: np.ndarray
    longest_truth: int
    longest_ocr: int
    # Without opportunities, a truth string's weight is divided among its occurrences in a line.
    weights_are_shared: bool


def make_plan(table: ConfusionTable, *, cer: float, weighting: str, variation: float) -> SamplingPlan:
    rows = [row for row in table if row.count > 0 and LINE_ENDS.isdisjoint(row.ocr + row.truth)]
    weighted = _weigh(rows, weighting, table.characters)
    nodes = {"": 0}
    for _, truth, _ in weighted:
        for end in range(1, len(truth) + 1):
            nodes.setdefault(truth[:end], len(nodes))
    weighted.sort(key=lambda row: nodes[row[1]])
    ocrs, truths, weights = zip(*weighted, strict=True)
    edge_keys, edge_nodes = _hash_edges(nodes)
    return SamplingPlan(
        edge_keys=edge_keys,
        edge_nodes=edge_nodes,
        first_confusion=np.searchsorted([nodes[truth] for truth in truths], np.arange(len(nodes) + 1)),
        weights=np.array(weights),
        costs=np.array(list(map(Levenshtein.distance, ocrs, truths)), dtype=np.float64),
        salts=np.random.PCG64(0).random_raw(len(weighted)),
        first_ocr_character=np.array([0, *accumulate(map(len, ocrs))]),
        ocr_characters=code_points("".join(ocrs)).copy(),
        passage_cers=_compute_passage_cers(cer, variation),
        multipliers=_compute_quantiles(variation),
        longest_truth=max(map(len, truths)),
        longest_ocr=max(map(len, ocrs)),
        weights_are_shared=not any(row.opportunities for row in rows),
    )


def _weigh(rows: list[Confusion], weighting: str, characters: int | None) -> list[tuple[str, str, float]]:
    """Each confusion with its weight at one occurrence of its truth string."""
    # log10(1) is 0, which would disable most rows of a small table.
    amounts = [math.log10(max(row.count, 2)) if weighting == "log10" else row.count for row in rows]
    known: dict[str, float] = {row.truth: row.opportunities for row in rows if row.opportunities}
    # The default for a row that was typed in without its opportunities.
    typical = statistics.median(row.opportunities for row in rows if row.opportunities) if known else 1
    weighted = [
        (row.ocr, row.truth, amount / (row.opportunities or known.get(row.truth, typical)))
        for row, amount in zip(rows, amounts, strict=True)
    ]
    if known and weighting == "frequency":
        weighted = _to_hazards(weighted)
    if not any(" " in row.ocr + row.truth for row in rows):
        amount = SPACE_ERROR_FRACTION / (1 - 2 * SPACE_ERROR_FRACTION) * (sum(amounts) or 1)
        positions = (characters or 10 * max(known.values())) if known else 1
        spaces = positions / CHARACTERS_PER_SPACE if known else 1
        weighted += [("", " ", amount / spaces), (" ", "", amount / positions)]
    return weighted


def _to_hazards(rates: list[tuple[str, str, float]]) -> list[tuple[str, str, float]]:
    """Converts rates to hazards. A site is misread at most once, so a rate near 1 needs a much higher weight."""
    totals: defaultdict[str, float] = defaultdict(float)
    for _, truth, rate in rates:
        totals[truth] = min(totals[truth] + rate, MAX_RATE)
    return [(ocr, truth, rate * -math.log1p(-totals[truth]) / totals[truth]) for ocr, truth, rate in rates]


def _hash_edges(nodes: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """An open-addressing table from (node, character) to node, which stays small for an alphabet of any size."""
    size = 4 << len(nodes).bit_length()
    keys, targets = [NO_EDGE] * size, [NO_EDGE] * size
    for prefix, node in nodes.items():
        if prefix:
            key = nodes[prefix[:-1]] << CODE_POINT_BITS | ord(prefix[-1])
            slot = (key * GOLDEN % 2**64 >> SLOT_SHIFT) % size
            while keys[slot] != NO_EDGE:
                slot = (slot + 1) % size
            keys[slot], targets[slot] = key, node
    return np.array(keys, dtype=np.int64), np.array(targets, dtype=np.int64)


def _compute_quantiles(variation: float) -> np.ndarray:
    """The quantiles of a Weibull distribution with mean 1: constant at variation 0, and exponential at 1."""
    probabilities = (np.arange(2**QUANTILE_BITS) + 0.5) / 2**QUANTILE_BITS
    quantiles = (-np.log1p(-probabilities)) ** variation
    return quantiles / quantiles.mean()


def _compute_passage_cers(cer: float, variation: float) -> np.ndarray:
    levels = _compute_quantiles(variation)
    ceiling = max(MAX_PASSAGE_CER, cer)
    # Clip the noisiest passages and rescale the others, so that the mean stays at `cer`.
    for _ in range(50):
        levels = np.minimum(levels * cer / levels.mean(), ceiling)
    return levels
