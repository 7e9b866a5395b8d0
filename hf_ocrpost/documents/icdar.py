"""The formats of the ICDAR 2017 and 2019 post-OCR competitions: texts, their metadata, and submissions."""

import json
import logging
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.documents.registry import read_table
from hf_ocrpost.documents.sources import Source, content_suffix, read_text
from hf_ocrpost.documents.tables.base import Column
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.passages import split_windows

logger = logging.getLogger(__name__)

_LABELS = ("[OCR_toInput]", "[OCR_aligned]", "[ GS_aligned]")
GAP = "@"
NO_TRUTH = "#"
_LINE_LENGTH = 80

_YEARS_PER_PERIOD = 50
# How many folders up to look for metadata: the 2017 table is one above the files, and 2019 has one more level.
_METADATA_LEVELS = 3
_YEAR = re.compile(r"(?<!\d)\d{4}(?!\d)")
_LANGUAGE = re.compile(r"([a-z]{2,3})(_monograph|_periodical)|([A-Z]{2})\d*")

SubmissionEntries = dict[str, dict[str, float]]
Submission = dict[str, SubmissionEntries]

MAX_CANDIDATES = 6
_POSITION = re.compile(r"(\d{1,12}):([1-9]\d{0,8})", re.ASCII)
_ADVICE = "see the format in the docs on detection"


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
    return content_suffix(path) == ".txt" and _LABELS[0] in Source(path).opening[:64]


def parse_aligned(text: str, *, name: str) -> AlignedText:
    ocr, truth = (_find_labelled_line(text, label, name) for label in _LABELS[1:])
    # Some files have white space trimmed from, or added to, the end of one line.
    if ocr[len(truth) :].strip(f" {GAP}") or truth[len(ocr) :].strip(f" {GAP}"):
        raise InputError(
            f"expected aligned lines of equal length in {name}, found {len(ocr)} and {len(truth)} characters; "
            "use the competition's file as it was published"
        )
    return AlignedText(ocr[: len(truth)], truth[: len(ocr)])


def parse_icdar(text: str, *, name: str) -> IcdarLines:
    """Splits the running text into pairs of about a printed line, at spaces that both sides share."""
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
    rows = [(_remove_gaps(ocr[start:end]), _remove_gaps(truth[start:end])) for start, end in spans]
    return IcdarLines([row for row in rows if "".join(row).strip()], without_truth)


def parse_ocr(text: str, *, name: str) -> list[str]:
    """Reads only the OCR, which the competitions also published without the two aligned lines."""
    ocr = unicodedata.normalize("NFC", parse_ocr_line(text, name=name))
    return [ocr[start:end] for start, end in split_windows(ocr, _LINE_LENGTH)]


def parse_ocr_line(text: str, *, name: str) -> str:
    return _find_labelled_line(text, _LABELS[0], name)


def has_truth(text: str) -> bool:
    return _LABELS[2] in text


def _find_labelled_line(text: str, label: str, name: str) -> str:
    for line in re.split(r"[\r\n]", text):
        if line.startswith(label):
            # The two sides match by position, so a stray line separator must keep its place.
            return re.sub("[\f\v\x85\u2028\u2029]", " ", line[len(label) + 1 :])
    raise InputError(
        f"expected a line starting with {label} in {name}, found none; use the files that include the truth"
    )


def _remove_gaps(aligned: str) -> str:
    return unicodedata.normalize("NFC", aligned.replace(GAP, ""))


