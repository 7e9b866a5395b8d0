"""The user's own list of what must not change."""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import regex
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.documents.registry import read_plain_text
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.lines import MODEL_HYPHENS, content_lines
from hf_ocrpost.text.scripts import UNSPACED

KeepSource: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_HYPHENATION = rf"[{MODEL_HYPHENS}][ \t]*\n[ \t]*"
_LETTER = rf"(?:(?![{UNSPACED}])[\p{{L}}\p{{M}}\p{{N}}\u200c\u200d])"
_WORD = regex.compile(rf"{_LETTER}+(?:{_HYPHENATION}{_LETTER}+)?")
_EDIT = re.compile(r"(.*?)(?:^|\s)(?:->|→)(?:\s|$)(.*)")


@dataclass(frozen=True)
class KeepList:
    """`entries` are the lines that it was read from."""

    entries: tuple[str, ...] = ()
    words: frozenset[str] = frozenset()
    patterns: tuple[regex.Pattern[str], ...] = field(default=(), compare=False)
    forbidden: tuple[tuple[str, str], ...] = ()

    @classmethod
    def read(cls, source: "KeepSource | KeepList | None") -> "KeepList":
        """From a file, or a list of entries and `Path`s. An entry is a word, a phrase, `/pattern/` or `old -> new`."""
        if source is None or isinstance(source, KeepList):
            return source or cls()
        name, lines = _read_lines(source)
        entries, words, phrases, patterns, forbidden = [], set(), [], [], []
        for number, line in enumerate(lines, 1):
            if not (entry := unicodedata.normalize("NFC", line).strip()) or entry.startswith("# "):
                continue
            entries.append(entry)
            if len(entry) > 2 and entry[0] == entry[-1] == "/":
                patterns.append(_compile(entry[1:-1], f"line {number} of {name}"))
            elif edit := _EDIT.fullmatch(entry):
                if (before := edit[1].strip()) == (after := edit[2].strip()):
                    raise InputError(f"expected two different sides of -> on line {number} of {name}, as in & -> a")
                forbidden.append((before, after))
            elif _WORD.fullmatch(entry):
                words.add(entry.casefold())
            else:
                phrases.append(_phrase_pattern(entry))
        if phrases:
            patterns.append(regex.compile("|".join(sorted(phrases, key=len, reverse=True)), regex.IGNORECASE))
        return cls(tuple(entries), frozenset(words), tuple(patterns), tuple(forbidden))

    def spans_in(self, text: str) -> Iterator[tuple[int, int]]:
        for word in _WORD.finditer(text) if self.words else ():
            halves = re.split(_HYPHENATION, word[0].casefold())
            if not self.words.isdisjoint(["".join(halves), *halves]):
                yield word.span()
        yield from (found.span() for pattern in self.patterns for found in pattern.finditer(text) if found[0])

    def forbids(self, line: str, edit: Edit) -> bool:
        return bool(self.forbidden) and any(_moves_towards(line, edit, *sides) for sides in self.forbidden)


def _read_lines(source: KeepSource) -> tuple[str, list[str]]:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source), content_lines(read_plain_text(Path(source).expanduser()))
    lines = list(source) if isinstance(source, Iterable) else [source]
    if not all(isinstance(line, str | os.PathLike) for line in lines):
        raise InputError("expected a file or a list of strings as keep, such as ['Laxness', '& -> a']")
    return "keep", [
        entry for line in lines for entry in ([line] if isinstance(line, str) else KeepList.read(line).entries)
    ]


def _compile(pattern: str, place: str) -> regex.Pattern[str]:
    try:
        return regex.compile(pattern, regex.MULTILINE)
    except regex.error as error:
        raise InputError(f"expected a regular expression on {place}, found: {error}; correct it") from None


def _phrase_pattern(entry: str) -> str:
    before = f"(?<!{_LETTER})" if _WORD.match(entry) else ""
    after = f"(?!{_LETTER})" if _WORD.match(entry[-1]) else ""
    return before + r"\s+".join(map(regex.escape, entry.split())) + after


def _moves_towards(line: str, edit: Edit, before: str, after: str) -> bool:
    """Whether `edit` turns `before` into `after`, or does part of that."""
    if not before:
        return edit.after.count(after) > edit.before.count(after)
    for start in range(max(edit.start - len(before), 0), edit.end + 1):
        end = start + len(before)
        if not line.startswith(before, start):
            continue
        if start <= edit.start and edit.end <= end:
            changed = apply_edits(before, [edit.shifted(-start)])
            if Levenshtein.distance(changed, after) < Levenshtein.distance(before, after):
                return True
        elif start < edit.end and edit.start < end and after in edit.after and before not in edit.after:
            return True
    return False
