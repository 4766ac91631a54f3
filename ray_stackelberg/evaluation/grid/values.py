"""Where a grid's nodes lie in each round, and the value function that they carry."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...policies.grids import grid_corners, interpolated
from ...problem import Problem
from ...rollouts.rollout import Rollout
from ...rows import picked, rounds_of

#: An entry that takes no more values than this, such as a flag or a count, can have a node at each.
MOST_LEVELS = 256
#: Values count as one level only while they lie within so many roundings of each other.
LEVEL_ROUNDINGS = 8
#: Of the nodes that follow play, this share follows its quantiles. The rest thin out with the distance from it.
QUANTILE_SHARE, QUANTILES = 0.6, 24
#: A value that play takes this often, such as a bound or a single start, gets a node of its own.
ATOM = 0.05
#: A state counts as outside once it is beyond the last node by this share of the range.
OUTSIDE = 0.01


class Extent(NamedTuple):
    """The values that one entry of the state can take in one round.

    `levels` has them all if they are few. `step` is their common spacing, such as 1 for whole numbers, or else 0.
    """

    low: float
    high: float
    levels: np.ndarray | None
    step: float

    @staticmethod
    def of(values: np.ndarray) -> "Extent":
        distinct = np.unique(values).astype(float)
        low, high = distinct[0], distinct[-1]
        rounding = 1e-6 * max(abs(low), abs(high))
        is_new = np.append(True, np.diff(distinct) > rounding)
        levels, level_ends = distinct[is_new], distinct[np.roll(is_new, -1)]
        step = 1.0 if (distinct == distinct.round()).all() and rounding < 1 else 0.0
        if (level_ends - levels).max() > LEVEL_ROUNDINGS * rounding:  # A dense sample of a range, and no levels.
            return Extent(low, high, None, step)
        if 1 < len(levels) < len(values) / 4:  # Values recur, so they may lie on a lattice.
            spacing = (high - low) / round((high - low) / np.diff(levels).min())
            places = (levels - low) / spacing
            if spacing > 100 * rounding and np.abs(places - places.round()).max() < 0.01:
                step = spacing
        return Extent(low, high, levels if len(levels) <= MOST_LEVELS else None, step)

    def exact_nodes(self, count: int) -> np.ndarray | None:
        """A node at every value, if that takes at most twice `count`. It then leaves nothing to interpolate."""
        if self.step and (steps := round((self.high - self.low) / self.step)) < 2 * count:
            return np.linspace(self.low, self.high, steps + 1)
        return self.levels if self.levels is not None and len(self.levels) <= 2 * count else None

    def node_count(self, count: int) -> int:
        exact = self.exact_nodes(count)
        return count if exact is None else len(exact)

    def nodes(self, played: np.ndarray, count: int, focus: float) -> np.ndarray:
        """About `count` nodes. A share `focus` lies where `played` does, and the rest evenly over the range."""
        if (exact := self.exact_nodes(count)) is not None:
            return exact
        low, high = self.low, self.high
        if not len(played):
            played, focus = np.array([low, high]), 0.0
        played = played.astype(float).clip(low, high)
        quantiles = np.quantile(played, np.linspace(0, 1, QUANTILES + 1))
        centre = quantiles[QUANTILES // 2]
        spread = (quantiles[-3] - quantiles[2]) / 2
        spread = spread if spread > 1e-5 * abs(centre) else min((high - low) / 100, abs(centre) / 10 or math.inf)
        ends = np.arcsinh((np.array([low, high]) - centre) / spread)
        logarithmic = centre + spread * np.sinh(np.linspace(ends[0], ends[1], 256))

        # Each of the three is a distribution function. Nodes lie at equal steps of their blend.
        line = np.unique(np.concatenate([logarithmic, quantiles]).clip(low, high))
        blend = (1 - focus) * (line - low) / (high - low)
        blend += focus * (1 - QUANTILE_SHARE) * np.interp(line, logarithmic, np.linspace(0, 1, 256))
        if quantiles[-1] > quantiles[0]:  # A density that goes with the square root of play's.
            passed = np.append(0, np.sqrt(np.diff(quantiles)).cumsum())
            blend += focus * QUANTILE_SHARE * np.interp(line, quantiles, passed / passed[-1])
        nodes = np.interp(np.linspace(blend[0], blend[-1], count), blend, line)

        values, times = np.unique(played, return_counts=True)
        nodes = np.concatenate([nodes, [low, high], values[times >= ATOM * len(played)][: 1 + count // 8]])
        return low + self.step * ((nodes - low) / self.step).round() if self.step else nodes


def extents_of(reachable: Sequence[Tensor]) -> list[list[Extent]]:
    """By round and axis. A round that no game reaches has none."""
    return [[Extent.of(column) for column in states.numpy().T] if len(states) else [] for states in reachable]


def node_total(extents: Sequence[Sequence[Extent]], count: int) -> int:
    """Over all rounds, for `count` along each axis."""
    return sum(math.prod(extent.node_count(count) for extent in each) for each in extents if each)


def grid_rounds(problem: Problem) -> int:
    """How many rounds have nodes of their own. With no last round, one set serves all."""
    return 1 if problem.is_endless else problem.horizon


def states_by_round(problem: Problem, rollouts: Sequence[Rollout], horizon: int | None = None) -> list[Tensor]:
    """The last of the `horizon` rounds also gets all later ones. By default those are the grid's rounds."""
    horizon = horizon or grid_rounds(problem)
    state, round = torch.cat([each.state for each in rollouts]), torch.cat([each.round for each in rollouts])
    finite = state.isfinite().all(dim=1) & problem.is_undecided(state, round)
    state, round = state[finite], round[finite].clamp(max=horizon - 1)
    return list(state[round.argsort(stable=True)].split(round.bincount(minlength=horizon).tolist()))


