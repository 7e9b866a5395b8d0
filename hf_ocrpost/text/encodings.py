"""Decoding and encoding text files.

Unicode is detected. A legacy code page is either named by the user or inferred from the expected alphabet.
"""

import codecs
import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import count_line_ends

logger = logging.getLogger(__name__)

# Code pages in one family differ only in a few rare characters, so each family gives one candidate.
_FAMILIES = (
    ("cp1252", "iso8859-15"),
    ("cp1250",),
    ("iso8859-2",),
    ("cp1254",),
    ("cp1257", "iso8859-13"),
    ("cp1251",),
    ("koi8-r", "koi8-u"),
    ("iso8859-5",),
    ("cp1253", "iso8859-7"),
    ("cp1255",),
    ("cp1256",),
    ("mac-roman",),
    ("mac-iceland",),
    ("cp850", "cp437"),
    ("cp861",),
    ("cp852",),
    ("cp866",),
)
_MAX_PENALTY_PER_BYTE = 0.2
# A model's alphabet includes a few stray foreign letters, so a code page is rejected only if it covers this many fewer
# letters than the best one.
_MISSING_LETTERS = 3
_SYMBOL_IN_WORD = re.compile(r"(?<=[^\W\d_])[^\w\0-\x7f’‘´–—\xad\xa0…](?=[^\W\d_])")
_PAIR_WITH_NON_ASCII = re.compile(r"(?=([^\0-\x7f].|.[^\0-\x7f]))", re.DOTALL)

# UTF-32 comes first because its little-endian byte-order mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_RUN_OCR = "run OCR on it first (tesseract IMAGE OUT) and give the text"
PDF_ADVICE = (
    "extract the text first (pdftotext FILE.pdf), or make a searchable PDF with corrected text "
    "(ocrmypdf --plugin hf_ocrpost.integrations.ocrmypdf --redo-ocr IN.pdf OUT.pdf)"
)
_NOT_TEXT = [
    (rb"%PDF-\d", "a PDF", PDF_ADVICE),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|\0\0\0\x0cjP  |AT&TFORM", "an image", _RUN_OCR),
    (rb"BM....\0\0\0\0|P[1-6]\n(#.*?\n)?\d+ \d+\n", "an image", _RUN_OCR),
    (rb"PK\x03\x04", "a ZIP archive or an office document", "unpack it, or save it as plain text or CSV"),
    (rb"\xd0\xcf\x11\xe0|\{\\rtf1", "an office document", "save it as plain text or CSV"),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "a compressed file", "unpack it first"),
    (rb".{257}ustar[\0 ]", "a tar archive", "unpack it first"),
    (rb"PAR1\x15", "a Parquet table", "name it *.parquet and give it where a table is accepted"),
]
_CONTROLS = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_NON_ASCII = re.compile(rb"[\x80-\xff]")
_SAMPLE_BYTES = 8192
DAMAGE_ADVICE = "the file looks damaged or mixes encodings: repair that line, or save it again as UTF-8"


class UnknownCodePageError(InputError):
    """The text is not Unicode. It may be readable given an alphabet or the name of its encoding."""


@dataclass(frozen=True, slots=True)
class DecodedText:
    """Text, with the encoding and byte-order mark that are needed to write it back."""

    text: str
    encoding: str = "utf-8"
    bom: bytes = b""
    name: str = "the input"

    def encode(self, new_text: str) -> bytes:
        """Encodes `new_text` as `text` was encoded, or as UTF-8 if that encoding lacks a character."""
        try:
            return self.bom + new_text.encode(self.encoding)
        except UnicodeEncodeError as error:
            self.warn_of_utf8(new_text[error.start])
            return new_text.encode("utf-8")

    def warn_of_utf8(self, character: str) -> None:
        logger.warning("%s was in %s, which has no %r: writing UTF-8 instead", self.name, self.encoding, character)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    with explain_read_errors(path):
        return Path(path).read_bytes()


@contextmanager
def explain_read_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns an `OSError` from reading `path` into an `InputError`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except IsADirectoryError:
        raise InputError(f"expected a file at {path}, found a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path and its permissions") from None


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> DecodedText:
    return decode(read_bytes(path), encoding=encoding, name=str(path))


