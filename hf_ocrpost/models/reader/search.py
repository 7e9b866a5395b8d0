"""The search for readings of the words that the language model or the tagger doubts.

The model reads the draft once. A beam search then leaves the draft at any word where some token could have been misread
as the OCR, and could still do nearly as well as the best reading. All words of a batch are searched side by side, so
each pass of the model is a large one.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain
from math import inf, log
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.reader.causal import Pieces, Tokens
from hf_ocrpost.models.reader.channel import (
    IMPOSSIBLE,
    MAX_LENGTH,
    MAX_WIDTH,
    Channel,
    Workspace,
    match_pieces,
    misreading_cost,
    order_logits,
)
from hf_ocrpost.models.reader.draft import Word, as_prose, wording
from hf_ocrpost.models.reader.tree import NO_NODE, Prediction, TokenTree
from hf_ocrpost.models.tagger.alphabet import SPACE
from hf_ocrpost.text.passages import batch_by_size

# A hypothesis ends where a word of the OCR does, or is still within one.
_FINISHED, _OPEN = _KINDS = range(2)
_ROUNDS, _BEAM_SIZE = 6, 4
_MAX_WORDS_JOINED, _MAX_WIDTH_JOINED = 3, 24
# In nats: how far behind the best reading a hypothesis of each kind may be, how much less an open one in each round,
# and how far a finished reading that has seen the token after it.
_MARGINS, _NARROWING, READING_MARGIN = (3.5, 8.0), 0.3, 5.0
# The rest of a word is taken to cost this share of what the best reading spends on it, and so much for each symbol.
_SHARE_OF_BEST, _COST_PER_SYMBOL = 0.85, 1.1
# An open hypothesis gains this much for the log of the number of errors that the tagger expects in its word.
_DOUBT_WEIGHT, _LEAST_DOUBT = 1.3, 0.003
# A better word may also explain a surprising token after it.
_USUAL_SURPRISE, _HOPED_SHARE, _MOST_HOPED = 3.0, 0.3, 3.0


class Reading(NamedTuple):
    """Prose for the words from `first` to `stop`, with how much better it is than the draft."""

    first: int
    stop: int
    text: str
    gain: float


class _Hypothesis(NamedTuple):
    """A reading from the start of the word `first` to `end` symbols into the OCR.

    `node` has the text without the `tokens` of its last piece. `language` counts only the first of those.
    """

    first: int
    end: int
    kind: int
    text: str
    node: int
    tokens: Tokens
    language: float
    cost: float


class Window:
    """Words that are read together. Those in `searched` may change, and the others are their context.

    `doubts` has the number of errors that the tagger expects in each.
    """

    def __init__(
        self,
        words: Sequence[Word],
        searched: range,
        doubts: Sequence[float],
        channel: Channel,
        pieces: Pieces,
        tree: TokenTree,
    ) -> None:
        self.words, self.searched, self.texts = words, searched, [as_prose(word.draft) for word in words]
        self._doubts, self._pieces, self._tree = doubts, pieces, tree
        tokens = list(map(pieces.model.encode, self.texts))
        self.path = tree.extend(NO_NODE, chain([pieces.model.start], *tokens))
        # For each word, the place in `path` of the token before it, and its start in the channel.
        self.marks = list(accumulate(map(len, tokens), initial=0))
        self.offsets = [*(word.start - words[0].start for word in words), words[-1].end - words[0].start]
        # What keeps the gap between two words is two readings, which are found apart.
        self._channel = channel._replace(substitutions=channel.substitutions.copy())
        self._channel.substitutions[SPACE, self.offsets] = IMPOSSIBLE
        self._gains: dict[tuple[int, int, str], float] = {}
        self._queues: defaultdict[tuple[int, int], list[_Hypothesis]] = defaultdict(list)
        self._queued: set[tuple[int, int, str]] = set()
        self._wordings: dict[tuple[int, int, str], float] = {}
        self._credits: dict[int, np.ndarray] = {}
        self._work, self._logits = Workspace.allocate(), np.empty(len(pieces.texts), np.int32)

    def leave_draft(self, predictions: Sequence[Prediction]) -> None:
        """Begins hypotheses at each token of the draft. `predictions` are those for `path`."""
        self._score_draft()
        tree, spellings = self._tree, self._pieces.model.spellings
        for first in np.flatnonzero(self._is_free).tolist():
            for stop in range(first + 1, min(first + _MAX_WORDS_JOINED, len(self.words)) + 1):
                self._wordings[first, stop, wording("".join(self.texts[first:stop]))] = inf
            text, language = "", 0.0
            for mark in range(self.marks[first], self.marks[first + 1]):
                node = self.path[mark + 1]
                longer = text + spellings.get(tree.tokens[node], "\ufffd")
                self._queued.update((first, kind, longer) for kind in _KINDS)
                self._expand(first, text, language, predictions[mark])
                if not self.texts[first].startswith(longer):
                    break
                text, language = longer, language + tree.log_probabilities[node]

    def choose_hypotheses(self, number: int) -> Iterator[_Hypothesis]:
        """The most promising ones of each kind for each word, for the round of that number."""
        self._update_best()
        for (first, kind), queue in sorted(self._queues.items()):
            # No round would be left to finish them.
            if kind == _OPEN and number == _ROUNDS - 1:
                continue
            credits, floor = self._find_credits(first)[kind], kind * _NARROWING * number - _MARGINS[kind]
            ranked = sorted((each.cost - each.language - credits[each.end], each) for each in queue)
            waiting, taken = (each for loss, each in ranked if -loss > floor), 0
            while taken < _BEAM_SIZE and (each := next(waiting, None)):
                if kind == _OPEN or self._improves_on_its_wording(each):
                    taken += 1
                    yield each
            queue[:] = waiting
            if not queue:
                del self._queues[first, kind]

    def advance(self, hypothesis: _Hypothesis, path: Sequence[int], prediction: Prediction) -> None:
        """Goes on with a hypothesis whose last piece has been read, as `path`."""
        first, language = hypothesis.first, hypothesis.language + self._tree.total(path[1:])
        if hypothesis.kind == _OPEN:
            self._expand(first, hypothesis.text, language, prediction)
            return
        stop, ahead = self._find_stop(hypothesis), 0.0
        if stop < len(self.words):
            following = self.path[self.marks[stop] + 1]
            ahead = prediction.log_probability(self._tree.tokens[following]) - self._tree.log_probabilities[following]
        score = language - hypothesis.cost + ahead
        self._gains[first, stop, hypothesis.text] = score - (self._draft[stop] - self._draft[first])
        # The next word was searched in the wrong context.
        if self._best[first] + score > self._best[stop] + 1 and self._is_free[stop]:
            self._expand(stop, "", -max(ahead, 0), prediction)

    def list_readings(self) -> list[Reading]:
        """Those on a path through the window that is nearly as good as the best, in order."""
        readings = sorted(Reading(*key, gain) for key, gain in self._gains.items())
        before, after = self._find_best_gains(), [0.0] * (len(self.words) + 1)
        kept = (Reading(first, first + 1, "", 0.0) for first in range(len(self.words)))
        for first, stop, _, gain in sorted([*readings, *kept], reverse=True):
            after[first] = max(after[first], gain + after[stop])
        return [
            each for each in readings if before[each.first] + each.gain + after[each.stop] > after[0] - READING_MARGIN
        ]

    def _score_draft(self) -> None:
        scores = np.array([self._tree.log_probabilities[node] for node in self.path])
        self.log_probabilities = np.diff(scores.cumsum()[self.marks])
        spans = zip(self.offsets, self.offsets[1:], map(self._pieces.alphabet.encode, self.texts), strict=False)
        costs = np.array([misreading_cost(self._channel, *span, self._work) for span in spans])
        is_free = (costs < IMPOSSIBLE / 2) & np.isin(np.arange(len(costs)), self.searched)
        self._is_free = np.append(is_free, False)
        self._best = self._draft = np.append(0, np.cumsum(self.log_probabilities - costs * is_free)).tolist()
        surprises = -scores[np.add(self.marks[:-1], 1)] - _USUAL_SURPRISE
        self._hopes = np.append(_HOPED_SHARE * surprises, 0).clip(0, _MOST_HOPED).tolist()

    def _find_best_gains(self) -> list[float]:
        """Up to each word, by any readings so far."""
        ending = defaultdict(list)
        for (first, stop, _), gain in self._gains.items():
            ending[stop].append((first, gain))
        gains = [0.0]
        for stop in range(1, len(self.words) + 1):
            gains.append(max([gains[-1], *(gains[first] + gain for first, gain in ending[stop])]))
        return gains

    def _update_best(self) -> None:
        self._best = np.add(self._draft, self._find_best_gains()).tolist()
        self._credits.clear()

    def _find_stop(self, finished: _Hypothesis) -> int:
        return self.offsets.index(self.offsets[finished.first] + finished.end, finished.first)

    def _improves_on_its_wording(self, finished: _Hypothesis) -> bool:
        """Of the readings that differ only in case and marks, only the best matters. The draft stands for its own."""
        key, score = (
            (finished.first, self._find_stop(finished), wording(finished.text)),
            finished.language - finished.cost,
        )
        if is_better := score > self._wordings.get(key, -inf):
            self._wordings[key] = score
        return is_better

    def _find_credits(self, first: int) -> np.ndarray:
        """For each kind, and each position from that word on: what a hypothesis that ends there may have spent."""
        if first not in self._credits:
            credits, spent = [(-IMPOSSIBLE, -IMPOSSIBLE)], 0.0
            for stop in range(first + 1, first + _MAX_WORDS_JOINED + 1):
                if not self._is_free[stop - 1]:
                    break
                if self.offsets[stop] - self.offsets[first] > (MAX_WIDTH if stop == first + 1 else _MAX_WIDTH_JOINED):
                    break
                length, before = self.offsets[stop] - self.offsets[stop - 1], spent
                spent = self._best[first] - self._best[stop]
                bonus = _DOUBT_WEIGHT * log(sum(self._doubts[first:stop]) + _LEAST_DOUBT)
                rate = _SHARE_OF_BEST * (spent - before) / length + _COST_PER_SYMBOL
                credits += [(-IMPOSSIBLE, spent + bonus - rate * left) for left in range(length - 1, 0, -1)]
                credits.append((spent + self._hopes[stop], -IMPOSSIBLE))
            self._credits[first] = np.array(credits, np.float32).T.copy()
        return self._credits[first]

    def _expand(self, first: int, text: str, language: float, prediction: Prediction) -> None:
        """Queues the best pieces to follow `text`, whose log probability is `language`."""
        if len(text) > MAX_LENGTH:
            return
        pieces, logits, offset = self._pieces, prediction.to_array(), language - prediction.normalizer
        order_logits(logits, pieces.first_tokens, self._logits)
        start, symbols = self.offsets[first], pieces.alphabet.encode(text)
        for kind, credits in enumerate(self._find_credits(first)):
            floor = -_MARGINS[kind] - offset
            match_pieces(self._channel, start, credits, symbols, pieces.trie, self._logits, floor, self._work)
            for piece, end, _, cost in self._work.matches.tolist():
                if piece < 0:
                    break
                tokens, longer = pieces.tokens[int(piece)], text + pieces.texts[int(piece)]
                if (first, kind, longer) not in self._queued and "  " not in longer:
                    self._queued.add((first, kind, longer))
                    [node], logit = self._tree.extend(prediction.node, tokens[:1]), float(logits[tokens[0]])
                    self._tree.log_probabilities[node] = logit - prediction.normalizer
                    found = _Hypothesis(first, int(end), kind, longer, prediction.node, tokens, offset + logit, cost)
                    self._queues[first, kind].append(found)


def search(windows: Sequence[Window], tree: TokenTree) -> None:
    """Afterwards each window can list its readings."""
    for batch in batch_by_size(windows, lambda window: len(window.path), tree.batch_size):
        predictions = list(tree.read([node for window in batch for node in window.path]))
        for window in batch:
            window.leave_draft(predictions[: len(window.path)])
            del predictions[: len(window.path)]
    for number in range(_ROUNDS):
        waiting: dict[int, list[tuple[Window, _Hypothesis, list[int]]]] = {}
        for window in windows:
            for hypothesis in window.choose_hypotheses(number):
                path = tree.extend(hypothesis.node, hypothesis.tokens)
                for node in path:
                    waiting.setdefault(node, [])
                waiting[path[-1]].append((window, hypothesis, path))
        for prediction in tree.read(list(waiting)):
            for window, hypothesis, path in waiting[prediction.node]:
                window.advance(hypothesis, path, prediction)
