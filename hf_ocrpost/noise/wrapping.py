"""Wraps and hyphenates clean text into lines like those of a printed page."""

import random
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

from hf_ocrpost.errors import InputError, check_integer, check_range
from hf_ocrpost.noise.extraction import read_text_column, require_texts
from hf_ocrpost.noise.injector import unpack_batch
from hf_ocrpost.text.lines import TRANSCRIBED_HYPHENS, is_hyphenated

_VOWELS = frozenset("aeiouyæøœıαεηιουωаеиоуыэюяіє")
_WORD = re.compile(r"[^\W\d_]{4,}")
# By default, break before the consonant that starts a syllable: pa-per, win-ter.
_SYLLABLE_ODDS = {"CVCV": 3.0, "VVCV": 3.0, "VCCV": 3.0, "CCCV": 1.5}
_OTHER_ODDS = 0.2
_MIN_ODDS = 0.25

MIN_WIDTH = 4
# Lines are measured this many at a time, since one document can have columns of several widths.
_BLOCK_LINES = 200
# Type is proportional, so a few full lines are always longer than the width that gives the right mean.
_WIDTH_QUANTILE = 0.85
_SHORT_LINE = 0.7
# How far from the margin a word may be broken.
_BREAK_ZONE = 6


class _Layout(NamedTuple):
    width: int
    hyphenation: float
    hyphen: str = "-"
    paragraph_ends: float = 0.1


class LineWrapper:
    """Wraps and hyphenates text into printed lines.

    Call `wrap`, or use it as `clean.map(wrapper, batched=True, with_indices=True)`, which gives a row for each line.

    Args:
        width: The maximum line length in characters, at least 4.
        hyphenation: The fraction of lines that end in a hyphenated word.
        seed: The random seed.
        text_column: The column that holds the text.
    """

    def __init__(self, *, width: int = 60, hyphenation: float = 0.15, seed: int = 0, text_column: str = "text") -> None:
        width = check_integer(width, "width", least=MIN_WIDTH)
        self._layouts = [_Layout(width, check_range(1, hyphenation, "hyphenation", "for 15%, give 0.15"))]
        self._cumulative_lines = [1]
        self._break_points = BreakPoints()
        self._seed = check_integer(seed, "seed")
        self._text_column = text_column

    @classmethod
    def from_pairs(cls, pairs: Any, *, seed: int = 0, text_column: str = "text") -> "LineWrapper":
        """Learns line widths, paragraph lengths and hyphenation from real lines.

        Args:
            pairs: A data set or a mapping with the column `truth`, and optionally `document`, as from `load_pairs`.
            seed, text_column: As for `LineWrapper`.

        Returns:
            A wrapper that imitates those lines.
        """
        blocks = list(_split_blocks(pairs))
        if not blocks:
            raise InputError(
                "expected ground truth lines to learn from, found none with text; try LineWrapper(width=60)"
            )
        wrapper = cls(seed=seed, text_column=text_column)
        wrapper._layouts = [_measure_layout(block) for block in blocks]
        wrapper._cumulative_lines = list(accumulate(map(len, blocks)))
        wrapper._break_points = BreakPoints.from_lines([line for block in blocks for line in block])
        return wrapper

    def __call__(self, batch: Mapping[str, Any], indices: Sequence[int] | None = None) -> dict[str, list[Any]]:
        """Wraps each row of a batch, as `Dataset.map` calls it.

        Args:
            batch: The rows, as a mapping of columns.
            indices: The index of each row in the data set. It is required: pass `with_indices=True` to `map`.

        Returns:
            The same columns with a row for each line. The values of the other columns are repeated.
        """
        texts, indices = unpack_batch(batch, indices, self._text_column)
        wrapped = [self.wrap([text], index) for text, index in zip(texts, indices, strict=True)]
        columns = {
            name: [value for value, lines in zip(batch[name], wrapped, strict=True) for _ in lines] for name in batch
        }
        return columns | {self._text_column: [line for lines in wrapped for line in lines]}

    def wrap(self, paragraphs: Sequence[str], index: int) -> list[str]:
        """Wraps consecutive texts at one width.

        Args:
            paragraphs: The texts. Most are joined to the next one; a blank one always ends a paragraph.
            index: A row index, which with the seed determines the width and the random choices.

        Returns:
            The lines, without line endings.
        """
        if isinstance(paragraphs, str):
            raise InputError("expected a list of paragraphs, found one string; call wrap([text], 0)")
        rng = random.Random(f"{self._seed} {index}")
        [layout] = rng.choices(self._layouts, cum_weights=self._cumulative_lines)
        lines = []
        # Not every line ends in a word that can be hyphenated, so a hyphen that is due carries over.
        hyphens_due = 0
        for text in _join_paragraphs(require_texts(paragraphs, "the paragraphs to wrap"), layout, rng):
            start = 0
            while start < len(text):
                hyphens_due += rng.random() < layout.hyphenation
                end, hyphen = self._find_line_end(text, start, layout, hyphens_due)
                hyphens_due = max(0, hyphens_due - bool(hyphen))
                lines.append(text[start:end].rstrip() + hyphen)
                start = end
                while start < len(text) and text[start].isspace():
                    start += 1
        return lines

    def _find_line_end(self, text: str, start: int, layout: _Layout, hyphens_due: int) -> tuple[int, str]:
        margin = start + layout.width
        if margin >= len(text):
            return len(text), ""
        space = text.rfind(" ", start, margin + 1)
        if hyphens_due or (space < 0 and layout.hyphenation):
            # The more hyphens are due, the worse a break is accepted. A word longer than the line must be broken.
            min_odds = hyphens_due**-2 if space >= 0 else 0.0
            word_start = max(space + 1, start)
            first, last = margin - _BREAK_ZONE, margin - 1
            position = self._break_points.find_best(text, word_start, first, last, min_odds=min_odds)
            if position is None and hyphens_due > 1 and space > start:
                word_start = max(text.rfind(" ", start, space) + 1, start)
                position = self._break_points.find_best(text, word_start, first, space, min_odds=min_odds)
            if position is not None:
                return position, layout.hyphen
        if space >= 0:
            return space, ""
        while margin > start + 1 and unicodedata.category(text[margin]).startswith("M"):
            margin -= 1
        return margin, ""