class IcdarMetadata:
    """Looks up ICDAR files in the `*metadata.csv` tables near them."""

    def __init__(self) -> None:
        self._tables: dict[Path, dict[str, dict[str, str]]] = {}

    def of(self, file: Path) -> dict[str, str]:
        """The file's date, period, type and language, where known."""
        file = file.absolute()
        rows = (
            self._load_folder(folder).get(file.relative_to(folder).as_posix())
            for folder in file.parents[:_METADATA_LEVELS]
        )
        row = next(filter(None, rows), {})
        year, language = _YEAR.search(row.get("date", "")), _LANGUAGE.fullmatch(file.parent.name)
        found = {
            "date": year and year[0],
            "period": year and str(int(year[0]) // _YEARS_PER_PERIOD * _YEARS_PER_PERIOD),
            "type": row.get("type"),
            "language": language and (language[1] or language[3]).lower(),
        }
        return {name: value for name, value in found.items() if value}

    def _load_folder(self, folder: Path) -> dict[str, dict[str, str]]:
        if folder not in self._tables:
            self._tables[folder] = {}
            for path in sorted(folder.glob("*metadata.csv")):
                try:
                    self._tables[folder] |= _read_metadata_rows(path)
                except InputError as error:
                    logger.warning(f"No dates or types are taken from {path}: {str(error).partition(';')[0]}")
        return self._tables[folder]


def _read_metadata_rows(path: Path) -> dict[str, dict[str, str]]:
    table = read_table(path, [Column("file", "", "", "file")], encoding=None)
    columns = {name.strip().lower(): table.column(index) for index, name in enumerate(table.header)}
    rows = (
        {name: str(cell or "").strip() for name, cell in zip(columns, row, strict=True)}
        for row in zip(*columns.values(), strict=True)
    )
    return {row["file"].replace("\\", "/").removeprefix("./"): row for row in rows if "file" in row}


class Answer(NamedTuple):
    """One span of a submission.

    `candidates` are the top corrections, with weights that sum to 1, or empty for a flag.
    """

    start: int
    end: int
    candidates: dict[str, float]


def read_submission(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); {_ADVICE}") from None


def format_position(ocr: str, start: int, end: int) -> str:
    """Formats a span as a submission's key, `OFFSET:TOKEN_COUNT`."""
    return f"{start}:{ocr.count(' ', start, end) + 1}"


def widen_to_tokens(ocr: str, start: int, end: int) -> tuple[int, int]:
    """Widens a span to whole tokens. Only a plain space ends a token."""
    stop = ocr.find(" ", end)
    return ocr.rfind(" ", 0, start) + 1, len(ocr) if stop < 0 else stop


def parse_answers(entries: Any, ocr: str, name: str) -> list[Answer]:
    """Parses and validates one file's entries in a submission."""
    if not isinstance(entries, Mapping):
        raise InputError(f"expected an object of positions for {name}, found {type(entries).__name__}; {_ADVICE}")
    answers = [
        Answer(*_parse_span(position, ocr, name), _parse_weights(given, f"{name} {position}"))
        for position, given in entries.items()
    ]
    answers.sort(key=lambda answer: answer[:2])
    for first, second in pairwise(answers):
        if second.start <= first.end:
            raise InputError(f"expected spans that do not overlap in {name}, found two at {second.start}; drop one")
    return answers


def _parse_span(position: Any, ocr: str, name: str) -> tuple[int, int]:
    if not (found := _POSITION.fullmatch(str(position))):
        raise InputError(f"expected a position such as 35:1 in {name}, found {position!r}; {_ADVICE}")
    start = int(found[1])
    if start > len(ocr) or ocr[start - 1 : start] not in ("", " "):
        raise InputError(f"expected the start of a token in {name}, found offset {start}; count from 0 after the label")
    end = start - 1
    for _ in range(int(found[2])):
        if end == len(ocr):
            raise InputError(f"expected a span within {name}, found {position} beyond its end; check the token count")
        end = widen_to_tokens(ocr, start, end + 1)[1]
    return start, end


def _parse_weights(given: Any, name: str) -> dict[str, float]:
    def is_weight(value: Any) -> bool:
        return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 1e300

    if not isinstance(given, Mapping) or not all(isinstance(text, str) and is_weight(given[text]) for text in given):
        raise InputError(f"expected candidates with weights of 0 or more at {name}, found {given!r:.60}; {_ADVICE}")
    kept = sorted((text for text in given if given[text]), key=lambda text: -given[text])[:MAX_CANDIDATES]
    total = math.fsum(given[text] for text in kept)
    return {text: given[text] / total for text in kept}
