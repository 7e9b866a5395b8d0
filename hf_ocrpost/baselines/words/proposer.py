"""Proposes edits from a word-level model: beam search, post-filter, spelling conversion, and one edit per word."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.baselines.words.model import SPELLINGS, WordsModel, WordWindow, beam_search
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.lexicon.lexicon import Variants
from hf_ocrpost.models.proposer import Proposal, Proposer, whole_word_edit
from hf_ocrpost.text.lines import HYPHENS
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import find_words, lowercase, match_case

# The batch size is given in lines, but this model's batches are of words.
_WORDS_PER_LINE, _DEFAULT_LINES = 4, 64
_MAX_ADDED_LETTERS = 4
# A spelling rule is certain, so its log-odds are too high for calibration to overrule.
_SPELLING_RULE_LOG_ODDS = 30.0

T = TypeVar("T")


class _Occurrence(NamedTuple):
    """One occurrence of a word in a passage, with the `historical_score` of the text around it."""

    line: int
    start: int
    word: str
    window: WordWindow
    historical_score: int


class _Prediction(NamedTuple):
    """The model's output for a word, with the log probabilities of that output and of the unchanged word."""

    output: str
    log_probability: float
    unchanged: float


class WordsProposer(Proposer):
    evidence_names = ("log_odds", "log_probability", "distance", "old_word_known")
    uses_batch_size = True

    def __init__(self, model: WordsModel, *, batch_size: int | None = None) -> None:
        if (spelling := model.config.spelling) not in SPELLINGS:
            raise InputError(f'expected the spelling "keep" or "modernise" in config.json, found {spelling!r}; use one')
        self._model = model
        self._lexicon = model.lexicon or Lexicon({})
        self._spelling = SpellingConverter(self._lexicon)
        self._batch_words = _WORDS_PER_LINE * (batch_size or _DEFAULT_LINES)

    @torch.inference_mode()
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        occurrences = [list(self._find_occurrences(passage, unrelated_lines)) for passage in passages]
        windows = list(dict.fromkeys(word.window for words in occurrences for word in words))
        unchanged = self._score_words([(window, window.word) for window in windows])
        predictions = {
            window: _Prediction(window.word, log_probability, log_probability)
            for window, log_probability in zip(windows, unchanged, strict=True)
        }
        # If the unchanged word has a probability of 0.5 or more, no output can beat it. So most words need no search.
        suspects = [(window, each.unchanged) for window, each in predictions.items() if each.unchanged < math.log(0.5)]
        predictions |= dict(
            zip((window for window, _ in suspects), self._run_in_batches(self._search, suspects), strict=True)
        )
        predictions |= self._discount_spelling_changes(predictions)
        return [
            [proposal for word in words if (proposal := self._build_proposal(word, predictions[word.window]))]
            for words in occurrences
        ]

    def _find_occurrences(self, passage: Passage, unrelated_lines: bool) -> Iterator[_Occurrence]:
        """Yields the words to correct.

        Initials and parts of a hyphenated word are only context, because the model would make each a full word.
        """
        lines = range(len(passage))
        for run in [[line] for line in lines] if unrelated_lines else [lines]:
            found = [(line, word) for line in run for word in find_words(passage[line])]
            words = [lowercase(word[0]) for _, word in found]
            historical_score = self._spelling.score_historical(" ".join(words))
            is_first_half = False
            for index, (line, word) in enumerate(found):
                is_second_half, rest = is_first_half, passage[line][word.end() :]
                is_first_half = len(rest) == 1 and rest in HYPHENS
                is_part = is_first_half or is_second_half or (len(word[0]) == 1 and rest.startswith("."))
                if not is_part and self._model.letters.can_spell(words[index]):
                    window = WordWindow.at(words, index, self._model.config.window_words)
                    yield _Occurrence(line, word.start(), word[0], window, historical_score)

    def _build_proposal(self, occurrence: _Occurrence, prediction: _Prediction) -> Proposal | None:
        config, word, output = self._model.config, occurrence.window.word, prediction.output
        if output != word and config.post_filter and output not in self._lexicon:
            output = word
        corrected = (
            word if output == word else self._spelling.restore_spelling(word, output, occurrence.historical_score)
        )
        wanted = corrected if config.spelling == "keep" else self._spelling.modernized(corrected)
        if wanted == word or (cased := match_case(occurrence.word, wanted)) == occurrence.word:
            return None
        is_known = config.post_filter and word in self._lexicon
        if corrected == word:
            evidence = (_SPELLING_RULE_LOG_ODDS, 0.0, 1.0, 0.0)
        else:
            log_odds = prediction.log_probability - prediction.unchanged
            evidence = (log_odds, prediction.log_probability, Levenshtein.distance(word, corrected), is_known)
        return Proposal(occurrence.line, whole_word_edit(occurrence.word, cased).shifted(occurrence.start), evidence)

    def _discount_spelling_changes(self, predictions: dict[WordWindow, _Prediction]) -> dict[WordWindow, _Prediction]:
        """Raises the unchanged word's score to that of the same word in the output's spelling, where that is higher.

        A model trained on modern text is sure that a historical spelling is wrong. That is no evidence for its other
        changes.
        """
        respelled = [
            (window, word)
            for window, each in predictions.items()
            if each.output != window.word
            and (word := self._spelling.match_spelling(each.output, window.word)) != window.word
        ]
        respelled = [(window, word) for window, word in respelled if self._model.letters.can_spell(word)]
        return {
            window: predictions[window]._replace(unchanged=max(log_probability, predictions[window].unchanged))
            for (window, _), log_probability in zip(respelled, self._score_words(respelled), strict=True)
        }

    def _score_words(self, pairs: list[tuple[WordWindow, str]]) -> list[float]:
        def score_batch(windows: Sequence[WordWindow], words: Sequence[str]) -> list[float]:
            letters, device = self._model.letters, self._model.device
            inputs, outputs = letters.windows(windows).to(device), letters.words(words).to(device)
            return self._model.log_probabilities(inputs, outputs).tolist()

        return self._run_in_batches(score_batch, pairs)

    def _search(self, windows: Sequence[WordWindow], unchanged: Sequence[float]) -> list[_Prediction]:
        model, device = self._model, self._model.device
        limits = torch.tensor([len(window.word) + _MAX_ADDED_LETTERS for window in windows], device=device)
        state = model.network.start_decoding(model.letters.windows(windows).to(device))
        found = beam_search(state, limits, torch.tensor(unchanged, device=device), model.config.beams)
        return [
            _Prediction(output, best[1], baseline)
            if best and (output := model.letters.decode(best[0]))
            else _Prediction(window.word, baseline, baseline)
            for window, baseline, best in zip(windows, unchanged, found, strict=True)
        ]

    def _run_in_batches(self, function: Callable[..., list[T]], rows: Sequence[tuple[WordWindow, object]]) -> list[T]:
        """Calls `function` on the columns of batches of similar-length words. Results are in the order of `rows`."""
        order = sorted(range(len(rows)), key=lambda index: rows[index][0].lengths)
        results: dict[int, T] = {}
        for start in range(0, len(order), self._batch_words):
            batch = order[start : start + self._batch_words]
            results.update(zip(batch, function(*zip(*(rows[index] for index in batch), strict=True)), strict=True))
        return [results[index] for index in range(len(rows))]