class GridValue:
    """A `Value` in float64, from numbers at each round's nodes, on top of `base` if there is one.

    With `refines_base`, the base's nodes are among its own. The sum then cannot overshoot where the value jumps.
    """

    def __init__(
        self,
        extents: Sequence[Sequence[Extent]],
        played: Sequence[Tensor],
        count: int,
        focus: float,
        base: "GridValue | None" = None,
        refines_base: bool = False,
        is_stationary: bool = False,
    ) -> None:
        self.is_stationary = is_stationary
        self.base = base
        self.nodes = [
            [
                np.unique(extent.nodes(column, count, focus).astype(np.float32))
                for extent, column in zip(each, states.numpy().T, strict=False)
            ]
            for each, states in zip(extents, played, strict=True)
        ]
        for axes, coarser in zip(self.nodes, base.nodes, strict=True) if base and refines_base else ():
            axes[: len(coarser)] = [np.union1d(*pair) for pair in zip(axes, coarser, strict=False)]
        self._lay_out()

    def on_nodes(self, nodes: list[list[np.ndarray]]) -> "GridValue":
        """A blank one with other nodes, by round and axis."""
        other = copy.copy(self)
        other.nodes = nodes
        other._lay_out()
        return other

    def _lay_out(self) -> None:
        """The nodes, padded to one shape. After the last round there is one node."""
        rounds, size = len(self.nodes), len(self.nodes[0])
        longest = max(len(axis) for axes in self.nodes for axis in axes)
        self.axes = np.zeros((rounds + 1, size, longest), np.float32)
        self.counts = np.ones((rounds + 1, size), np.int64)
        for round, axes in enumerate(self.nodes):
            for at, axis in enumerate(axes):
                self.axes[round, at, : len(axis)], self.counts[round, at] = axis, len(axis)
        self.values = np.zeros((rounds + 1, self.counts.prod(axis=1).max()))

    @property
    def size(self) -> int:
        """The nodes of all rounds."""
        return int(self.counts[:-1].prod(axis=1).sum())

    def own_round(self, round: Tensor) -> Tensor:
        """The round whose nodes serve each of these."""
        return torch.zeros_like(round) if self.is_stationary else round.contiguous()

    def corners(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Of the first round's nodes, those around each state and their weights in its value, `[n, 2^size]`."""
        return grid_corners(torch.from_numpy(self.axes), torch.from_numpy(self.counts), state, rounds_of(0, state))

    def states(self, round: int) -> Tensor:
        """The round's nodes, `[nodes, size]`, with the first axis fastest."""
        if not self.nodes[round]:
            return torch.zeros(0, self.axes.shape[1])
        columns = np.meshgrid(*self.nodes[round][::-1], indexing="ij")[::-1]
        return torch.from_numpy(np.stack(columns, axis=-1).reshape(-1, len(columns)))

    def end_with(self, value: float) -> None:
        """Sets V after the last round. A base has it already."""
        self.values[-1] = value if self.base is None else 0

    def assign(self, round: int, values: Tensor) -> None:
        """The value at each of `states(round)`."""
        if self.base is not None:
            values = values - self.base(self.states(round), torch.tensor([round]))
        table = values.numpy().reshape(self.counts[round, ::-1])
        undefined = ~np.isfinite(table)
        if undefined.all():
            table = np.zeros_like(table)
        elif undefined.any():  # A node that no play reaches may be one at which the game is not defined.
            from scipy.ndimage import distance_transform_edt

            table = table[tuple(distance_transform_edt(undefined, return_distances=False, return_indices=True))]
        self.values[round, : table.size] = table.ravel()

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        """An entry of `round` may serve several states."""
        axes, counts, values = map(torch.from_numpy, (self.axes, self.counts, self.values))
        own = interpolated(axes, counts, values, self.own_round(round), state.detach())
        return own if self.base is None else own + self.base(state, round)

    def nearest(self, state: Tensor, round: Tensor) -> Tensor:
        """The number of each state's nearest node in its round."""
        axes, counts = map(torch.from_numpy, (self.axes, self.counts))
        numbers, weights = grid_corners(axes, counts, state, self.own_round(round))
        return picked(numbers, weights.argmax(dim=1))

    def is_outside(self, state: Tensor, round: Tensor) -> Tensor:
        """Bool `[n]`."""
        rounds = self.own_round(round).numpy()
        low = self.axes[rounds, :, 0]
        high = np.take_along_axis(self.axes, self.counts[:, :, None] - 1, axis=2)[rounds, :, 0]
        room = OUTSIDE * (high - low) + 1e-5 * np.maximum(np.abs(low), np.abs(high))
        inside = ((state.numpy() >= low - room) & (state.numpy() <= high + room)).all(axis=1)
        return torch.from_numpy(~inside | np.array([not axes for axes in self.nodes])[rounds])
