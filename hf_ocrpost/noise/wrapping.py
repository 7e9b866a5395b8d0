"""Sets clean text in lines like those of a printed page."""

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
from hf_ocrpost.noise.injector import texts_and_indices
from hf_ocrpost.text.lines import TRANSCRIBED_HYPHENS, is_hyphenated

_VOWELS = frozenset("aeiouyæøœıαεηιουωаеиоуыэюяіє")
_WORD = re.compile(r"[^\W\d_]{4,}")
# With nothing learned, break before the consonant that starts a syllable: pa-per, win-ter.
_SYLLABLE_ODDS = {"CVCV": 3.0, "VVCV": 3.0, "VCCV": 3.0, "CCCV": 1.5}
_OTHER_ODDS = 0.2
_WORST_ODDS = 0.25


NARROWEST = 4
# Lines are measured this many at a time, since one document can have columns of several widths.
_BLOCK_LINES = 200
# Type is proportional, so a few full lines are always longer than the width that gives the right mean.
_WIDTH_QUANTILE = 0.85
_SHORT_LINE = 0.7
# How far from the margin a word may be broken.
_BREAK_ZONE = 6


def ends_in_hyphen(line: str) -> bool:
    return len(line) > 2 and is_hyphenated(line, TRANSCRIBED_HYPHENS)


@dataclass(frozen=True)
class BreakPoints:
    """How much likelier than average a break is in the middle of four letters, or of four vowels and consonants."""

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
        places = breaks.copy()
        for word, count in Counter(_WORD.findall("\n".join(lines).lower())).items():
            for start in range(len(word) - 3):
                places[word[start : start + 4]] += count
        shape_breaks: Counter[str] = Counter()
        shape_places: Counter[str] = Counter()
        for context, count in places.items():
            shape_breaks[_shape(context)] += breaks[context]
            shape_places[_shape(context)] += count

        # Breaks seen over breaks expected, drawn towards the coarser estimate where there are few of either.
        usual = breaks.total() / places.total()
        by_shape = _SYLLABLE_ODDS | {
            shape: (shape_breaks[shape] + 5 * _SYLLABLE_ODDS.get(shape, _OTHER_ODDS)) / (usual * count + 5)
            for shape, count in shape_places.items()
        }
        by_letters = {
            context: (breaks[context] + by_shape[_shape(context)] / 4) / (usual * count + 1 / 4)
            for context, count in places.items()
            if breaks[context] or usual * count > 1 / 16
        }
        return cls(by_letters, by_shape)

    def best(self, text: str, word_start: int, first: int, last: int, *, least_odds: float) -> int | None:
        """The likeliest place from `first` to `last`, if any reaches `least_odds`."""
        best_place, best_odds = None, max(least_odds, _WORST_ODDS)
        for place in range(max(first, word_start + 2), min(last, len(text) - 2) + 1):
            context = text[place - 2 : place + 2].lower()
            if context.isalpha():
                odds = self.by_letters.get(context) or self.by_shape.get(_shape(context), _OTHER_ODDS)
                if odds >= best_odds and not _is_bare_onset(text[word_start : place + 2]):
                    best_place, best_odds = place, odds
        return best_place


def _is_bare_onset(through_break: str) -> bool:
    """Whether the break, two letters from the end, would leave only consonants behind: st-one."""
    shape = _shape(through_break.lower())
    return "V" in shape and "V" not in shape[:-2]


@lru_cache(maxsize=2**16)
def _shape(letters: str) -> str:
    return "".join("V" if unicodedata.normalize("NFD", letter)[0] in _VOWELS else "C" for letter in letters)


class _Layout(NamedTuple):
    width: int
    hyphenation: float
    hyphen: str = "-"
    paragraph_ends: float = 0.1


