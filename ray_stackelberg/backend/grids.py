"""The inner loops of a grid: multilinear interpolation on up to three axes, the expectation, and the best candidate.

Each round has its own grid. `axes[round, axis, :counts[round, axis]]` are its nodes, and `values[round]` is flat,
with the first axis fastest. `interpolate` equals SciPy's `RegularGridInterpolator`, clamped at the edges.
"""

import numpy as np

from .caching import kernel


@kernel(inline="always", error_model="numpy")
def _locate(axes: np.ndarray, counts: np.ndarray, round: int, axis: int, value: float) -> tuple[int, int, float]:
    """The node below the value, the step to the one above (0 at an edge), and the share of the way to it."""
    last = counts[round, axis] - 1
    if not value > axes[round, axis, 0]:
        return 0, 0, 0.0
    if value >= axes[round, axis, last]:
        return last, 0, 0.0
    low, size = 0, last
    while size > 1:
        half = size >> 1
        low += half * (axes[round, axis, np.uint64(low + half)] <= value)
        size -= half
    below, above = axes[round, axis, np.uint64(low)], axes[round, axis, np.uint64(low + 1)]
    return low, 1, np.float64((value - below) / (above - below))


@kernel(inline="always")
def _along(values: np.ndarray, round: int, node: int, step: int, share: float) -> float:
    below = values[round, np.uint64(node)]
    return below + share * (values[round, np.uint64(node + step)] - below)


@kernel(inline="always")
def _equals_row_before(states: np.ndarray, row: int) -> bool:
    """Noise or an action that changes only the reward leads to the same state many times in a row."""
    is_equal = True
    for axis in range(states.shape[1]):
        is_equal &= states[row, axis] == states[row - 1, axis]
    return is_equal


@kernel(error_model="numpy")
def interpolate(
    axes: np.ndarray, counts: np.ndarray, values: np.ndarray, states: np.ndarray, rounds: np.ndarray, total: np.ndarray
) -> None:
    """Adds the value at each of `states` to `total`. An entry of `rounds` may serve several states."""
    size, each = states.shape[1], len(states) // len(rounds)
    for group in range(len(rounds)):
        round, near = rounds[group], 0.0
        for row in range(group * each, (group + 1) * each):
            if row > group * each and _equals_row_before(states, row):
                total[row] += near
                continue
            node, step, share = _locate(axes, counts, round, 0, states[row, 0])
            if size == 1:
                near = _along(values, round, node, step, share)
                total[row] += near
                continue
            second, across, second_share = _locate(axes, counts, round, 1, states[row, 1])
            node, across = node + second * counts[round, 0], across * counts[round, 0]
            deeper, third_share = 0, 0.0
            if size == 3:
                third, deeper, third_share = _locate(axes, counts, round, 2, states[row, 2])
                plane = counts[round, 0] * counts[round, 1]
                node, deeper = node + third * plane, deeper * plane
            near = _along(values, round, node, step, share)
            near += second_share * (_along(values, round, node + across, step, share) - near)
            if deeper:
                far = _along(values, round, node + deeper, step, share)
                far += second_share * (_along(values, round, node + deeper + across, step, share) - far)
                near += third_share * (far - near)
            total[row] += near


@kernel(error_model="numpy")
def nearest_nodes(axes: np.ndarray, counts: np.ndarray, states: np.ndarray, rounds: np.ndarray) -> np.ndarray:
    nodes = np.zeros(len(states), np.int64)
    for row in range(len(states)):
        stride = 1
        for axis in range(states.shape[1]):
            below, _, share = _locate(axes, counts, rounds[row], axis, states[row, axis])
            nodes[row] += stride * (below + (share > 0.5))
            stride *= counts[rounds[row], axis]
    return nodes


@kernel()
def keep_best(actions: np.ndarray, gains: np.ndarray, best: np.ndarray, best_gain: np.ndarray) -> np.ndarray:
    """Replaces `best[n, size]` by the best of `actions[n, count, size]` where that gains more, and says where.

    Any number beats NaN.
    """
    improved = np.zeros(len(gains), np.bool_)
    for row in range(len(gains)):
        winner, most = -1, best_gain[row]
        for candidate in range(gains.shape[1]):
            gain = gains[row, candidate]
            if gain > most or (most != most and gain == gain):
                winner, most = candidate, gain
        if winner >= 0:
            improved[row], best_gain[row] = True, most
            for entry in range(best.shape[1]):
                best[row, entry] = actions[row, winner, entry]
    return improved


@kernel()
def repeat_rows(values: np.ndarray, times: int) -> np.ndarray:
    """`np.repeat(values, times, axis=0)` for `[n, size]`, which is several times slower on short rows."""
    out = np.empty((len(values) * times, values.shape[1]), values.dtype)
    for entry in range(values.shape[1]):
        for row in range(len(values)):
            value = values[row, entry]
            for copy in range(times):
                out[np.uint64(row * times + copy), entry] = value
    return out
