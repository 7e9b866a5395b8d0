"""The candidates of all doubtful spans in some passages, with the features that a ranker chooses among them by."""

from dataclasses import dataclass

import numpy as np

from hf_ocrpost.models.calibration import Features, add_prefix, log_odds
from hf_ocrpost.models.tagger.alphabet import GAP, Alphabet
from hf_ocrpost.models.tagger.candidates.arcs import EDITS, FirstPass
from hf_ocrpost.models.tagger.candidates.draft import CONTEXT_NAMES, JOIN, OCR_END, OCR_START, TOKENS, make_drafts
from hf_ocrpost.models.tagger.candidates.gathering import Gathered, gather_candidates
from hf_ocrpost.models.tagger.candidates.measures import MEASURE_NAMES, SIZE, LanguageModels
from hf_ocrpost.models.tagger.candidates.misreadings import Misreadings
from hf_ocrpost.models.tagger.error_model import SYMBOL_BITS
from hf_ocrpost.models.tagger.language_model import reweight_sources
from hf_ocrpost.models.tagger.proposer import EditCandidates, LatticeProposer
from hf_ocrpost.models.tagger.tables import MapFunction
from hf_ocrpost.models.tagger.vocabulary import TOKEN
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
_BASE_COLUMNS, _DESCRIBED_COLUMNS, _DRAFT_COLUMNS, _PER_CHARACTER_COLUMNS = (
    np.array(list(map(MEASURE_NAMES.index, names)))
    for names in (BASE_WEIGHTS, _DESCRIBED, _OF_THE_DRAFT, ("own_character_score", "cost"))
)
_BASE_VECTOR = np.array(list(BASE_WEIGHTS.values()))
_GAIN_NAMES, _DRAFT_NAMES = add_prefix("gain", MEASURE_NAMES), add_prefix("draft", _OF_THE_DRAFT)
_MAX_ADAPTED_TOKENS = 300
_SPANS_PER_TASK = 500


@dataclass(frozen=True)
class SpanCandidates:
    """Each span has a row of `spans`, and the candidates from `bounds[i]` to `bounds[i + 1]`. The first is its draft.

    A span is its start and end in the stream, and whether its candidates join two words. For each candidate,
    `owners` has its span, and `symbols` a row, padded with 0. Spans and candidates include the space or line end after
    them.
    """

    spans: np.ndarray
    bounds: np.ndarray
    owners: np.ndarray
    symbols: np.ndarray
    features: Features
    alphabet: Alphabet

    def read_texts(self, rows: np.ndarray) -> list[str]:
        """Returns those candidates without the space after them."""
        symbols = self.symbols[rows]
        lengths = np.count_nonzero(symbols, axis=1)
        points = code_points(self.alphabet.symbols)[symbols[symbols > 0]]
        points[lengths.cumsum() - 1] = ord("\r")
        return points.tobytes().decode("utf-32-le", "surrogatepass").split("\r")[:-1]

    def normalize(self, scores: np.ndarray) -> np.ndarray:
        """Returns each candidate's probability within its span."""
        weights = np.exp(scores - np.maximum.reduceat(scores, self.bounds[:-1])[self.owners])
        return weights / np.add.reduceat(weights, self.bounds[:-1])[self.owners]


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
    drafts = make_drafts(first, tables.word_trie, edits.passage_bounds, is_thorough=is_thorough)
    if not len(drafts.spans):
        return None
    starts, ends = drafts.bounds[:-1, TOKENS], drafts.bounds[1:, TOKENS]
    tokens, samples = drafts.tokens[: ends[-1], TOKEN], (starts, np.minimum(ends, starts + _MAX_ADAPTED_TOKENS))
    word_mixtures = reweight_sources(tables.word_model, tables.word_mixture, tokens, np.array(samples))
    models = LanguageModels(tables.language_model, edits.mixtures, tables.word_model, word_mixtures)

    def gather(row: int) -> Gathered:
        spans = drafts.spans[row : row + _SPANS_PER_TASK]
        return gather_candidates(spans, drafts, first, tables.word_trie, misreadings, models)

    parts = parallel_map(gather, range(0, len(drafts.spans), _SPANS_PER_TASK))
    texts, measures, counts = map(np.concatenate, zip(*parts, strict=True))
    if not len(rows := counts.nonzero()[0]):
        return None
    spans, bounds = drafts.spans[rows][:, [OCR_START, OCR_END, JOIN]], np.zeros(len(rows) + 1, np.int64)
    spans[:, 2], bounds[1:] = spans[:, 2] >= 0, counts[rows].cumsum()
    owners = np.arange(len(rows)).repeat(counts[rows])
    features = _build_features(measures, bounds[:-1], owners, spans, drafts.context[rows])
    return SpanCandidates(spans, bounds, owners, texts, features, tables.alphabet)


def describe_first_pass(proposer: LatticeProposer, edits: EditCandidates, posteriors: np.ndarray) -> FirstPass:
    tables, ids = proposer.tables, edits.stream.ids
    sizes, texts = tables.labels.sizes[edits.labels], proposer.packed_texts[edits.labels]
    texts += (sizes == 0) * ids[edits.positions].astype(np.int64) << SYMBOL_BITS * proposer.text_lengths[edits.labels]
    is_drafted = np.zeros(len(sizes), bool)
    is_drafted[proposer.select_non_overlapping(edits, posteriors, 0.5)] = True
    scores = np.column_stack([edits.features[:, :2], log_odds(posteriors)])
    found = np.bincount(edits.positions, posteriors, len(ids))
    errors = np.minimum(np.maximum(-np.expm1(edits.log_keeps), found), ids != GAP)
    return FirstPass(ids, edits.positions, sizes, texts, scores, posteriors, is_drafted, errors)


def _build_features(
    own: np.ndarray, heads: np.ndarray, owners: np.ndarray, spans: np.ndarray, context: np.ndarray
) -> Features:
    """`own` has each candidate's measures, and `heads` the row of each span's draft."""
    drafts = heads[owners]
    gains, is_draft = own - own[drafts], np.arange(len(own)) == drafts
    scores = gains[:, _BASE_COLUMNS] @ _BASE_VECTOR
    best = np.maximum.reduceat(scores, heads)
    # A join competes with the best candidates of its two words.
    starts, ends, is_join = spans.T
    rivals = np.zeros(len(spans))
    if is_join.any():
        single = is_join == 0
        rivals = sum(_look_up(places[single], best[single], places) for places in (starts, ends)) * is_join
    per_character = own[:, _PER_CHARACTER_COLUMNS] / own[:, SIZE, None]
    return Features.stack(
        {
            "score": scores - rivals[owners] * ~is_draft,
            _GAIN_NAMES: gains,
            _DESCRIBED: own[:, _DESCRIBED_COLUMNS],
            ("mean_character_score", "mean_cost"): per_character,
            _DRAFT_NAMES: own[drafts[:, None], _DRAFT_COLUMNS],
            "draft.mean_character_score": per_character[drafts, 0],
            "behind_best": scores - best[owners],
            "is_draft": is_draft,
            "is_ocr": own[:, EDITS] == 0,
            "is_join": is_join[owners],
            "rivals": rivals[owners],
            CONTEXT_NAMES: context[owners],
        }
    )


def _look_up(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Returns 0 for a key that is missing."""
    indices = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[indices] == wanted, np.append(values, 0)[indices], 0)
