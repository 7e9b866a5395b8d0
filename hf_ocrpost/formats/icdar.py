"""The files of the ICDAR 2017 and 2019 post-OCR competitions: the OCR, then it and the truth aligned."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import read_bytes
from hf_ocrpost.text.windows import windows

_LABELS = ("[OCR_toInput]", "[OCR_aligned]", "[ GS_aligned]")
GAP = "@"
NO_TRUTH = "#"
_LINE_LENGTH = 80


@dataclass(frozen=True, slots=True)
class IcdarLines:
    rows: list[tuple[str, str]]
    characters_without_truth: int


class AlignedText(NamedTuple):
    ocr: str
    truth: str


def is_icdar(text: str) -> bool:
    return text.lstrip().startswith(_LABELS[0])


def is_icdar_file(path: Path) -> bool:
    """Looks only at the label, so it needs no encoding: without its zero bytes, UTF-16 spells it as ASCII does."""
    return path.suffix.lower() == ".txt" and _LABELS[0].encode() in read_bytes(path)[:64].replace(b"\0", b"")


def parse_aligned(text: str, *, name: str) -> AlignedText:
    ocr, truth = (_labelled_line(text, label, name) for label in _LABELS[1:])
    # Files are seen with white space trimmed from, or added to, the end of one line.
    if ocr[len(truth) :].strip(f" {GAP}") or truth[len(ocr) :].strip(f" {GAP}"):
        raise InputError(
            f"expected aligned lines of equal length in {name}, found {len(ocr)} and {len(truth)} characters; "
            "use the competition's file as it was published"
        )
    return AlignedText(ocr[: len(truth)], truth[: len(ocr)])


def parse_icdar(text: str, *, name: str) -> IcdarLines:
    """Cuts the running text at spaces that both sides share, into pieces of about a printed line."""
    ocr, truth = parse_aligned(text, name=name)
    length = len(ocr)
    spaces = [index for index in range(length) if ocr[index] == truth[index] == " "]

    spans: list[tuple[int, int]] = []
    without_truth = 0
    start = 0
    for end in [*spaces, length]:
        if NO_TRUTH in truth[start:end]:
            without_truth += end - start - ocr.count(GAP, start, end)
        elif spans and spans[-1][1] == start - 1 and end - spans[-1][0] <= _LINE_LENGTH:
            spans[-1] = (spans[-1][0], end)
        else:
            spans.append((start, end))
        start = end + 1
    rows = [(_without_gaps(ocr[start:end]), _without_gaps(truth[start:end])) for start, end in spans]
    return IcdarLines([row for row in rows if "".join(row).strip()], without_truth)


def parse_ocr(text: str, *, name: str) -> list[str]:
    """The OCR alone, which the competitions also published without the other two lines."""
    ocr = unicodedata.normalize("NFC", ocr_line(text, name=name))
    return [ocr[start:end] for start, end in windows(ocr, _LINE_LENGTH)]


def ocr_line(text: str, *, name: str) -> str:
    return _labelled_line(text, _LABELS[0], name)


def has_truth(text: str) -> bool:
    return _LABELS[2] in text


def _labelled_line(text: str, label: str, name: str) -> str:
    for line in re.split(r"[\r\n]", text):
        if line.startswith(label):
            # The two sides match by position, so a stray line separator must keep its place.
            return re.sub("[\f\v\x85\u2028\u2029]", " ", line[len(label) + 1 :])
    raise InputError(
        f"expected a line starting with {label} in {name}, found none; use the files that include the truth"
    )


def _without_gaps(aligned: str) -> str:
    return unicodedata.normalize("NFC", aligned.replace(GAP, ""))
