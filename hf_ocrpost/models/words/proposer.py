"""Edits from a model that rewrites words: search, post-filter, spelling, and one edit for each word."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.lexicon.words import Variants
from hf_ocrpost.models.proposer import Proposal, Proposer, whole_word_edit
from hf_ocrpost.models.words.letters import WordWindow
from hf_ocrpost.models.words.model import SPELLINGS, WordsModel, beam_search
from hf_ocrpost.text.lines import HYPHENS
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import find_words, lowercase, match_case

# A line is a handful of words.
_WORDS_A_LINE, _DEFAULT_LINES = 4, 64
_MOST_ADDED_LETTERS = 4
# A spelling rule is no guess, so no calibration should doubt it.
_LOG_ODDS_OF_A_RULE = 30.0

T = TypeVar("T")


class Spelling:
    """All words are in small letters."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._rules = rules = lexicon.variants.rules
        self._both_ways = Variants([*rules, *((new, old) for old, new in rules if new)])

    def age(self, text: str) -> int:
        """Above 0 where the historical forms outnumber the modern ones."""
        return sum(text.count(old) - text.count(new) for old, new in self._rules if new)

    def like(self, model: str, word: str, age: int = 0) -> str:
        """`word`, spelt as `model` is. Where that does not settle it, as a text of that `age` would."""
        return min(
            self._both_ways.readings(word), key=lambda each: (Levenshtein.distance(each, model), -age * self.age(each))
        )

    def kept(self, word: str, output: str, age: int) -> str:
        """`output` with its corrections of `word`, and none of its changes of spelling."""
        kept = self.like(word, output, age)
        # A rule that drops letters cannot be undone.
        is_undone = Levenshtein.distance(word, kept) <= Levenshtein.distance(self.like(output, word), output)
        return kept if is_undone else word

    def modernized(self, word: str) -> str:
        modern = self._lexicon.variants.modernized(word)
        return modern if modern != word and modern in self._lexicon else word


class _Place(NamedTuple):
    line: int
    start: int
    word: str
    window: WordWindow
    age: int


class _Output(NamedTuple):
    """The model's word, with the log probabilities of it and of leaving the word as it is."""

    output: str
    likelihood: float
    unchanged: float


