"""Finding a feasible action by values of g alone, for a constraint whose slopes mislead."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..engine import has_static_shapes, while_loop
from ..rows import TINY, picked
from ..spaces import ActionSpace
from ..spaces.base import beside

#: g `[n, count, constraints]`, for `(state, round, leader_action, actions [n, count, size])`.
Slacks = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]

#: The fixed actions that are tried: so many for each entry, up to so many entries.
LATTICE_POINTS, LATTICE_DIMENSIONS = 256, 4
#: Steps of these powers of 2 are tried too. The further ones serve only a set with no bounds.
NEAR_POWERS, FAR_POWERS = range(-10, 0, 2), range(-10, 21, 2)
#: This bounds the memory of a large batch.
ROWS_AT_ONCE = 1024
#: The search for the edge cuts the line into so many sections, so many times.
SECTIONS, NARROWINGS = 16, 4


class LatticeSearch:
    def __init__(self, space: ActionSpace, slacks: Slacks) -> None:
        self.space, self.slacks = space, slacks
        self.count = LATTICE_POINTS * min(space.dimensions, LATTICE_DIMENSIONS)
        space.spanning(self.count)  # Its points are cached now, and not within an export.

    def __call__(
        self, state: Tensor, round: Tensor, leader_action: Tensor, wanted: Tensor, last: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of a lattice, and of steps from `last`: the feasible action nearest to `wanted`; and whether there is one."""
        if not has_static_shapes(state) and len(state) > ROWS_AT_ONCE:
            parts = (each.split(ROWS_AT_ONCE) for each in (state, round, leader_action, wanted, last))
            actions, found = zip(*map(self, *parts), strict=True)
            return torch.cat(actions), torch.cat(found)
        space, (centre, scale) = self.space, (beside(part, last) for part in self.space.units)
        # A set that has shrunk to a point is most often at 0 or in the middle, which an even lattice misses.
        fixed = torch.cat([space.project(torch.stack([0 * centre, centre])), space.spanning(self.count).to(last)])
        lengths = [sign * 2.0**power for power in (NEAR_POWERS if space.is_bounded else FAR_POWERS) for sign in (1, -1)]
        steps = (last.new_tensor(lengths)[:, None, None] * torch.eye(space.dimensions, device=last.device)).flatten(
            0, 1
        )
        around = space.project(last[:, None] + steps * scale)
        candidates = torch.cat([last[:, None], around, fixed.expand(last.shape[0], -1, -1)], dim=1)
        slack = self.slacks(state, round, leader_action, candidates).nan_to_num(-math.inf).amin(dim=2)
        feasible = (slack >= 0).any(dim=1)
        distance = ((candidates - wanted[:, None]) / scale.clamp(min=TINY)).square().sum(dim=2)
        cost = distance.where(slack >= 0, math.inf).where(feasible[:, None], -slack)
        return picked(candidates, cost.argmin(dim=1)), feasible


def edge_between(
    slacks: Slacks, state: Tensor, round: Tensor, leader_action: Tensor, outside: Tensor, inside: Tensor
) -> Tensor:
    """The feasible point nearest to `outside` on the line between the two, to one part in 16⁴."""
    shares = torch.arange(1, SECTIONS, device=state.device)[:, None] / SECTIONS

    def narrow(ends: tuple[Tensor, Tensor], _: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
        outside, inside = ends
        between = outside[:, None] + shares * (inside - outside)[:, None]
        holds = (slacks(state, round, leader_action, between) >= 0).all(dim=2)
        failing = torch.arange(SECTIONS - 1, device=state.device).where(holds, SECTIONS - 1).amin(dim=1)
        line = torch.cat([outside[:, None], between, inside[:, None]], dim=1)
        return (picked(line, failing), picked(line, failing + 1)), torch.ones_like(holds[:, 0])

    return while_loop(narrow, (outside, inside), NARROWINGS)[1]