def decode(
    data: bytes, *, encoding: str | None = None, alphabet: str | None = None, name: str = "the input"
) -> DecodedText:
    """Decodes a file's bytes.

    A byte-order mark, or text that is clearly Unicode, overrides `encoding`, so that one option serves a mix of files.
    `alphabet` has the characters to expect. With it, a code page is chosen if exactly one fits.
    """
    reject_binary_formats(data, name)
    requested = _normalize_codec_name(encoding) if encoding else None
    bom = next((mark for mark in _BYTE_ORDER_MARKS if data.startswith(mark)), b"")
    body = data[len(bom) :]
    codec = _BYTE_ORDER_MARKS[bom] if bom else _detect_codec(body, requested, alphabet, name)
    try:
        text = body.decode(codec)
    except UnicodeDecodeError as error:
        _reject_binary(body[:_SAMPLE_BYTES].decode(codec, "replace"), name)
        raise _decoding_error(body, codec, error.start, name, has_bom=bool(bom)) from None
    _reject_binary(text[:_SAMPLE_BYTES], name)
    return DecodedText(text, codec, bom, name)


def reject_binary_formats(data: bytes, name: str) -> None:
    """Raises an `InputError` if the data starts like a PDF, an image, an archive or another binary format."""
    for signature, kind, advice in _NOT_TEXT:
        if re.match(signature, data, re.DOTALL):
            raise InputError(f"expected text in {name}, found {kind}; {advice}")


def is_binary(head: bytes) -> bool:
    """Whether a file that starts so is no text in any encoding."""
    if head.startswith(tuple(_BYTE_ORDER_MARKS)):
        return False
    try:
        reject_binary_formats(head, "")
        _reject_binary(head.decode(_detect_utf16(head) or "latin-1", "replace"), "")
    except InputError:
        return True
    return False


def _sample_non_ascii(data: bytes) -> bytes:
    """A sample that starts just before the first non-ASCII byte. Empty if the data is all ASCII."""
    if data.isascii() or not (first := _NON_ASCII.search(data)):
        return b""
    return data[max(first.start() - 30, 0) : first.start() + 2 * _SAMPLE_BYTES]


def _normalize_codec_name(encoding: str) -> str:
    try:
        "a".encode(encoding)  # Also refuses codecs that are not for text, such as base64.
    except (LookupError, ValueError):
        raise InputError(
            f"expected the name of an encoding, found {encoding!r}; try --encoding utf-8, cp1252 or latin-1"
        ) from None
    return codecs.lookup(encoding).name.removesuffix("-sig")


def _detect_codec(data: bytes, requested: str | None, alphabet: str | None, name: str) -> str:
    if requested in ("utf-16", "utf-32"):
        # Python's codecs of these names would add a byte-order mark on writing.
        is_big_endian = data[0::4].count(0) > data[3::4].count(0)
        return f"{requested}-be" if is_big_endian else f"{requested}-le"
    if requested and requested.startswith("utf-"):
        return requested
    if wide := _detect_utf16(data[:_SAMPLE_BYTES]):
        return wide
    sample = _sample_non_ascii(data)
    if not sample:
        return requested or "utf-8"
    if _is_utf8(sample) or (not requested and _is_mostly_utf8(sample)):
        return "utf-8"
    if requested or not alphabet:
        return requested or "utf-8"
    _reject_binary(data[:_SAMPLE_BYTES].decode("latin-1"), name)
    return _infer_code_page(sample, alphabet, name) or "utf-8"


