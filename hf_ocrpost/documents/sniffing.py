"""Detecting from a file's first bytes whether it is plain text, a page layout or other markup, and decoding markup."""

import codecs
import logging
import re
from functools import lru_cache

from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

# UTF-32 comes first because its little-endian forms begin with UTF-16's.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_EBCDIC_DECLARATION = "<?xm".encode("cp037")
_DECLARED = re.compile(
    r"""\A\s*<\?xml[^<>]*?encoding\s*=\s*["']([\w.:-]+)|<meta\s[^<>]*?charset\s*=\s*["']?([\w.:-]+)""",
    re.IGNORECASE | re.ASCII,
)
_DECLARATION_BYTES = 4096

MARKUP_SUFFIXES = {".alto", ".hocr", ".htm", ".html", ".mets", ".rdf", ".svg", ".tei", ".xhtml", ".xml", ".xsd", ".xsl"}

_PREAMBLE = re.compile(r"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(?:<!--.*?-->\s*)*+", re.DOTALL)
_KNOWN_OPENING = re.compile(
    r"<(?:\?xml|!doctype\s|(?:\w+:)?(?:alto|PcGts|html|TEI|mets)[\s>]|[\w:.-]+\s[^>]*(?:xmlns|[\"']ocrx?_))",
    re.IGNORECASE,
)
_NESTED_ELEMENTS = re.compile(r"<([\w:.-]+)(?:\s[^<>]*)?>\s*<([\w:.-]+)(?:\s[^<>]*)?/?>")
_INLINE = {"b", "em", "i", "s", "strong", "sub", "sup", "u"}
_KINDS = {r"<(\w+:)?alto\b": "ALTO", r"<(\w+:)?PcGts\b": "PAGE", r"ocrx?_(page|line|word)": "hOCR"}

HEAD_BYTES = 64 * 1024

TESSERACT_TSV = "Tesseract's TSV"
TESSERACT_COLUMNS = (
    *("level", "page_num", "block_num", "par_num", "line_num", "word_num"),
    *("left", "top", "width", "height", "conf", "text"),
)

_ROOT = re.compile(
    r"\ufeff?(?:\s|<\?.*?\?>|<!--.*?-->|<!(?i:doctype)[^\[>]*+(?:\[.*?\]\s*)?>)*+<(?:[\w.-]+:)?([\w.-]+)[\s/>]",
    re.DOTALL,
)
_XML_ROOTS = {"alto": "ALTO", "pcgts": "PAGE"}
_HTML_ROOTS = {"html", "head", "meta", "title", "body", "div", "p", "span"}
_HOCR_MARK = re.compile(
    r"""\sclass\s*=\s*["']?(?:[\w-]+ +){0,8}ocrx?_[a-z]|\sname\s*=\s*["']?ocr-(?:system|capabilities)""", re.IGNORECASE
)


def is_layout(head: bytes) -> bool:
    """Whether a file that begins with `head` (`HEAD_BYTES` are enough) is ALTO, PAGE, hOCR or Tesseract's TSV."""
    return detect_layout_kind(head) is not None


def detect_layout_kind(head: bytes) -> str | None:
    """Returns "ALTO", "PAGE" or "hOCR" according to the root element, `TESSERACT_TSV`, or None."""
    text = _decode_head(head[:HEAD_BYTES])
    if _has_tesseract_header(text):
        return TESSERACT_TSV
    found = _ROOT.match(text)
    root = found[1].lower() if found else ""
    return "hOCR" if root in _HTML_ROOTS and _HOCR_MARK.search(text) else _XML_ROOTS.get(root)


def split_tesseract_header(line: str) -> list[str]:
    return [name.strip('\ufeff" \r\n') for name in line.lower().split("\t")]


def _has_tesseract_header(text: str) -> bool:
    """A script may have added columns, or changed their order. Without a byte-order mark, UTF-16 has zeros."""
    header = re.split("[\r\n]", text[:500].lstrip("\ufeff"), maxsplit=1)[0]
    return set(split_tesseract_header(header.replace("\0", ""))).issuperset(TESSERACT_COLUMNS)


def detect_markup_kind(head: bytes, *, suffix: str = "") -> str | None:
    """The kind of markup that a file starts with, or None. Zero bytes are dropped, so that UTF-16 reads as ASCII."""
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


def decode_markup(data: bytes, *, name: str) -> tuple[str, str]:
    """Returns the text and its codec. A byte-order mark stays in the text, so that it is written back."""
    codec = _detect_codec(data)
    if codec not in _UNICODE and (text := _try_utf8(data)) is not None:
        _warn_once(name, codec, len(data))
        return _DECLARED.sub(
            lambda found: found[0].removesuffix(found[1] or found[2]) + "UTF-8", text, count=1
        ), "utf-8"
    try:
        "<".encode(codec)  # Also refuses codecs that are not for text, such as base64.
        return data.decode(codec), codec
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        raise InputError(
            f"expected {codec.upper()} in {name}, found byte 0x{data[error.start]:02X} on line {line}; "
            'save it as UTF-8, or declare its encoding, as in <?xml version="1.0" encoding="windows-1252"?>'
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"expected the name of an encoding in the declaration of {name}, found {codec!r}; correct the declaration"
        ) from None


def _try_utf8(data: bytes) -> str | None:
    """Decodes non-ASCII data if it is valid UTF-8, which text in another encoding almost never is."""
    try:
        return None if data.isascii() else data.decode()
    except UnicodeDecodeError:
        return None


@lru_cache(maxsize=1024)
def _warn_once(name: str, declared: str, size: int) -> None:
    """Cached, since a command may open a file several times."""
    logger.warning(f"{name} declares {declared.upper()}, but is in UTF-8. It is read, and written, as UTF-8.")


def _decode_head(head: bytes) -> str:
    """Decodes well enough to find tags, even if `head` ends inside a character or declares a wrong encoding."""
    return head.decode(_detect_codec_from_start(head) or "latin-1", "replace")


def _detect_codec(data: bytes) -> str:
    detected = _detect_codec_from_start(data)
    if detected in _UNICODE:
        return detected
    found = _DECLARED.search(data[:_DECLARATION_BYTES].decode(detected or "latin-1"))
    declared = (found[1] or found[2]) if found else detected or "utf-8"
    try:
        codec = codecs.lookup(declared).name
    except LookupError:
        return declared
    # A declaration that is readable as ASCII is not in UTF-16, whatever it says. .NET writes such files.
    return "utf-8" if codec.startswith(("utf-8", "utf-16", "utf-32")) else codec


def _detect_codec_from_start(data: bytes) -> str | None:
    for codec in _UNICODE:
        openings = "\ufeff" if codec == "utf-8" else "\ufeff< \t\r\n"
        if data.startswith(tuple(character.encode(codec) for character in openings)):
            return codec
    return "cp037" if data.startswith(_EBCDIC_DECLARATION) else None
