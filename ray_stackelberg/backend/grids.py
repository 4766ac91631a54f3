"""The inner loops of a grid: multilinear interpolation on up to three axes, the expectation, and the best candidate.

Each round has its own grid. `axes[round, axis, :counts[round, axis]]` are its nodes, and `values[round]` is flat,
with the first axis fastest. `interpolate` equals SciPy's `RegularGridInterpolator`, clamped at the edges.
"""

import numpy as np

from .caching import kernel

#: States that are located together. Their binary searches then overlap, where one alone would wait for each load.
TILE = 128


@kernel(error_model="numpy", _nrt=False)
def _locate(nodes: np.ndarray, values: np.ndarray, below: np.ndarray, shares: np.ndarray) -> None:
    """For each value, the node below it and the share of the way to the next. Beyond an end, that end and 0."""
    count, last = len(values), len(nodes) - 1
    for at in range(count):
        below[at] = 0
    size = last
    while size > 1:
        half = np.uint32(size >> 1)
        for at in range(count):
            below[at] += half * np.uint32(nodes[np.uint64(below[at] + half)] <= values[at])
        size -= size >> 1
    step, first_node, last_node = np.uint64(min(1, last)), nodes[0], nodes[last]
    for at in range(count):
        value, low, high = values[at], nodes[np.uint64(below[at])], nodes[np.uint64(below[at]) + step]
        share, is_past_first, is_before_last = (value - low) / (high - low), value > first_node, value < last_node
        shares[at] = share if is_past_first & is_before_last else np.float32(0)
        below[at] = last if is_past_first & (not is_before_last) else below[at]


@kernel(inline="always")
def _along(values: np.ndarray, node: int, step: int, share: float) -> float:
    below = values[np.uint64(node)]
    return below + share * (values[np.uint64(node + step)] - below)


@kernel(_nrt=False)
def _blend(values: np.ndarray, counts: np.ndarray, below: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    """One round's value at each of `len(out)` located states. A node that has no share is not read."""
    size = len(counts)
    for at in range(len(out)):
        node, share = np.int64(below[0, at]), np.float64(shares[0, at])
        step = np.int64(share != 0)
        if size == 1:
            out[at] = _along(values, node, step, share)
            continue
        second_share = np.float64(shares[1, at])
        node, across = node + below[1, at] * counts[0], (second_share != 0) * counts[0]
        if size == 3:
            node += below[2, at] * counts[0] * counts[1]
        near = _along(values, node, step, share)
        near += second_share * (_along(values, node + across, step, share) - near)
        if size == 3:
            node += (shares[2, at] != 0) * counts[0] * counts[1]
            far = _along(values, node, step, share)
            far += second_share * (_along(values, node + across, step, share) - far)
            near += np.float64(shares[2, at]) * (far - near)
        out[at] = near


@kernel(_nrt=False)
def _take_tile(
    states: np.ndarray, rounds: np.ndarray, first: int, tile: np.ndarray, places: np.ndarray
) -> tuple[int, int]:
    """Copies states of one round from `first` on into the columns of `tile`, and notes each one's column in `places`.

    Noise or an action that changes only the reward leads to the same state many times in a row, and that is copied
    once. Gives the row after the last, and the count of columns.
    """
    each = len(states) // len(rounds)
    group, taken = first // each, 0
    round, group_end, furthest = rounds[group], (group + 1) * each, min(len(states), first + len(places))
    for row in range(first, furthest):
        group += row == group_end
        group_end = (group + 1) * each
        if taken == TILE or rounds[np.uint64(group)] != round:
            return row, taken
        is_new, before = taken == 0, np.uint64(max(row - 1, 0))
        for axis in range(states.shape[1]):
            tile[axis, np.uint64(taken)] = states[np.uint64(row), axis]
            is_new |= states[np.uint64(row), axis] != states[before, axis]
        taken += is_new
        places[np.uint64(row - first)] = taken - 1
    return furthest, taken


@kernel()
def interpolate(
    axes: np.ndarray, counts: np.ndarray, values: np.ndarray, states: np.ndarray, rounds: np.ndarray, total: np.ndarray
) -> None:
    """Adds the value at each of `states` to `total`. An entry of `rounds` may serve several states."""
    size, first = states.shape[1], 0
    tile, shares = np.empty((size, TILE), states.dtype), np.empty((size, TILE), np.float32)
    below, found, places = np.empty((size, TILE), np.uint32), np.empty(TILE), np.empty(8 * TILE, np.uint32)
    while first < len(states):
        round = rounds[first // (len(states) // len(rounds))]
        end, taken = _take_tile(states, rounds, first, tile, places)
        for axis in range(size):
            _locate(axes[round, axis, : counts[round, axis]], tile[axis, :taken], below[axis], shares[axis])
        _blend(values[round], counts[round], below, shares, found[:taken])
        for row in range(first, end):
            total[np.uint64(row)] += found[places[np.uint64(row - first)]]
        first = end


@kernel()
def corners_of(
    axes: np.ndarray, counts: np.ndarray, states: np.ndarray, rounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equals `policies.tables.grid_corners`."""
    shape = len(states), 1 << states.shape[1]
    numbers, weights = np.zeros(shape, np.int64), np.ones(shape, np.float32)
    below, shares, first = np.empty(TILE, np.uint32), np.empty(TILE, np.float32), 0
    while first < len(states):
        round, end, stride = rounds[first], first + 1, 1
        while end < min(len(states), first + TILE) and rounds[end] == round:
            end += 1
        for axis in range(states.shape[1]):
            count = counts[round, axis]
            _locate(axes[round, axis, :count], states[first:end, axis].copy(), below, shares)
            for row in range(first, end):
                node, share = np.int64(below[row - first]), shares[row - first]
                if 0 < node == count - 1:  # The last cell still stands, with all of the weight on its far end.
                    node, share = node - 1, np.float32(1)
                for corner in range(shape[1]):
                    is_above = corner >> axis & 1
                    numbers[row, corner] += stride * min(node + is_above, count - 1)
                    weights[row, corner] *= share if is_above else np.float32(1) - share
            stride *= count
        first = end
    return numbers, weights


@kernel()
def nearest_nodes(axes: np.ndarray, counts: np.ndarray, states: np.ndarray, rounds: np.ndarray) -> np.ndarray:
    nodes, below, share = np.zeros(len(states), np.int64), np.empty(1, np.uint32), np.empty(1, np.float32)
    for row in range(len(states)):
        round, stride = rounds[row], 1
        for axis in range(states.shape[1]):
            _locate(axes[round, axis, : counts[round, axis]], states[row, axis : axis + 1], below, share)
            nodes[row] += stride * (below[0] + (share[0] > 0.5))
            stride *= counts[round, axis]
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
