"""The places that have several readings, by the tagger or by the search, with each reading scored in its context."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.reader.causal import Pieces
from hf_ocrpost.models.reader.channel import Channel, Workspace, misreading_cost
from hf_ocrpost.models.reader.draft import Priors, adds_a_word, as_prose, join_priors, wording
from hf_ocrpost.models.reader.search import READING_MARGIN, Reading, Window
from hf_ocrpost.models.reader.tree import TokenTree
from hf_ocrpost.text.numbers import LONE_ONE

# How many readings of the search are scored for one word, and how many more for each further word of a place.
_MAX_FOUND, _MORE_PER_WORD, _MAX_COMBINATIONS = 4, 2, 12
_MAX_FROM_TAGGER, _MIN_PRIOR, _MIN_PRIOR_OF_OCR = 3, 0.02, 0.002
# A reading is scored after the best readings of the words before it, and with the tokens that follow it.
WORDS_AROUND, _TOKENS_AHEAD = 2, 3
_MAX_COST = 60.0


class Place(NamedTuple):
    """The stream from `start` to `end`. `texts` are its readings as prose: the draft first, and the OCR at `ocr`.

    `scores` has a row for each: its log probability, that of the tokens after it, and the cost of its misreading by
    each of the two channels. `before` and `after` are the words around it.
    """

    start: int
    end: int
    priors: Priors
    texts: list[str]
    ocr: int
    scores: np.ndarray
    before: str
    after: str


class _Rivals(NamedTuple):
    """The readings of a window's words from `first` to `stop`. The search prefers `best`."""

    first: int
    stop: int
    priors: Priors
    texts: list[str]
    ocr: str
    best: str


def score_places(
    text: str, windows: Sequence[Window], channels: Sequence[Sequence[Channel]], pieces: Pieces, tree: TokenTree
) -> Iterator[Place]:
    """`text` is the stream, and `channels` has the two for each window."""
    found = [list(_find_rivals(text, window)) for window in windows]
    paths = [list(_add_paths(window, own, pieces, tree)) for window, own in zip(windows, found, strict=True)]
    tree.score(path for own in paths for place in own for reading in place for path in reading)
    work = Workspace.allocate()
    for window, both, own, own_paths in zip(windows, channels, found, paths, strict=True):
        for (first, stop, priors, texts, ocr, _), readings in zip(own, own_paths, strict=True):
            span, spelled = (window.offsets[first], window.offsets[stop]), map(pieces.alphabet.encode, texts)
            costs = np.array([[misreading_cost(channel, *span, each, work) for channel in both] for each in spelled])
            totals = [(tree.total(words), tree.total(ahead)) for _, words, ahead in readings]
            bounds = window.words[first].start + 1, window.words[stop - 1].end
            around = "".join(window.texts[:first][-WORDS_AROUND:]), "".join(window.texts[stop:][:WORDS_AROUND])
            yield Place(
                *bounds, priors, texts, texts.index(ocr), np.hstack([totals, costs.clip(max=_MAX_COST)]), *around
            )


def _find_rivals(text: str, window: Window) -> Iterator[_Rivals]:
    """Readings that overlap are in one place."""
    words, readings, first, row = window.words, window.list_readings(), window.searched.start, 0
    while first < window.searched.stop:
        stop, start, priors = first + 1, row, words[first].priors
        while row < len(readings) and readings[row].first < stop:
            stop, row = max(stop, readings[row].stop), row + 1
        for word in words[first + 1 : stop]:
            priors = join_priors(priors, text[word.start], word.priors.items())
        source, draft = text[words[first].start + 1 : words[stop - 1].end], "".join(window.texts[first:stop])
        ocr = as_prose(source)
        found = [each for each in _combine(window, first, stop, readings[start:row]) if not adds_a_word(ocr, each)]
        likely = [
            each for each, prior in priors.items() if prior >= (_MIN_PRIOR_OF_OCR if each == source else _MIN_PRIOR)
        ]
        rivals = [*found[: _MAX_FOUND + _MORE_PER_WORD * (stop - first - 1)], *map(as_prose, likely[:_MAX_FROM_TAGGER])]
        # However sure the tagger is, the guard lets a 1 become an I only by the sense.
        if LONE_ONE.search(ocr):
            rivals.append(ocr)
        rivals = [each for each in rivals if each.strip()]
        if draft.strip() and any(wording(each) != wording(draft) for each in rivals):
            yield _Rivals(first, stop, priors, list(dict.fromkeys([draft, *rivals, ocr])), ocr, [*found, draft][0])
        first = stop


def _combine(window: Window, first: int, stop: int, readings: Sequence[Reading]) -> list[str]:
    """The best ways through those words by the readings and the draft, with one for each wording."""
    kept = (Reading(word, word + 1, window.texts[word], 0.0) for word in range(first, stop))
    paths: dict[int, list[tuple[float, str]]] = {first: [(0.0, "")]}
    for step in sorted([*readings, *kept]):
        heads = sorted(paths[step.first], reverse=True)[:_MAX_COMBINATIONS]
        paths.setdefault(step.stop, []).extend((gain + step.gain, head + step.text) for gain, head in heads)
    best: dict[str, str] = {}
    least = max(paths[stop])[0] - READING_MARGIN
    for gain, text in sorted(paths[stop], reverse=True):
        if gain > least:
            best.setdefault(wording(text), text)
    return list(best.values())


def _add_paths(
    window: Window, places: Sequence[_Rivals], pieces: Pieces, tree: TokenTree
) -> Iterator[list[tuple[list[int], ...]]]:
    """For each reading of each place: the nodes of the revised words before it, its own, and those after it."""
    encode, revised = pieces.model.encode, list(window.texts)
    for first, stop, *_, best in places:
        revised[first:stop] = [best, *[""] * (stop - first - 1)]
    for first, stop, _, texts, *_ in places:
        near = range(max(first - WORDS_AROUND, 0), first)
        start = next((word for word in near if revised[word] not in ("", window.texts[word])), first)
        node = window.path[window.marks[start]]
        before = tree.extend(node, (token for each in revised[start:first] if each for token in encode(each)))
        following = [token for each in revised[stop : stop + 3 * WORDS_AROUND] if each for token in encode(each)]
        own = [tree.extend([node, *before][-1], encode(each)) for each in texts]
        yield [(before, path, tree.extend(path[-1], following[:_TOKENS_AHEAD])) for path in own]
