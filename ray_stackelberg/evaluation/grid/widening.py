"""A grid for deployment, which covers in every round the states that the game can reach in any, and some more.

A solution's own grid has only what its starts lead to by each round. People also ask what to do with a full warehouse
in May. Its nodes are all kept, so nothing gets coarser.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...problem.tracebacks import foreign_frames
from .solution import FOCUS, MOST_NODES, GridSolution
from .values import Extent, GridValue, extents_of, states_by_round

#: The wider grid has at most so many times the nodes. With fewer than so many along an axis, it would mislead.
GROWTH, FEWEST_NODES = 3, 16
#: The states that stand for all rounds' states, in each round.
SPREAD_STATES = 1024
#: Their range is extended by this share of it on each side, where the game is defined there.
PADDING = 0.3


@lru_cache(maxsize=2)  # A margin's grid serves first the shield, and then the run folder.
@torch.no_grad()
def widened(solution: GridSolution) -> tuple[GridValue, Tensor]:
    """V and the leader's moves. They are the solution's own where a wider grid is undefined or too large."""
    for padding in () if solution.problem.is_endless else (PADDING, 0):
        try:
            if (value := _wider_nodes(solution, padding)) is not None:
                return value, replace(solution.backup, value=value).induce()
        except Exception as error:  # A state may be impossible before its round, as where it indexes a table.
            if not foreign_frames(error):
                raise
    return solution.function, solution.moves


def _padded(states: Tensor, padding: float) -> Tensor:
    """Stretched about their middle. No entry crosses 0 that never did, and counts and flags stay as they are."""
    low, high = states.amin(dim=0), states.amax(dim=0)
    stretched = states + padding * (2 * states - low - high)
    keeps_sign = ((low >= 0) & (stretched < 0)) | ((high <= 0) & (stretched > 0))
    extents = [Extent.of(column) for column in states.numpy().T]
    is_real = torch.tensor([each.levels is None and not each.step for each in extents])
    return stretched.where(~keeps_sign, 0).where(is_real, states)


def _wider_nodes(solution: GridSolution, padding: float) -> GridValue | None:
    problem, own, explorer = solution.problem, solution.function, copy.copy(solution.explorer)
    explorer.generator = torch.Generator().manual_seed(0)
    everywhere = torch.cat([*solution.reachable, problem.start_anywhere(SPREAD_STATES, explorer.generator)])
    everywhere = _padded(everywhere, padding)
    some = torch.cat([explorer.varied(everywhere, SPREAD_STATES), explorer.outermost(everywhere)])
    # An entry that play cannot change, such as the month, keeps the value that it has in each round.
    is_fixed = torch.tensor([[each.low == each.high for each in axes] for axes in solution.extents if axes]).all(dim=0)
    seeds = [
        torch.cat([states, states[:1].where(is_fixed, some)]) if len(states) else states
        for states in solution.reachable
    ]
    extents = extents_of(explorer.reachable(seeds[0], seeds))

    played = torch.cat(states_by_round(problem, solution.played))
    count = int(solution.resolution.nodes(played.shape[1]))
    while count >= FEWEST_NODES:
        nodes = [
            [_extended(*each, count) for each in zip(axes, wider, played.numpy().T, strict=False)]
            for axes, wider in zip(own.nodes, extents, strict=True)
        ]
        if _size(nodes) <= min(GROWTH * own.size, max(own.size, MOST_NODES)):
            return own.on_nodes(nodes) if _size(nodes) > own.size else None
        count = int(0.8 * count)
    return None


def _extended(axis: np.ndarray, extent: Extent, played: np.ndarray, count: int) -> np.ndarray:
    """The axis, with the nodes that a grid of the wider extent would have beyond its ends."""
    more = extent.nodes(played, count, FOCUS).astype(np.float32)
    return np.union1d(axis, more[(more < axis[0]) | (more > axis[-1])])


def _size(nodes: Sequence[Sequence[np.ndarray]]) -> int:
    return sum(int(np.prod([len(axis) for axis in axes])) for axes in nodes)