class WordsProposer(Proposer):
    evidence_names = ("log_odds", "log_probability", "distance", "old_word_known")
    uses_batch_size = True

    def __init__(self, model: WordsModel, *, batch_size: int | None = None) -> None:
        if (spelling := model.config.spelling) not in SPELLINGS:
            raise InputError(f'expected the spelling "keep" or "modernise" in config.json, found {spelling!r}; use one')
        self._model = model
        self._lexicon = model.lexicon or Lexicon({})
        self._spelling = Spelling(self._lexicon)
        self._batch_words = _WORDS_A_LINE * (batch_size or _DEFAULT_LINES)

    @torch.inference_mode()
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        places = [list(self._places(passage, unrelated_lines)) for passage in passages]
        windows = list(dict.fromkeys(place.window for own in places for place in own))
        unchanged = self._log_probabilities([(window, window.word) for window in windows])
        readings = {
            window: _Output(window.word, likelihood, likelihood)
            for window, likelihood in zip(windows, unchanged, strict=True)
        }
        # Nothing can be likelier than what is likelier than not, which spares most words the search.
        doubted = [(window, each.unchanged) for window, each in readings.items() if each.unchanged < math.log(0.5)]
        readings |= dict(zip((window for window, _ in doubted), self._batched(self._search, doubted), strict=True))
        readings |= self._without_credit_for_spelling(readings)
        return [[found for place in own if (found := self._proposal(place, readings[place.window]))] for own in places]

    def _places(self, passage: Passage, unrelated_lines: bool) -> Iterator[_Place]:
        """Initials and the halves of a divided word are context only: each would be made into a word of its own."""
        lines = range(len(passage))
        for run in [[line] for line in lines] if unrelated_lines else [lines]:
            found = [(line, word) for line in run for word in find_words(passage[line])]
            words = [lowercase(word[0]) for _, word in found]
            age = self._spelling.age(" ".join(words))
            is_first_half = False
            for index, (line, word) in enumerate(found):
                is_second_half, rest = is_first_half, passage[line][word.end() :]
                is_first_half = len(rest) == 1 and rest in HYPHENS
                is_part = is_first_half or is_second_half or (len(word[0]) == 1 and rest.startswith("."))
                if not is_part and self._model.letters.can_spell(words[index]):
                    yield _Place(
                        line, word.start(), word[0], WordWindow.at(words, index, self._model.config.window_words), age
                    )

    def _proposal(self, place: _Place, reading: _Output) -> Proposal | None:
        config, word, output = self._model.config, place.window.word, reading.output
        if output != word and config.post_filter and output not in self._lexicon:
            output = word
        corrected = word if output == word else self._spelling.kept(word, output, place.age)
        wanted = corrected if config.spelling == "keep" else self._spelling.modernized(corrected)
        if wanted == word or (written := match_case(place.word, wanted)) == place.word:
            return None
        is_known = config.post_filter and word in self._lexicon
        if corrected == word:
            evidence = (_LOG_ODDS_OF_A_RULE, 0.0, 1.0, 0.0)
        else:
            odds = reading.likelihood - reading.unchanged
            evidence = (odds, reading.likelihood, Levenshtein.distance(word, corrected), is_known)
        return Proposal(place.line, whole_word_edit(place.word, written).shifted(place.start), evidence)

    def _without_credit_for_spelling(self, readings: dict[WordWindow, _Output]) -> dict[WordWindow, _Output]:
        """A model of modern text is sure that a historical form is wrong, which says nothing for its other changes."""
        respelt = [
            (window, word)
            for window, each in readings.items()
            if each.output != window.word and (word := self._spelling.like(each.output, window.word)) != window.word
        ]
        respelt = [(window, word) for window, word in respelt if self._model.letters.can_spell(word)]
        return {
            window: readings[window]._replace(unchanged=max(likelihood, readings[window].unchanged))
            for (window, _), likelihood in zip(respelt, self._log_probabilities(respelt), strict=True)
        }

    def _log_probabilities(self, pairs: list[tuple[WordWindow, str]]) -> list[float]:
        def weigh(windows: Sequence[WordWindow], words: Sequence[str]) -> list[float]:
            letters, device = self._model.letters, self._model.device
            inputs, outputs = letters.windows(windows).to(device), letters.words(words).to(device)
            return self._model.log_probabilities(inputs, outputs).tolist()

        return self._batched(weigh, pairs)

    def _search(self, windows: Sequence[WordWindow], unchanged: Sequence[float]) -> list[_Output]:
        model, device = self._model, self._model.device
        limits = torch.tensor([len(window.word) + _MOST_ADDED_LETTERS for window in windows], device=device)
        decoding = model.network.decoding(model.letters.windows(windows).to(device))
        found = beam_search(decoding, limits, torch.tensor(unchanged, device=device), model.config.beams)
        return [
            _Output(output, best[1], floor)
            if best and (output := model.letters.decode(best[0]))
            else _Output(window.word, floor, floor)
            for window, floor, best in zip(windows, unchanged, found, strict=True)
        ]

    def _batched(self, work: Callable[..., list[T]], rows: Sequence[tuple[WordWindow, object]]) -> list[T]:
        """`work` on the columns of batches of words of like length. The results are in the order of `rows`."""
        order = sorted(range(len(rows)), key=lambda index: rows[index][0].lengths)
        results: dict[int, T] = {}
        for start in range(0, len(order), self._batch_words):
            batch = order[start : start + self._batch_words]
            results.update(zip(batch, work(*zip(*(rows[index] for index in batch), strict=True)), strict=True))
        return [results[index] for index in range(len(rows))]
