"""Frequency lists: on each line a word and its count, in either order."""

import csv
import logging
import re
from collections import Counter
from itertools import islice, pairwise, product

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.words import has_letters, words_in

_DELIMITERS = "\t;|, "
_SAMPLE_LINES, _TITLE_LINES = 200, 10
_NUMBER = re.compile(r"[-+]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s?%?")
_COUNT = re.compile(r"\+?([1-9]\d{0,2}(?:[.,'’\s]\d{3})+|\d+)(?:[.,]0{1,2})?")
_WORD_NAMES, _COUNT_NAMES = {"word", "words", "form", "wordform", "token"}, {"count", "freq", "frequency"}
_TOTAL_NAMES = {"total", "grand total", "sum"}

logger = logging.getLogger(__name__)

Entry = tuple[str, list[str]]  # A word, and the numbers beside it.


def listed_counts(lines: list[str], name: str) -> Counter[str] | None:
    """None unless a header names the words and their counts, or most of the lines are a word with numbers."""
    entries = _named_entries(lines) or _plain_entries(lines, name)
    if not entries:
        return None
    column = _count_column([numbers for _, numbers in entries.values()], name)
    counts: Counter[str] = Counter()
    total = 0
    for number, (text, numbers) in entries.items():
        if not (digits := column < len(numbers) and _COUNT.fullmatch(numbers[column])):
            raise _bad_line(name, number, lines[number - 1])
        count = int(re.sub(r"\D", "", digits[1]))
        if count != total or text.lower() not in _TOTAL_NAMES:
            total += count
            for word in words_in(text):
                counts[word] += max(count, 1)
    return counts


def has_unnamed_columns(lines: list[str]) -> bool:
    """As a list with parts of speech has, whose tags would pass for words."""
    rows = [line.split("\t") for line in islice(filter(has_letters, lines), _SAMPLE_LINES)]
    return 2 * sum(len(row) > 2 and any(map(_NUMBER.fullmatch, row)) for row in rows) > len(rows)


def _named_entries(lines: list[str]) -> dict[int, Entry]:
    for (start, header), delimiter in product(enumerate(lines[:_TITLE_LINES], 1), _DELIMITERS.strip(" ")):
        names = [cell.lower() for cell in _cells(header, delimiter)]
        word, count = ([at for at, name in enumerate(names) if name in known] for known in (_WORD_NAMES, _COUNT_NAMES))
        if word and count:
            return {
                number: (text, cells[count[0] : count[0] + 1])
                for number, line in enumerate(lines[start:], start + 1)
                if line != header and not line.lstrip().startswith("#")
                if len(cells := _cells(line, delimiter)) > word[0] and has_letters(text := cells[word[0]])
            }
    return {}


def _plain_entries(lines: list[str], name: str) -> dict[int, Entry]:
    sample = list(islice(filter(has_letters, lines), _SAMPLE_LINES))
    fitting = {each: sum(_entry(line, each) is not None for line in sample) for each in _DELIMITERS}
    # Words with spaces make a line fit several ways, and then the mark that is no space is the delimiter.
    delimiter = next((each for each in _DELIMITERS if 2 * fitting[each] > len(sample)), None)
    if delimiter is None:
        return {}

    entries: dict[int, Entry] = {}
    last_title = 0
    for number, line in enumerate(lines, 1):
        if not has_letters(line) or line.lstrip().startswith("#"):
            continue
        if entry := _entry(line, delimiter):
            entries[number] = entry
        elif len(entries) > 1 or number > _TITLE_LINES:
            raise _bad_line(name, number, line)
        else:
            entries.clear()  # A header, below a title that happened to have a number.
            last_title = number
    if entries and last_title:
        logger.warning(f"Took {name} up to line {last_title}, {lines[last_title - 1][:40]!r}, for a header")
    return entries


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    is_quoted = line.count('"') > 1 and len(line) < csv.field_size_limit()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if is_quoted else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _entry(line: str, delimiter: str) -> Entry | None:
    numbers: list[str] = []
    texts: list[str] = []
    for cell in filter(None, _cells(line, delimiter)):
        (numbers if _NUMBER.fullmatch(cell) else texts).append(cell)
    return (texts[0], numbers) if numbers and len(texts) == 1 and len(texts[0].split()) <= 3 else None


def _count_column(rows: list[list[str]], name: str) -> int:
    """Beside the counts there may be ranks, which never fall, and shares, which are not whole."""
    columns = list(zip(*rows, strict=False))
    if len(columns) <= 1:
        return 0
    whole = [
        place
        for place, column in enumerate(columns)
        if all(_COUNT.fullmatch(cell) for cell in column)
        and not (all(map(str.isdecimal, column)) and _are_ranks(list(map(int, column))))
    ]
    if len(whole) != 1:
        raise InputError(
            f"expected one column of counts in {name}, found {len(columns)} columns of numbers; "
            "keep only the words and their counts"
        )
    return whole[0]


def _are_ranks(numbers: list[int]) -> bool:
    return numbers[0] <= 1 and numbers[-1] > numbers[0] and all(a <= b for a, b in pairwise(numbers))


def _bad_line(name: str, number: int, line: str) -> InputError:
    return InputError(
        f"expected a word and a whole count on line {number} of {name}, found {line[:40]!r}; repair or remove it"
    )
