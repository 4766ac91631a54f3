"""The Glider's reach-avoid value on a fine grid, in NumPy and SciPy. It shares no code with the product."""

import numpy as np
from scipy.ndimage import map_coordinates

LOW, HIGH = np.array([-3.5, -2.5, -np.pi]), np.array([3.0, 2.5, np.pi])


def _margins(x, y):
    return np.hypot(x, y) - 0.6, 0.4 - np.hypot(x - 1.5, y)


def glider_value(horizon=40, nodes=(131, 101, 84), winds=8):
    """`W(s) = min(l, max(g, max_a min_b W(s')))`, as a function of states `[n, 3]` in the first round.

    A turn moves the heading by a whole number of nodes, to within 0.3%.
    """
    x, y = (np.linspace(LOW[at], HIGH[at], nodes[at]) for at in (0, 1))
    spacing = np.array([x[1] - x[0], y[1] - y[0], 2 * np.pi / nodes[2]])
    safety, target = _margins(*np.meshgrid(x, y, indexing="ij"))
    value = np.repeat(np.minimum(safety, target)[None], nodes[2], axis=0)
    gusts, turn = 2 * np.pi * np.arange(winds) / winds, round(0.3 / spacing[2])
    for _ in range(horizon):
        worst = np.empty_like(value)
        for at, heading in enumerate(-np.pi + spacing[2] * np.arange(nodes[2])):
            moves = 0.2 * np.stack([np.cos(heading) + 0.25 * np.cos(gusts), np.sin(heading) + 0.25 * np.sin(gusts)], 1)
            worst[at] = np.min([_shifted(value[at], each / spacing[:2]) for each in moves], axis=0)
        best = np.max([np.roll(worst, step, axis=0) for step in range(-turn, turn + 1)], axis=0)
        value = np.minimum(safety, np.maximum(target, best))

    def at_states(states):
        places = ((np.asarray(states) - LOW) / spacing).T
        return map_coordinates(value, places[[2, 0, 1]], order=1, mode="nearest")

    return at_states


def _shifted(table, by):
    """`table[i + by[0], j + by[1]]`, by linear interpolation."""
    for axis, offset in enumerate(by):
        below = np.arange(table.shape[axis]) + int(np.floor(offset))
        first, second = (table.take(below + step, axis, mode="clip") for step in (0, 1))
        table = first + (offset % 1) * (second - first)
    return table
