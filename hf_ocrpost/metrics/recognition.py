"""The share of words that a lexicon knows: a sign of quality where there is no truth."""

from collections import Counter
from dataclasses import dataclass

from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.lexicon.words import has_letters, is_divided
from hf_ocrpost.metrics.word_scores import percent, share


@dataclass(frozen=True)
class Recognition:
    known: int
    words: int
    share: float | None

    def __str__(self) -> str:
        return f"{percent(self.share)} of {self.words:,}"


def recognition(lines: list[str], lexicon: Lexicon) -> Recognition:
    """The halves of a word that a line end divides are left out, since the lines may not be neighbours."""
    tokens: Counter[str] = Counter()
    for previous, line in zip(["", *lines], lines, strict=False):
        whole = line.split()[is_divided(previous) : -1 if is_divided(line) else None]
        tokens.update(filter(has_letters, whole))
    known = sum(count for token, count in tokens.items() if token in lexicon)
    return Recognition(known, tokens.total(), share(known, tokens.total()))
