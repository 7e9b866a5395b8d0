"""Which layout format a file is in, judged by how it begins."""

import re

from hf_ocrpost.formats.layout.decoding import decode_head

HEAD_BYTES = 64 * 1024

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
    """Whether a file that begins with `head` (`HEAD_BYTES` are enough) is ALTO, PAGE or hOCR."""
    return layout_kind(head) is not None


def layout_kind(head: bytes) -> str | None:
    text = decode_head(head[:HEAD_BYTES])
    found = _ROOT.match(text)
    root = found[1].lower() if found else ""
    return "hOCR" if root in _HTML_ROOTS and _HOCR_MARK.search(text) else _XML_ROOTS.get(root)