class SpellingConverter:
    """Converts lowercase words between historical and modern spelling, using the lexicon's variant rules."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._rules = rules = lexicon.variants.rules
        self._both_ways = Variants([*rules, *((new, old) for old, new in rules if new)])

    def score_historical(self, text: str) -> int:
        """Returns the number of historical forms in `text` minus the number of modern ones."""
        return sum(text.count(old) - text.count(new) for old, new in self._rules if new)

    def match_spelling(self, reference: str, word: str, historical_score: int = 0) -> str:
        """Returns the spelling of `word` that is nearest to `reference`.

        On a tie, a positive `historical_score` prefers the historical spelling and a negative one the modern spelling.
        """
        return min(
            self._both_ways.readings(word),
            key=lambda each: (Levenshtein.distance(each, reference), -historical_score * self.score_historical(each)),
        )

    def restore_spelling(self, word: str, output: str, historical_score: int) -> str:
        """Returns `output` with its corrections of `word`, but without its changes of spelling."""
        restored = self.match_spelling(word, output, historical_score)
        # A rule that drops letters cannot be undone.
        corrections = Levenshtein.distance(self.match_spelling(output, word), output)
        return restored if Levenshtein.distance(word, restored) <= corrections else word

    def modernized(self, word: str) -> str:
        modern = self._lexicon.variants.modernized(word)
        return modern if modern != word and modern in self._lexicon else word
