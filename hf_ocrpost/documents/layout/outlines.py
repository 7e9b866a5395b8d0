"""The polygon of a new word in PAGE, which must lie within that of its line however the line slants or bends."""

from collections.abc import Sequence
from typing import Any

from hf_ocrpost.documents.layout.words import Box

Outline = Sequence[tuple[float, float]]

# OCR-D's validator simplifies each polygon by the first, and lets a word stick out of its line by the second.
_TOLERANCE, _SLACK = 1.0, 1.5
# Rounding to whole pixels may push a corner out again, and a narrower line is then tried.
_MARGINS = (0, 1, 2, 3)


def fit_outline(box: Box, old: Sequence[Outline], line: Outline) -> Outline:
    """What `box` holds of the `old` words' outlines, within the line. A word that is added has no old ones.

    It is empty if the box is too small to leave a polygon.
    """
    corners = [(box.left, box.top), (box.right, box.top), (box.right, box.bottom), (box.left, box.bottom)]
    is_upright = all(map(_is_rectangle, old))
    if is_upright and (not line or (_is_rectangle(line) and min(box.right - box.left, box.bottom - box.top) > 2)):
        return corners

    # Importing it takes longer than writing a page, and most pages have only rectangles.
    import shapely

    def to_area(points: Outline) -> Any:
        return shapely.make_valid(shapely.Polygon(points)) if len(set(points)) > 2 else shapely.Polygon()

    def round_off(area: Any) -> Any:
        polygons = [part for part in shapely.get_parts(shapely.get_parts(area)) if part.geom_type == "Polygon"]
        largest = max(polygons, key=lambda polygon: polygon.area, default=shapely.Polygon())
        return shapely.Polygon([(round(x), round(y)) for x, y in largest.simplify(0.5).exterior.coords])

    words, shape, bounds = shapely.union_all([*map(to_area, old)]), to_area(corners), to_area(line)
    if not is_upright:
        shape = shape.intersection(words if len(old) == 1 else words.convex_hull)
    allowed = bounds.simplify(_TOLERANCE).buffer(_SLACK)
    # A line's outline that misses most of the old words is not to be trusted.
    is_bound = not bounds.is_empty and allowed.intersection(words).area >= words.area / 2
    for margin in (None, *_MARGINS) if is_bound else (None,):
        rounded = round_off(shape if margin is None else shape.intersection(bounds.buffer(-margin)))
        checked = rounded.simplify(_TOLERANCE)
        if rounded.is_valid and checked.area and (not is_bound or allowed.contains(checked)):
            return _start_at_top_left(shapely.geometry.polygon.orient(rounded).exterior.coords[:-1])
    return []


def _is_rectangle(points: Outline) -> bool:
    return len({x for x, _ in points}) <= 2 and len({y for _, y in points}) <= 2


def _start_at_top_left(points: list[tuple[float, float]]) -> Outline:
    """OCR-D wants four points at least, so a triangle repeats its first."""
    first = points.index(min(points, key=sum))
    points = points[first:] + points[:first]
    return points if len(points) > 3 else [*points, points[0]]
