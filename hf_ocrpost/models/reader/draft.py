"""The tagger's draft as the words that a language model reads, and the way back from a reading to the OCR's lines."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import regex
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.models.tagger.candidates.choices import Choice
from hf_ocrpost.text.edits import apply_edits, compute_edits
from hf_ocrpost.text.lines import MODEL_HYPHENS

_MAX_PRIORS = 12
_GAP = re.compile(r"[ \n]+")
_DIVIDED = regex.compile(rf"(?<=\p{{L}})[{MODEL_HYPHENS}]\n(?=\p{{Ll}})|(?<=\p{{Lu}})[{MODEL_HYPHENS}]\n(?=\p{{L}})")
LINE_END_HYPHEN = regex.compile(rf"(?<=\w)[{MODEL_HYPHENS}](?=\n)")
_COMPOUND = regex.compile(rf"{LINE_END_HYPHEN.pattern}\n")
_WORD = regex.compile(r"[\p{L}\p{M}\p{N}]+")
_WHOLE_WORD = regex.compile(r"(?<![\w'’])\w+(?![\w'’])")

# Readings in the lines of the OCR, with their probabilities, and the likeliest first.
Priors = dict[str, float]


class Word(NamedTuple):
    """What lies between two gaps that the tagger does not doubt. `start` is at the gap before it.

    `priors` are the tagger's readings of it, without that gap.
    """

    start: int
    end: int
    priors: Priors

    @property
    def draft(self) -> str:
        return next(iter(self.priors))


def split_words(text: str, start: int, end: int, choices: Sequence[Choice]) -> list[Word]:
    """The words of the lines from `start` to `end` in a stream. `choices` are in order, and do not overlap."""
    words: list[Word] = []
    row, first, done, priors = bisect_left(choices, (start,)), start - 1, start, {"": 1.0}
    for cut in [*(gap.start() for gap in _GAP.finditer(text, start, end) if gap.end() < end), end - 1]:
        while row < len(choices) and (choices[row].start < cut or choices[row].end == cut):
            choice, row = choices[row], row + 1
            priors = join_priors(
                priors, text[done : choice.start], zip(choice.texts, choice.probabilities, strict=True)
            )
            done = choice.end
        is_touched = done > cut or (row < len(choices) and choices[row].start == cut)
        draft = next(iter(priors)) + text[done:cut]
        is_divided = LINE_END_HYPHEN.search(draft[-2:] + text[cut])
        if cut == end - 1 or not (is_touched or is_divided or not draft.strip()):
            words.append(Word(first, cut, {head + text[done:cut]: value for head, value in priors.items()}))
            first, done, priors = cut, cut + 1, {"": 1.0}
    return words


def join_priors(heads: Priors, between: str, tails: Iterable[tuple[str, float]]) -> Priors:
    pairs = ((head + between + tail, one * other) for (head, one), (tail, other) in product(heads.items(), tails))
    return dict(sorted(pairs, key=lambda pair: -pair[1])[:_MAX_PRIORS])


def as_prose(reading: str) -> str:
    """With a space before it. Language models have seen few line breaks within sentences, ligatures or long s."""
    if "\n" in reading:
        reading = _COMPOUND.sub("-", _DIVIDED.sub("", reading))
    return " " + " ".join(unicodedata.normalize("NFKC", reading).split())


@lru_cache(maxsize=1 << 14)
def wording(reading: str) -> str:
    """The words of a reading, without their case and their marks."""
    return " ".join(_WORD.findall(as_prose(reading).lower()))


def adds_a_word(ocr: str, reading: str) -> bool:
    """Whether the `reading` has a word for which the OCR has no mark at all."""
    growth = 0
    for edit in compute_edits(ocr, reading):
        start, growth = edit.start + growth, growth + len(edit.after) - len(edit.before)
        word = None if edit.before.strip() else _WHOLE_WORD.search(reading, start)
        if word and word.end() <= start + len(edit.after):
            return True
    return False


def write_like_draft(prose: str, draft: str, hyphen: str) -> str:
    """The words of `prose`, in the lines of the `draft` and with its marks and capitals, unless the words need others.

    A modern model would otherwise impose its own style. A word that has lost its line-end hyphen gets `hyphen`.
    """
    reading = _set_in_lines(prose.strip(), draft, hyphen)
    edits, words = compute_edits(draft, reading), wording(reading)
    for edit in list(edits):
        is_inner_capital = (
            edit.before.isalpha() and edit.after.isalpha() and draft[edit.start - 1 : edit.start].isalpha()
        )
        others = [each for each in edits if each is not edit]
        is_needed = is_inner_capital and edit.before.isupper() and edit.after.islower()
        if not is_needed and wording(apply_edits(draft, others)) == words:
            edits = others
    written = apply_edits(draft, edits)
    return written if written.count("\n") == draft.count("\n") else reading


def _set_in_lines(prose: str, draft: str, hyphen: str) -> str:
    if "\n" not in draft:
        return prose
    if len(prose) < 2:
        return draft
    line, rest = draft.split("\n", 1)
    own = line[-1] if line and line[-1] in MODEL_HYPHENS else ""
    head, tail = as_prose(line.removesuffix(own))[1:], as_prose(rest)[1:]

    def misfit(cut: int) -> tuple[int, bool]:
        left, right = prose[:cut], prose[cut:]
        distance = Levenshtein.distance(head, left.removesuffix("-") if own else left)
        return distance + Levenshtein.distance(tail, right.lstrip()), right[0] != " " and left[-1] != "-"

    cut = min((cut for cut in range(1, len(prose)) if prose[cut - 1] != " "), key=misfit)
    left, right = prose[:cut], prose[cut:]
    if own and left[-1] == "-":
        left = left[:-1] + own
    elif left[-1].isalpha() and right[0].isalpha():
        left += own or hyphen
    return left + "\n" + _set_in_lines(right.lstrip(), rest, hyphen)
