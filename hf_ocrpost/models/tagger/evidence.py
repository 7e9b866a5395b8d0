"""Turns the edits that a lattice search selects into proposals, with the evidence that calibration weighs."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.models.tagger.alphabet import GAP_LENGTH, Stream
from hf_ocrpost.models.tagger.tables import LatticeTables
from hf_ocrpost.models.tagger.word_counts import MIN_DISTINCTIVE_LENGTH
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.word_hashes import WordHasher

EVIDENCE_NAMES = (
    *("log_odds", "direct_score", "inverse_score", "language_gain", "language_after", "language_before"),
    *("old_word_count", "new_word_count", "old_word_unknown", "new_word_unknown"),
    *("nearby_unknown_words@2", "passage_unknown_words@2"),
)
_NEARBY_UNKNOWN = EVIDENCE_NAMES.index("nearby_unknown_words@2")
_NEARBY_WORDS, _PRIOR_WORDS, _PRIOR_UNKNOWN = 15, 10, 0.3
_GAPS = re.compile(f"\r{{{GAP_LENGTH}}}")


class SelectedEdits(NamedTuple):
    """One row per selected edit. `scores` are direct and inverse; `lm_scores` are from `compute_lm_scores`."""

    positions: np.ndarray
    sizes: np.ndarray
    texts: np.ndarray
    posteriors: np.ndarray
    scores: np.ndarray
    lm_scores: np.ndarray


def build_proposals(
    tables: LatticeTables,
    passages: Sequence[Passage],
    stream: Stream,
    selected: SelectedEdits,
    more_evidence: Sequence[np.ndarray] = (),
) -> list[list[Proposal]]:
    """`more_evidence` are further columns, with a row for each edit."""
    proposals: list[list[Proposal]] = [[] for _ in passages]
    if not len(selected.positions):
        return proposals
    spans = list(zip(selected.positions.tolist(), (selected.positions + selected.sizes).tolist(), strict=True))
    befores, afters = [stream.text[start:end] for start, end in spans], selected.texts.tolist()
    draft, places = _make_draft(stream.text, spans, afters, (selected.posteriors > 0.5).tolist())
    words = WordHasher(draft)
    around = words.around(np.concatenate([places, places], axis=1), befores + afters)
    gaps = np.array([0, *(gap.end() for gap in _GAPS.finditer(draft))])
    evidence = np.empty((len(spans), len(EVIDENCE_NAMES) + len(more_evidence)))
    for column, values in enumerate(more_evidence, start=len(EVIDENCE_NAMES)):
        evidence[:, column] = values
    counts, makes_known_word = tables.word_counts.min_counts(around).reshape(2, -1), np.empty(len(spans), bool)
    _weigh_edits(*selected[3:], counts, around.lengths, evidence, makes_known_word)
    unknown = (tables.word_counts.look_up(words.hashes) == 0).cumsum()
    following = words.starts.searchsorted(places[0]), gaps.searchsorted(places[0], side="right")
    _measure_unknown_words(unknown, words.starts.searchsorted(gaps), *following, evidence)

    first_lines, line_starts = list(accumulate(map(len, passages), initial=0)), stream.line_starts.tolist()
    rows = zip(spans, befores, afters, evidence.tolist(), makes_known_word.tolist(), strict=True)
    for (start, end), before, after, row, makes_known in rows:
        line = bisect_right(line_starts, start) - 1
        index, offset = bisect_right(first_lines, line) - 1, line_starts[line]
        edit = Edit(start - offset, end - offset, before, after)
        proposals[index].append(Proposal(line - first_lines[index], edit, tuple(row), makes_known))
    return proposals


def _make_draft(
    text: str, spans: Sequence[tuple[int, int]], afters: Sequence[str], are_probable: Sequence[bool]
) -> tuple[str, np.ndarray]:
    """Returns the text with its probable edits made, and a row of the edits' starts in it, and one of their ends.

    Words are looked up there, because a word may need two edits to become a known word.
    """
    pieces: list[str] = []
    starts, ends = [], []
    done = growth = 0
    for (start, end), after, is_probable in zip(spans, afters, are_probable, strict=True):
        starts.append(start + growth)
        if is_probable:
            pieces += text[done:start], after
            done, growth = end, growth + len(after) - end + start
        ends.append(end + growth)
    return "".join([*pieces, text[done:]]), np.array([starts, ends])


@kernel()
def _weigh_edits(
    posteriors: np.ndarray,
    scores: np.ndarray,
    lm_scores: np.ndarray,
    counts: np.ndarray,
    lengths: np.ndarray,
    evidence: np.ndarray,
    makes_known_word: np.ndarray,
) -> None:
    """Fills the evidence that concerns each edit alone. `counts` are of its old and new words, `lengths` of the old."""
    for index in range(len(posteriors)):
        row, probability = evidence[index], min(posteriors[index], 1 - 1e-4)
        before, without_edit, with_edit = lm_scores[index, 0], lm_scores[index, 1], lm_scores[index, 2]
        old, new = counts[0, index], counts[1, index]
        row[0], row[1], row[2] = np.log(probability / (1 - probability)), scores[index, 0], scores[index, 1]
        row[3], row[4], row[5] = with_edit - without_edit, with_edit / 4, before / 4
        row[6], row[7], row[8], row[9] = np.log1p(max(old, 0)), np.log1p(max(new, 0)), old == 0, new == 0
        is_long = max(lengths[0, index], lengths[1, index]) >= MIN_DISTINCTIVE_LENGTH
        makes_known_word[index] = old == 0 and new > 0 and probability > 0.5 and is_long


@kernel()
def _measure_unknown_words(
    totals: np.ndarray, bounds: np.ndarray, words: np.ndarray, passages: np.ndarray, evidence: np.ndarray
) -> None:
    """The log share of the words that correcting leaves unknown, near each edit and in its passage.

    `totals` counts them up to each word, and `bounds` has each passage's first word. `words` and `passages` have the
    first of each that starts after each edit.
    """
    for index in range(len(words)):
        for column, reach in enumerate((_NEARBY_WORDS, len(totals))):
            first = max(words[index] - reach, bounds[passages[index] - 1])
            end = min(words[index] + reach, bounds[passages[index]])
            unknown = totals[end - 1] - (totals[first - 1] if first else 0) if first < end else 0
            evidence[index, _NEARBY_UNKNOWN + column] = np.log(
                (unknown + _PRIOR_UNKNOWN) / (end - first + _PRIOR_WORDS)
            )
