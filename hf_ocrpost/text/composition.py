"""Models read NFC. This carries their edits back to text that is not."""

import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, groupby

from hf_ocrpost.text.edits import Edit, apply_edits


def composed(line: str) -> str:
    if unicodedata.is_normalized("NFC", line):
        return line
    return "".join(unicodedata.normalize("NFC", cluster) for cluster in _clusters(line))


def is_decomposed(text: str) -> bool:
    return unicodedata.is_normalized("NFD", text) and not unicodedata.is_normalized("NFC", text)


def edits_for_original(line: str, edits: Sequence[Edit], *, among_decomposed: bool = False) -> Sequence[Edit]:
    """Given edits to `composed(line)`, the edits to `line`. Decomposed text gets decomposed replacements."""
    decomposed = among_decomposed or is_decomposed(line)
    if not edits or (not decomposed and unicodedata.is_normalized("NFC", line)):
        return edits
    clusters = _clusters(line)
    short = [unicodedata.normalize("NFC", cluster) for cluster in clusters]
    offsets = list(accumulate(map(len, clusters), initial=0))
    short_offsets = list(accumulate(map(len, short), initial=0))

    spans: list[tuple[int, int]] = []
    for edit in edits:
        first, last = bisect_right(short_offsets, edit.start) - 1, bisect_left(short_offsets, edit.end)
        shared = spans and first < spans[-1][1]
        spans.append((spans[-1][0] if shared else first, last))

    carried = []
    for first, group in groupby(zip(spans, edits, strict=True), key=lambda item: item[0][0]):
        members = list(group)
        last = members[-1][0][1]
        after = apply_edits("".join(short[first:last]), [edit.shifted(-short_offsets[first]) for _, edit in members])
        carried.append(
            Edit(
                offsets[first],
                offsets[last],
                line[offsets[first] : offsets[last]],
                unicodedata.normalize("NFD", after) if decomposed else after,
                min(edit.confidence for _, edit in members),
            )
        )
    return carried


def _clusters(line: str) -> list[str]:
    clusters: list[str] = []
    for character in line:
        if clusters and unicodedata.combining(character):
            clusters[-1] += character
        else:
            clusters.append(character)
    return clusters
