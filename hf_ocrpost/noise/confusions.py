"""What an OCR engine gets wrong, and how often."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.checks import whole_number
from hf_ocrpost.noise.extraction import aligned_confusions, count_occurrences, paired_lines, paper_confusions
from hf_ocrpost.noise.table_file import format_table, parse_table
from hf_ocrpost.text.alignment import are_far_apart
from hf_ocrpost.text.composition import composed
from hf_ocrpost.text.encodings import read_text

_RULES = {"alignment": (aligned_confusions, 1), "paper": (paper_confusions, 4)}


@dataclass(frozen=True, slots=True)
class Confusion:
    """`truth` was read as `ocr` in `count` of the `opportunities` times that it occurred."""

    ocr: str
    truth: str
    count: int
    opportunities: int | None = None

    @property
    def rate(self) -> float | None:
        return self.count / self.opportunities if self.opportunities else None


class ConfusionTable:
    """Confusions, commonest first. `characters` is the length of the truth that they were counted in."""

    def __init__(self, confusions: Iterable[Confusion], *, characters: int | None = None) -> None:
        self._confusions = tuple(sorted(confusions, key=lambda row: (-row.count, row.truth, row.ocr)))
        self._characters = characters

    @classmethod
    def from_pairs(cls, pairs: Any, *, rule: str = "alignment", min_count: int | None = None) -> "ConfusionTable":
        """Count the confusions between `pairs["ocr"]` and `pairs["truth"]`.

        The rule "alignment" aligns whole lines, and so finds insertions, deletions and space errors. "paper" is that
        of Jasonarson et al. (2023). Confusions rarer than `min_count` are left out: it is 1 and 4 for the two rules.
        """
        if rule not in _RULES:
            raise InputError(f"expected the rule 'alignment' or 'paper', found {rule!r}; leave it out for the first")
        find_confusions, usual_min_count = _RULES[rule]
        least = usual_min_count if min_count is None else whole_number(min_count, "min_count", least=1)

        # Indentation is layout and not a misreading.
        lines = [(composed(ocr.strip()), composed(truth.strip())) for ocr, truth in paired_lines(pairs)]
        if rule == "alignment":
            lines = [line for line in lines if not are_far_apart(*line)]
        counts = Counter(found for ocr, truth in lines if ocr != truth for found in find_confusions(ocr, truth))
        kept = {sides: count for sides, count in counts.items() if count >= least}

        truths = [truth for _, truth in lines]
        opportunities = count_occurrences({truth for _, truth in kept}, "\n".join(truths))
        characters = opportunities[""] = sum(map(len, truths))
        rows = (Confusion(ocr, truth, count, max(count, opportunities[truth])) for (ocr, truth), count in kept.items())
        return cls(rows, characters=characters or None)

    @classmethod
    def load(cls, path: str | PathLike[str], *, encoding: str | None = None) -> "ConfusionTable":
        """Read what `save` wrote, or a headerless table of OCR, truth and count."""
        return _from_tsv(read_text(Path(path).expanduser(), encoding=encoding).text, str(path))

    def save(self, path: str | PathLike[str]) -> None:
        file = Path(path).expanduser()
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(self.to_tsv(), encoding="utf-8", newline="\n")
        except OSError as error:
            raise InputError(f"expected a file to write at {path}, found: {error.strerror}; try another") from None

    def to_tsv(self) -> str:
        return format_table(((row.ocr, row.truth, row.count, row.opportunities) for row in self), self._characters)

    @cached_property
    def cer(self) -> float | None:
        """The error rate that the rows add up to, or None where the table does not say how much text it covers."""
        if not self._characters:
            return None
        return sum(row.count * Levenshtein.distance(row.ocr, row.truth) for row in self) / self._characters

    @property
    def characters(self) -> int | None:
        return self._characters

    def __iter__(self) -> Iterator[Confusion]:
        return iter(self._confusions)

    def __len__(self) -> int:
        return len(self._confusions)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ConfusionTable):
            return NotImplemented
        return (self._confusions, self._characters) == (other._confusions, other._characters)

    def __repr__(self) -> str:
        commonest = ", ".join(f"{row.truth!r} read as {row.ocr!r}" for row in self._confusions[:3])
        return f"<ConfusionTable of {len(self)}: {commonest}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # As one string, equal tables get the same `datasets` fingerprint, and get it quickly.
        return _from_tsv, (self.to_tsv(), "a pickled table")


def _from_tsv(text: str, source: str) -> ConfusionTable:
    rows, characters = parse_table(text, source)
    return ConfusionTable(_in_nfc(Confusion(*row) for row in rows), characters=characters)


def _in_nfc(rows: Iterable[Confusion]) -> Iterator[Confusion]:
    """Text is read in NFC, where a decomposed row would never apply."""
    normal = (replace(row, ocr=composed(row.ocr), truth=composed(row.truth)) for row in rows)
    return (row for row in normal if row.ocr != row.truth)
