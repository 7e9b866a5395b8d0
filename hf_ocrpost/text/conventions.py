"""Transcription conventions: where a ground truth always writes another typographic form than its OCR.

A model would learn them as errors and write them into the user's files, and scores would count that as a gain.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hf_ocrpost.text.distance import editops
from hf_ocrpost.text.equivalents import spell_out_glyphs
from hf_ocrpost.text.lines import LAYOUT_HYPHENS

_PLAIN_FORMS = dict.fromkeys(LAYOUT_HYPHENS, "-") | dict.fromkeys("`´‘’‚‛‹›ʼ", "'") | dict.fromkeys("“”„‟«»", '"')
# The marks that some printers and transcribers set off with a space, and on which side of them.
_SPACE_BEFORE, _SPACE_AFTER = ";:!?,.»›)", "«‹("
_MIN_COUNT = 10
# A side never has something if it has under this fraction of the other side's count.
_NEVER = 0.05
# A space beside fewer of its marks than this is an occasional error.
_MIN_SPACED = 0.3
_MAX_CHARACTERS = 2_000_000
_SHOWN = 6


@dataclass(frozen=True)
class Convention:
    """The ground truth has `truth` where the OCR has `ocr`. Each is a character, or a mark with its space."""

    ocr: str
    truth: str
    count: int
    is_never_in_ocr: bool = False

    def __str__(self) -> str:
        return f"{self.truth!r} for {self.ocr!r} ({self.count:,} times)"


def find_conventions(ocr: Sequence[str], truth: Sequence[str]) -> list[Convention]:
    """The commonest first. In a large set they are counted in a sample."""
    step = sum(map(len, ocr)) // _MAX_CHARACTERS + 1
    pairs = list(zip(ocr[::step], truth[::step], strict=True))
    read, typed = ("\n".join(pair[side] for pair in pairs) for side in (0, 1))
    found = [*_character_conventions(pairs, Counter(read), Counter(typed)), *_spacing_conventions(read, typed)]
    return sorted((each for each in found if each.count >= _MIN_COUNT), key=lambda each: -each.count)


def undo_conventions(ocr: str, text: str, conventions: Sequence[Convention]) -> str:
    """`text`, a ground truth or a correction of `ocr`, written as the OCR is wherever a convention applies."""
    # Where the OCR lost or misread such a character, its place is still an error.
    for each in conventions:
        if each.is_never_in_ocr and each.truth not in ocr:
            text = text.replace(each.truth, each.ocr)
    sides = {(each.ocr, each.truth) for each in conventions}
    written = [*text, ""]
    for edit in editops(ocr, text, score_hint=64) if sides else ():
        kind, source, target = edit.tag, edit.src_pos, edit.dest_pos
        old, new = ocr[source : source + 1], text[target : target + 1]
        if kind == "replace" and (old, new) in sides:
            written[target] = old
        elif kind == "insert" and new == " " and _is_spacing(text, target, sides, reverse=True):
            written[target] = ""
        elif kind == "delete" and old == " " and _is_spacing(ocr, source, sides):
            written[target] = " " + written[target]
    return "".join(written)


def copy_style(text: str, model: str) -> str:
    """`text`, with the form of each quotation mark, dash and long s that `model` has in the same place."""
    if "ſ" not in model:
        text = text.replace("ſ", "s")
    written = list(text)
    for edit in editops(model, text, score_hint=32):
        if edit.tag == "replace" and _plain_form(model[edit.src_pos]) == _plain_form(text[edit.dest_pos]):
            written[edit.dest_pos] = model[edit.src_pos]
    return "".join(written)


def describe_conventions(conventions: Sequence[Convention]) -> str:
    more = f" and {len(conventions) - _SHOWN} more" if len(conventions) > _SHOWN else ""
    return f"The ground truth has conventions of its own: it writes {', '.join(map(str, conventions[:_SHOWN]))}{more}."


def _is_spacing(text: str, space: int, sides: set[tuple[str, str]], *, reverse: bool = False) -> bool:
    beside = text[space : space + 2], text[max(space - 1, 0) : space + 1]
    return any(((each.strip(), each) if reverse else (each, each.strip())) in sides for each in beside)


def _character_conventions(
    pairs: Iterable[tuple[str, str]], in_ocr: Counter[str], in_truth: Counter[str]
) -> Iterable[Convention]:
    def is_one_sided(character: str, side: Counter[str], other: Counter[str]) -> bool:
        return other[character] < _NEVER * side[character]

    forms = Counter(map(_plain_form, in_ocr | in_truth))
    suspects = {
        character
        for side, other in ((in_ocr, in_truth), (in_truth, in_ocr))
        for character in side
        if forms[_plain_form(character)] > 1 and is_one_sided(character, side, other)
    }
    counts: Counter[tuple[str, str]] = Counter()
    for ocr, truth in (pair for pair in pairs if not suspects.isdisjoint("".join(pair))):
        for edit in editops(ocr, truth, score_hint=64):
            if edit.tag == "replace" and _plain_form(old := ocr[edit.src_pos]) == _plain_form(
                new := truth[edit.dest_pos]
            ):
                counts[old, new] += 1
    # The long s and ligatures are misread more often than they are read as their plain letters.
    for character, count in in_truth.items():
        if spell_out_glyphs(character)[0].isalpha() and (plain := _plain_form(character)) != character:
            counts[plain, character] = count
    for (old, new), count in counts.most_common():
        is_never_in_ocr = is_one_sided(new, in_truth, in_ocr)
        if is_never_in_ocr or is_one_sided(old, in_ocr, in_truth):
            yield Convention(old, new, count, is_never_in_ocr)


def _spacing_conventions(ocr: str, truth: str) -> Iterable[Convention]:
    for spaced in (*(f" {mark}" for mark in _SPACE_BEFORE), *(f"{mark} " for mark in _SPACE_AFTER)):
        mark, in_ocr, in_truth = spaced.strip(), ocr.count(spaced), truth.count(spaced)
        if in_ocr >= _MIN_SPACED * ocr.count(mark) and in_truth < _NEVER * in_ocr:
            yield Convention(spaced, mark, in_ocr - in_truth)
        elif in_truth >= _MIN_SPACED * truth.count(mark) and in_ocr < _NEVER * in_truth:
            yield Convention(mark, spaced, in_truth - in_ocr)


def _plain_form(character: str) -> str:
    """The same for characters that differ only in typography."""
    return _PLAIN_FORMS.get(character) or unicodedata.normalize("NFKC", spell_out_glyphs(character))
