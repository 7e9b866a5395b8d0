"""Minimizing a function of a few numbers without its gradient."""

from collections.abc import Callable

import numpy as np

_ITERATIONS = 3


def minimize(loss: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """Powell's method, with one parabola for each line search."""
    point, directions = np.zeros(size), list(np.eye(size))
    lowest = loss(point)
    for _ in range(_ITERATIONS):
        origin = point
        for index in range(size + 1):
            direction = directions[index] if index < size else point - origin
            behind, ahead = loss(point - direction), loss(point + direction)
            curvature = max(behind + ahead - 2 * lowest, 1e-9)
            step = float(np.clip((behind - ahead) / (2 * curvature), -3, 3))
            lowest, step = min((lowest, 0), (behind, -1), (ahead, 1), (loss(point + step * direction), step))
            point = point + step * direction
        directions = [0.6 * direction for direction in directions]
    return point
