"""The guard: the rules about what may change, which no proposer and no confidence can overrule."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import combinations, groupby, islice
from operator import attrgetter

import numpy as np
import regex

from hf_ocrpost.correction.deletions import close_up_specks, keep_words
from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.correction.prose import Prose
from hf_ocrpost.models.language import find_foreign_lines
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.codes import find_names_in_code
from hf_ocrpost.text.columns import find_divided_words
from hf_ocrpost.text.edits import MAX_PAIR_DISTANCE, Edit, apply_edits, are_far_apart, compute_edits
from hf_ocrpost.text.equivalents import SPECIAL_GLYPH, spell_out_glyphs
from hf_ocrpost.text.lines import LINE_ENDINGS
from hf_ocrpost.text.numbers import LONE_ONE, POSSIBLE_NUMBER, find_numbers
from hf_ocrpost.text.passages import Chunk, Passage, Window
from hf_ocrpost.text.scripts import UNSPACED, is_unspaced
from hf_ocrpost.text.signs import find_brackets, find_signs
from hf_ocrpost.text.typography import fold_typography
from hf_ocrpost.text.words import lowercase

# One edit that adds or removes more visible characters than this is a loop or a lost ending, not a misreading.
LONGEST_CHANGE = 6
_NEVER_WRITTEN = frozenset("\ufffd\t" + LINE_ENDINGS)
# Text that needs fewer confident edits than one in so many characters is not OCR, or has been corrected already.
_CHARACTERS_PER_ERROR = 1250
_CONFIDENT_LOG_ODDS = 2.0
_WIDE_GAP, _MIN_GAPS_OF_A_STYLE = re.compile(r"  (?<=\S  )(?:(?<=([.!?:])  )|(?<=([.!?:])[\"')’”]  ))?"), 2
# With fewer letters, nothing shows a text's language, or that it is OCR at all.
_MIN_LETTERS, _MIN_LETTERS_IF_UNSPACED = 8, 4
_LETTER = regex.compile(r"[\p{L}\p{M}]")
# Scripts with thousands of characters have rare ones that are not foreign.
_WORD = regex.compile(rf"(?:(?![{UNSPACED}\p{{Hangul}}])[\p{{L}}\p{{M}}])+")
_TOKEN = re.compile(r"\S+")
_PART_OF_A_NUMBER = regex.compile(r"[\p{Nd}\p{No}\p{Sc}%‰]")
_DASH_IN_A_RANGE = regex.compile(r"(?<=\d)\p{Pd}")
# No number reaches past a whole word, with its currency or its unit.
_WORD_BEFORE, _WORD_AFTER = regex.compile(r"(?r)\p{L}{2} "), regex.compile(r" \p{L}{2}")
# How far from an edit a number can be, how near two edits must be to affect the same one, and how many such may.
_NUMBER_REACH, _NEARBY_DISTANCE, _MAX_NEARBY_EDITS = 40, 6, 3

_SpansByLine = defaultdict[int, list[tuple[int, int]]]


class Guard:
    """What may change in one text. `passage` is the prose of that text, which is all that a model reads.

    Lines in another language are blank there. `is_foreign` says which they are, if the caller has tested them already.
    """

    def __init__(
        self, source: Passage, settings: Settings, keep: KeepList | None = None, is_foreign: np.ndarray | None = None
    ) -> None:
        self.prose = Prose(source, keeps_typography=settings.keep_typography)
        self._settings, self._keep = settings, keep or KeepList()
        self._alphabet = None if settings.alphabet is None else _to_set(settings.alphabet)
        text = " ".join(self.prose.lines)
        minimum = _MIN_LETTERS_IF_UNSPACED if is_unspaced(text[:100]) else _MIN_LETTERS
        self.is_too_short = len(text) < 10_000 and len(list(islice(_LETTER.finditer(text), minimum))) < minimum
        self.is_foreign = find_foreign_lines(settings.language, self.prose.lines) if is_foreign is None else is_foreign
        own = [
            "" if foreign else line for line, foreign in zip(self.prose.lines, self.is_foreign.tolist(), strict=True)
        ]
        self.passage = replace(source, lines=own)
        self._accepted: defaultdict[int, list[Edit]] = defaultdict(list)

    def filter_proposals(
        self, proposer: Proposer, passage: Passage, windows: Sequence[Window], proposals: Sequence[Proposal]
    ) -> list[Proposal]:
        """Those that are plausible as corrections. `allowed` then says which of them may be made."""
        kept: list[Proposal] = []
        for index, group in groupby(proposals, key=attrgetter("line")):
            _, _, text, cut_left, cut_right = windows[index]
            free = list(group)
            for start, end in proposer.control_token_spans(text):
                free = [each for each in free if each.edit.start > end or each.edit.end < start]
            if not proposer.rates_large_changes:
                free = drop_large_changes(text, free)
            free = keep_words(text, free, proposer.is_debris)
            kept += filter_window(text, free, alphabet=self._alphabet, cut_left=cut_left, cut_right=cut_right)
        return keep_layout_spacing(passage, kept)

    def allowed(self, line: int, edit: Edit, *, follows_sense: bool = False) -> Edit | None:
        """An edit to a line of the prose, as one to the source, or None. A line's edits must come in order."""
        if self.is_too_short or self.is_foreign[line] or (placed := self._place(line, edit)) is None:
            return None
        if _is_respelling(self.prose.lines[line], edit, self._settings.spellings):
            return None
        text, passed = self.prose.source[line], self._accepted[line]
        if self._keep.forbids(text, placed) or self._disturbs_a_span(line, placed):
            return None
        if follows_sense and (placed.before, placed.after) == ("1", "I") and LONE_ONE.match(text, placed.start):
            return placed
        if not keeps_numbers(
            text,
            placed,
            [each for each in passed[-_MAX_NEARBY_EDITS - 1 :] if placed.start - each.end < _NEARBY_DISTANCE],
        ):
            return None
        passed.append(placed)
        return placed

    def can_change(self, line: int, start: int, end: int) -> bool:
        """Whether any edit could be allowed in this span of a line of the prose."""
        if self.is_too_short or self.is_foreign[line]:
            return False
        text, (start, end) = self.prose.source[line], self.prose.source_span(line, start, end)
        offset = max(start - _NUMBER_REACH, 0)
        around = text[offset : end + _NUMBER_REACH]
        numbers = find_numbers(around) if POSSIBLE_NUMBER.search(around) else []
        # Nothing beside a fixed span may change, but the marks around a number may, and so may a lone 1.
        fixed = [(first - 1, stop + 1) for first, stop in self._fixed[line] if not is_unspaced(text[first:stop])]
        fixed += [
            (offset + first + bool(LONE_ONE.match(text, offset + first)), offset + stop) for first, stop in numbers
        ]
        fixed += [*self._fixed[line], *self._signs[line], *self._brackets[line]]
        return any(not any(first <= place < stop for first, stop in fixed) for place in range(start, end))

    def _place(self, line: int, edit: Edit) -> Edit | None:
        """In the source, and with plain letters for any ligature or private-use character that the text lacks."""
        if SPECIAL_GLYPH.search(edit.after):
            after = spell_out_glyphs(edit.after, self._characters)
            if self.prose.typography or "ſ" not in self._characters:
                after = after.replace("ſ", "s")
            if after == edit.before or not self._characters.issuperset(SPECIAL_GLYPH.findall(after)):
                return None
            edit = replace(edit, after=after)
        return self.prose.source_edit(line, edit)

    def _disturbs_a_span(self, line: int, edit: Edit) -> bool:
        text = self.prose.source[line]
        for rule, spans in ((_touches, self._fixed), (_overlaps, self._brackets), (_disturbs, self._signs)):
            for start, end in spans.get(line, ()):
                if start <= edit.end and edit.start <= end and rule(edit, start, end, text):
                    return True
        return False

    @cached_property
    def _characters(self) -> frozenset[str]:
        return frozenset(self.prose.source_text)

    @cached_property
    def _fixed(self) -> _SpansByLine:
        """The spans in each line that the model reads, but may not change."""
        text = self.prose.source_text
        own = *self._keep.spans_in(text), *self._foreign_words(text)
        return self._by_line([*own, *find_divided_words(text), *find_names_in_code(text)])

    @cached_property
    def _signs(self) -> _SpansByLine:
        """Those that may not change either, though the words that touch them may."""
        return self._by_line(find_signs(self.prose.source_text))

    @cached_property
    def _brackets(self) -> _SpansByLine:
        return self._by_line(find_brackets(self.prose.source_text))

    def _by_line(self, spans: Iterable[tuple[int, int]]) -> _SpansByLine:
        grouped = defaultdict(list)
        for line, start, end in self.prose.by_line(spans):
            grouped[line].append((start, end))
        return grouped

    def _foreign_words(self, text: str) -> Iterator[tuple[int, int]]:
        if (letters := self._settings.letters or self._settings.alphabet) is None:
            return
        read = fold_typography(text) if self._settings.keep_typography else text
        if foreign := set(filter(str.isalpha, set(lowercase(read)) - _to_set(letters, is_lowercased=True))):
            lowered = lowercase(text)
            for token in _TOKEN.finditer(lowered):
                if not foreign.isdisjoint(token[0]):
                    words = _WORD.finditer(text, *token.span())
                    yield from (word.span() for word in words if not foreign.isdisjoint(lowered[slice(*word.span())]))


