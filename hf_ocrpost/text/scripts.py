"""Writing systems that put no spaces between words, and those that run from right to left."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise

# For a character class: Thai, Lao, Tibetan, Burmese, Khmer, Chinese and Japanese, with their punctuation.
UNSPACED = "\u0e00-\u109f\u1780-\u17ff\u3001-\u312f\u3190-\u9fff\uf900-\ufaff\uff01-\uff9f\U00020000-\U000323af"
# In those scripts, each character counts as a word.
WORD_OR_CHARACTER = re.compile(rf"[{UNSPACED}]|[^\s{UNSPACED}]+")
_UNSPACED = re.compile(f"[{UNSPACED}]")
_HANGUL = re.compile("[\u1100-\u11ff\uac00-\ud7af]")


def is_unspaced(text: str) -> bool:
    """Whether the text is mostly in a script without spaces. Korean has spaces, even between Chinese characters."""
    if not _UNSPACED.search(text) or _HANGUL.search(text):
        return False
    return 3 * len(_UNSPACED.findall(text)) >= len("".join(text.split()))


def choose_separators(parts: list[str]) -> list[str]:
    """What joins each word or line to the next in running text: a space, or nothing."""
    if not is_unspaced("".join(parts)):
        return [" "] * (len(parts) - 1)
    return ["" if _UNSPACED.search(left[-1:] + right[:1]) else " " for left, right in pairwise(parts)]


def join_by_script(parts: Iterable[str]) -> str:
    """Joins words or lines, with spaces only where the script uses them."""
    parts = list(parts)
    return "".join(gap + part for gap, part in zip(["", *choose_separators(parts)], parts, strict=False))


def is_right_to_left(text: str) -> bool:
    if text.isascii():
        return False
    kinds = [kind for kind in map(unicodedata.bidirectional, text) if kind in ("L", "R", "AL")]
    return 2 * kinds.count("L") < len(kinds)
