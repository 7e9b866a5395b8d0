"""What a model's tables say of a change: whether an engine could have misread so, and how well each side reads."""

import unicodedata
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.correction.system import System
from hf_ocrpost.models.language import find_foreign_lines, identify_lines
from hf_ocrpost.models.packaged import list_packaged
from hf_ocrpost.models.tagger.alphabet import UNKNOWN
from hf_ocrpost.models.tagger.candidates.arcs import SYMBOL_MASK
from hf_ocrpost.models.tagger.candidates.misreadings import MAX_SYMBOLS, Misreadings
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer
from hf_ocrpost.models.tagger.error_model import SYMBOL_BITS
from hf_ocrpost.models.tagger.language_model import LanguageModel, interpolated_step
from hf_ocrpost.models.tagger.search import word_scores
from hf_ocrpost.models.tagger.vocabulary import LENGTH, NODE, TOKEN, TOKEN_COLUMNS, UNKNOWN_WORD, WordTrie, read_tokens
from hf_ocrpost.text.hashes import CharacterMap, code_points
from hf_ocrpost.text.words import lowercase

# The text before some words, those words, and the text after them.
InContext = tuple[str, str, str]

# Letters look alike in any language, so this model's costs serve where a language has none.
_DEFAULT_COSTS = "english"
# The cost of reading a letter as another of an alphabet that the model lacks, and the most for misreading its accent.
_FOREIGN_LETTER_COST, _ACCENT_COST = 5.5, 4.5
# An unknown word costs this once its token is known, and more for each letter.
_UNKNOWN_WORD_COST, _LETTER_COST = 4.0, 0.7
_CHARACTER_CONTEXT = 10
# Clean text has a few misprints.
_MIN_COUNT_OF_A_WORD = 4


class Language:
    """Costs and scores are in nats. Unless it `knows_words`, it has only the costs of misreading."""

    def __init__(self, proposer: TwoPassProposer, *, knows_words: bool = True) -> None:
        self._tables, self._misreadings, self.knows_words = proposer.first.tables, proposer.misreadings, knows_words

    def cost_misreadings(self, pairs: Sequence[tuple[str, str]]) -> np.ndarray:
        """For each (OCR, truth), the cost of the likeliest way to read one for the other. Case is ignored."""
        sides = [side for pair in pairs for side in pair]
        text, lengths, costs = lowercase("".join(sides)), list(map(len, sides)), np.zeros(len(pairs))
        points = code_points(text).astype(np.int64)
        letters = _remove_accents(code_points(text)).astype(np.int64)
        ids, table = self._tables.alphabet.encode(text), np.empty((max(lengths, default=0) + 1,) * 2)
        _find_costs(self._misreadings, points, letters, ids, np.cumsum([0, *lengths]), table, costs)
        return costs

    def score(self, readings: Sequence[InContext]) -> np.ndarray:
        """The log probability of each in its context: the mean of those by the models of characters and of words."""
        tables, (ids, bounds), scores = self._tables, self._encode(readings), np.zeros(len(readings))
        tokens = np.empty((np.diff(bounds[::3]).max(initial=0), TOKEN_COLUMNS), np.int64)
        states = np.zeros((1, len(tables.word_model.roots) + 1), np.int32)
        _score_words(tables.word_trie, tables.word_model, tables.word_mixture, ids, bounds, tokens, states, scores)
        near = [(left[-_CHARACTER_CONTEXT:], words, right[:_CHARACTER_CONTEXT]) for left, words, right in readings]
        return (scores + word_scores(tables.language_model, tables.mixture, *self._encode(near))[:, 0]) / 2

    def measure_rarity(self, words: Sequence[str]) -> np.ndarray:
        """The negative log frequency of each in the model's text, or infinity if it met the word hardly at all."""
        counts = self._tables.word_counts.min_counts_in_texts(list(words))
        return np.where(counts >= _MIN_COUNT_OF_A_WORD, self._log_size - np.log(counts.clip(1)), np.inf)

    @cached_property
    def _log_size(self) -> float:
        return float(np.log1p(self._tables.word_counts.counts.sum(dtype=np.int64)))

    def _encode(self, readings: Sequence[InContext]) -> tuple[np.ndarray, np.ndarray]:
        parts = [part for reading in readings for part in reading]
        return self._tables.alphabet.encode("".join(parts)), np.cumsum([0, *map(len, parts)])