@dataclass(frozen=True)
class BreakPoints:
    """The relative odds of hyphenating in the middle of four letters, or of a pattern of four vowels and consonants."""

    by_letters: dict[str, float] = field(default_factory=dict)
    by_shape: dict[str, float] = field(default_factory=_SYLLABLE_ODDS.copy)

    @classmethod
    def from_lines(cls, lines: Sequence[str]) -> "BreakPoints":
        breaks: Counter[str] = Counter()
        for line, following in pairwise(lines):
            context = (line[-3:-1] + following[:2]).lower()
            if ends_in_hyphen(line) and not following[0].isupper() and len(context) == 4 and context.isalpha():
                breaks[context] += 1
        if not breaks:
            return cls()
        occurrences = breaks.copy()
        for word, count in Counter(_WORD.findall("\n".join(lines).lower())).items():
            for start in range(len(word) - 3):
                occurrences[word[start : start + 4]] += count
        shape_breaks: Counter[str] = Counter()
        shape_occurrences: Counter[str] = Counter()
        for context, count in occurrences.items():
            shape_breaks[_vowel_pattern(context)] += breaks[context]
            shape_occurrences[_vowel_pattern(context)] += count

        # Observed over expected breaks, smoothed towards the coarser estimate where the counts are low.
        mean_rate = breaks.total() / occurrences.total()
        by_shape = _SYLLABLE_ODDS | {
            shape: (shape_breaks[shape] + 5 * _SYLLABLE_ODDS.get(shape, _OTHER_ODDS)) / (mean_rate * count + 5)
            for shape, count in shape_occurrences.items()
        }
        by_letters = {
            context: (breaks[context] + by_shape[_vowel_pattern(context)] / 4) / (mean_rate * count + 1 / 4)
            for context, count in occurrences.items()
            if breaks[context] or mean_rate * count > 1 / 16
        }
        return cls(by_letters, by_shape)

    def find_best(self, text: str, word_start: int, first: int, last: int, *, min_odds: float) -> int | None:
        """The most likely break from `first` to `last`, or None if none reaches `min_odds`."""
        best_position, best_odds = None, max(min_odds, _MIN_ODDS)
        for position in range(max(first, word_start + 2), min(last, len(text) - 2) + 1):
            context = text[position - 2 : position + 2].lower()
            if context.isalpha():
                odds = self.by_letters.get(context) or self.by_shape.get(_vowel_pattern(context), _OTHER_ODDS)
                if odds >= best_odds and not _is_bare_onset(text[word_start : position + 2]):
                    best_position, best_odds = position, odds
        return best_position


def ends_in_hyphen(line: str) -> bool:
    return len(line) > 2 and is_hyphenated(line, TRANSCRIBED_HYPHENS)


def _is_bare_onset(through_break: str) -> bool:
    """Whether the break, two letters from the end, would leave only consonants behind: st-one."""
    shape = _vowel_pattern(through_break.lower())
    return "V" in shape and "V" not in shape[:-2]


@lru_cache(maxsize=2**16)
def _vowel_pattern(letters: str) -> str:
    return "".join("V" if unicodedata.normalize("NFD", letter)[0] in _VOWELS else "C" for letter in letters)


def _join_paragraphs(rows: Sequence[str], layout: _Layout, rng: random.Random) -> Iterator[str]:
    """Joins rows into paragraphs of about the layout's length. A blank row always ends one."""
    paragraph: list[str] = []
    # A long row can end only one paragraph; the rows after it make up for that.
    ends_due = rng.random()
    for row in rows:
        for piece in map(str.strip, row.splitlines() or [""]):
            if piece:
                paragraph.append(piece)
                ends_due += layout.paragraph_ends * len(piece) / layout.width * 2 * rng.random()
            if paragraph and (not piece or ends_due >= 1):
                yield " ".join(paragraph)
                paragraph, ends_due = [], max(0.0, ends_due - 1)
    if paragraph:
        yield " ".join(paragraph)


def _split_blocks(pairs: Any) -> Iterator[list[str]]:
    truths = read_text_column(pairs, "truth")
    try:
        documents = read_text_column(pairs, "document")
    except InputError:
        documents = [""] * len(truths)
    for _, rows in groupby(zip(documents, truths, strict=True), key=lambda row: row[0]):
        lines = [line.strip() for _, truth in rows for line in truth.splitlines() if line.strip()]
        count = -(-len(lines) // _BLOCK_LINES)
        for block in range(count):
            yield lines[len(lines) * block // count : len(lines) * (block + 1) // count]


def _measure_layout(lines: list[str]) -> _Layout:
    lengths = sorted(map(len, lines))
    width = max(MIN_WIDTH, lengths[int(_WIDTH_QUANTILE * len(lengths))])
    hyphens = Counter(line[-1] for line in lines if ends_in_hyphen(line))
    short_lines = sum(length < _SHORT_LINE * width for length in lengths) / len(lines)
    return _Layout(
        width=width,
        hyphenation=hyphens.total() / len(lines),
        hyphen=hyphens.most_common(1)[0][0] if hyphens else "-",
        # The other last lines of paragraphs happen to be nearly full.
        paragraph_ends=short_lines / _SHORT_LINE,
    )
