"""Weighted replacement rules in context, with or without a lexicon, after Drobac and Lindén (2020)."""

import heapq
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from math import log, log1p
from typing import Any, ClassVar, NamedTuple

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.lexicon.lexicon import Lexicon, has_letters
from hf_ocrpost.models import config_checks as checks
from hf_ocrpost.models.base import PACKED_CHECKS, CheckedConfig, CountedModel
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.passages import Passage

# Context sizes as (left, right), in the order in which they are tried.
CONTEXTS = ((2, 2), (1, 2), (2, 1), (1, 1), (0, 1), (1, 0), (0, 0))
MAX_OUTPUT_LENGTH = 3
TOKEN = re.compile(r"\S+")
_MAX_CONTEXT = max(map(max, CONTEXTS))

# For each context, how often each output was correct. A space in a context marks the edge of the token.
RuleCounts = dict[str, dict[str, int]]

# Limits on the search for a known word: the number of paths, and their weight above the best path's.
_MAX_PATHS, _BEAM_WIDTH = 60, 7.0
_MAX_TOKEN_LENGTH = 60
_MAX_CACHE_SIZE = 100_000

# Added to the log-odds of edits that turn an unknown string into a word in the lexicon.
_KNOWN_WORD_BONUS = 3.0


class RulesConfig(CheckedConfig):
    model_type = "ocrpost-rules"
    value_checks: ClassVar = {
        **PACKED_CHECKS,
        "count_threshold": checks.COUNT,
    }

    def __init__(self, count_threshold: int = 1, **options: Any) -> None:
        self.count_threshold = count_threshold
        super().__init__(**options)


class RulesModel(CountedModel):
    config_class = RulesConfig

    @cached_property
    def transducer(self) -> "Transducer":
        return Transducer(self.unpack("rules"), self.config.count_threshold, self.lexicon)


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
                for proposal in self._propose_for_token(token[0], index, token.start())
            ]
            for passage in passages
        ]

    def _propose_for_token(self, token: str, line: int, offset: int) -> Iterator[Proposal]:
        path, lexicon = self._transducer.best_path(token), self._transducer.lexicon
        if path.text == token:
            return
        was_known = lexicon is not None and token in lexicon
        bonus = _KNOWN_WORD_BONUS * (path.is_known and not was_known)
        path_features = (sum(arc.log_odds for arc in path.arcs), was_known, path.is_known, log1p(path.rank))
        for is_changed, run in groupby(
            range(len(token)), lambda position: path.arcs[position].output != token[position]
        ):
            if is_changed:
                start, *rest = run
                end = start + 1 + len(rest)
                arcs = path.arcs[start:end]
                _, _, log_odds, count, context_size = weakest = min(arcs, key=lambda arc: arc.log_odds)
                evidence = (log_odds + bonus, log_odds, weakest.weight, log1p(count), context_size, *path_features)
                for edit in compute_edits(token[start:end], "".join(arc.output for arc in arcs)):
                    yield Proposal(line, edit.shifted(offset + start), evidence)


class Arc(NamedTuple):
    """One possible output for one character.

    `weight` is -log of the output's relative frequency in its context, which occurred `context_count` times.
    """

    weight: float
    output: str
    log_odds: float
    context_count: int
    context_size: int


class TokenPath(NamedTuple):
    """One arc per character of a token. `rank` is the number of better paths that the lexicon rejected."""

    arcs: list[Arc]
    rank: int = 0
    is_known: bool = False

    @property
    def text(self) -> str:
        return "".join(arc.output for arc in self.arcs)


class Transducer:
    def __init__(self, counts: RuleCounts, threshold: int, lexicon: Lexicon | None) -> None:
        self.lexicon = lexicon
        self._counts, self._threshold = counts, threshold
        self._arcs: dict[str, list[Arc]] = {}
        self._path_cache: dict[str, TokenPath] = {}

    def best_path(self, token: str) -> TokenPath:
        """Returns the best path that the lexicon accepts, or the best path overall if it accepts none."""
        if (found := self._path_cache.get(token)) is None:
            if len(self._path_cache) >= _MAX_CACHE_SIZE:
                self._path_cache.clear()
            found = self._path_cache[token] = self._search(token)
        return found

    def _search(self, token: str) -> TokenPath:
        choices = list(map(self._find_arcs, token, token_contexts(token)))
        if self.lexicon is not None and has_letters(token) and len(token) <= _MAX_TOKEN_LENGTH:
            for rank, arcs in enumerate(enumerate_paths(choices)):
                if (path := TokenPath(arcs, rank, is_known=True)).text in self.lexicon:
                    return path
        best = TokenPath([arcs[0] for arcs in choices])
        return best if best.text else TokenPath([_identity_arc(character) for character in token])

    def _find_arcs(self, character: str, contexts: list[str]) -> list[Arc]:
        """Returns the arcs of the widest context that was seen often enough, best first."""
        for context, sizes in zip(contexts, CONTEXTS, strict=True):
            if context in self._arcs:
                return self._arcs[context]
            if sum((outputs := self._counts.get(context, {})).values()) >= self._threshold:
                arcs = self._arcs[context] = _build_arcs(character, outputs, sum(sizes))
                return arcs
        return [_identity_arc(character)]


