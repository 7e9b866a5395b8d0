"""Telling XML and HTML from plain text, which may well begin with `<` or with a literal `<unk>`."""

import re

MARKUP_SUFFIXES = {".alto", ".hocr", ".htm", ".html", ".mets", ".rdf", ".svg", ".tei", ".xhtml", ".xml", ".xsd", ".xsl"}

_PREAMBLE = re.compile(r"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(?:<!--.*?-->\s*)*+", re.DOTALL)
_KNOWN_OPENING = re.compile(
    r"<(?:\?xml|!doctype\s|(?:\w+:)?(?:alto|PcGts|html|TEI|mets)[\s>]|[\w:.-]+\s[^>]*(?:xmlns|[\"']ocrx?_))",
    re.IGNORECASE,
)
_NESTED_ELEMENTS = re.compile(r"<([\w:.-]+)(?:\s[^<>]*)?>\s*<([\w:.-]+)(?:\s[^<>]*)?/?>")
_INLINE = {"b", "em", "i", "s", "strong", "sub", "sup", "u"}
_KINDS = {r"<(\w+:)?alto\b": "ALTO", r"<(\w+:)?PcGts\b": "PAGE", r"ocrx?_(page|line|word)": "hOCR"}


def markup_kind(head: bytes, *, suffix: str = "") -> str | None:
    """What the start of a file is marked up in, if anything. Without its zero bytes, any encoding spells tags alike."""
    text = head.replace(b"\0", b"").decode("latin-1")
    text = _PREAMBLE.sub("", text, count=1)
    if not text.startswith("<"):
        return None
    if suffix.lower() in MARKUP_SUFFIXES or _KNOWN_OPENING.match(text) or _has_nested_elements(text):
        return next((kind for sign, kind in _KINDS.items() if re.search(sign, text)), "XML or HTML")
    return None


def _has_nested_elements(text: str) -> bool:
    nested = _NESTED_ELEMENTS.match(text)
    return bool(nested and nested[1].lower() not in _INLINE and any(f"</{tag}>" in text for tag in nested.groups()))
