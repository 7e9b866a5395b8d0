"""The rules that find confusions in pairs of lines."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from difflib import SequenceMatcher
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, edits_between
from hf_ocrpost.text.hashes import SpanHasher, code_points, hash_strings

LINE_ENDS = frozenset("\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029")
# A longer change is a skipped or retyped word, which tells nothing about other words.
LONGEST_MISREADING = 6
PAPER_SIMILARITY = 0.66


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


def paired_lines(pairs: Any) -> list[tuple[str, str]]:
    ocr, truth = read_text_column(pairs, "ocr"), read_text_column(pairs, "truth")
    if len(ocr) != len(truth):
        raise InputError(
            f"expected as many OCR lines as true lines, found {len(ocr)} and {len(truth)}; load_pairs can align them"
        )
    return list(zip(ocr, truth, strict=True))


def require_texts(texts: Iterable[Any], where: str) -> list[str]:
    texts = list(texts)
    for text in texts:
        if not isinstance(text, str):
            raise InputError(f"expected only text in {where}, found {text!r:.40}; filter out such rows first")
    return texts


def aligned_confusions(ocr: str, truth: str) -> Iterator[tuple[str, str]]:
    for edit in edits_between(truth, ocr):
        misread, meant = (edit.after, edit.before) if edit.before else _anchored_insertion(truth, edit)
        is_short = max(len(misread.strip()), len(meant.strip())) <= LONGEST_MISREADING
        if is_short and LINE_ENDS.isdisjoint(misread + meant):
            yield misread, meant


def _anchored_insertion(truth: str, edit: Edit) -> tuple[str, str]:
    """Tie an insertion to the space or punctuation that it touches, so that it is injected in such places only."""
    added = edit.after
    left, right = truth[max(edit.start - 1, 0) : edit.start], truth[edit.start : edit.start + 1]
    choices = [(left + added, left), (added + right, right)]
    anchored = [(misread, anchor) for misread, anchor in choices if anchor and not anchor.isalnum()]
    # White space lengthens a space, while a speck beside punctuation is more likely a part of the mark.
    return min(anchored, key=lambda choice: choice[1].isspace() != added.isspace(), default=(added, ""))


def paper_confusions(ocr: str, truth: str) -> Iterator[tuple[str, str]]:
    """Jasonarson et al. (2023), section 3.1: substitutions within similar tokens at the same place in a line."""
    for misread, meant in zip(ocr.split(), truth.split(), strict=False):
        if misread == meant:
            continue
        matcher = SequenceMatcher(None, misread, meant)
        if matcher.ratio() > PAPER_SIMILARITY:
            for operation, i, i_end, j, j_end in matcher.get_opcodes():
                if operation == "replace":
                    yield misread[i:i_end], meant[j:j_end]


def count_occurrences(strings: Collection[str], text: str) -> Counter[str]:
    """Overlapping occurrences. Hashing makes one pass for each length, where `str.count` makes one for each string."""
    wanted = [string for string in strings if string]
    return Counter(dict(zip(wanted, SpanHasher(code_points(text)).counts(hash_strings(wanted)).tolist(), strict=True)))
