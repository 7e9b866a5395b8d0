"""Laying what people have decided over a model's edits."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from hf_ocrpost.documents.document import Document, Segment
from hf_ocrpost.jobs.decisions import Decision
from hf_ocrpost.text.edits import Edit, compute_edits


def lay_over(
    document: Document,
    segments: Sequence[Segment],
    by_model: Mapping[int, Sequence[Edit]],
    decisions: Iterable[Decision],
) -> dict[int, list[Edit]]:
    """The edits of each segment that has decisions."""
    spans = defaultdict(list)
    for decision in decisions:
        if decision.fits(segments):
            spans[decision.segment].append(decision.span)
    return {
        index: overlay(segments[index].text, document.yield_to_person(index, by_model.get(index, ())), spans[index])
        for index in sorted(spans)
    }


def overlay(text: str, edits: Iterable[Edit], spans: Iterable[Edit]) -> list[Edit]:
    """The edits to make to `text`. Each of `spans` replaces the model's `edits` and the earlier spans that it meets."""
    kept = _join_deletions(text, sorted(list_standing(spans), key=lambda span: (span.start, span.end)))
    own = [edit for edit in edits if not any(touch(edit, span) for span in kept)]
    for index, span in enumerate(kept):
        if span.before and not span.after:
            kept[index] = _with_one_space(text, span, [*kept[:index], *kept[index + 1 :], *own])
    own += [edit.shifted(span.start) for span in kept for edit in compute_edits(span.before, span.after)]
    return sorted(own, key=lambda edit: (edit.start, edit.end))


def list_standing(spans: Iterable[Edit]) -> list[Edit]:
    """Those that no later one replaces."""
    kept: list[Edit] = []
    for span in spans:
        kept = [*(each for each in kept if not overlap(each, span)), span]
    return kept


def touch(one: Edit, other: Edit) -> bool:
    return one.start <= other.end and other.start <= one.end


def overlap(one: Edit, other: Edit) -> bool:
    return (one.start < other.end and other.start < one.end) or (one.start, one.end) == (other.start, other.end)


def _join_deletions(text: str, spans: Iterable[Edit]) -> list[Edit]:
    joined: list[Edit] = []
    for span in spans:
        are_deletions = joined and all(each.before and not each.after for each in (joined[-1], span))
        if are_deletions and text[joined[-1].end : span.start] == " ":
            start = joined.pop().start
            span = Edit(start, span.end, text[start : span.end], "")
        joined.append(span)
    return joined


def _with_one_space(text: str, span: Edit, others: Sequence[Edit]) -> Edit:
    """A deleted word takes one of its spaces with it."""
    if span.before != span.before.strip() or (text[: span.start][-1:] + text[span.end :][:1]).strip(" "):
        return span
    for start, end in ((span.start, span.end + 1), (span.start - 1, span.end)):
        wider = Edit(start, end, text[start:end], "")
        if start >= 0 and end <= len(text) and not any(overlap(wider, other) for other in others):
            return wider
    return span
