"""The candidates of all doubtful spans in some passages, with the features that a ranker chooses among them by."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.calibration import Features, add_prefix, log_odds
from hf_ocrpost.models.tagger.alphabet import GAP, Alphabet
from hf_ocrpost.models.tagger.candidates.arcs import FirstPass
from hf_ocrpost.models.tagger.candidates.draft import (
    JOIN,
    OCR_END,
    OCR_START,
    Draft,
    describe_neighbours,
    find_doubtful_spans,
    make_draft,
)
from hf_ocrpost.models.tagger.candidates.gathering import Gathered, gather_candidates
from hf_ocrpost.models.tagger.candidates.measures import MEASURE_NAMES, LanguageModels
from hf_ocrpost.models.tagger.candidates.misreadings import Misreadings, pack
from hf_ocrpost.models.tagger.language_model import reweight_sources
from hf_ocrpost.models.tagger.proposer import EditCandidates, LatticeProposer
from hf_ocrpost.models.tagger.tables import LatticeTables, MapFunction
from hf_ocrpost.models.tagger.vocabulary import NODE, NOT_A_WORD, TOKEN, UNKNOWN_WORD
from hf_ocrpost.text.hashes import code_points

# The score of a candidate before any ranker corrects it.
BASE_WEIGHTS = {
    **{"channel_cost": -0.33, "direct_cost": -0.33, "edits": -1.1, "new_edits": -0.7, "length": -0.25},
    **{"character_score": 0.3, "word_score": 0.15, "text_score": 0.5, "words": 0.5},
    **{"unknown_words": -1.0, "unknown_letters": -0.2, "compounds": 0.6},
}
_DESCRIBED = (
    *("channel_cost", "direct_cost", "edits", "new_edits", "lowest_character_score", "unknown_words", "compounds"),
    *("word_count", "count_in_text", "capitals"),
)
_OF_THE_DRAFT = ("edits", "lowest_character_score", "unknown_words", "word_count", "count_in_text", "length", "digits")
_NEIGHBOUR_NAMES = tuple(f"{side}.{kind}" for side in ("before", "after") for kind in ("capitals", "unknown", "marks"))
_NOISE_REACH = 60
_MAX_ADAPTED_TOKENS = 300
_SPANS_PER_TASK = 500


@dataclass(frozen=True)
class SpanCandidates:
    """Each span has a row of `spans`, and the candidates from `bounds[i]` to `bounds[i + 1]`. The first is its draft.

    A span is its start and end in the stream, and whether its candidates join two words. `symbols` has a row for each
    candidate, padded with 0. Spans and candidates include the space or line end after them.
    """

    spans: np.ndarray
    bounds: np.ndarray
    symbols: np.ndarray
    features: Features
    alphabet: Alphabet

    @cached_property
    def owners(self) -> np.ndarray:
        """The span of each candidate."""
        return np.repeat(np.arange(len(self.spans)), np.diff(self.bounds))

    def read_texts(self, rows: np.ndarray) -> list[str]:
        """Returns those candidates without the space after them."""
        symbols = np.pad(self.symbols[rows], ((0, 0), (0, 1)))
        ends = np.arange(symbols.shape[1]) <= (symbols > 0).sum(axis=1, keepdims=True)
        points = code_points(self.alphabet.symbols).astype("<u4")[symbols[ends]]
        return [text[:-1] for text in points.tobytes().decode("utf-32-le", "surrogatepass").split("\r")[:-1]]

    def normalize(self, scores: np.ndarray) -> np.ndarray:
        """Returns each candidate's probability within its span."""
        weights = np.exp(scores - np.maximum.reduceat(scores, self.bounds[:-1])[self.owners])
        return weights / np.add.reduceat(weights, self.bounds[:-1])[self.owners]


class _Task(NamedTuple):
    """Some spans of one passage, with a row of features for each that all its candidates share."""

    spans: np.ndarray
    context: np.ndarray
    draft: Draft
    models: LanguageModels


def find_span_candidates(
    proposer: LatticeProposer,
    misreadings: Misreadings,
    edits: EditCandidates,
    posteriors: np.ndarray,
    parallel_map: MapFunction,
    *,
    is_thorough: bool,
) -> SpanCandidates | None:
    """Returns None if no span has a candidate besides its draft."""
    tables, first = proposer.tables, describe_first_pass(proposer, edits, posteriors)
    passages = zip(pairwise(edits.passage_bounds.tolist()), edits.mixtures, strict=True)
    tasks = [task for bounds, mixture in passages for task in _list_tasks(tables, first, bounds, mixture, is_thorough)]
    if not tasks:
        return None

    def gather(task: _Task) -> Gathered:
        return gather_candidates(task.spans, task.draft, first, tables.word_trie, misreadings, task.models)

    parts = list(parallel_map(gather, tasks))
    counts = np.concatenate([np.diff(part.ends, prepend=0) for part in parts])
    if not (has_choice := counts > 1).any():
        return None
    rows = np.repeat(has_choice, counts)
    texts = np.concatenate([part.texts for part in parts])[rows]
    measures = np.concatenate([part.measures for part in parts])[rows]
    spans = np.concatenate([task.spans for task in tasks])[has_choice]
    context = np.concatenate([task.context for task in tasks])[has_choice]
    spans = np.column_stack([spans[:, OCR_START], spans[:, OCR_END], spans[:, JOIN] >= 0])
    found = Gathered(texts, measures, np.cumsum(counts[has_choice]))
    return SpanCandidates(
        spans, np.append(0, found.ends), texts, _build_features(found, spans, context), tables.alphabet
    )


