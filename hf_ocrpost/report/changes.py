"""What can be said of a correction without the truth."""

from collections import Counter
from dataclasses import dataclass, field

from hf_ocrpost.report.listing import Row
from hf_ocrpost.report.showing import Change, label
from hf_ocrpost.report.tally import Tally

BANDS = 10


@dataclass
class Band:
    """The changed lines whose confidence is from `low` to `high`."""

    low: float
    high: float
    lines: int
    better: int
    worse: int


@dataclass
class Changes:
    lines: int = 0
    changed: int = 0
    edits: Tally[Change] = field(default_factory=Tally)
    edits_by_document: Tally[str] = field(default_factory=Tally)
    _signs_by_band: Counter[tuple[int, int]] = field(default_factory=Counter)

    def add(self, row: Row) -> None:
        self.lines += 1
        if not row.is_changed:
            return
        self.changed += 1
        for removed, added in zip(row.pieces[1::3], row.pieces[2::3], strict=True):
            self.edits.add((label(removed), label(added)))
        self.edits_by_document.add(row.document, len(row.pieces) // 3)
        if row.confidence is not None:
            band = min(round(100 * row.confidence) * BANDS // 100, BANDS - 1)
            self._signs_by_band[band, (row.gain > 0) - (row.gain < 0)] += 1

    def bands(self) -> list[Band]:
        """From the surest down to the least sure that holds a line."""
        lowest = min((band for band, _ in self._signs_by_band), default=BANDS)
        bands = []
        for band in reversed(range(lowest, BANDS)):
            worse, same, better = (self._signs_by_band[band, sign] for sign in (-1, 0, 1))
            high = 1 if band == BANDS - 1 else (band + 1) / BANDS - 0.01
            bands.append(Band(band / BANDS, high, worse + same + better, better, worse))
        return bands
