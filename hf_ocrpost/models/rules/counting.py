"""What each character of an OCR token stood for, counted in contexts of several sizes."""

import re
from collections.abc import Iterable, Iterator

from rapidfuzz.distance import Levenshtein

# Characters to the left and to the right, in the order in which they are tried.
CONTEXTS = ((2, 2), (1, 2), (2, 1), (1, 1), (0, 1), (1, 0), (0, 0))
LONGEST_OUTPUT = 3
TOKEN = re.compile(r"\S+")
_REACH = max(map(max, CONTEXTS))

# By context, how often each output was right. A space in a context is the edge of the token.
Counts = dict[str, dict[str, int]]


def contexts_of(token: str) -> Iterator[list[str]]:
    """For each character its contexts, each written as the size of its left side and then its text."""
    padded = " " * _REACH + token + " " * _REACH
    for place in range(_REACH, _REACH + len(token)):
        yield [f"{left}{padded[place - left : place + right + 1]}" for left, right in CONTEXTS]


def counted_rules(pairs: Iterable[tuple[str, str]], known: Counts) -> Counts:
    counts = {context: dict(outputs) for context, outputs in known.items()}
    for ocr, truth in pairs:
        for token, outputs in _aligned_tokens(ocr, truth):
            for contexts, output in zip(contexts_of(token), outputs, strict=True):
                for context in contexts:
                    seen = counts.setdefault(context, {})
                    seen[output] = seen.get(output, 0) + 1
    return counts


def frequent(counts: Counts, threshold: int) -> Counts:
    return {context: outputs for context, outputs in counts.items() if sum(outputs.values()) >= threshold}


def _aligned_tokens(ocr: str, truth: str) -> Iterator[tuple[str, list[str]]]:
    """Without the tokens that were split, joined or made up: no rule touches a space."""
    outputs = _outputs(ocr, truth)
    for token in TOKEN.finditer(ocr):
        start, end = token.span()
        own, beside = outputs[start:end], [*outputs[start - 1 : start], *outputs[end : end + 1]]
        is_whole = TOKEN.fullmatch("".join(own)) and all(map(str.isspace, beside))
        if is_whole and max(map(len, own)) <= LONGEST_OUTPUT:
            yield token[0], own


def _outputs(ocr: str, truth: str) -> list[str]:
    """What each character stands for. A lost one goes with the character before it, or after it at a token's start."""
    outputs, lost = list(ocr), [""] * (len(ocr) + 1)
    for edit in Levenshtein.editops(ocr, truth):
        if edit.tag == "insert":
            lost[edit.src_pos] += truth[edit.dest_pos]
        else:
            outputs[edit.src_pos] = truth[edit.dest_pos] if edit.tag == "replace" else ""
    for place, text in enumerate(lost):
        if place and not ocr[place - 1].isspace():
            outputs[place - 1] += text
        elif place < len(ocr):
            outputs[place] = text + outputs[place]
    return outputs
