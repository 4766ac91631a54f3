"""Multilinear interpolation on a grid for each round, clamped at its edges.

`axes[round, axis, :counts[round, axis]]` are a round's nodes, and `values[round]` is flat, with the first axis fastest.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..engine import has_static_shapes
from ..rows import aligned


def last_below(line: Tensor, first: Tensor, count: Tensor, value: Tensor, longest: int) -> Tensor:
    """Binary search with static shapes: in each rising `line[first : first + count]`, the last place at or below the
    value, short of the very last; or else the first.
    """
    low = torch.zeros_like(first)
    for power in reversed(range(longest.bit_length())):
        place = low + 2**power
        is_below = (place < count - 1) & (line[first + place.minimum(count - 1)] <= value)
        low = place.where(is_below, low)
    return low


def grid_corners(axes: Tensor, counts: Tensor, state: Tensor, round: Tensor) -> tuple[Tensor, Tensor]:
    """The numbers of the nodes around each state in its round, and their weights in its value, `[n, 2^size]`."""
    (_, size, longest), line = axes.shape, axes.flatten()
    numbers, weights, stride = torch.zeros_like(round)[:, None], torch.ones_like(state[:, :1]), torch.ones_like(round)
    for axis in range(size):
        first, count, value = (round * size + axis) * longest, counts[:, axis][round], state[:, axis]
        below = last_below(line, first, count, value, longest)
        above = (below + 1).minimum(count - 1)
        low, high = line[first + below], line[first + above]
        share = ((value - low) / (high - low).where(above > below, 1)).nan_to_num(0).clamp(0, 1)[:, None]
        numbers = torch.cat([numbers + (stride * below)[:, None], numbers + (stride * above)[:, None]], dim=1)
        weights, stride = torch.cat([weights * (1 - share), weights * share], dim=1), stride * count
    return numbers, weights


def interpolated(axes: Tensor, counts: Tensor, values: Tensor, round: Tensor, state: Tensor) -> Tensor:
    """V `[n]`, in float64. A round may serve several states."""
    if has_static_shapes(state) or state.requires_grad or not len(state):
        round = aligned(round, state)[0]
        numbers, weights = grid_corners(axes, counts, state, round)
        return (values[round[:, None], numbers].double() * weights).sum(dim=1) / weights.double().sum(dim=1)
    first, last = map(int, round.aminmax())
    if first == last:
        return _in_one_round(axes[first].numpy(), counts[first].tolist(), values[first], state.numpy())
    round, found = aligned(round, state)[0], state.new_empty(len(state), dtype=torch.float64)
    for rows in round.argsort(stable=True).split(round.bincount().tolist()):
        if len(rows):
            found[rows] = interpolated(axes, counts, values, round[rows[:1]], state[rows])
    return found


def _in_one_round(axes: np.ndarray, counts: list[int], values: Tensor, state: np.ndarray) -> Tensor:
    """Several times faster than by `grid_corners`. An entry that is no number counts as the first node."""
    values = values[: np.prod(counts)].double()
    columns = [(np.fmax(state[:, at], axes[at, 0]), axes[at, :count]) for at, count in enumerate(counts)]
    if len(counts) == 1:
        return torch.from_numpy(np.interp(*columns[0], values.numpy()))
    # The nodes of each axis are first spread evenly over [-1, 1].
    places = np.stack([np.interp(column, nodes, np.linspace(-1, 1, len(nodes))) for column, nodes in columns], axis=1)
    grid = torch.from_numpy(places).view(1, *[1] * (len(counts) - 1), -1, len(counts))
    return grid_sample(values.view(1, 1, *counts[::-1]), grid, padding_mode="border", align_corners=True).flatten()
