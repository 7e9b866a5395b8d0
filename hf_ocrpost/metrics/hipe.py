"""cMER, the measure of the HIPE-OCRepair 2026 competition: edits / (edits + matches), without case or punctuation."""

import re
from collections.abc import Sequence
from itertools import groupby

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.distance import editops

_LETTERS = {"ß": "ss", "ꝛ": "r", "œ": "oe", "æ": "ae", "aͤ": "ä", "oͤ": "ö", "uͤ": "ü"}
_LINE_END_HYPHEN = re.compile("[¬—]\n")
_NOT_ALPHANUMERIC = re.compile(r"[\W_]+")


def compute_cmer(lines: Sequence[str], truth: Sequence[str], documents: Sequence[object] | None) -> float:
    """Pooled over all texts. Neighbouring lines of one document are one text, so hyphenated words are joined."""
    edits = total = 0
    for _, group in groupby(range(len(lines)), (documents or range(len(lines))).__getitem__):
        rows = list(group)
        text, expected = (normalize_for_cmer("\n".join(side[row] for row in rows)) for side in (lines, truth))
        # A document of many lines is aligned whole, as the competition does it.
        align = editops if len(rows) == 1 else Levenshtein.editops
        operations = align(expected, text, score_hint=64)
        edits += len(operations)
        total += len(expected) + sum(operation.tag == "insert" for operation in operations)
    return edits / max(total, 1)


def normalize_for_cmer(text: str) -> str:
    text = text.lower()
    for old, new in _LETTERS.items():
        text = text.replace(old, new)
    return _NOT_ALPHANUMERIC.sub(" ", _LINE_END_HYPHEN.sub("", text)).strip()
