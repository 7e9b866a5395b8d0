"""Telling XML and HTML from plain text by their start, and decoding them as they declare."""

import logging
import re
from functools import lru_cache

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import Encoding, check_encoding, peek

logger = logging.getLogger(__name__)

MARKUP_SUFFIXES = {".alto", ".hocr", ".htm", ".html", ".mets", ".rdf", ".svg", ".tei", ".xhtml", ".xml", ".xsd", ".xsl"}

_DECLARED = re.compile(
    r"""\A\s*<\?xml[^<>]*?encoding\s*=\s*["']([\w.:-]+)|<meta\s[^<>]*?charset\s*=\s*["']?([\w.:-]+)""",
    re.IGNORECASE | re.ASCII,
)
_DECLARATION_BYTES = 4096
_PREAMBLE = re.compile(r"\s*(?:<!--.*?-->\s*)*+", re.DOTALL)
_KNOWN_OPENING = re.compile(
    r"<(?:\?xml|!doctype\s|(?:\w+:)?(?:alto|PcGts|html|TEI|DjVuXML|mets)[\s>]|[\w:.-]+\s[^>]*(?:xmlns|[\"']ocrx?_))",
    re.IGNORECASE,
)
_NESTED_ELEMENTS = re.compile(r"<([\w:.-]+)(?:\s[^<>]*)?>\s*<([\w:.-]+)(?:\s[^<>]*)?/?>")
_INLINE = {"b", "em", "i", "s", "strong", "sub", "sup", "u"}
_ROOT = re.compile(
    r"(?:\s|<\?.*?\?>|<!--.*?-->|<!(?i:doctype)[^\[>]*+(?:\[.*?\]\s*)?>)*+<(?:[\w.-]+:)?([\w.-]+)[\s/>]", re.DOTALL
)


def find_root(opening: str) -> str:
    """The name of the first element, in lower case and without its prefix. It is empty if there is none."""
    found = _ROOT.match(opening)
    return found[1].lower() if found else ""


def is_markup(opening: str, suffix: str) -> bool:
    text = _PREAMBLE.sub("", opening, count=1)
    if not text.startswith("<"):
        return False
    nested = _NESTED_ELEMENTS.match(text)
    is_nested = nested and nested[1].lower() not in _INLINE and any(f"</{tag}>" in text for tag in nested.groups())
    return bool(suffix in MARKUP_SUFFIXES or _KNOWN_OPENING.match(text) or is_nested)


def decode_markup(data: bytes, *, name: str) -> tuple[str, str]:
    """Returns the text and its codec. A byte-order mark stays in the text, so that it is written back."""
    opening = peek(data[:_DECLARATION_BYTES])
    found = _DECLARED.search(opening)
    try:
        declared = check_encoding(found and (found[1] or found[2])) or "utf-8"
    except InputError as error:
        raise InputError(f"{str(error).partition(';')[0]} in {name}; correct its declaration") from None
    # A declaration that could be read is no news about Unicode, and .NET writes "utf-16" in UTF-8.
    encoding = Encoding(data, None if declared.startswith("utf-") else declared, name)
    was_unicode, advice = encoding.is_unicode, "save it as UTF-8"
    if opening.lstrip().startswith("<"):
        advice += ', or declare its encoding, as in <?xml version="1.0" encoding="windows-1252"?>'
    text = "".join(encoding.decode([data], advice=advice))
    if encoding.is_unicode and not was_unicode:
        _warn_once(name, declared, len(data))
        text = _DECLARED.sub(lambda found: found[0].removesuffix(found[1] or found[2]) + "UTF-8", text, count=1)
    return "\ufeff" * bool(encoding.bom) + text, encoding.codec


@lru_cache(maxsize=1024)
def _warn_once(name: str, declared: str, size: int) -> None:
    """Cached, since a command may open a file several times."""
    logger.warning(f"{name} declares {declared.upper()}, but is in UTF-8. It is read, and written, as UTF-8.")
