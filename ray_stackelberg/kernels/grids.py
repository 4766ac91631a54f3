"""Multilinear interpolation on a grid of up to three axes, and the backup over it.

`interpolate` equals SciPy's `RegularGridInterpolator`, clamped at the edges. A place is a point's position in units
of nodes, `[points, axes]`. `rows` and `columns` are the lengths of the first two axes.
"""

import numpy as np

from .caching import kernel


@kernel()
def locate(axis: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    last = len(axis) - 1
    for row in range(len(values)):
        value = values[row]
        if not value > axis[0] or last == 0:
            out[row] = 0
        elif value >= axis[last]:
            out[row] = last
        else:
            low, size = 0, last
            while size > 1:
                half = size // 2
                low += half * (axis[low + half] <= value)
                size -= half
            out[row] = low + (value - axis[low]) / (axis[low + 1] - axis[low])


@kernel(inline="always", fastmath=True)
def _along(line: np.ndarray, at: int, share: float) -> float:
    return line[np.uint64(at)] + share * (line[np.uint64(at + 1)] - line[np.uint64(at)])


@kernel(inline="always", fastmath=True)
def _at(values: np.ndarray, rows: int, columns: int, places: np.ndarray, point: int) -> float:
    """`values` is flat with its first axis fastest, and padded so that a node past the last may be read."""
    first = int(places[point, 0])
    share, at = places[point, 0] - first, first
    if places.shape[1] == 1:
        return _along(values, at, share)
    second = int(places[point, 1])
    across, at = places[point, 1] - second, at + rows * second
    third = int(places[point, 2]) if places.shape[1] > 2 else 0
    at += rows * columns * third
    near = _along(values, at, share)
    near += across * (_along(values, at + rows, share) - near)
    if places.shape[1] == 2:
        return near
    far = _along(values, at + rows * columns, share)
    far += across * (_along(values, at + rows * columns + rows, share) - far)
    return near + (places[point, 2] - third) * (far - near)


@kernel(fastmath=True)
def interpolate(values: np.ndarray, rows: int, columns: int, places: np.ndarray) -> np.ndarray:
    out = np.empty(len(places))
    for point in range(len(places)):
        out[point] = _at(values, rows, columns, places, point)
    return out


@kernel(fastmath={"contract", "reassoc"})
def back_up(
    values: np.ndarray, rows: int, columns: int, places: np.ndarray, weights: np.ndarray, rewards: np.ndarray
) -> np.ndarray:
    """`min_a max_b (rewards[s, a, b] + Σ_k weights[s, a, b, k] · values(places[s, a, b, k]))`, with `places` flat.

    A reward of -inf rules a reply out, and one of +inf the leader's move.
    """
    states, firsts, seconds, draws = weights.shape
    out = np.empty(states)
    for state in range(states):
        least = np.inf
        for first in range(firsts):
            most = -np.inf
            for second in range(seconds):
                total = np.float64(rewards[state, first, second])
                if np.isfinite(total):
                    point = ((state * firsts + first) * seconds + second) * draws
                    for draw in range(draws):
                        total += weights[state, first, second, draw] * _at(values, rows, columns, places, point + draw)
                most = max(most, total)
                if most >= least:  # This move is already no better than another.
                    break
            least = min(least, most)
        out[state] = least
    return out