def find_languages(lines: Sequence[str], system: System | None = None) -> list[Language]:
    """For each line its packaged model, or else that of `system` if the line is in its language."""
    models = list_packaged()
    indices = identify_lines([model.text_settings.language or {} for model in models], lines).tolist()
    own, is_foreign = None, np.ones(len(lines), bool)
    if system and isinstance(system.proposer, TwoPassProposer) and min(indices) < 0:
        own, is_foreign = Language(system.proposer), find_foreign_lines(system.settings.language, lines)
    return [
        _load_language(models[index].name) if index >= 0 else own if own and not foreign else _load_language(None)
        for index, foreign in zip(indices, is_foreign, strict=True)
    ]


@cache
def _load_language(name: str | None) -> Language:
    return Language(_load_proposer(name or _DEFAULT_COSTS), knows_words=name is not None)


@cache
def _load_proposer(name: str) -> TwoPassProposer:
    [folder] = (model.folder for model in list_packaged() if model.name == name)
    proposer = Corrector.from_pretrained(folder, device="cpu").system.proposer
    assert isinstance(proposer, TwoPassProposer)
    return proposer


@CharacterMap
def _remove_accents(character: str) -> int:
    return ord(unicodedata.normalize("NFD", character)[0])


@kernel()
def _score_words(
    trie: WordTrie,
    model: LanguageModel,
    mixture: np.ndarray,
    ids: np.ndarray,
    bounds: np.ndarray,
    tokens: np.ndarray,
    states: np.ndarray,
    scores: np.ndarray,
) -> None:
    for row in range(len(scores)):
        for source in range(len(model.roots)):
            states[0, source] = model.roots[source]
        for index in range(read_tokens(trie, ids, bounds[3 * row], bounds[3 * row + 3], tokens)):
            scores[row] += np.log(interpolated_step(model, mixture, states, 0, tokens[index, TOKEN]))
            if tokens[index, NODE] >= 0:
                scores[row] -= trie.token_costs[tokens[index, NODE]]
            elif tokens[index, NODE] == UNKNOWN_WORD:
                scores[row] -= _UNKNOWN_WORD_COST + _LETTER_COST * tokens[index, LENGTH]


@kernel()
def _find_costs(
    misreadings: Misreadings,
    points: np.ndarray,
    letters: np.ndarray,
    ids: np.ndarray,
    bounds: np.ndarray,
    table: np.ndarray,
    costs: np.ndarray,
) -> None:
    """A weighted edit distance. `table[row, column]` is for so many characters of the OCR, and of the truth."""
    for pair in range(len(costs)):
        ocr, truth = bounds[2 * pair], bounds[2 * pair + 1]
        rows, columns = truth - ocr, bounds[2 * pair + 2] - truth
        table[: rows + 1, : columns + 1] = np.inf
        table[0, 0] = 0
        for row in range(rows + 1):
            for column in range(columns + 1):
                cost, here, there = table[row, column], ocr + row, truth + column
                printed = min(ids[there], MAX_SYMBOLS - 1) if column < columns else UNKNOWN
                if column < columns:
                    table[row, column + 1] = min(table[row, column + 1], cost + misreadings.missing[printed])
                if row == rows:
                    continue
                read = min(ids[here], MAX_SYMBOLS - 1)
                table[row + 1, column] = min(table[row + 1, column], cost + misreadings.extra[read])
                if column < columns:
                    step = _FOREIGN_LETTER_COST if printed == UNKNOWN else misreadings.substitutions[read, printed]
                    if letters[here] == letters[there]:
                        step = 0.0 if points[here] == points[there] else min(step, _ACCENT_COST)
                    table[row + 1, column + 1] = min(table[row + 1, column + 1], cost + step)
                for rule in range(misreadings.starts[ids[here]], misreadings.starts[ids[here] + 1]):
                    source, target, below, right = misreadings.sources[rule], misreadings.targets[rule], row, column
                    while source and below < rows and source & SYMBOL_MASK == ids[ocr + below]:
                        source, below = source >> SYMBOL_BITS, below + 1
                    while target and right < columns and target & SYMBOL_MASK == ids[truth + right]:
                        target, right = target >> SYMBOL_BITS, right + 1
                    if not source and not target:
                        table[below, right] = min(table[below, right], cost + misreadings.costs[rule])
        costs[pair] = table[rows, columns]
