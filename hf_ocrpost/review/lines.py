"""A line as it reads now: its OCR, with the model's edits and then people's decisions laid over it.

All that the page shows of a line is worked out from these three, so taking a decision back leaves no trace of it. A
decision settles only its own words. A check says that the whole text is right, and is always a line's last decision.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from rapidfuzz.distance import Indel

from hf_ocrpost.jobs.decisions import Decision, Entry
from hf_ocrpost.jobs.overlay import list_standing, overlap, overlay
from hf_ocrpost.review.index import IndexedLine, IndexedPlace
from hf_ocrpost.review.places import MIN_ERROR_PROBABILITY, Place, merge_spans
from hf_ocrpost.text.distance import editops
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.scripts import WORD_OR_CHARACTER


class Word(NamedTuple):
    """The least that can be decided: `ocr[start:end]`, which now reads `text[at:until]`."""

    start: int
    end: int
    at: int
    until: int


Spanning = Edit | Place | Word


@dataclass(frozen=True)
class ReviewedLine:
    """`decisions` are the oldest first."""

    indexed: IndexedLine
    places: Sequence[IndexedPlace]
    decisions: Sequence[Decision]

    @property
    def is_checked(self) -> bool:
        return bool(self.decisions) and self.decisions[-1].checked

    @cached_property
    def edits(self) -> list[Edit]:
        return overlay(self.indexed.ocr, self.indexed.edits, (each.span for each in self.decisions))

    @cached_property
    def text(self) -> str:
        return apply_edits(self.indexed.ocr, self.edits)

    @cached_property
    def decided(self) -> list[Edit]:
        """The words that were decided, as against the whole line."""
        return list_standing(each.span for each in self.decisions if not each.checked)

    @cached_property
    def undecided(self) -> list[IndexedPlace]:
        settled = {each.id for span in self.decided for each in self.places_in(span)}
        return [] if self.is_checked else [each for each in self.places if each.id not in settled]

    @property
    def doubts(self) -> list[IndexedPlace]:
        return [each for each in self.undecided if each.place.error_probability >= MIN_ERROR_PROBABILITY]

    @cached_property
    def words(self) -> list[Word]:
        """Whatever was changed, doubted or decided as a whole is one word. A deleted word reads as nothing."""
        ocr = self.indexed.ocr
        changed = self.edits if self.is_checked else self.indexed.edits
        wholes = [(edit.start, edit.end) for edit in (*changed, *self.decided)]
        wholes += [(each.place.start, each.place.end) for each in self.places]
        plain = list(ocr)
        for start, end in wholes:
            plain[start:end] = " " * (end - start)
        parts = [match.span() for match in WORD_OR_CHARACTER.finditer("".join(plain))]
        # The alignment of a checked line has no regard for words.
        joined = set(merge_spans(sorted([*wholes, *parts] if self.is_checked else wholes)))
        sizes, inserted = [1] * len(ocr), Counter[int]()
        for edit in self.edits:
            if edit.before:
                sizes[edit.start : edit.end] = [len(edit.after)] + [0] * (len(edit.before) - 1)
            else:
                inserted[edit.start] += len(edit.after)
        words = [Word(0, 0, 0, 0)]
        for start, end in sorted(joined if self.is_checked else [*joined, *parts]):
            at = words[-1].until + sum(sizes[words[-1].end : start])
            added = sum(inserted[each] for each in range(start, end + 1)) if (start, end) in joined else 0
            words.append(Word(start, end, at, at + sum(sizes[start:end]) + added))
        return words[1:]

    def words_in(self, span: Spanning) -> list[Word]:
        return [word for word in self.words[_find_touching(self.words, span)] if settles(span, word)]

    def places_in(self, span: Spanning) -> list[IndexedPlace]:
        return [each for each in self.places[_find_touching(self._bare_places, span)] if settles(span, each.place)]

    def select(self, start: int, end: int) -> Word | None:
        """The words that have some of this span of the OCR, as one."""
        span = Edit(start, end, "", "")
        found = self.words[_find_touching(self.words, span)] if start == end else self.words_in(span)
        return Word(found[0].start, found[-1].end, found[0].at, found[-1].until) if found else None

    def span(self, start: int, end: int, text: str) -> Edit:
        return Edit(start, end, self.indexed.ocr[start:end], text)

    def with_spans(self, spans: Iterable[Edit]) -> "ReviewedLine":
        """With these words decided too, and no check."""
        kept = [each for each in self.decisions if not each.checked]
        new = [Decision("", self.indexed.segment, self.indexed.ocr, each.start, each.end, each.after) for each in spans]
        return replace(self, decisions=[*kept, *new])

    def retyped(self, word: Word, text: str) -> str:
        """The line's text if `word` were to read so."""
        if not self.is_checked:
            return self.with_spans([self.span(word.start, word.end, text)]).text
        span = Edit(word.at, word.until, self.text[word.at : word.until], text)
        return apply_edits(self.text, overlay(self.text, [], [span]))

    def find_changes(self, typed: str) -> list[Edit]:
        """The words to decide, and no others, so that the line reads `typed`."""
        for reach in (0, 1) if typed != self.text else ():
            spans = list(self._cover(_compare_words(self.text, typed), reach))
            if self.is_checked or self.with_spans(spans).text == typed:
                return spans
        return [self.span(0, len(self.indexed.ocr), typed)] * (typed != self.text)

    @cached_property
    def _bare_places(self) -> list[Place]:
        return [each.place for each in self.places]

    def _cover(self, changes: Iterable[Edit], reach: int) -> Iterator[Edit]:
        """Widens changes of the text to whole words, and so many more, and gives them as spans of the OCR."""
        size, length = len(self.indexed.ocr), len(self.text)
        words = [
            Word(0, 0, 0, 0),
            *(each for each in self.words if each.at < each.until),
            Word(size, size, length, length),
        ]
        groups: list[tuple[int, int, list[Edit]]] = []
        for change in changes:
            first = bisect_right(words, change.start, hi=len(words) - 1, key=lambda word: word.at) - 1
            last = max(bisect_left(words, change.end, key=lambda word: word.until), first)
            first, last, own = max(first - reach, 0), min(last + reach, len(words) - 1), [change]
            if groups and first <= groups[-1][1]:
                first, _, earlier = groups.pop()
                own = earlier + own
            groups.append((first, last, own))
        for first, last, own in groups:
            at, until = words[first].at, words[last].until
            text = apply_edits(self.text[at:until], [change.shifted(-at) for change in own])
            yield self.span(words[first].start, words[last].end, text)


