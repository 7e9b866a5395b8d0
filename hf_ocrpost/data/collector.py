"""Gathers rows of pairs from any source, and says once, at the end, what was changed or left out."""

import logging
from collections.abc import Mapping, Sequence
from itertools import groupby

from datasets import Dataset, Features, Value

from hf_ocrpost.data.alignment import align_lines, look_unrelated
from hf_ocrpost.errors import InputError
from hf_ocrpost.files.folders import summarize
from hf_ocrpost.formats.icdar import parse_icdar
from hf_ocrpost.text.lines import normalized_lines

logger = logging.getLogger(__name__)


_SAMPLE_ROWS = 5000
# Shorter words, and the pieces of broken ones, are words by chance.
_TELLING_LENGTH = 4
_LEAST_WORDS, _CLEAR_LEAD = 20, 2

# Comparing two lines takes time by the square of their length: seconds at this one, and many minutes at 5 MB.
_LONGEST_LINE = 500_000


def look_swapped(rows: Sequence[tuple[str, str]]) -> bool:
    """Where the sides differ, the truth's word is often one that they agree on elsewhere. A misreading seldom is."""
    sample = [(_words(ocr), _words(truth)) for ocr, truth in rows[:: len(rows) // _SAMPLE_ROWS + 1]]
    agreed = {word for ocr, truth in sample for word in ocr & truth}
    of_ocr = sum(len((ocr - truth) & agreed) for ocr, truth in sample)
    of_truth = sum(len((truth - ocr) & agreed) for ocr, truth in sample)
    return of_ocr >= max(_LEAST_WORDS, _CLEAR_LEAD * of_truth)


def _words(line: str) -> set[str]:
    return {word for word in line.split() if len(word) >= _TELLING_LENGTH}


class PairCollector:
    """`about` is the further columns of the rows that are added next."""

    def __init__(self) -> None:
        self.about: Mapping[str, str | None] = {}
        self._about: list[Mapping[str, str | None]] = []
        self._rows: list[tuple[str, str]] = []
        self._documents: list[str] = []
        self._realigned: list[str] = []
        self._unpaired: dict[str, list[tuple[str, list[int]]]] = {"OCR": [], "truth": []}
        self._unrelated: list[str] = []
        self._one_sided: list[str] = []
        self._characters_without_truth = 0

    def add_texts(self, ocr: str | None, truth: str | None, *, document: str, place: str) -> None:
        """Two files or two cells. `place` names them in reports."""
        ocr_lines, truth_lines = normalized_lines(ocr or ""), normalized_lines(truth or "")
        _refuse_enormous([*ocr_lines, *truth_lines], place)
        if ocr is None or truth is None:
            self._one_sided.append(place)
        elif len(ocr_lines) <= 1 and len(truth_lines) <= 1:
            self._add([("".join(ocr_lines), "".join(truth_lines))], document)
        elif bool(ocr.strip()) != bool(truth.strip()):
            self._one_sided.append(place)
        elif (aligned := align_lines(ocr_lines, truth_lines)) is None:
            self._unrelated.append(place)
        else:
            self._add(aligned.rows, document)
            if aligned.realigned:
                self._realigned.append(place)
            for side, numbers in (("OCR", aligned.unpaired_ocr), ("truth", aligned.unpaired_truth)):
                if numbers:
                    self._unpaired[side].append((place, numbers))

    def add_icdar(self, text: str, *, document: str, place: str) -> None:
        parsed = parse_icdar(text, name=place)
        _refuse_enormous([side for row in parsed.rows for side in row], place)
        self._add(parsed.rows, document)
        self._characters_without_truth += parsed.characters_without_truth

    def finish(self, source: str) -> Dataset:
        ocr, truth = [row[0] for row in self._rows], [row[1] for row in self._rows]
        has_text = any(map(str.strip, ocr)) and any(map(str.strip, truth))
        if look_unrelated(self._rows) if has_text else self._unrelated:
            raise InputError(
                f"expected OCR and its correction in {source}, found texts with almost nothing in common; "
                "check that both sides are the same pages"
            )
        if not has_text:
            raise InputError(
                f"expected lines of OCR and truth in {source}, found one side or both empty; check the files' contents"
            )
        self._report()
        if look_swapped(self._rows):
            logger.warning(f"The OCR in {source} looks cleaner than its truth. Are the two sides swapped?")
        further = dict.fromkeys(name for about in self._about for name in about)
        columns: dict[str, list] = {"ocr": ocr, "truth": truth, "document": self._documents}
        columns |= {name: [about.get(name) for about in self._about] for name in further if name not in columns}
        return Dataset.from_dict(columns, features=Features({name: Value("string") for name in columns}))

    def _add(self, rows: list[tuple[str, str]], document: str) -> None:
        self._rows += rows
        self._documents += [document] * len(rows)
        self._about += [self.about] * len(rows)

    def _report(self) -> None:
        for message, places in (
            ("Aligned the lines, and left out blank ones, where the sides did not match line by line", self._realigned),
            ("Left out pairs of texts with almost nothing in common", self._unrelated),
            ("Left out pairs with a side missing", self._one_sided),
        ):
            if places:
                logger.warning("%s (%d): %s", message, len(places), summarize(places))
        for side, unpaired in self._unpaired.items():
            if unpaired:
                count = sum(len(numbers) for _, numbers in unpaired)
                places = [f"{place} (line {summarize(_ranges(numbers))})" for place, numbers in unpaired]
                logger.warning("Left out %s lines that could not be paired (%d): %s", side, count, summarize(places))
        if self._characters_without_truth:
            logger.warning("Left out %d characters of OCR whose truth is missing (#)", self._characters_without_truth)


def _refuse_enormous(lines: list[str], place: str) -> None:
    if (longest := max(map(len, lines), default=0)) > _LONGEST_LINE:
        raise InputError(f"expected lines or paragraphs in {place}, found one of {longest:,} characters; break it up")


def _ranges(numbers: list[int]) -> list[str]:
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), key=lambda item: item[1] - item[0])]
    return [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
