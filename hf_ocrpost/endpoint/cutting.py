"""Where a text is cut into the passages that a server is sent: where the least context is lost."""

import math
import re
import unicodedata
from itertools import pairwise

from hf_ocrpost.text.lines import TRANSCRIBED_HYPHENS

_SENTENCE_END = r"[.!?。！？][\"'”’»“«)\]]?"
_UNDIVIDED = rf"[^\s{re.escape(TRANSCRIBED_HYPHENS)}]"
# The best first. Each ends where the next passage begins.
_BREAKS = [
    re.compile(pattern)
    for pattern in (
        rf"{_UNDIVIDED}\n\n+",
        rf"{_SENTENCE_END}\n",
        rf"{_UNDIVIDED}\n",
        rf"{_SENTENCE_END} +",
        r"[。！？]",
        r"\S +",
    )
]
# How far a passage may be from its even share of the text.
_LEEWAY = 0.3


def cut_passages(text: str, limit: int) -> list[str]:
    """They add up to the text, and are of about the same length and at most `limit`. Its lines must be stripped."""
    cuts = [0]
    while (left := len(text) - cuts[-1]) > limit:
        share = left // math.ceil(left / limit)
        cuts.append(_find_cut(text, cuts[-1], share, limit))
    return [text[start:end] for start, end in pairwise([*cuts, len(text)])]


def halve(passage: str) -> tuple[str, str]:
    middle = _find_cut(passage, 0, len(passage) // 2, len(passage))
    return passage[:middle], passage[middle:]


def _find_cut(text: str, start: int, share: int, limit: int) -> int:
    wanted, leeway = start + share, int(_LEEWAY * share)
    for pattern in _BREAKS:
        if cuts := [
            found.end() for found in pattern.finditer(text, wanted - leeway, min(wanted + leeway, start + limit))
        ]:
            return min(cuts, key=lambda cut: abs(cut - wanted))
    while wanted > start + 1 and unicodedata.combining(text[wanted]):
        wanted -= 1
    return wanted