def settles(span: Spanning, place: Spanning) -> bool:
    return (span.start < place.end and place.start < span.end) or span.start <= place.start <= place.end <= span.end


def list_dependants(entries: Sequence[Entry], chosen: Set[Entry]) -> list[Entry]:
    """What else of a line's `entries` has to go with the `chosen`, since it would keep their text or their check."""
    gone = set(chosen)
    for earlier in [entry for entry in entries if entry in gone]:
        later, old = entries[entries.index(earlier) + 1 :], earlier.decision
        gone |= {
            each
            for each in later
            if each.decision.checked or (not old.checked and overlap(each.decision.span, old.span))
        }
    left = [entry for entry in entries if entry not in gone]
    if left and not left[-1].decision.checked:
        gone |= {entry for entry in left if entry.decision.checked}
    return [entry for entry in entries if entry in gone and entry not in chosen]


def _find_touching(ordered: Sequence[Spanning], span: Spanning) -> slice:
    """A line may be a whole article."""
    first = bisect_left(ordered, span.start, key=lambda each: each.end)
    return slice(first, bisect_right(ordered, span.end, key=lambda each: each.start))


def _compare_words(old: str, new: str) -> Iterator[Edit]:
    """What differs between the words that both have. A deleted word leaves out its space, which `overlay` takes."""
    ours, theirs = (list(WORD_OR_CHARACTER.finditer(text)) for text in (old, new))
    blocks = editops([each[0] for each in ours], [each[0] for each in theirs], metric=Indel).as_matching_blocks()
    shared = [(*ours[a + n].span(), *theirs[b + n].span()) for a, b, size in blocks for n in range(size)]
    start = first = 0
    for end, following, last, next_first in [*shared, (len(old), 0, len(new), 0)]:
        before, after = old[start:end], new[first:last]
        left, right = before.startswith(" "), before.endswith(" ")
        if not before.strip() or after != " " * (left and right):
            left = left and after.startswith(" ")
            right = right and len(before) > left and after[left:].endswith(" ")
        if before != after:
            yield Edit(
                start + left, end - right, old[start + left : end - right], after[left : max(len(after) - right, 0)]
            )
        start, first = following, next_first