class LineWrapper:
    """Wraps text into lines of at most `width` characters, of which the share `hyphenation` end in a broken word.

    It is also a transform for `clean.map(wrapper, batched=True, with_indices=True)`, giving a row for each line.
    """

    def __init__(self, *, width: int = 60, hyphenation: float = 0.15, seed: int = 0, text_column: str = "text") -> None:
        width = check_integer(width, "width", least=NARROWEST)
        self._layouts = [_Layout(width, check_range(1, hyphenation, "hyphenation", "for 15%, give 0.15"))]
        self._cumulative_lines = [1]
        self._break_points = BreakPoints()
        self._seed = check_integer(seed, "seed")
        self._text_column = text_column

    @classmethod
    def from_pairs(cls, pairs: Any, *, seed: int = 0, text_column: str = "text") -> "LineWrapper":
        """Imitate the widths, paragraph lengths and hyphenation of the lines in `pairs["truth"]`."""
        blocks = list(_blocks_of_lines(pairs))
        if not blocks:
            raise InputError("expected true lines to learn from, found none with text; try LineWrapper(width=60)")
        wrapper = cls(seed=seed, text_column=text_column)
        wrapper._layouts = [_measure(block) for block in blocks]
        wrapper._cumulative_lines = list(accumulate(map(len, blocks)))
        wrapper._break_points = BreakPoints.from_lines([line for block in blocks for line in block])
        return wrapper

    def __call__(self, batch: Mapping[str, Any], indices: Sequence[int] | None = None) -> dict[str, list[Any]]:
        texts, indices = texts_and_indices(batch, indices, self._text_column)
        wrapped = [self.wrap([text], index) for text, index in zip(texts, indices, strict=True)]
        columns = {
            name: [value for value, lines in zip(batch[name], wrapped, strict=True) for _ in lines] for name in batch
        }
        return columns | {self._text_column: [line for lines in wrapped for line in lines]}

    def wrap(self, paragraphs: Sequence[str], index: int) -> list[str]:
        """Set consecutive rows at one width, chosen by the seed and `index`. Most rows run on into the next."""
        if isinstance(paragraphs, str):
            raise InputError("expected a list of paragraphs, found one string; call wrap([text], 0)")
        chance = random.Random(f"{self._seed} {index}")
        [layout] = chance.choices(self._layouts, cum_weights=self._cumulative_lines)
        lines = []
        # Not every line has a word that can be broken, so a hyphen that is due waits for one that has.
        hyphens_due = 0
        for text in _run_together(require_texts(paragraphs, "the paragraphs to wrap"), layout, chance):
            start = 0
            while start < len(text):
                hyphens_due += chance.random() < layout.hyphenation
                end, hyphen = self._line_end(text, start, layout, hyphens_due)
                hyphens_due = max(0, hyphens_due - bool(hyphen))
                lines.append(text[start:end].rstrip() + hyphen)
                start = end
                while start < len(text) and text[start].isspace():
                    start += 1
        return lines

    def _line_end(self, text: str, start: int, layout: _Layout, hyphens_due: int) -> tuple[int, str]:
        margin = start + layout.width
        if margin >= len(text):
            return len(text), ""
        space = text.rfind(" ", start, margin + 1)
        if hyphens_due or (space < 0 and layout.hyphenation):
            # The further hyphens have fallen behind, the less choosy; a word longer than the line leaves no choice.
            least_odds = hyphens_due**-2 if space >= 0 else 0.0
            word_start = max(space + 1, start)
            first, last = margin - _BREAK_ZONE, margin - 1
            place = self._break_points.best(text, word_start, first, last, least_odds=least_odds)
            if place is None and hyphens_due > 1 and space > start:
                word_start = max(text.rfind(" ", start, space) + 1, start)
                place = self._break_points.best(text, word_start, first, space, least_odds=least_odds)
            if place is not None:
                return place, layout.hyphen
        if space >= 0:
            return space, ""
        while margin > start + 1 and unicodedata.category(text[margin]).startswith("M"):
            margin -= 1
        return margin, ""


def _run_together(rows: Sequence[str], layout: _Layout, chance: random.Random) -> Iterator[str]:
    """Join rows into paragraphs of about the layout's length. A blank row always ends one."""
    paragraph: list[str] = []
    # A long row can end only one paragraph; the rows after it make up for that.
    ends_due = chance.random()
    for row in rows:
        for piece in map(str.strip, row.splitlines() or [""]):
            if piece:
                paragraph.append(piece)
                ends_due += layout.paragraph_ends * len(piece) / layout.width * 2 * chance.random()
            if paragraph and (not piece or ends_due >= 1):
                yield " ".join(paragraph)
                paragraph, ends_due = [], max(0.0, ends_due - 1)
    if paragraph:
        yield " ".join(paragraph)


def _blocks_of_lines(pairs: Any) -> Iterator[list[str]]:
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


def _measure(lines: list[str]) -> _Layout:
    lengths = sorted(map(len, lines))
    width = max(NARROWEST, lengths[int(_WIDTH_QUANTILE * len(lengths))])
    hyphens = Counter(line[-1] for line in lines if ends_in_hyphen(line))
    short_lines = sum(length < _SHORT_LINE * width for length in lengths) / len(lines)
    return _Layout(
        width=width,
        hyphenation=hyphens.total() / len(lines),
        hyphen=hyphens.most_common(1)[0][0] if hyphens else "-",
        # The other last lines of paragraphs happen to be nearly full.
        paragraph_ends=short_lines / _SHORT_LINE,
    )