def enumerate_paths(choices: list[list[Arc]]) -> Iterator[list[Arc]]:
    """Yields paths, best first. Positions move to worse arcs only from left to right, so no path is yielded twice."""
    queue = [(0.0, 0, (0,) * len(choices))]
    for _ in range(_MAX_PATHS):
        if not queue:
            return
        excess, first, picks = heapq.heappop(queue)
        yield [arcs[pick] for arcs, pick in zip(choices, picks, strict=True)]
        for position in range(first, len(choices)):
            arcs, pick = choices[position], picks[position] + 1
            if pick < len(arcs) and (new_excess := excess + arcs[pick].weight - arcs[pick - 1].weight) <= _BEAM_WIDTH:
                heapq.heappush(queue, (new_excess, position, (*picks[:position], pick, *picks[position + 1 :])))


def _build_arcs(character: str, outputs: dict[str, int], context_size: int) -> list[Arc]:
    # Keeping the character is always possible, and wins a tie.
    smoothed = outputs | {character: outputs.get(character, 0) + 0.5}
    total = sum(outputs.values())
    return sorted(
        Arc(log((total + 0.5) / count), output, log(count / smoothed[character]), total, context_size)
        for output, count in smoothed.items()
    )


def _identity_arc(character: str) -> Arc:
    return Arc(0.0, character, 0.0, 0, 0)


def count_rules(pairs: Iterable[tuple[str, str]], known: RuleCounts) -> RuleCounts:
    """Returns the counts `known` plus those from the (OCR, ground truth) `pairs`."""
    counts = {context: dict(outputs) for context, outputs in known.items()}
    for ocr, truth in pairs:
        for token, outputs in _align_tokens(ocr, truth):
            for contexts, output in zip(token_contexts(token), outputs, strict=True):
                for context in contexts:
                    seen = counts.setdefault(context, {})
                    seen[output] = seen.get(output, 0) + 1
    return counts


def keep_frequent(counts: RuleCounts, threshold: int) -> RuleCounts:
    return {context: outputs for context, outputs in counts.items() if sum(outputs.values()) >= threshold}


def token_contexts(token: str) -> Iterator[list[str]]:
    """Yields the contexts of each character. A context is written as the size of its left side, then its text."""
    padded = " " * _MAX_CONTEXT + token + " " * _MAX_CONTEXT
    for position in range(_MAX_CONTEXT, _MAX_CONTEXT + len(token)):
        yield [f"{left}{padded[position - left : position + right + 1]}" for left, right in CONTEXTS]


def _align_tokens(ocr: str, truth: str) -> Iterator[tuple[str, list[str]]]:
    """Yields each OCR token with the correct output for each of its characters.

    Tokens that were split, joined or inserted are skipped, because no rule changes a space.
    """
    outputs = _align_characters(ocr, truth)
    for token in TOKEN.finditer(ocr):
        start, end = token.span()
        token_outputs, neighbours = outputs[start:end], [*outputs[start - 1 : start], *outputs[end : end + 1]]
        is_whole = TOKEN.fullmatch("".join(token_outputs)) and all(map(str.isspace, neighbours))
        if is_whole and max(map(len, token_outputs)) <= MAX_OUTPUT_LENGTH:
            yield token[0], token_outputs


def _align_characters(ocr: str, truth: str) -> list[str]:
    """Returns the true text for each OCR character.

    Text that the OCR dropped is attached to the previous character, or to the next one at the start of a token.
    """
    outputs, dropped = list(ocr), [""] * (len(ocr) + 1)
    for edit in Levenshtein.editops(ocr, truth):
        if edit.tag == "insert":
            dropped[edit.src_pos] += truth[edit.dest_pos]
        else:
            outputs[edit.src_pos] = truth[edit.dest_pos] if edit.tag == "replace" else ""
    for position, text in enumerate(dropped):
        if position and not ocr[position - 1].isspace():
            outputs[position - 1] += text
        elif position < len(ocr):
            outputs[position] = text + outputs[position]
    return outputs
