"""How many of a passage's characters are wrong, from the edits that a model finds and the words that they leave odd.

The rate is cMER's, so case and punctuation do not count. Unknown words are errors only where other errors show: a
correct text of another century has as many. So a network weighs the one kind of evidence by the other.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import compress
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.models.calibration import Calibration, Calibrator, Features, sigmoid
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.lines import MODEL_HYPHENS

# The last five come from a vocabulary, which only some families have.
_COUNT_NAMES = (
    *("expected_errors", "sure_errors", "doubtful_errors", "proposed_errors", "numbers", "mixed_words", "marked_words"),
    *("unknown_words", "unknown_names", "odd_characters", "garbled_characters", "rare_short_words"),
)
VOCABULARY_NAMES = (*_COUNT_NAMES[-5:], "has_vocabulary")
# Rates are taken as if each text were a little longer and had a few more of everything.
_PRIOR_COUNT, _PRIOR_CHARACTERS, _LEAST_RATE = 0.1, 50, 2e-4
_LIKELY, _SURE = 0.5, 0.9
_DIVISION, _MARKS = re.compile(f"[{re.escape(MODEL_HYPHENS)}] *\n"), re.compile(r"[\W_]+")
_TOKEN = re.compile(r"[^\W_](?:\S*[^\W_])?")
_SHAPES = re.compile(r"^\d"), re.compile(r"[^\W\d_]\d|\d[^\W\d_]{3}"), re.compile(r"[^\w'’./,—–-]")
# Mean log probabilities of a word's characters. An unknown word above both is spelled as the language's words are.
_ODD, _GARBLED = -3.0, -4.5
_SHORT_LENGTH, _RARE_LOG_COUNT = 3, 5


def estimate_rates(system: System, found: Sequence[GuardedEdits]) -> np.ndarray:
    return Calibrator(system.settings.quality or default_network())(rate_features(system, found))


@cache
def default_network() -> Calibration:
    """No feature names a character or a word, so it suits any language. `recipes/default_quality.py` fits it."""
    return json.loads(Path(__file__).with_name("default_quality.json").read_bytes())


def rate_features(system: System, found: Sequence[GuardedEdits]) -> Features:
    """A row for each passage, of log counts per character. The first is the rate that its edits alone give."""
    counts = np.array([_count_evidence(system, each) for each in found])
    sizes = np.array(list(map(count_characters, found))) + _PRIOR_CHARACTERS
    rates = np.log((counts + _PRIOR_COUNT) / sizes[:, None] + _LEAST_RATE)
    flags = np.ones(len(found))
    features = Features.stack({_COUNT_NAMES: rates, "has_vocabulary": flags, "length": np.log(sizes)})
    return features if _has_vocabulary(system.proposer) else without_vocabulary(features)


def without_vocabulary(features: Features) -> Features:
    blanks = np.array([np.log(_LEAST_RATE) * (name in _COUNT_NAMES) for name in features.names])
    return features._replace(values=np.where(np.isin(features.names, VOCABULARY_NAMES), blanks, features.values))


def count_characters(found: GuardedEdits) -> int:
    """Of the prose that was read, with one for each line's end."""
    return sum(len(line) + 1 for line in map(str.strip, found.prose) if line)


def join_divided_words(text: str) -> str:
    return _DIVISION.sub("", text)


def _count_evidence(system: System, found: GuardedEdits) -> list[float]:
    confidences = system.confidences(found)
    sizes = np.array([_measure_edit(edit.before, edit.after) for edit in found.prose_edits])
    expected, proposed = sizes * confidences, sizes * sigmoid(np.array([row[0] for row in found.features]))
    errors = expected.sum(), expected[confidences > _SURE].sum(), expected[confidences <= _LIKELY].sum(), proposed.sum()

    likely, lines = defaultdict(list), list(found.prose)
    for line, edit in compress(zip(found.lines, found.prose_edits, strict=True), confidences > _LIKELY):
        likely[line].append(edit)
    for line, edits in likely.items():
        lines[line] = apply_edits(lines[line], edits)
    uses = Counter(_TOKEN.findall(join_divided_words("\n".join(lines))))
    others = [word for word in uses if not word.isalpha()]
    shapes = [sum(uses[word] for word in others if shape.search(word)) for shape in _SHAPES]
    return [*errors, *shapes, *_count_unknown_words(system.proposer, uses)]


@lru_cache(maxsize=4096)
def _measure_edit(before: str, after: str) -> int:
    """A mark is taken to be beside a space, where it does not count."""
    if not (before + after).isspace():
        before, after = (_MARKS.sub("", side).lower() for side in (before, after))
    return 0 if before.isspace() and after.isspace() else Levenshtein.distance(before, after)


def _count_unknown_words(proposer: Proposer, uses: Counter[str]) -> list[float]:
    """A word that recurs is more likely a name or a spelling than a misreading."""
    words = [word for word, count in uses.items() if count == 1]
    if not (words and _has_vocabulary(proposer)):
        return [0] * 5
    rows = proposer.score_plausibility([(" ", word, " ") for word in words])
    columns = dict(zip(proposer.plausibility_names, rows.T, strict=True))
    lengths, is_capitalized = np.array([(len(word), word[0].isupper()) for word in words]).T
    is_unknown, scores = columns["unknown"] > 0, columns["mean_character_score"]
    is_rare = (lengths <= _SHORT_LENGTH) & (columns["word_count"] < _RARE_LOG_COUNT)
    return [
        *((is_unknown & (is_capitalized == wanted)).sum() for wanted in (False, True)),
        *(lengths[is_unknown & (scores < level)].sum() for level in (_ODD, _GARBLED)),
        sum(map(str.isalpha, compress(words, is_rare))),
    ]


def _has_vocabulary(proposer: Proposer) -> bool:
    return "unknown" in proposer.plausibility_names
