"""Extracting confusions from pairs of lines, and validating the columns that hold them."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from difflib import SequenceMatcher
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, compute_edits
from hf_ocrpost.text.hashes import SpanHasher, code_points, hash_strings

LINE_ENDS = frozenset("\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029")
# A longer change is a skipped or retyped word, which does not generalize to other words.
_MAX_CONFUSION_LENGTH = 6
PAPER_SIMILARITY = 0.66


def extract_aligned_confusions(ocr: str, truth: str) -> Iterator[tuple[str, str]]:
    """Yields the (OCR, truth) strings that differ in a character alignment of two lines."""
    for edit in compute_edits(truth, ocr):
        misread, correct = (edit.after, edit.before) if edit.before else _anchor_insertion(truth, edit)
        is_short = max(len(misread.strip()), len(correct.strip())) <= _MAX_CONFUSION_LENGTH
        if is_short and LINE_ENDS.isdisjoint(misread + correct):
            yield misread, correct


def _anchor_insertion(truth: str, edit: Edit) -> tuple[str, str]:
    """Attaches an insertion to the space or punctuation next to it, so that it is injected only in such contexts."""
    added = edit.after
    left, right = truth[max(edit.start - 1, 0) : edit.start], truth[edit.start : edit.start + 1]
    choices = [(left + added, left), (added + right, right)]
    anchored = [(misread, anchor) for misread, anchor in choices if anchor and not anchor.isalnum()]
    # Prefer to attach inserted white space to a space, and any other insertion to punctuation.
    return min(anchored, key=lambda choice: choice[1].isspace() != added.isspace(), default=(added, ""))


def extract_paper_confusions(ocr: str, truth: str) -> Iterator[tuple[str, str]]:
    """Jasonarson et al. (2023), section 3.1: substitutions within similar tokens at the same place in a line."""
    for misread, correct in zip(ocr.split(), truth.split(), strict=False):
        if misread == correct:
            continue
        matcher = SequenceMatcher(None, misread, correct)
        if matcher.ratio() > PAPER_SIMILARITY:
            for operation, i, i_end, j, j_end in matcher.get_opcodes():
                if operation == "replace":
                    yield misread[i:i_end], correct[j:j_end]


def count_occurrences(strings: Collection[str], text: str) -> Counter[str]:
    """Counts occurrences, overlaps included. Hashing takes one pass per length, and `str.count` one per string."""
    wanted = [string for string in strings if string]
    return Counter(dict(zip(wanted, SpanHasher(code_points(text)).counts(hash_strings(wanted)).tolist(), strict=True)))


def read_text_column(pairs: Any, name: str) -> list[str]:
    try:
        column = pairs[name]
    except (KeyError, ValueError, TypeError):
        found = getattr(pairs, "column_names", None) or (list(pairs) if isinstance(pairs, dict) else None)
        raise InputError(
            f"expected pairs with a column {name!r}, found {found or type(pairs).__name__}; read them with load_pairs"
        ) from None
    if isinstance(column, str):
        raise InputError(f"expected a list of lines in column {name!r}, found one string; put it in a list")
    # A data set's column is far quicker to slice than to iterate over.
    return require_texts(list(column[:] if hasattr(column, "__len__") else column), f"column {name!r}")


def read_line_pairs(pairs: Any) -> list[tuple[str, str]]:
    ocr, truth = read_text_column(pairs, "ocr"), read_text_column(pairs, "truth")
    if len(ocr) != len(truth):
        raise InputError(
            f"expected as many lines of OCR as of ground truth, found {len(ocr)} and {len(truth)}; "
            "load_pairs can align them"
        )
    return list(zip(ocr, truth, strict=True))


def require_texts(texts: Iterable[Any], where: str) -> list[str]:
    texts = list(texts)
    for text in texts:
        if not isinstance(text, str):
            raise InputError(f"expected only text in {where}, found {text!r:.40}; filter out such rows first")
    return texts
