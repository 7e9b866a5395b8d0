"""The rules that no model's confidence can overrule."""

import re
from collections.abc import Sequence, Set

from hf_ocrpost.models.proposer import Passage, Proposal
from hf_ocrpost.text.alignment import FAR_APART, are_far_apart, edits_between
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.lines import LINE_ENDINGS

# One edit that adds or removes more visible characters than this is a loop or a lost ending, not a misreading.
LONGEST_CHANGE = 6
_NEVER_WRITTEN = frozenset("\ufffd" + LINE_ENDINGS)
# Text that needs fewer sure edits than one in so many characters is not OCR, or has been corrected already.
_CHARACTERS_FOR_A_MISREADING = 1250
_SURE_LOG_ODDS = 2.0
_TAG = re.compile(r"</?[a-z]\w*>")


def guarded(
    text: str, proposals: Sequence[Proposal], *, alphabet: Set[str] | None, cut_left: bool, cut_right: bool
) -> list[Proposal]:
    """The proposals for one window that may be applied, together or in any selection.

    `cut_left` and `cut_right` say that the line goes on beyond that edge of the window.
    """
    if _strays(text, [proposal.edit for proposal in proposals]):
        return []
    tags = [tag.span() for tag in _TAG.finditer(text)]
    return [
        proposal
        for proposal in proposals
        if (alphabet is None or alphabet >= set(proposal.edit.before))
        and not _disturbs_layout(text, proposal.edit, cut_left, cut_right)
        and not _invents_number(text, proposal.edit)
        and not (tags and any(proposal.edit.start <= end and start <= proposal.edit.end for start, end in tags))
    ]


def with_spacing_spared(passage: Passage, proposals: list[Proposal]) -> list[Proposal]:
    """A wide gap is a misreading only among others. In sound text it is layout, as between the columns of a table."""
    others = [proposal for proposal in proposals if not _narrows_a_gap(passage[proposal.line], proposal.edit)]
    sure = sum(proposal.evidence[0] >= _SURE_LOG_ODDS for proposal in others)
    return proposals if sure * _CHARACTERS_FOR_A_MISREADING >= sum(map(len, passage)) else others


def _narrows_a_gap(text: str, edit: Edit) -> bool:
    if not edit.before.isspace() or edit.after.strip():
        return False
    beside = text[edit.start - 1 : edit.start], text[edit.end : edit.end + 1]
    return len(edit.before) > 1 or any(map(str.isspace, beside))


def with_margins_kept(line: str, edits: list[Edit]) -> list[Edit]:
    """Removing a speck from either end of a line takes the space beside it too, or that would become indentation."""
    indent = len(line) - len(line.lstrip())
    wanted = apply_edits(line, edits)
    if wanted == line[:indent] + wanted.strip() + line[len(line.rstrip()) :]:
        return edits
    found = (edit.shifted(indent) for edit in edits_between(line.strip(), wanted.strip()))
    return [new.with_confidence(min(edits, key=lambda old: abs(old.start - new.start)).confidence) for new in found]


def _visible(text: str) -> str:
    return "".join(text.split())


def _strays(text: str, edits: Sequence[Edit]) -> bool:
    most = sum(len(edit.before) + len(edit.after) for edit in edits)
    if most <= LONGEST_CHANGE and most < FAR_APART * len(_visible(text)):
        return False
    changes = [len(_visible(edit.after)) - len(_visible(edit.before)) for edit in edits]
    corrected = _visible(apply_edits(text, edits))
    return max(map(abs, changes)) > LONGEST_CHANGE or not corrected or are_far_apart(_visible(text), corrected)


def _disturbs_layout(text: str, edit: Edit, cut_left: bool, cut_right: bool) -> bool:
    if not _NEVER_WRITTEN.isdisjoint(edit.after):
        return True
    at_left, at_right = edit.start == 0, edit.end == len(text)
    # The model took a cut for the end of a line, so what it adds or removes there is not to be trusted.
    return ((at_left and cut_left) or (at_right and cut_right)) and not (edit.before and edit.after)


def _invents_number(text: str, edit: Edit) -> bool:
    """Text alone cannot tell what a number should be. A letter may still become a digit, and a digit a letter."""
    if edit.before.isalpha() and edit.after.isalpha():
        return False
    removed, added = (sum(map(str.isdigit, side)) for side in (edit.before, edit.after))
    left, right = text[edit.start - 1 : edit.start].isdigit(), text[edit.end : edit.end + 1].isdigit()
    if added:
        # A mark may be a misread digit, but beside a number it is as likely a decimal point or a speck.
        sources = sum(map(str.isalnum, edit.before)) if left or right or removed else len(_visible(edit.before))
        return added > sources or not _keeps_digits(edit.before, edit.after)
    if removed:
        return not _visible(edit.after)
    # Joining two numbers, or parting one, changes its value too.
    return left and right and not (edit.before and edit.after)


def _keeps_digits(before: str, after: str) -> bool:
    remaining = iter(after)
    return all(digit in remaining for digit in filter(str.isdigit, before))
