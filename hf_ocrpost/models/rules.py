"""Weighted replacement rules in context, with or without a lexicon, after Drobac and Lindén (2020)."""

import heapq
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from math import log, log1p
from typing import Any, NamedTuple

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.lexicon.lexicon import Lexicon
from hf_ocrpost.lexicon.words import has_letters
from hf_ocrpost.models.base import CheckedConfig, CountedModel
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.text.edits import edits_between
from hf_ocrpost.text.passages import Passage

# Characters to the left and to the right, in the order in which they are tried.
CONTEXTS = ((2, 2), (1, 2), (2, 1), (1, 1), (0, 1), (1, 0), (0, 0))
LONGEST_OUTPUT = 3
TOKEN = re.compile(r"\S+")
_REACH = max(map(max, CONTEXTS))

# By context, how often each output was right. A space in a context is the edge of the token.
Counts = dict[str, dict[str, int]]


# How far the search for a known word goes: in paths, and in weight beyond the best path's.
_MOST_PATHS, _BEAM = 60, 7.0
_LONGEST_TOKEN = 60
_MOST_REMEMBERED = 100_000


# Log-odds, for turning a string that the lexicon lacks into a word.
_MAKES_A_WORD = 3.0


def token_contexts(token: str) -> Iterator[list[str]]:
    """For each character its contexts, each written as the size of its left side and then its text."""
    padded = " " * _REACH + token + " " * _REACH
    for place in range(_REACH, _REACH + len(token)):
        yield [f"{left}{padded[place - left : place + right + 1]}" for left, right in CONTEXTS]


def count_rules(pairs: Iterable[tuple[str, str]], known: Counts) -> Counts:
    counts = {context: dict(outputs) for context, outputs in known.items()}
    for ocr, truth in pairs:
        for token, outputs in _aligned_tokens(ocr, truth):
            for contexts, output in zip(token_contexts(token), outputs, strict=True):
                for context in contexts:
                    seen = counts.setdefault(context, {})
                    seen[output] = seen.get(output, 0) + 1
    return counts


def keep_frequent(counts: Counts, threshold: int) -> Counts:
    return {context: outputs for context, outputs in counts.items() if sum(outputs.values()) >= threshold}


def _aligned_tokens(ocr: str, truth: str) -> Iterator[tuple[str, list[str]]]:
    """Without the tokens that were split, joined or made up: no rule touches a space."""
    outputs = _outputs(ocr, truth)
    for token in TOKEN.finditer(ocr):
        start, end = token.span()
        own, beside = outputs[start:end], [*outputs[start - 1 : start], *outputs[end : end + 1]]
        is_whole = TOKEN.fullmatch("".join(own)) and all(map(str.isspace, beside))
        if is_whole and max(map(len, own)) <= LONGEST_OUTPUT:
            yield token[0], own


def _outputs(ocr: str, truth: str) -> list[str]:
    """What each character stands for. A lost one goes with the character before it, or after it at a token's start."""
    outputs, lost = list(ocr), [""] * (len(ocr) + 1)
    for edit in Levenshtein.editops(ocr, truth):
        if edit.tag == "insert":
            lost[edit.src_pos] += truth[edit.dest_pos]
        else:
            outputs[edit.src_pos] = truth[edit.dest_pos] if edit.tag == "replace" else ""
    for place, text in enumerate(lost):
        if place and not ocr[place - 1].isspace():
            outputs[place - 1] += text
        elif place < len(ocr):
            outputs[place] = text + outputs[place]
    return outputs


class Arc(NamedTuple):
    """One output for one character. Its weight is -log of its share of the context, which occurred `seen` times."""

    weight: float
    output: str
    log_odds: float
    seen: int
    context_size: int


class TokenPath(NamedTuple):
    """An arc for each character. `rank` is the number of better paths that the lexicon refused."""

    arcs: list[Arc]
    rank: int = 0
    is_known: bool = False

    @property
    def text(self) -> str:
        return "".join(arc.output for arc in self.arcs)