@lru_cache(maxsize=64)
def _to_set(characters: str, *, is_lowercased: bool = False) -> frozenset[str]:
    return frozenset(lowercase(characters) if is_lowercased else characters)


def _is_respelling(text: str, edit: Edit, spellings: Sequence[Sequence[str]]) -> bool:
    """Whether it only turns one of a pair of spellings into the other, such as `ise` into `ize`."""
    for one, other in spellings:
        reach = max(len(one), len(other))
        left, right = text[max(edit.start - reach, 0) : edit.start], text[edit.end : edit.end + reach]
        if (left + edit.before + right).replace(one, other) == (left + edit.after + right).replace(one, other):
            return True
    return False


def _overlaps(edit: Edit, start: int, end: int, _: str) -> bool:
    return edit.start < end and start < edit.end


def _touches(edit: Edit, start: int, end: int, text: str) -> bool:
    """Whether an edit that meets that span changes it, or what the span is part of.

    A gap beside it may still be narrowed.
    """
    if _overlaps(edit, start, end, text):
        return True
    is_beside_unspaced = edit.before and edit.after and is_unspaced(edit.before)
    return not is_beside_unspaced and not _narrows_a_gap(text, edit)


def _disturbs(edit: Edit, start: int, end: int, text: str) -> bool:
    """Whether an edit that meets that span changes it, or joins it to a word or parts it from one."""
    if _overlaps(edit, start, end, text):
        return True
    if edit.start == end:
        old, new = (text[end : end + 1], edit.after[:1] or text[edit.end : edit.end + 1])
    else:
        old, new = (text[start - 1 : start], edit.after[-1:] or text[edit.start - 1 : edit.start])
    return (old.isalnum(), not old.strip()) != (new.isalnum(), not new.strip())


