"""Turning what a person did to a line into decisions, without losing what another did to it meanwhile.

A tab says which decisions it had seen. What it changes is worked out against those, and is laid over the line as it is
now. So two tabs can work on one line, and are stopped only if they disagree about a word or about what was checked.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import Decision
from hf_ocrpost.jobs.overlay import touch
from hf_ocrpost.review.applying import check_typed_text
from hf_ocrpost.review.collection import Collection
from hf_ocrpost.review.lines import ReviewedLine
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import matching_normalizer


class Revision(NamedTuple):
    """The decisions to add to `line`, after which it reads `text`. With a conflict, a person has to choose."""

    line: ReviewedLine
    decisions: Sequence[Decision]
    text: str
    has_conflict: bool = False

    @property
    def revised(self) -> ReviewedLine:
        return replace(self.line, decisions=[*self.line.decisions, *self.decisions])


class Reviser:
    """For one line, of which a tab has seen the decisions with the numbers in `version`. None is for all of them."""

    def __init__(self, collection: Collection, id: int, version: Sequence[int] | None = None) -> None:
        self.now, entries = collection.get_line(id), collection.decisions.entries
        self._file, current = collection.files[self.now.indexed.file], collection.entries(self.now.indexed)
        if not all(0 <= n < len(entries) and entries[n].decision.ocr == self.now.indexed.ocr for n in version or ()):
            raise InputError("The request has no valid version.")
        seen = current if version is None else [entries[number] for number in version]
        self._seen = replace(self.now, decisions=[entry.decision for entry in seen])
        self._unseen = [entry.decision.span for entry in set(seen) ^ set(current)]

    def decide(self, words: Sequence[tuple[int, int]], text: str) -> Revision:
        """That each of these spans of the OCR reads `text`. Only a line that is not checked can have several."""
        seen, spans = self._seen, []
        for start, end in words:
            if not (word := seen.select(start, end)) or word[:2] != (start, end):
                raise InputError("There is no such place.")
            is_known = text in (seen.indexed.ocr[start:end], seen.text[word.at : word.until])
            spans.append(seen.span(start, end, text if is_known else self._tidy(text).strip(" ")))
        typed = seen.retyped(word, spans[0].after) if word and len(spans) == 1 else seen.with_spans(spans).text
        return self._merge(spans, typed, check=False)

    def retype(self, text: str, *, check: bool) -> Revision:
        typed = text if text == self._seen.text else self._tidy(text)
        return self._merge(self._seen.find_changes(typed), typed, check=check)

    def _merge(self, spans: Sequence[Edit], typed: str, *, check: bool) -> Revision:
        now, indexed = self.now, self.now.indexed
        text = now.with_spans(spans).text if self._unseen and not self._seen.is_checked else typed
        disagrees = text != now.text and any(touch(ours, theirs) for ours in spans for theirs in self._unseen)
        if not (spans or check):
            return Revision(now, [], now.text)
        if not spans and self._unseen:
            text = now.text
        changes = [(span.start, span.end, span.after, False) for span in spans]
        # A line that was checked stays so, with its new text.
        if (now.is_checked and spans) or (check and not now.is_checked):
            changes.append((0, len(indexed.ocr), text, True))
        decisions = [Decision(self._file.name, indexed.segment, indexed.ocr, *each, indexed.anchor) for each in changes]
        revision = Revision(now, decisions, text, disagrees or (check and text != typed))
        return revision._replace(has_conflict=True) if revision.revised.text != text else revision

    def _tidy(self, typed: str) -> str:
        """A layout has words, and cannot hold other spacing than one space between them."""
        indexed = self.now.indexed
        try:
            check_typed_text(typed, indexed.ocr)
        except InputError as error:
            raise InputError(f"Line {indexed.number} was not saved: {error}.") from None
        spaced = " ".join(filter(None, typed.split(" "))) if self._file.is_layout else typed
        return matching_normalizer(indexed.ocr)(spaced)