class Transducer:
    def __init__(self, counts: Counts, threshold: int, lexicon: Lexicon | None) -> None:
        self.lexicon = lexicon
        self._counts, self._threshold = counts, threshold
        self._arcs: dict[str, list[Arc]] = {}
        self._readings: dict[str, TokenPath] = {}

    def reading(self, token: str) -> TokenPath:
        """Where the lexicon accepts no path, the best one without it."""
        if (found := self._readings.get(token)) is None:
            if len(self._readings) >= _MOST_REMEMBERED:
                self._readings.clear()
            found = self._readings[token] = self._searched(token)
        return found

    def _searched(self, token: str) -> TokenPath:
        choices = list(map(self._choices, token, token_contexts(token)))
        if self.lexicon is not None and has_letters(token) and len(token) <= _LONGEST_TOKEN:
            for rank, arcs in enumerate(paths(choices)):
                if (reading := TokenPath(arcs, rank, is_known=True)).text in self.lexicon:
                    return reading
        best = TokenPath([arcs[0] for arcs in choices])
        return best if best.text else TokenPath([_unchanged(character) for character in token])

    def _choices(self, character: str, contexts: list[str]) -> list[Arc]:
        """From the widest context that was seen often enough, best first."""
        for context, sizes in zip(contexts, CONTEXTS, strict=True):
            if context in self._arcs:
                return self._arcs[context]
            if sum((outputs := self._counts.get(context, {})).values()) >= self._threshold:
                arcs = self._arcs[context] = _arcs(character, outputs, sum(sizes))
                return arcs
        return [_unchanged(character)]


def paths(choices: list[list[Arc]]) -> Iterator[list[Arc]]:
    """Best first. Each path comes once, since it is reached only by worsening its places from left to right."""
    queue = [(0.0, 0, (0,) * len(choices))]
    for _ in range(_MOST_PATHS):
        if not queue:
            return
        excess, first, picks = heapq.heappop(queue)
        yield [arcs[pick] for arcs, pick in zip(choices, picks, strict=True)]
        for place in range(first, len(choices)):
            arcs, pick = choices[place], picks[place] + 1
            if pick < len(arcs) and (worse := excess + arcs[pick].weight - arcs[pick - 1].weight) <= _BEAM:
                heapq.heappush(queue, (worse, place, (*picks[:place], pick, *picks[place + 1 :])))


def _arcs(character: str, outputs: dict[str, int], context_size: int) -> list[Arc]:
    # A character can always stay, and on a tie it does.
    shares = outputs | {character: outputs.get(character, 0) + 0.5}
    total = sum(outputs.values())
    return sorted(
        Arc(log((total + 0.5) / share), output, log(share / shares[character]), total, context_size)
        for output, share in shares.items()
    )


def _unchanged(character: str) -> Arc:
    return Arc(0.0, character, 0.0, 0, 0)


class RulesConfig(CheckedConfig):
    model_type = "ocrpost-rules"

    def __init__(self, count_threshold: int = 1, **options: Any) -> None:
        self.count_threshold = count_threshold
        super().__init__(**options)


class RulesModel(CountedModel):
    config_class = RulesConfig

    @cached_property
    def transducer(self) -> Transducer:
        return Transducer(self.unpacked("rules"), self.config.count_threshold, self.lexicon)


class RulesProposer(Proposer):
    evidence_names = (
        *("log_odds", "rule_log_odds", "rule_weight", "rule_count", "context_size"),
        *("path_log_odds", "old_word_known", "new_word_known", "path_rank"),
    )

    def __init__(self, model: RulesModel, *, batch_size: int | None = None) -> None:
        self._transducer = model.transducer

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return [
            [
                proposal
                for index, line in enumerate(passage)
                for token in TOKEN.finditer(line)
                for proposal in self._proposals(token[0], index, token.start())
            ]
            for passage in passages
        ]

    def _proposals(self, token: str, line: int, offset: int) -> Iterator[Proposal]:
        reading, lexicon = self._transducer.reading(token), self._transducer.lexicon
        if reading.text == token:
            return
        was_known = lexicon is not None and token in lexicon
        bonus = _MAKES_A_WORD * (reading.is_known and not was_known)
        whole = (sum(arc.log_odds for arc in reading.arcs), was_known, reading.is_known, log1p(reading.rank))
        for is_changed, run in groupby(range(len(token)), lambda place: reading.arcs[place].output != token[place]):
            if is_changed:
                start, *rest = run
                end = start + 1 + len(rest)
                arcs = reading.arcs[start:end]
                _, _, log_odds, count, context_size = weakest = min(arcs, key=lambda arc: arc.log_odds)
                evidence = (log_odds + bonus, log_odds, weakest.weight, log1p(count), context_size, *whole)
                for edit in edits_between(token[start:end], "".join(arc.output for arc in arcs)):
                    yield Proposal(line, edit.shifted(offset + start), evidence)
