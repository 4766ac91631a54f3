"""The actions that a beam search tries at each node."""

import torch
from torch import Tensor

from ..backup.ascent import MOST_FLIPS
from ..backup.options import Options, follower_options, leader_options
from ..feasibility.feasible_set import ACTIVE, FeasibleSet
from ..game import Role
from ..policies.players import Player
from ..problem import Problem
from ..rollouts.measuring import measured_spaces
from ..spaces.continuous import OPEN_REACH
from .beam import Proposals

#: With more entries in the follower's action, only so many corners are tried.
MOST_CORNERS = 16


def listed_actions(problem: Problem, role: Role, most: int | None = None) -> Proposals:
    """Every discrete action that is allowed; or `most` of those, evenly spread."""
    choices = problem.actions(role).choices
    count = min(choices, most or choices)

    def options(state: Tensor, round: Tensor, move: Tensor | None) -> Options:
        every = leader_options(problem, state, round) if move is None else follower_options(problem, state, round, move)
        if count == choices:
            return every
        allowed_before = every.allowed.cumsum(dim=1)
        wanted = 1 + (torch.linspace(0, 1, count) * (allowed_before[:, -1:] - 1)).round().long()
        chosen = torch.searchsorted(allowed_before, wanted)
        is_new = chosen.diff(dim=1, prepend=chosen[:, :1] - 1) > 0
        return Options(every.actions[torch.arange(len(state))[:, None], chosen], is_new)

    return Proposals(count, options)


def corners(problem: Problem, affordable: float) -> Proposals:
    """The corners of the follower's set. Where the return is convex in its actions, the worst case is among them.

    If so many branches are `affordable`, they are a lattice that has the corners among its points.
    """
    if problem.is_masked("follower"):
        return listed_actions(problem, "follower", MOST_CORNERS)
    space = measured_spaces(problem)["follower"]
    count = min(2**space.dimensions, MOST_CORNERS)
    points = space.spanning(max(3**space.dimensions, 2) if count < MOST_CORNERS else 2 * space.dimensions + count)
    if (side := int(min(affordable, MOST_CORNERS - 1) ** (1 / space.dimensions))) > 2:
        count = len(points := space.spanning(side**space.dimensions))
    points, projection = points[:count], FeasibleSet.of(problem, space)

    def options(state: Tensor, round: Tensor, move: Tensor | None) -> Options:
        assert move is not None
        return follower_options(problem, state, round, move, points.expand(len(state), *points.shape), projection)

    return Proposals(count, options)


def vertices_near(guide: Player, feasible: FeasibleSet) -> Proposals:
    """The reply of the follower `guide`, and that with each entry at each end of its range. Many share a flip."""
    space = feasible.space
    flips = min(space.dimensions, MOST_FLIPS)
    entries = (torch.arange(space.dimensions) % flips == torch.arange(flips)[:, None]).float()
    moves = 2 * OPEN_REACH * torch.cat([torch.zeros(1, space.dimensions), entries, -entries])

    def options(state: Tensor, round: Tensor, move: Tensor | None) -> Options:
        assert move is not None
        point = space.place(guide.act(state, move, round))[:, None]
        points = (point + moves).clamp(*feasible.box)
        actions, is_feasible = feasible.project_point(state, round, move, points.flatten(0, 1), searches=False)
        # A flip that lands where the guide's own reply does would only fill the beam with copies.
        is_allowed = (space.place(actions).view_as(points) - point).abs().amax(dim=2) > ACTIVE
        is_allowed &= is_feasible.view_as(is_allowed)
        is_allowed[:, 0] = True
        return Options(actions.view_as(points), is_allowed)

    return Proposals(len(moves), options)
