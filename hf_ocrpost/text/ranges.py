"""Line numbers as a few ranges, for a message."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_RANGES_SHOWN = 5


@dataclass
class LineRanges:
    """The first and last number of the first few ranges, and how many there are in all."""

    shown: list[list[int]] = field(default_factory=list)
    count: int = 0

    def add(self, number: int, *, continues: bool) -> None:
        self.count += not continues
        if self.count > _RANGES_SHOWN:
            return
        if continues:
            self.shown[-1][1] = number
        else:
            self.shown.append([number, number])

    def describe(self, unit: str = "line", renumbered: Mapping[int, int] | None = None) -> str:
        """Such as `lines 3-4, 9`."""
        ranges = [[renumbered[each] if renumbered else each for each in ends] for ends in self.shown]
        parts = dict.fromkeys(f"{first}-{last}" if first < last else str(first) for first, last in ranges)
        more = f" and {self.count - _RANGES_SHOWN:,} more passages" * (self.count > _RANGES_SHOWN)
        return f"{unit}{'s' * (ranges[0][0] < ranges[-1][1])} {', '.join(parts)}{more}"