def keeps_numbers(text: str, edit: Edit, neighbours: Sequence[Edit] = ()) -> bool:
    """Whether each number of a line is as it was after `edit`, alone and with any of the earlier `neighbours`."""
    offset = max(edit.start - _NUMBER_REACH, 0)
    if not POSSIBLE_NUMBER.search(text, offset, edit.end + _NUMBER_REACH):
        return True
    if len(neighbours) > _MAX_NEARBY_EDITS or _invents_number(text, edit):
        return False
    first, limit = neighbours[0].start if neighbours else edit.start, edit.end + _NUMBER_REACH
    offset = min(offset, first)
    left, right = _WORD_BEFORE.search(text, offset, first), _WORD_AFTER.search(text, edit.end, limit)
    if not POSSIBLE_NUMBER.search(text, left.end() if left else offset, right.start() if right else limit):
        return True
    around = text[offset:limit]
    spans = find_numbers(around)
    is_touched = any(offset + start <= edit.end and edit.start <= offset + end for start, end in spans)
    if is_touched and _PART_OF_A_NUMBER.search(edit.after):
        return False
    numbers = _numbers(around, spans)
    for others in (some for size in range(len(neighbours) + 1) for some in combinations(neighbours, size)):
        changed = apply_edits(around, [each.shifted(-offset) for each in (*others, edit)])
        now = iter(_numbers(changed, find_numbers(changed)))
        if not all(number in now for number in numbers):
            return False
    return True


def _numbers(text: str, spans: Sequence[tuple[int, int]]) -> list[str]:
    return [_DASH_IN_A_RANGE.sub("-", _visible(text[start:end])) for start, end in spans]


def drop_large_changes(text: str, proposals: Sequence[Proposal]) -> list[Proposal]:
    """Drops each edit that is too long for a misreading, and all the others too if they still rewrite the window.

    An edit that follows the sense has been weighed as a misreading, so it may be one of many in a garbled line.
    """
    kept = [each for each in proposals if _is_short(each.edit)]
    is_rewrite = kept and _is_rewrite(text, [each.edit for each in kept])
    return [each for each in kept if each.follows_sense or not is_rewrite]


def filter_window(
    text: str, proposals: Sequence[Proposal], *, alphabet: Set[str] | None, cut_left: bool, cut_right: bool
) -> list[Proposal]:
    """The proposals for one window that keep its layout, together or in any selection.

    `cut_left` and `cut_right` say that the line continues past that edge of the window.
    """
    if not proposals or _could_empty(text, [proposal.edit for proposal in proposals]):
        return []
    return [
        proposal
        for proposal in proposals
        if (alphabet is None or alphabet >= set(proposal.edit.before))
        and not _breaks_layout(text, proposal.edit, cut_left, cut_right)
    ]


