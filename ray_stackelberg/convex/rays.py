"""Directions in which the value is proved to rise by no more than a known slope.

A ray `(d, c)` of round t says that `V_t(x + μ d) <= V_t(x) + μ c` for all x and μ >= 0. The proof lets the leader keep
its actions. That is feasible if no limit tightens along d, and it costs the reward's greatest slope along d, and then
what the next round's rays ask for the next state's change.

Rays extend the upper bound beyond its points. With `c <= 0` they prove that more of an entry never costs more.
"""

from collections.abc import Sequence

import numpy as np

from .rounds import RoundModel

#: The axes' images under the motion are followed too, up to so many rays in a round.
MOST_RAYS = 1000
#: A steeper ray would only spoil a program's scaling.
STEEPEST = 1e3
ROUNDING = 1e-11


def rays_of(rounds: Sequence[RoundModel], discount: float) -> list[np.ndarray]:
    """For each round and for the end, rows `[d, c]`. The first are `+e_i` and `-e_i`, whose c may be infinite."""
    size = len(rounds[0].motion)
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    directions, steps = axes, []
    for each in rounds:
        low, high = each.terms.slopes(each.motion, directions)
        is_feasible = (each.terms.slopes(each.limits, directions)[0] >= -ROUNDING).all(axis=1)
        slope = np.where(is_feasible, each.terms.slopes(each.reward[None], directions)[1][:, 0], np.inf)
        is_followed = is_feasible & (low == high).all(axis=1) & (np.count_nonzero(low, axis=1) > 1)
        followed = is_followed.nonzero()[0][:MOST_RAYS]
        lengths = np.abs(low[followed]).max(axis=1, initial=0)
        steps.append((directions, slope, low, high, followed, lengths))
        directions = np.concatenate([axes, low[followed] / lengths[:, None]])

    costs = np.zeros(len(directions))
    rays = [np.column_stack([axes, costs[: len(axes)]])]
    for directions, slope, low, high, followed, lengths in reversed(steps):
        later = np.maximum(_along_axes(low, costs), _along_axes(high, costs)).sum(axis=1)
        later[followed] = np.minimum(later[followed], lengths * costs[len(axes) :])
        costs = slope + discount * later
        costs = np.where(costs < STEEPEST, costs, np.inf)
        is_useful = costs < _along_axes(directions, costs).sum(axis=1)
        is_useful[: len(axes)] = True
        rays.append(np.column_stack([directions, costs])[is_useful])
    return rays[::-1]


def _along_axes(changes: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """What each entry of these changes costs by the rays of the axes, `[count, size]`."""
    size = changes.shape[1]
    slopes = np.where(changes > 0, costs[:size], costs[size : 2 * size])
    return np.abs(changes) * np.where(np.abs(changes) > ROUNDING, slopes, 0)
