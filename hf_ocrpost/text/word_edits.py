"""Changing a line word by word, for methods that work in small letters and see no punctuation."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import regex

from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import Edit, apply_edits

# Marks and digits inside a word are part of it, since they are often misread letters.
_BARE_TOKEN = regex.compile(r"[\p{L}\p{N}](?:\S*[\p{L}\p{M}\p{N}])?")


def find_words(line: str) -> list[regex.Match[str]]:
    """What stands between spaces and has a letter, without the punctuation around it."""
    return [token for token in _BARE_TOKEN.finditer(line) if any(map(str.isalpha, token[0]))]


def lowered(word: str) -> str:
    """As long as `word`, which `str.lower` does not promise."""
    small = word.lower()
    return small if len(small) == len(word) else "".join(character.lower()[0] for character in word)


def recased(word: str, changed: str) -> str:
    """`changed`, which was made from `lowered(word)`, with the capitals of `word`."""
    edits = edits_between(lowered(word), changed)
    is_in_capitals = len(word) > 1 and word.isupper()
    cased = [replace(edit, after=edit.after.upper()) for edit in edits] if is_in_capitals else edits
    kept = apply_edits(word, [replace(edit, before=word[edit.start : edit.end]) for edit in cased])
    if not is_in_capitals and word[:1].isupper() and edits and edits[0].start == 0:
        return kept[:1].upper() + (kept[1:] if edits[0].before else lowered(kept[1:]))
    return kept


def with_words(line: str, words: Iterable[regex.Match[str]], replacements: Iterable[str]) -> str:
    pairs = zip(words, replacements, strict=True)
    return apply_edits(line, [Edit(word.start(), word.end(), word[0], new) for word, new in pairs if new != word[0]])


def aligned_words(ocr: str, truth: str) -> Iterator[tuple[str, str | None]]:
    """Each word of `ocr` with its true form, or with None where words were split, joined or made up."""
    edits = edits_between(ocr, truth)
    for word in find_words(ocr):
        start, end = word.span()
        own = [edit for edit in edits if edit.start <= end and start <= edit.end]
        if not own:
            yield word[0], word[0]
            continue
        start, end = min(start, own[0].start), max(end, own[-1].end)
        meant = apply_edits(ocr[start:end], [edit.shifted(-start) for edit in own])
        found = find_words(meant)
        moves_a_space = any(character.isspace() for edit in own for character in edit.before + edit.after)
        yield word[0], found[0][0] if found and not moves_a_space else None