def keep_layout_spacing(passage: Passage, proposals: list[Proposal]) -> list[Proposal]:
    """A wide gap counts as an error only in noisy text. In clean text it is layout, as between table columns.

    Where most wide gaps follow a sentence, they are a typist's style in any text.
    """
    others = [proposal for proposal in proposals if not _narrows_a_gap(passage[proposal.line], proposal.edit)]
    confident = sum(map(is_confident, others))
    if len(others) == len(proposals) or confident * _CHARACTERS_PER_ERROR < sum(map(len, passage)):
        return others
    gaps = _WIDE_GAP.findall("\n".join(passage))
    return others if 2 * sum(map(any, gaps)) > len(gaps) >= _MIN_GAPS_OF_A_STYLE else proposals


def is_confident(proposal: Proposal) -> bool:
    return proposal.evidence[0] >= _CONFIDENT_LOG_ODDS


def _narrows_a_gap(text: str, edit: Edit) -> bool:
    if not edit.before.isspace() or edit.after.strip():
        return False
    beside = text[edit.start - 1 : edit.start], text[edit.end : edit.end + 1]
    return len(edit.before) > 1 or any(map(str.isspace, beside))


def keep_margins(line: str, edits: list[Edit]) -> list[Edit]:
    """Removing a speck takes the space beside it too, or that would become a gap, or indentation."""
    edits = close_up_specks(line, edits)
    indent = len(line) - len(line.lstrip())
    wanted = apply_edits(line, edits)
    if wanted == line[:indent] + wanted.strip() + line[len(line.rstrip()) :]:
        return edits
    found = (edit.shifted(indent) for edit in compute_edits(line.strip(), wanted.strip()))
    return [new.with_confidence(min(edits, key=lambda old: abs(old.start - new.start)).confidence) for new in found]


def keep_cut_edges(chunk: Chunk, edits: list[Edit]) -> list[Edit]:
    """The model takes a cut for the end of a line. A cut falls before a space where there is one."""
    first, last = 2 if chunk.cut_left else 0, len(chunk.text) - chunk.cut_right
    return [edit for edit in edits if first <= edit.start and edit.end <= last]


def _visible(text: str) -> str:
    return "".join(text.split())


def _is_rewrite(text: str, edits: Sequence[Edit]) -> bool:
    most = sum(len(edit.before) + len(edit.after) for edit in edits)
    if most < MAX_PAIR_DISTANCE * len(_visible(text)):
        return False
    return are_far_apart(_visible(text), _visible(apply_edits(text, edits)))


def _could_empty(text: str, edits: Sequence[Edit]) -> bool:
    deletions = [edit for edit in edits if not edit.after.strip()]
    return bool(deletions) and not apply_edits(text, deletions).strip()


def _is_short(edit: Edit) -> bool:
    if len(edit.before) + len(edit.after) <= LONGEST_CHANGE:
        return True
    return abs(len(_visible(edit.after)) - len(_visible(edit.before))) <= LONGEST_CHANGE


def _breaks_layout(text: str, edit: Edit, cut_left: bool, cut_right: bool) -> bool:
    if not _NEVER_WRITTEN.isdisjoint(edit.after):
        return True
    at_left, at_right = edit.start == 0, edit.end == len(text)
    # The model took a cut for the end of a line, so what it adds or removes there is not to be trusted.
    return ((at_left and cut_left) or (at_right and cut_right)) and not (edit.before and edit.after)


def _invents_number(text: str, edit: Edit) -> bool:
    """Among letters: one may become a digit, and a lone digit a letter, but text cannot tell what a number was."""
    if edit.before.isalpha() and edit.after.isalpha():
        return False
    removed, added = (sum(map(str.isdigit, side)) for side in (edit.before, edit.after))
    left, right = text[edit.start - 1 : edit.start].isdigit(), text[edit.end : edit.end + 1].isdigit()
    if added:
        # A mark may be a misread digit, but beside a number it is as likely a decimal point or a speck.
        sources = sum(map(str.isalnum, edit.before)) if left or right or removed else len(_visible(edit.before))
        return added > sources or not _keeps_digits(edit.before, edit.after)
    if removed:
        is_misread_letter = removed == 1 and not left and not right
        return not is_misread_letter or not any(map(str.isalpha, edit.after))
    # Joining two numbers, or parting one, changes its value too.
    return left and right and not (edit.before and edit.after)


def _keeps_digits(before: str, after: str) -> bool:
    remaining = iter(after)
    return all(digit in remaining for digit in filter(str.isdigit, before))
