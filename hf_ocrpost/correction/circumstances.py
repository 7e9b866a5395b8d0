"""What the text around an edit says about it, whichever model proposed it.

A corrector does most harm in text that is cleaner than it was trained on, and to names and spellings that it has
never seen. Both show in the document itself: few other edits are proposed there, and the odd word recurs. Saved
calibrations depend on the order and meaning of these features.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from math import log, log1p

import numpy as np

from hf_ocrpost.models.proposer import Passage, Proposal
from hf_ocrpost.text.edits import Edit

NEARBY_LINES = 6
_WORD = re.compile(r"[^\W\d_]+")
# Noise is measured as if each text began with this much of a lightly damaged one.
_PRIOR_CHARACTERS, _PRIOR_EDITS = 50, 0.5


def sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(log_odds, -30, 30)))


def features_of(lines: Passage, proposals: Sequence[Proposal]) -> np.ndarray:
    """A row for each proposal: its model's evidence, then its circumstances."""
    evidence = np.clip(np.nan_to_num([proposal.evidence for proposal in proposals], nan=-30), -30, 30)
    beliefs = sigmoid(evidence[:, 0])
    text = "\n".join(lines)
    words = Counter(_WORD.findall(text.lower()))
    occurrences = lru_cache(maxsize=None)(text.count)
    alike: defaultdict[tuple[str, str], float] = defaultdict(float)
    for (_, edit, _), belief in zip(proposals, beliefs.tolist(), strict=True):
        alike[edit.before, edit.after] += belief

    rows = []
    for (index, edit, _), belief in zip(proposals, beliefs.tolist(), strict=True):
        line = lines[index]
        old, new = _words_around(line, edit)
        others = max(alike[edit.before, edit.after] - belief, 0)
        rows.append(
            (
                *_kind(edit.before, edit.after),
                edit.start == 0,
                edit.end == len(line),
                old[:1].isupper(),
                log1p(len(old)),
                log(len(line)),
                log(len(text)),
                log1p(max(_rarest(old, words) - 1, 0)),
                log1p(_rarest(new, words)),
                log1p(others),
                log((others + 0.1) / (occurrences(edit.before) + 1)),
                log((others + 0.1) / (occurrences(edit.after) + 1)),
            )
        )
    return np.hstack([evidence, np.array(rows), _noise_levels(lines, proposals, beliefs)])


@lru_cache(maxsize=4096)
def _kind(before: str, after: str) -> tuple[float, ...]:
    both = before + after
    return (
        not before,
        not after,
        before.isspace(),
        " " in after,
        both.isalpha(),
        any(map(str.isdigit, both)),
        any(unicodedata.category(character) == "Pd" for character in both),
        not any(character.isalnum() or character.isspace() for character in both),
        before.lower() == after.lower(),
        unicodedata.normalize("NFD", before)[:1] == unicodedata.normalize("NFD", after)[:1],
        log(max(len(before), len(after))),
    )


def _words_around(line: str, edit: Edit) -> tuple[str, str]:
    start, end = edit.start, edit.end
    while start > 0 and line[start - 1].isalpha():
        start -= 1
    while end < len(line) and line[end].isalpha():
        end += 1
    return line[start:end], line[start : edit.start] + edit.after + line[edit.end : end]


def _rarest(text: str, words: Counter[str]) -> int:
    return min((words[word] for word in _WORD.findall(text.lower())), default=0)


def _noise_levels(lines: Passage, proposals: Sequence[Proposal], beliefs: np.ndarray) -> np.ndarray:
    """The log rate of other edits: in each proposal's line, in the lines near it, and in the whole passage."""
    places = np.array([proposal.line for proposal in proposals])
    edits = np.cumsum([0, *np.bincount(places, weights=beliefs, minlength=len(lines))])
    characters = np.cumsum([0, *map(len, lines)])
    levels = []
    for reach in (0, NEARBY_LINES, len(lines)):
        first, last = np.maximum(places - reach, 0), np.minimum(places + reach + 1, len(lines))
        others = edits[last] - edits[first] - beliefs
        levels.append(np.log((others + _PRIOR_EDITS) / (characters[last] - characters[first] + _PRIOR_CHARACTERS)))
    return np.stack(levels, axis=1)
