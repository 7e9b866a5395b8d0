"""The text of a deferred element whose markup is as engines mostly write it, found without parsing what it holds.

Each function gives an empty string for any other markup, and the format's reader then goes through the tree. It does so
for every line that is edited.
"""

import re
from functools import lru_cache

from hf_ocrpost.documents.layout.base import may_need_ordering
from hf_ocrpost.documents.layout.tree import Node

# "@" stands for the prefix. Where words are listed, any other tag or text matches with an empty group.
_STRING = r"""<@String(?:[^=>]*+(?<!CONTENT)="[^"]*+")*+\s++CONTENT="([^"]++)"[^<]*+"""
_SPACED_STRINGS = _STRING + r"(?:<@SP[\s/][^<]*+|\Z)|<"
_STRINGS = _STRING + "|<"
_HOCR_WORDS = r"""\s++<span class=(?:'ocrx_word'|"ocrx_word")[^<>]*+(?<!/)>([^<>]++)</span>|\s++\Z|(?s:.)"""
_OUTLINES = r"\s*+(?:<@(?:Coords|Baseline)\s[^<>]*+(?<=/)>\s*+)*+"
_WORDS = r"(?:<@Word\s[^>]*+(?<!/)>(?=[^<>]*+<)(?:[^<]*+<(?!/?@Word))*+[^<]*+</@Word>\s*+)*+"
_TEXT_EQUIV = (
    r"<@TextEquiv(?:\s[^<>]*+)?>\s*+<@Unicode>([^<]*+)</@Unicode>\s*+</@TextEquiv>\s*+"
    r"(?:<@TextStyle\s[^<>]*+(?<=/)>\s*+)?"
)
_PAGE_LINE, _PAGE_WORD = _OUTLINES + _WORDS + _TEXT_EQUIV, _OUTLINES + _TEXT_EQUIV


def read_alto_line(node: Node, *, has_spaces: bool) -> str:
    """Nothing but words, each with a space after it if the document has those. The last is not half of a word."""
    text, start, end = node.source.text, node.content_start, node.content_end
    if not node.is_deferred or "SUBS_TYPE" in text[text.rfind(f"<{node.prefix}String", start, end) : end]:
        return ""
    pattern = _compile(_SPACED_STRINGS if has_spaces else _STRINGS, node.prefix)
    return _join(node, pattern.findall(text, start, end))


def read_hocr_line(node: Node) -> str:
    """Nothing but words without markup in them, with white space between them."""
    if not node.is_deferred:
        return ""
    content = " " + node.source.text[node.content_start : node.content_end] + " "
    return _join(node, _compile(_HOCR_WORDS, "").findall(content)[:-1])


def read_page_line(node: Node) -> str:
    """Its outline, any words, and one text."""
    return _match_text(node, _PAGE_LINE)


def read_page_word(node: Node) -> str:
    """Its outline and one text."""
    return _match_text(node, _PAGE_WORD)


@lru_cache(maxsize=64)
def _compile(pattern: str, prefix: str) -> re.Pattern[str]:
    return re.compile(pattern.replace("@", re.escape(prefix)))


def _join(node: Node, words: list[str]) -> str:
    """No word may be missing or blank, or have white space in it."""
    text = node.source.unescape(" ".join(words))
    is_even = len(text.split()) == len(words) == text.count(" ") + 1
    return text if is_even and text.isprintable() and not may_need_ordering(text) else ""


def _match_text(node: Node, pattern: str) -> str:
    if not node.is_deferred:
        return ""
    found = _compile(pattern, node.prefix).fullmatch(node.source.text, node.content_start, node.content_end)
    return node.source.unescape(found[1]) if found else ""
