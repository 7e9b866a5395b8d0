"""Telling XML and HTML from plain text by their start, and decoding them as they declare."""

import logging
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain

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


class MarkupDecoder:
    """Decodes blocks, of which the first has the declaration. `codec` is settled once they have all been decoded."""

    def __init__(self, blocks: Iterable[bytes], name: str) -> None:
        self._blocks, self._name = iter(blocks), name
        self._head = next(self._blocks, b"")
        self._opening = peek(self._head[:_DECLARATION_BYTES])
        found = _DECLARED.search(self._opening)
        try:
            self._declared = declared = check_encoding(found and (found[1] or found[2])) or "utf-8"
        except InputError as error:
            raise InputError(f"{str(error).partition(';')[0]} in {name}; correct its declaration") from None
        # A declaration that could be read is no news about Unicode, and .NET writes "utf-16" in UTF-8.
        self._encoding = Encoding(self._head, None if declared.startswith("utf-") else declared, name)
        self._was_unicode = self._encoding.is_unicode

    @property
    def codec(self) -> str:
        return self._encoding.codec

    def decode(self) -> Iterator[str]:
        """A byte-order mark stays in the text, so that it is written back."""
        advice = "save it as UTF-8"
        if self._opening.lstrip().startswith("<"):
            advice += ', or declare its encoding, as in <?xml version="1.0" encoding="windows-1252"?>'
        yield "\ufeff" * bool(self._encoding.bom)
        yield from self._encoding.decode(chain([self._head], self._blocks), advice=advice)

    def restate(self, start: str) -> str:
        """The start of the text, with its declaration put right if the text has proved to be UTF-8."""
        if self._was_unicode or not self._encoding.is_unicode:
            return start
        _warn_once(self._name, self._declared, len(start))
        return _DECLARED.sub(lambda found: found[0].removesuffix(found[1] or found[2]) + "UTF-8", start, count=1)


def decode_markup(data: bytes, *, name: str) -> tuple[str, str]:
    """Returns the text and its codec."""
    decoder = MarkupDecoder([data], name)
    return decoder.restate("".join(decoder.decode())), decoder.codec


@lru_cache(maxsize=1024)
def _warn_once(name: str, declared: str, size: int) -> None:
    """Cached, since a command may open a file several times."""
    logger.warning(f"{name} declares {declared.upper()}, but is in UTF-8. It is read, and written, as UTF-8.")
