"""Telling another language from bad OCR. A model would confidently "correct" it towards its own."""

from collections.abc import Sequence
from math import log

import numpy as np

from hf_ocrpost.models.lattice.lexicon import Lexicon
from hf_ocrpost.models.proposer import Passage

_UNKNOWN_IF_FOREIGN = 0.92
# Some pages are much worse than the average of validation.
_MARGIN = 0.15
# How many lines to each side are looked at, and the log-odds that their words have to overcome.
_REACHES, _DOUBTS = np.array([[0], [4]]), np.array([[5.0], [2.0]])


def unknown_share(lexicon: Lexicon, lines: list[str]) -> float:
    known, unknown = (int(each.sum()) for each in lexicon.tallies(lines))
    return round((unknown + 1) / (known + unknown + 2), 3)


def familiarity(lexicon: Lexicon, passages: Sequence[Passage], mended: np.ndarray) -> np.ndarray:
    """Known and unknown words, in each line and around it. `mended` has a line's number for each word made known."""
    sizes = list(map(len, passages))
    known, unknown = lexicon.tallies([line for passage in passages for line in passage])
    gained = np.minimum(np.bincount(mended, minlength=len(known)), unknown)
    totals = np.pad([known + gained, unknown - gained], ((0, 0), (1, 0))).cumsum(axis=1)
    lines, ends = np.arange(len(known)), np.repeat(np.cumsum(sizes), sizes)
    firsts = np.maximum(lines - _REACHES, ends - np.repeat(sizes, sizes))
    return totals[:, np.minimum(lines + _REACHES + 1, ends)] - totals[:, firsts]


def are_foreign(known: np.ndarray, unknown: np.ndarray, usual_share: float) -> np.ndarray:
    """`usual_share` of the words in validation OCR were unknown. Where that is nearly all, nothing can be told."""
    usual = min(usual_share + _MARGIN * (1 - usual_share), _UNKNOWN_IF_FOREIGN)
    for_it, against_it = log(_UNKNOWN_IF_FOREIGN / usual), log((1 - usual) / (1 - _UNKNOWN_IF_FOREIGN))
    return np.any(unknown * for_it - known * against_it > _DOUBTS, axis=0)
