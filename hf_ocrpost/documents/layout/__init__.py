"""Reading the lines of ALTO, PAGE, hOCR and Tesseract's TSV, and writing corrections back into them."""

from hf_ocrpost.documents.layout.document import LayoutDocument, RewrittenLayout, read_layout
from hf_ocrpost.documents.layout.parsing import MAX_BYTES, get_size_limit
from hf_ocrpost.documents.sniffing import HEAD_BYTES, is_layout

__all__ = ["HEAD_BYTES", "MAX_BYTES", "LayoutDocument", "RewrittenLayout", "get_size_limit", "is_layout", "read_layout"]
