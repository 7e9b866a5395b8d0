"""ALTO, PAGE and hOCR: lines out, corrected lines back in."""

from hf_ocrpost.formats.layout.document import LayoutDocument, Rewritten, read_layout
from hf_ocrpost.formats.layout.parsing import MAX_BYTES
from hf_ocrpost.formats.sniffing import HEAD_BYTES, is_layout

__all__ = ["HEAD_BYTES", "MAX_BYTES", "LayoutDocument", "Rewritten", "is_layout", "read_layout"]
