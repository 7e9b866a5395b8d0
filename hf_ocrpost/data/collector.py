"""Collects pairs from any source, and logs once, at the end, what was realigned or left out."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

from hf_ocrpost.data.alignment import align_lines, look_unrelated
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.documents.icdar import parse_icdar
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import normalized_lines

if TYPE_CHECKING:
    from datasets import Dataset

logger = logging.getLogger(__name__)

_SAMPLE_ROWS = 5000
# Shorter words, and the halves of hyphenated ones, can match a word by accident.
_MIN_WORD_LENGTH = 4
_MIN_WORDS, _MIN_RATIO = 20, 2

# Comparing lines that have little in common is quadratic: seconds at this length, and many minutes at 5 MB.
_MAX_LINE_LENGTH = 500_000
_PROBES, _PROBE_LENGTH = 100, 20


@dataclass(frozen=True)
class Columns:
    """Columns of text that can be read as a `Dataset` is, without the seconds that importing `datasets` takes."""

    cells: dict[str, list]

    @property
    def column_names(self) -> list[str]:
        return list(self.cells)

    def __getitem__(self, name: str) -> list:
        return self.cells[name]

    def __len__(self) -> int:
        return len(self.cells["ocr"])

    def to_dataset(self) -> "Dataset":
        """Training still aligns each line whole, so a data set has none of more than `_MAX_LINE_LENGTH`."""
        from datasets import Dataset, Features, Value

        for ocr, truth, document in zip(self["ocr"], self["truth"], self["document"], strict=True):
            _check_line_lengths([ocr, truth], document)
        return Dataset.from_dict(self.cells, features=Features({name: Value("string") for name in self.cells}))


class PairCollector:
    """Builds the data set of pairs. `metadata` holds the extra columns of the rows that are added next."""

    def __init__(self) -> None:
        self.metadata: Mapping[str, str | None] = {}
        self._row_metadata: list[Mapping[str, str | None]] = []
        self._rows: list[tuple[str, str]] = []
        self._documents: list[str] = []
        self._realigned: list[str] = []
        self._unpaired: dict[str, list[tuple[str, list[int]]]] = {"OCR": [], "truth": []}
        self._unrelated: list[str] = []
        self._one_sided: list[str] = []
        self._characters_without_truth = 0

    def add_texts(self, ocr: str | None, truth: str | None, *, document: str, location: str) -> None:
        """Aligns and adds two files or two cells. `location` names them in messages."""
        ocr_lines, truth_lines = normalized_lines(ocr or ""), normalized_lines(truth or "")
        if max(len(ocr or ""), len(truth or "")) > _MAX_LINE_LENGTH and not _share_phrases(ocr_lines, truth_lines):
            _check_line_lengths([*ocr_lines, *truth_lines], location)
        if ocr is None or truth is None:
            self._one_sided.append(location)
        elif len(ocr_lines) <= 1 and len(truth_lines) <= 1:
            self._add([("".join(ocr_lines), "".join(truth_lines))], document)
        elif bool(ocr.strip()) != bool(truth.strip()):
            self._one_sided.append(location)
        elif (aligned := align_lines(ocr_lines, truth_lines, any_order=True)) is None:
            self._unrelated.append(location)
        else:
            self._add(aligned.rows, document)
            if aligned.realigned:
                self._realigned.append(location)
            for side, numbers in (("OCR", aligned.unpaired_ocr), ("truth", aligned.unpaired_truth)):
                if numbers:
                    self._unpaired[side].append((location, numbers))

    def add_icdar(self, text: str, *, document: str, location: str) -> None:
        parsed = parse_icdar(text, name=location)
        _check_line_lengths([side for row in parsed.rows for side in row], location)
        self._add(parsed.rows, document)
        self._characters_without_truth += parsed.characters_without_truth

    def finish(self, source: str) -> Columns:
        ocr, truth = [row[0] for row in self._rows], [row[1] for row in self._rows]
        has_text = any(map(str.strip, ocr)) and any(map(str.strip, truth))
        if look_unrelated(self._rows) if has_text else self._unrelated:
            raise InputError(
                f"the OCR and the ground truth in {source} have almost nothing in common; "
                "check that both sides are the same pages"
            )
        if not has_text:
            raise InputError(
                f"expected lines of OCR and truth in {source}, found one side or both empty; check the files' contents"
            )
        self._report()
        if look_swapped(self._rows):
            logger.warning(f"The OCR in {source} looks cleaner than its truth. Are the two sides swapped?")
        extra_columns = dict.fromkeys(name for metadata in self._row_metadata for name in metadata)
        columns: dict[str, list] = {"ocr": ocr, "truth": truth, "document": self._documents}
        columns |= {
            name: [metadata.get(name) for metadata in self._row_metadata]
            for name in extra_columns
            if name not in columns
        }
        return Columns(columns)

    def _add(self, rows: list[tuple[str, str]], document: str) -> None:
        self._rows += rows
        self._documents += [document] * len(rows)
        self._row_metadata += [self.metadata] * len(rows)

    def _report(self) -> None:
        for message, locations in (
            ("Aligned the lines, and left out blank ones, where the sides did not match line by line", self._realigned),
            ("Left out pairs of texts with almost nothing in common", self._unrelated),
            ("Left out pairs with a side missing", self._one_sided),
        ):
            if locations:
                logger.warning("%s (%d): %s", message, len(locations), summarize(locations))
        for side, unpaired in self._unpaired.items():
            if unpaired:
                count = sum(len(numbers) for _, numbers in unpaired)
                locations = [
                    f"{location} (line {summarize(_format_ranges(numbers))})" for location, numbers in unpaired
                ]
                logger.warning("Left out %s lines that could not be paired (%d): %s", side, count, summarize(locations))
        if self._characters_without_truth:
            logger.warning("Left out %d characters of OCR whose truth is missing (#)", self._characters_without_truth)


def look_swapped(rows: Sequence[tuple[str, str]]) -> bool:
    """Whether OCR and ground truth seem swapped.

    Where the sides differ, the correct word often also occurs in a line where they agree. A misread word seldom does.
    """
    sample = [(_find_long_words(ocr), _find_long_words(truth)) for ocr, truth in rows[:: len(rows) // _SAMPLE_ROWS + 1]]
    agreed = {word for ocr, truth in sample for word in ocr & truth}
    ocr_votes = sum(len((ocr - truth) & agreed) for ocr, truth in sample)
    truth_votes = sum(len((truth - ocr) & agreed) for ocr, truth in sample)
    return ocr_votes >= max(_MIN_WORDS, _MIN_RATIO * truth_votes)


def _find_long_words(line: str) -> set[str]:
    return {word for word in line.split() if len(word) >= _MIN_WORD_LENGTH}


def _share_phrases(ocr_lines: list[str], truth_lines: list[str]) -> bool:
    """Whether a fifth of some phrases from all over the OCR are in the ground truth."""
    ocr, truth = " ".join(ocr_lines), " ".join(truth_lines)
    starts = range(0, len(ocr), len(ocr) // _PROBES + 1)
    return 5 * sum(ocr[start : start + _PROBE_LENGTH] in truth for start in starts) >= _PROBES


def _check_line_lengths(lines: list[str], location: str) -> None:
    if (longest := max(map(len, lines), default=0)) > _MAX_LINE_LENGTH:
        raise InputError(
            f"expected lines or paragraphs in {location}, found one of {longest:,} characters; break it up"
        )


def _format_ranges(numbers: list[int]) -> list[str]:
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), key=lambda item: item[1] - item[0])]
    return [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
