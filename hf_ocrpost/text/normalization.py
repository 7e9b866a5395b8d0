"""Unicode normalization. Models read NFC, so their edits are mapped back to text that is in another form."""

import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate, groupby

from hf_ocrpost.text.edits import Edit, apply_edits

_OXIA = "\u1f71\u1f73\u1f75\u1f77\u1f79\u1f7b\u1f7d\u1fbb\u1fc9\u1fcb\u1fd3\u1fdb\u1fe3\u1feb\u1ff9\u1ffb"


def to_nfc(line: str) -> str:
    if unicodedata.is_normalized("NFC", line):
        return line
    return "".join(unicodedata.normalize("NFC", cluster) for cluster in _split_clusters(line))


def is_decomposed(text: str) -> bool:
    return unicodedata.is_normalized("NFD", text) and not unicodedata.is_normalized("NFC", text)


def matching_normalizer(text: str) -> Callable[[str], str]:
    """Returns a function that converts NFC to the form that `text` uses.

    That is NFD, or NFC with characters that normalization would replace, such as the Greek oxia.
    """
    if unicodedata.is_normalized("NFC", text):
        return str
    if is_decomposed(text):
        return partial(unicodedata.normalize, "NFD")
    used = set(text)
    replaced = {normal: each for each in used if (normal := unicodedata.normalize("NFC", each)) != each}
    if not used.isdisjoint(_OXIA) and used.isdisjoint(unicodedata.normalize("NFC", _OXIA)):
        replaced |= {unicodedata.normalize("NFC", each): each for each in _OXIA}
    replacements = [(normal, each) for normal, each in replaced.items() if text.count(each) >= text.count(normal)]
    return lambda written: reduce(lambda so_far, pair: so_far.replace(*pair), replacements, written)


def map_span_to_original(line: str, start: int, end: int) -> tuple[int, int]:
    """Maps a span of `to_nfc(line)` to the span of `line`."""
    if unicodedata.is_normalized("NFC", line):
        return start, end
    [edit] = map_edits_to_original(line, [Edit(start, end, to_nfc(line)[start:end], "")])
    return edit.start, edit.end


def map_edits_to_original(line: str, edits: Sequence[Edit], form: Callable[[str], str] = str) -> Sequence[Edit]:
    """Maps edits of `to_nfc(line)` to edits of `line`. `form` is the `matching_normalizer` of the surrounding text."""
    if unicodedata.is_normalized("NFC", line):
        return edits if form is str else [replace(edit, after=form(edit.after)) for edit in edits]
    form = matching_normalizer(line) if form is str or is_decomposed(line) else form
    clusters = _split_clusters(line)
    composed = [unicodedata.normalize("NFC", cluster) for cluster in clusters]
    offsets = list(accumulate(map(len, clusters), initial=0))
    composed_offsets = list(accumulate(map(len, composed), initial=0))

    spans: list[tuple[int, int]] = []
    for edit in edits:
        first, last = bisect_right(composed_offsets, edit.start) - 1, bisect_left(composed_offsets, edit.end)
        shared = spans and first < spans[-1][1]
        spans.append((spans[-1][0] if shared else first, last))

    mapped = []
    for first, group in groupby(zip(spans, edits, strict=True), key=lambda item: item[0][0]):
        members = list(group)
        last = members[-1][0][1]
        after = apply_edits(
            "".join(composed[first:last]), [edit.shifted(-composed_offsets[first]) for _, edit in members]
        )
        mapped.append(
            Edit(
                offsets[first],
                offsets[last],
                line[offsets[first] : offsets[last]],
                form(after),
                min(edit.confidence for _, edit in members),
            )
        )
    return mapped


def _split_clusters(line: str) -> list[str]:
    clusters: list[str] = []
    for character in line:
        if clusters and (unicodedata.combining(character) or _composes(clusters[-1], character)):
            clusters[-1] += character
        else:
            clusters.append(character)
    return clusters


def _composes(cluster: str, character: str) -> bool:
    """Korean jamo and some Indic vowel signs are not combining marks, but still compose with what precedes them."""
    if character < "\u0900":
        return False
    apart = unicodedata.normalize("NFC", cluster) + unicodedata.normalize("NFC", character)
    return unicodedata.normalize("NFC", cluster + character) != apart
