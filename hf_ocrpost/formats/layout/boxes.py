"""The rectangles of words, cut and joined."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def part(self, start: float, end: float, direction: str) -> "Box":
        """The stretch between two fractions of the way along the writing."""
        if direction in ("left", "up"):
            start, end = 1 - end, 1 - start
        if direction in ("up", "down"):
            return self._replace(top=_cut(self.top, self.bottom, start), bottom=_cut(self.top, self.bottom, end))
        return self._replace(left=_cut(self.left, self.right, start), right=_cut(self.left, self.right, end))

    def corners(self) -> list[tuple[str, str]]:
        left, top, right, bottom = map(written, self)
        return [(left, top), (right, top), (right, bottom), (left, bottom)]


def numbers(values: Iterable[str]) -> list[float]:
    """Empty unless every value is a number."""
    try:
        parsed = [float(value) for value in values]
    except ValueError:
        return []
    return parsed if all(abs(number) < 1e12 for number in parsed) else []


def around(coordinates: Sequence[float]) -> Box | None:
    """The box around the points x, y, x, y and so on."""
    xs, ys = coordinates[0::2], coordinates[1::2]
    return Box(min(xs), min(ys), max(xs), max(ys)) if ys else None


def written(number: float) -> str:
    return f"{number:f}".rstrip("0").rstrip(".")


def writing_direction(text: str, line: Sequence[Box]) -> str:
    """Which way `text` runs, in a line whose words have these boxes."""
    first, last = line[0], line[-1]
    across = (last.left + last.right - first.left - first.right) / 2
    down = (last.top + last.bottom - first.top - first.bottom) / 2
    if abs(down) > max(abs(across), min(first.bottom - first.top, last.bottom - last.top)):
        return "down" if down > 0 else "up"
    strong = (kind for kind in map(unicodedata.bidirectional, text) if kind in ("L", "R", "AL"))
    return "right" if next(strong, "L") == "L" else "left"


def _cut(low: float, high: float, fraction: float) -> float:
    if fraction in (0, 1):
        return high if fraction else low
    # Rounded twice, so that a cut reached from either side falls on the same pixel.
    position = round(low + (high - low) * fraction, 2)
    return math.floor(position + 0.5) if low == int(low) and high == int(high) else position
