"""Running text from printed lines: each paragraph on one line, with its divided words joined."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import regex
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.corrector import Corrector, split_blocks
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.locations import AUTO
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.text.lines import LAYOUT_HYPHENS, TRANSCRIBED_HYPHENS
from hf_ocrpost.text.normalization import to_nfc
from hf_ocrpost.text.paragraphs import Line, group_paragraphs, split_pages
from hf_ocrpost.text.scripts import choose_separators
from hf_ocrpost.text.typography import fold_typography
from hf_ocrpost.text.words import strip_punctuation

# What comes between the halves: "paper", "well-known", "pre- and post-war".
_JOINTS = ("", "-", "- ")
# Chosen on the validation text of benchmarks/reflow.py. A word is broken at its own hyphen more readily than elsewhere.
_ODDS, _ODDS_WITHOUT_MODEL = (0, 1.4, 0), (0, -2, -4)
_LANGUAGE_WEIGHT, _USAGE_WEIGHT, _NAME_OR_NUMBER = 0.7, 3, 3
_LANGUAGE_SCORE = "language_score"
# Matched backwards from the end. "Â¬" is ABBYY's hyphen, read in the wrong encoding.
_FIRST_HALF = regex.compile(rf"(?r)(\w+)(Â¬|[{regex.escape(LAYOUT_HYPHENS)}])")
_SECOND_HALF = regex.compile(r"\w+")
_WORD_AND_JOINT = regex.compile(r"(\w+)([-‐‑⸗] ?(?=\w))?")
_ATTACHED_DASH = re.compile(r"\w(—|--)$")
_CONTEXT = 20
# A file's whole word counts if it is within so many edits of the halves, as "Zucker" is of "Zuk-" and "ker".
_MAX_RESPELLING = 2


class Division(NamedTuple):
    """A word at a line end, with the text around it."""

    before: str
    left: str
    right: str
    after: str


def reflow(text: str, *, model: str | os.PathLike[str] | Corrector = AUTO) -> str:
    """Makes each paragraph one line, and joins the words that are divided at line ends. It corrects nothing.

    A hyphen that belongs to its word stays. That is judged by the model's language and the text's own usage.

    Args:
        text: Printed lines, such as a page or a book.
        model: A model's folder or name, or a `Corrector`. By default each passage gets the packaged model of its
            language.

    Returns:
        The paragraphs, with a blank line between them.

    Example:
        >>> from hf_ocrpost import reflow
        >>> reflow("It is a well-\\nknown fact that the har-\\nbour is small.")
        'It is a well-known fact that the harbour is small.'
    """
    if not isinstance(text, str):
        raise InputError(f"expected a string to reflow, found {type(text).__name__}")
    corrector = model if isinstance(model, Corrector) else load_once(os.fspath(model))
    return reflow_texts([list(split_pages(text))], corrector)[0]


@lru_cache(maxsize=2)
def load_once(model: str) -> Corrector:
    return Corrector.from_pretrained(model)


def reflow_texts(texts: Sequence[Sequence[Line]], corrector: Corrector) -> list[str]:
    """They are parts of one document, whose usage counts for all."""
    grouped = [group_paragraphs(lines) for lines in texts]
    paragraphs = list(chain(*grouped))
    joined = iter(join_lines(paragraphs, corrector))
    return ["\n\n".join("".join(next(joined)) for _ in own) for own in grouped]


def join_lines(paragraphs: Sequence[Sequence[Line]], corrector: Corrector) -> list[list[str]]:
    """What each line becomes in running text, with whatever joins it to the next."""
    lines = list(chain(*paragraphs))
    texts, hyphens, divisions = [line.text.strip() for line in lines], {}, {}
    pieces, start, spans = texts.copy(), 0, []
    for paragraph in paragraphs:
        spans.append(slice(start, start := start + len(paragraph)))
        for index, following in pairwise(range(spans[-1].start, start)):
            first, second = _FIRST_HALF.match(pieces[index]), _SECOND_HALF.match(texts[following])
            whole = strip_punctuation(lines[index].whole_word)
            if not (first and second and (whole or first[2][-1] in TRANSCRIBED_HYPHENS)):
                space = choose_separators([texts[index], texts[following]])[0]
                pieces[index] += "" if _ATTACHED_DASH.search(texts[index][-3:]) else space
                continue
            stem, left, right = pieces[index][: first.start(2)], first[1], second[0]
            if whole and (joint := _find_joint(whole, stem, texts[following])) is not None:
                pieces[index] = stem + joint
            elif whole and Levenshtein.distance(whole, left + right) <= _MAX_RESPELLING:
                pieces[index], pieces[following] = stem.removesuffix(left) + whole, texts[following][len(right) :]
            elif first[2] == "\u00ad":
                pieces[index] = stem
            else:
                pieces[index], hyphens[index] = stem, "-" if first[2][-1] == "¬" else first[2]
                before, after = stem.removesuffix(left)[-_CONTEXT:], texts[following][len(right) :][:_CONTEXT]
                divisions[index] = Division(f" {before}", left, right, f"{after} ")
    for index, joint in _choose_joints(divisions, texts, corrector):
        pieces[index] += joint.replace("-", hyphens[index])
    return [pieces[span] for span in spans]


def _find_joint(whole: str, stem: str, following: str) -> str | None:
    word = stem.rpartition(" ")[2], following.partition(" ")[0]
    return next((joint for joint in _JOINTS[:2] if strip_punctuation(joint.join(word)) == whole), None)


def _choose_joints(
    divisions: dict[int, Division], texts: Sequence[str], corrector: Corrector
) -> Iterator[tuple[int, str]]:
    if not divisions:
        return
    usage, by_model = _count_usage(texts), defaultdict(list)
    proposers = _find_proposers(texts, corrector)
    for index in divisions:
        by_model[proposers[index]].append(index)
    for proposer, indices in by_model.items():
        scores = _score_joints([divisions[index] for index in indices], usage, proposer)
        yield from zip(indices, (_JOINTS[best] for best in scores.argmax(axis=1)), strict=True)


def _find_proposers(texts: Sequence[str], corrector: Corrector) -> list[Proposer | None]:
    """For each line, one that has a model of its language, if there is any."""
    router = corrector.router
    blocks = split_blocks((text, "\n") for text in texts)
    languages = [each for block in blocks for each in router.identify(block.passage).tolist()]
    proposers = {index: router.system(index).proposer for index in set(languages) if index >= 0}
    if any(_LANGUAGE_SCORE not in each.plausibility_names for each in proposers.values()):
        return _find_proposers(texts, load_once(AUTO))
    return list(map(proposers.get, languages))


def _count_usage(texts: Sequence[str]) -> Counter[str]:
    """The words within lines, and each two that a hyphen joins."""
    usage = Counter[str]()
    for text in texts:
        words = _WORD_AND_JOINT.findall(to_nfc(text).lower())
        usage.update(word for word, joint in words if not joint)
        usage.update(f"{left}-{joint[1:]}{right}" for (left, joint), (right, _) in pairwise(words) if joint)
    return usage


def _score_joints(divisions: Sequence[Division], usage: Counter[str], proposer: Proposer | None) -> np.ndarray:
    """A row for each division, with the log-odds of each of `_JOINTS`."""
    readings = [(before, left + joint + right, after) for before, left, right, after in divisions for joint in _JOINTS]
    uses = [usage[to_nfc(word).lower()] for _, word, _ in readings]
    scores = _USAGE_WEIGHT * np.log1p(uses).reshape(-1, len(_JOINTS))
    for row, (_, left, right, _) in zip(scores, divisions, strict=True):
        is_name = right[0].isupper() and not left.isupper()
        row[1] += _NAME_OR_NUMBER * (is_name or left[-1].isdigit() or right[0].isdigit())
    if proposer is None:
        return scores + _ODDS_WITHOUT_MODEL
    plain: list[Any] = [tuple(fold_typography(to_nfc(part)) for part in reading) for reading in readings]
    language = proposer.score_plausibility(plain)[:, proposer.plausibility_names.index(_LANGUAGE_SCORE)]
    return scores + _LANGUAGE_WEIGHT * language.reshape(scores.shape) + _ODDS
