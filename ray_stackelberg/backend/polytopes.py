"""The nearest point of a polytope, for many small ones. Equals the torch branch of `polytope.nearest_point`."""

import numpy as np

from .caching import kernel

#: Passes over all constraints, and safeguarded Newton steps on one multiplier.
MOST_SWEEPS, MOST_STEPS = 200, 30
#: A constraint is met once it is off by less than this length. A larger multiplier means that it cannot be.
TOLERANCE, LARGEST_MULTIPLIER = 3e-7, 1e7


@kernel(inline="always")
def _slack(
    point: np.ndarray, normal: np.ndarray, offset: float, low: np.ndarray, high: np.ndarray, shift: float
) -> tuple[float, float]:
    """One constraint at `clip(point + shift · normal)`, and its derivative by the shift."""
    slack, slope = offset, 0.0
    for entry in range(len(point)):
        free = point[entry] + shift * normal[entry]
        slack += normal[entry] * min(max(free, low[entry]), high[entry])
        if low[entry] < free < high[entry]:
            slope += normal[entry] * normal[entry]
    return slack, slope


@kernel(inline="always")
def _best_shift(
    point: np.ndarray, normal: np.ndarray, offset: float, low: np.ndarray, high: np.ndarray, multiplier: float
) -> float:
    """The change of one multiplier that maximises the dual: it meets the constraint exactly, or falls to 0."""
    shift, below, above = 0.0, -multiplier, np.inf
    for step in range(MOST_STEPS):
        slack, slope = _slack(point, normal, offset, low, high, shift)
        if abs(slack) < TOLERANCE or (slack > 0 and shift == -multiplier):
            break
        if slack > 0:
            above = shift
        else:
            below = shift
        newton = shift - slack / slope if slope > 0 else np.nan
        if below < newton < above:
            shift = newton
        elif above == np.inf:  # Every entry is held by a bound, so look further.
            shift = min(4 * shift + 1, LARGEST_MULTIPLIER - multiplier)
        else:
            shift = below if step == 0 else (below + above) / 2
    return shift


@kernel(error_model="numpy", _nrt=False)  # Counting references to its views would cost more than its arithmetic.
def _ascend(
    points: np.ndarray,
    normals: np.ndarray,
    offsets: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    multipliers: np.ndarray,
) -> None:
    for row in range(len(points)):
        point = points[row]
        for _ in range(MOST_SWEEPS):
            largest = 0.0
            for at in range(offsets.shape[1]):
                normal = normals[row, at]
                shift = _best_shift(point, normal, offsets[row, at], low, high, multipliers[row, at])
                multipliers[row, at] += shift
                largest = max(largest, abs(shift))
                for entry in range(len(point) if shift else 0):
                    point[entry] += shift * normal[entry]
            if not largest > TOLERANCE:
                break
        for entry in range(len(point)):
            point[entry] = min(max(point[entry], low[entry]), high[entry])


@kernel()
def nearest_points(
    target: np.ndarray, normals: np.ndarray, offsets: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Hildreth's coordinate ascent on the dual, with the box solved in closed form. It computes in float64."""
    points, multipliers = target.astype(np.float64), np.zeros(offsets.shape)
    _ascend(points, normals, offsets, low, high, multipliers)
    return points.astype(np.float32), multipliers.astype(np.float32)
