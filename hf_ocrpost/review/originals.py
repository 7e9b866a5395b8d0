"""A table is usually about what `correct` wrote. Its decisions are also stated of the OCR, for the next `correct`."""

import os
from collections.abc import Sequence
from pathlib import Path

from hf_ocrpost.documents.document import Change, ReadOptions, Segment
from hf_ocrpost.jobs.decisions import Decision
from hf_ocrpost.jobs.following import Lines, digest_source
from hf_ocrpost.jobs.overlay import overlay
from hf_ocrpost.jobs.state import JobState
from hf_ocrpost.review.places import find_places
from hf_ocrpost.text.edits import apply_edits


def add_originals(
    decisions: Sequence[Decision], source: Path, digest: str | None, segments: Sequence[Segment], reading: ReadOptions
) -> list[Decision]:
    """They stay as they are unless a job's state shows that `correct` wrote `source`, and what it changed."""
    earlier_digest, changes = _read_changes(Path(os.path.normpath(source.absolute())), digest)
    numbers = {(segment.line, segment.text): segment.number for segment in segments}
    changed = {numbers.get((change.line, change.corrected), -1): change for change in changes}
    # As when a layout was written as plain text.
    if not changed or -1 in changed:
        return list(decisions)
    lines = Lines({each.number: changed[each.number].ocr if each.number in changed else each.text for each in segments})
    earlier_source, stated = digest_source(earlier_digest, reading), []
    for decision in decisions:
        original = decision._replace(anchor=lines.anchor(decision.segment, earlier_source))
        if change := changed.get(decision.segment):
            start, end, text = _restate(
                decision, [each for each in decisions if each.segment == decision.segment], change
            )
            original = original._replace(ocr=change.ocr, start=start, end=end, text=text)
        stated.append(decision._replace(original=original))
    return stated


def _read_changes(output: Path, digest: str | None) -> tuple[str, list[Change]]:
    """Also gives the digest of the input."""
    for state in filter(JobState.exists, map(JobState, output.parents)):
        record = state.read_record(key := output.relative_to(state.output).as_posix())
        if record and (record.activity, record.output) == ("correct", digest):
            return record.input, [Change.from_json(note) for note in state.notes(key) if isinstance(note, list)]
    return "", []


def _restate(decision: Decision, all_of_line: Sequence[Decision], change: Change) -> tuple[int, int, str]:
    """Its span of the OCR, and what that reads. It is widened to any words that the model changed as one."""
    start, end, added_before, added = decision.start, decision.end, 0, 0
    for place in find_places(change.ocr, change.edits, []):
        at, growth = place.start + added, len(place.proposed) - len(place.ocr)
        if at > end:
            break
        if (until := at + len(place.proposed)) < start:
            added_before += growth
        else:
            start, end = min(start, at), max(end, until)
        added += growth
    words = decision.ocr[start:end]
    spans = [each.span.shifted(-start) for each in all_of_line if start <= each.start <= each.end <= end]
    return start - added_before, end - added, apply_edits(words, overlay(words, [], spans))
