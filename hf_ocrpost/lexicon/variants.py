"""Historical spellings, as rules such as w=v: where the text has w, the lexicon may have v."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.words import folded

Rules = str | Mapping[str, str] | Iterable[str | tuple[str, str]]

# Each place where a rule fits doubles the readings of a word.
_MOST_READINGS = 64


class Variants:
    def __init__(self, rules: Rules = ()) -> None:
        self.rules = tuple(dict.fromkeys(_parsed(rules)))
        self._modern: dict[str, list[str]] = {}
        for old, new in self.rules:
            self._modern.setdefault(old, []).append(new)
        longest_first = sorted(self._modern, key=len, reverse=True)
        self._old = re.compile(f"({'|'.join(map(re.escape, longest_first)) or '(?!)'})")

    def modernized(self, word: str) -> str:
        """A word in lower case, with a rule applied wherever one fits."""
        return self._old.sub(lambda old: self._modern[old[0]][0], word)

    def readings(self, word: str) -> Iterator[str]:
        """A word in lower case as it is, and then with rules applied at some or all of their places."""
        yield word
        pieces = self._old.split(word)
        if len(pieces) > 1:
            choices = [[*self._modern[piece], piece] if place % 2 else [piece] for place, piece in enumerate(pieces)]
            readings = map("".join, islice(product(*choices), _MOST_READINGS))
            yield from (reading for reading in readings if reading != word)


def _parsed(rules: Rules) -> Iterator[tuple[str, str]]:
    if isinstance(rules, Mapping):
        rules = rules.items()
    elif isinstance(rules, str) or not isinstance(rules, Iterable):
        rules = [rules]
    for given in rules:
        for sides in [rule.split("=") for rule in given.split(",")] if isinstance(given, str) else [given]:
            is_pair = isinstance(sides, list | tuple) and [type(side) for side in sides] == [str, str]
            if not is_pair or not sides[0].strip() or any(len(side.split()) > 1 for side in sides):
                raise InputError(f"expected a spelling variant as HISTORICAL=MODERN, found {given!r}; try w=v")
            yield folded(sides[0].strip()), folded(sides[1].strip())
