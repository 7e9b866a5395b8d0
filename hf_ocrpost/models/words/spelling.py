"""Telling a change of spelling from a correction, by the variants of a lexicon."""

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.lexicon.variants import Variants


class Spelling:
    """All words are in small letters."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._rules = rules = lexicon.variants.rules
        self._both_ways = Variants([*rules, *((new, old) for old, new in rules if new)])

    def age(self, text: str) -> int:
        """Above 0 where the historical forms outnumber the modern ones."""
        return sum(text.count(old) - text.count(new) for old, new in self._rules if new)

    def like(self, model: str, word: str, age: int = 0) -> str:
        """`word`, spelt as `model` is. Where that does not settle it, as a text of that `age` would."""
        return min(
            self._both_ways.readings(word), key=lambda each: (Levenshtein.distance(each, model), -age * self.age(each))
        )

    def kept(self, word: str, output: str, age: int) -> str:
        """`output` with its corrections of `word`, and none of its changes of spelling."""
        kept = self.like(word, output, age)
        # A rule that drops letters cannot be undone.
        is_undone = Levenshtein.distance(word, kept) <= Levenshtein.distance(self.like(output, word), output)
        return kept if is_undone else word

    def modernised(self, word: str) -> str:
        modern = self._lexicon.variants.modernized(word)
        return modern if modern != word and modern in self._lexicon else word
