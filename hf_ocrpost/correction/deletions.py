"""Deleting: a speck may go, and takes one of its spaces with it, but a word may not."""

from collections.abc import Callable, Iterator, Sequence

import regex
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.words import is_garbled

_TOKEN = regex.compile(r"[\p{L}\p{M}\p{N}]+(?:['’][\p{L}\p{M}]+)*")
_REAL_WORD = regex.compile(r"(?:\p{Lu}?[\p{Ll}\p{M}]+|\p{Lu}+|[\p{Lo}\p{M}]+)(?:['’]\p{L}+)*")
# The other letters are words in some language, and a capital may be an initial.
_SPECK = regex.compile(r"(?:[bcdfghjlmnpqrtþð]|[ijlI]{2,})(?![\p{L}\p{M}'’])|(?<=[\^~¦])|\p{L}{1,2}[\^~¦]")
_AMONG_SPACED_LETTERS = regex.compile(r"(?<=\b[^\WaI] ). \p{L}\b")
# In a garbled stretch of so many letters, what looks like a short word is there by chance.
_MIN_JUNK = 7
_REACH = 30
_SPACES = regex.compile(" +")


def keep_words(text: str, proposals: Sequence[Proposal], is_debris: Callable[[str], bool]) -> list[Proposal]:
    """The proposals for one window, without those that delete a real word."""
    kept: list[Proposal] = []
    edits: list[Edit] = []
    for each in proposals:
        may_lose_letters = not each.edit.after.isalnum() or len(each.edit.after) < len(each.edit.before)
        if not may_lose_letters or all(map(is_debris, _find_deleted_words(text, each.edit, edits))):
            kept.append(each)
            edits.append(each.edit)
    return kept


def _find_deleted_words(text: str, edit: Edit, earlier: Sequence[Edit]) -> Iterator[str]:
    """The words that are gone from the line after `edit`, alone or with the `earlier` edits."""
    if _count_letters(edit.after) >= _count_letters(edit.before) or _is_misread_stroke(text, edit):
        return
    if _count_letters(edit.before) >= _MIN_JUNK and is_garbled(edit.before):
        return
    start, end = _widen(text, edit.start, edit.end)
    near = [each for each in earlier[-_REACH:] if each.start >= start]
    if crossing := [each for each in earlier[-_REACH:] if each.start < start < each.end]:
        start, near = _widen(text, crossing[0].start, end)[0], crossing + near
    old = text[start:end]
    for selection in [[edit], [*near, edit]] if near else [[edit]]:
        yield from find_missing_words(old, apply_edits(old, [each.shifted(-start) for each in selection]))


def _is_misread_stroke(text: str, edit: Edit) -> bool:
    """An I that stands for an exclamation mark, or in a l e t t e r - s p a c e d word."""
    if edit.before.strip() not in ("I", "J", "i"):
        return False
    return "!" in edit.after or bool(
        _AMONG_SPACED_LETTERS.match(text, edit.start + edit.before.index(edit.before.strip()))
    )


def _count_letters(text: str) -> int:
    return sum(map(str.isalnum, text))


def _widen(text: str, start: int, end: int) -> tuple[int, int]:
    first, stop = max(start - _REACH, 0), min(end + _REACH, len(text))
    space = text.find(" ", end, stop)
    return max(text.rfind(" ", first, start) + 1, first), space if space >= 0 else stop


def find_missing_words(old: str, new: str) -> Iterator[str]:
    """The words of `old` that `new` lacks. Joining some leaves fewer too, so a word's own letters must be missing."""
    tokens, remaining = list(_TOKEN.finditer(old)), _TOKEN.findall(new)
    words = [token[0] for token in tokens]
    if len(remaining) >= len(words):
        return
    letters = "".join(remaining).lower()
    cost = Levenshtein.distance("".join(words).lower(), letters)
    for index, word in enumerate(words):
        if _REAL_WORD.fullmatch(word) and not _SPECK.match(old, tokens[index].start()):
            without = Levenshtein.distance("".join(words[:index] + words[index + 1 :]).lower(), letters)
            # A single letter may be part of a broken one, as in `i n` for `m`.
            if without + len(word) <= cost and (len(word) > 1 or not without):
                yield word


def close_up_specks(line: str, edits: Sequence[Edit]) -> list[Edit]:
    """Where the spaces on both sides of what is deleted would run together, one is left."""
    if all(edit.after.strip(" ") for edit in edits):
        return list(edits)
    closed: list[Edit] = []
    for start, end, group in _group_across_spaces(line, edits):
        old = line[start:end]
        left = apply_edits(old, [each.shifted(-start) for each in group])
        if len(left) > 1 and not left.strip(" ") and old.strip() and _joins_spaces(old, left):
            start += old[0] == " "
            confidence = min(each.confidence for each in group if each.before.strip())
            group = [Edit(start, end, line[start:end], "" if old[0] == " " else " ", confidence)]
        closed += group
    return closed


def _joins_spaces(old: str, left: str) -> bool:
    return old[0] == old[-1] == " " or len(left) > old.count(" ")


def _group_across_spaces(line: str, edits: Sequence[Edit]) -> Iterator[tuple[int, int, list[Edit]]]:
    """Runs of deletions with only spaces between them, and their span with the spaces around. Other edits are alone."""
    index, done = 0, 0
    while index < len(edits):
        first = index
        index += 1
        while index < len(edits) and _are_one_deletion(line, edits[index - 1], edits[index]):
            index += 1
        limit = edits[index].start if index < len(edits) else len(line)
        start, end = edits[first].start, edits[index - 1].end
        spaces = _SPACES.match(line, end, limit)
        yield done + len(line[done:start].rstrip(" ")), spaces.end() if spaces else end, list(edits[first:index])
        done = end


def _are_one_deletion(line: str, first: Edit, second: Edit) -> bool:
    return not (first.after + line[first.end : second.start] + second.after).strip(" ")