def _list_tasks(
    tables: LatticeTables, first: FirstPass, bounds: tuple[int, int], mixture: np.ndarray, is_thorough: bool
) -> Iterator[_Task]:
    trie = tables.word_trie
    draft = make_draft(first, trie, *bounds)
    if not len(spans := find_doubtful_spans(draft, first, trie, is_thorough=is_thorough)):
        return
    sample = draft.tokens[:_MAX_ADAPTED_TOKENS, TOKEN].astype(np.int32)
    word_mixture = reweight_sources(tables.word_model, tables.word_mixture, sample)
    models, nodes = (
        LanguageModels(tables.language_model, mixture, tables.word_model, word_mixture),
        draft.tokens[:, NODE],
    )
    unknown_rate = ((nodes == UNKNOWN_WORD).sum() + 1) / ((nodes != NOT_A_WORD).sum() + 20)
    context = np.hstack([_measure_noise(first, spans, *bounds, unknown_rate), describe_neighbours(draft, spans, trie)])
    for row in range(0, len(spans), _SPANS_PER_TASK):
        yield _Task(spans[row : row + _SPANS_PER_TASK], context[row : row + _SPANS_PER_TASK], draft, models)


def describe_first_pass(proposer: LatticeProposer, edits: EditCandidates, posteriors: np.ndarray) -> FirstPass:
    tables, ids = proposer.tables, edits.stream.ids
    sizes, texts = tables.labels.sizes[edits.labels], proposer.label_symbols[edits.labels]
    following = np.zeros((len(texts), texts.shape[1] + 1), np.int64)
    following[np.arange(len(texts)), (texts > 0).sum(axis=1)] = np.where(sizes == 0, ids[edits.positions], 0)
    is_drafted = np.zeros(len(sizes), bool)
    is_drafted[proposer.select_non_overlapping(edits, posteriors, 0.5)] = True
    scores = np.column_stack([edits.features[:, :2], log_odds(posteriors)])
    found = np.bincount(edits.positions, posteriors, len(ids))
    errors = np.where(ids == GAP, 0, np.maximum(-np.expm1(edits.log_keeps), found)).clip(max=1)
    return FirstPass(ids, edits.positions, sizes, pack(texts) + pack(following), scores, posteriors, is_drafted, errors)


def _measure_noise(first: FirstPass, spans: np.ndarray, start: int, end: int, unknown_rate: float) -> np.ndarray:
    """For each span: the expected errors in it, their rates around it and in the passage, and `unknown_rate`."""
    totals = np.append(0, np.cumsum(first.error_probabilities[start:end]))
    starts, ends = spans[:, OCR_START] - start, spans[:, OCR_END] - start
    own = totals[ends] - totals[starts]
    low, high = (starts - _NOISE_REACH).clip(0), (ends + _NOISE_REACH).clip(max=end - start)
    nearby = (totals[high] - totals[low] - own + 0.2) / (high - low + 10)
    overall = (totals[-1] - own + 0.5) / (end - start + 50)
    return np.log(np.column_stack([own + 1e-3, nearby, overall, np.full(len(own), unknown_rate)]))


def _build_features(found: Gathered, spans: np.ndarray, context: np.ndarray) -> Features:
    heads = np.append(0, found.ends[:-1])
    owners = np.repeat(np.arange(len(spans)), found.ends - heads)
    own, gains = found.measures, found.measures - found.measures[heads[owners]]
    column = MEASURE_NAMES.index
    scores = gains[:, list(map(column, BASE_WEIGHTS))] @ list(BASE_WEIGHTS.values())
    best = np.maximum.reduceat(scores, heads)
    # A join competes with the best candidates of its two words.
    starts, ends, is_join = spans.T
    single = is_join == 0
    rivals = sum(_look_up(places[single], best[single], places) for places in (starts, ends)) * is_join
    lengths = own[:, column("length")]
    per_character = own[:, [column("own_character_score"), column("cost")]] / lengths[:, None]
    return Features.stack(
        {
            "score": scores - rivals[owners] * (np.arange(len(own)) != heads[owners]),
            add_prefix("gain", MEASURE_NAMES): gains,
            _DESCRIBED: own[:, list(map(column, _DESCRIBED))],
            ("mean_character_score", "mean_cost"): per_character,
            add_prefix("draft", _OF_THE_DRAFT): own[:, list(map(column, _OF_THE_DRAFT))][heads[owners]],
            "draft.mean_character_score": per_character[heads[owners], 0],
            "behind_best": scores - best[owners],
            "is_draft": np.arange(len(own)) == heads[owners],
            "is_ocr": own[:, column("edits")] == 0,
            ("is_join", "rivals"): np.column_stack([is_join, rivals])[owners],
            ("span_noise", "nearby_noise", "passage_noise", "unknown_rate", *_NEIGHBOUR_NAMES): context[owners],
        }
    )


def _look_up(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Returns 0 for a key that is missing."""
    indices = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[indices] == wanted, np.append(values, 0)[indices], 0)