def _detect_utf16(sample: bytes) -> str | None:
    """Detects UTF-16 from zero bytes: in any script, spaces, digits and line ends put them all on one side."""
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if len(sample) % 2 or max(even, odd) <= max(len(sample) / 50, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _infer_code_page(sample: bytes, alphabet: str, name: str) -> str | None:
    pages = rank_code_pages(sample, alphabet)
    if len(pages) > 1:
        word = next(word for word in sample.split() if len({word.decode(page) for page in pages}) > 1)
        decodings = " or as ".join(f"{word.decode(page)[:30]!r} ({page})" for page in pages)
        raise UnknownCodePageError(
            f"expected UTF-8 in {name}, found a legacy code page that reads as {decodings}; "
            f"name the right one, as in --encoding {pages[0]}"
        )
    return pages[0] if pages else None


class _Decoding(NamedTuple):
    """A sample decoded with one code page. `letters` counts the alphabet's letters that the code page has."""

    penalty: float
    letters: int
    code_page: str
    text: str


def rank_code_pages(sample: bytes, alphabet: str) -> list[str]:
    """The code pages that best decode `sample` as text in `alphabet`: one for each distinct result, best first."""
    known = frozenset(alphabet + alphabet.lower() + alphabet.upper())
    by_family = (
        [decoding for page in family if (decoding := _try_code_page(sample, page, known))] for family in _FAMILIES
    )
    decodings = [min(each, key=lambda decoding: decoding.penalty) for each in by_family if each]
    allowed = _MAX_PENALTY_PER_BYTE * sum(byte > 127 for byte in sample)
    lowest = min([allowed, *(decoding.penalty for decoding in decodings)])
    best = [decoding for decoding in decodings if decoding.penalty == lowest]
    pages: dict[str, str] = {}
    for _, letters, page, text in best:
        if letters > max(decoding.letters for decoding in best) - _MISSING_LETTERS:
            pages.setdefault(text, page)
    return list(pages.values())


def _try_code_page(sample: bytes, code_page: str, known: frozenset[str]) -> _Decoding | None:
    """Decodes `sample` with a penalty for each implausible character. None if the code page cannot be right."""
    try:
        text = sample.decode(code_page)
    except UnicodeDecodeError:
        return None
    unknown = {char: count for char, count in Counter(text).items() if not char.isascii() and char not in known}
    if any(unicodedata.category(char) in ("Cc", "Co") for char in unknown):
        return None
    penalty = sum(count * (1 if char.isalpha() else 0.2) for char, count in unknown.items())
    penalty += len(_SYMBOL_IN_WORD.findall(text))
    penalty += sum(pair[0].islower() and pair[1].isupper() for pair in _PAIR_WITH_NON_ASCII.findall(text))
    return _Decoding(penalty, len(_list_letters(code_page) & known), code_page, text)


@lru_cache
def _list_letters(code_page: str) -> frozenset[str]:
    return frozenset(filter(str.isalpha, bytes(range(128, 256)).decode(code_page, "ignore")))


def _reject_binary(sample: str, name: str) -> None:
    # OCR output can contain a few control characters.
    if len(_CONTROLS.findall(sample)) > max(2, len(sample) / 20):
        raise InputError(f"expected text in {name}, found binary data; export it as plain text first")


def _decoding_error(data: bytes, codec: str, position: int, name: str, *, has_bom: bool) -> InputError:
    before = data[:position].decode(codec, "replace")
    found = f"byte 0x{data[position]:02X} on line {count_line_ends(before) + 1}"
    if has_bom or codec.startswith(("utf-16", "utf-32")) or (codec == "utf-8" and _is_mostly_utf8(data)):
        return InputError(f"expected {codec.upper()} in {name}, found {found}; {DAMAGE_ADVICE}")
    advice = f"name the file's encoding, perhaps --encoding {_guess_encoding(data, failed=codec)}"
    return UnknownCodePageError(f"expected {codec.upper()} in {name}, found {found}; {advice}")


def _is_utf8(sample: bytes) -> bool:
    """Whether the sample is valid UTF-8 and not plain ASCII. It may end inside a character."""
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(sample).isascii()
    except UnicodeDecodeError:
        return False


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return non_ascii > 2 * text.count("\ufffd")


def _guess_encoding(data: bytes, *, failed: str) -> str:
    from charset_normalizer import from_bytes

    matches = from_bytes(data[: 16 * _SAMPLE_BYTES], cp_exclusion=[failed])
    best = matches.best()
    # Encoding detectors mistake Icelandic for Turkish or Baltic, so for Latin script suggest the most common code page.
    is_latin = sum(byte > 127 for byte in data[:_SAMPLE_BYTES]) < 0.3 * len(data[:_SAMPLE_BYTES])
    usual = "latin-1" if failed == "cp1252" else "cp1252"
    if best is None or is_latin:
        return f"{usual} (Western Europe; cp1250 for Central Europe, mac-roman for old Macs)"
    return best.encoding
