"""A beam over the corners of the follower's set, in a game without chance. It needs no gradient and no critic.

Where the return is convex in the follower's actions, the worst case is at corners. Short games are searched in full.
"""

import math

import torch
from torch import Tensor

from ..backend import masked_apply
from ..backup.options import follower_options
from ..backup.q import Value
from ..estimators.networks import Widths
from ..policies.players import Player, kept_feasible
from ..polytope import FINE_PROBE, FeasibleSet
from ..problem import Problem
from ..projection import Project, Projection
from ..rollouts.draws import Draws
from ..rollouts.examples import fastest
from ..rollouts.measuring import measured_spaces
from ..rows import repeated, rounds_of, where_rows
from ..spaces import ActionSpace
from .matches import Match, Planned, meet

#: The nodes that are expanded in all, against a player whose moves cost one evaluation of a network.
NODES = 8_000_000
#: With more entries in the follower's action, only so many corners are tried.
MOST_CORNERS = 16
NODES_AT_ONCE = 1 << 17


@torch.no_grad()
def corner_reply(
    problem: Problem, leader: Player, draws: Draws, critic: Value | None, work: float
) -> tuple[Match, bool]:
    """The best play found from each start, and whether every sequence of corners was tried."""
    space = measured_spaces(problem)["follower"]
    count = space.choices or min(2**space.dimensions, MOST_CORNERS)
    corners = space.spanning(max(3**space.dimensions, 2) if count < MOST_CORNERS else 2 * space.dimensions + count)[
        :count
    ]
    width = max(1, int(work * NODES / (len(draws) * problem.horizon)))
    is_exhaustive = (problem.horizon - 1) * math.log(count) <= math.log(2 * width) and count < MOST_CORNERS
    width = count ** (problem.horizon - 1) if is_exhaustive else max(1, width // count)
    projection = _projection_for(fastest(problem), space)
    starts = draws.start.split(max(1, NODES_AT_ONCE // (width * count)))
    plans = torch.cat([_beam(problem, leader, each, corners, projection, critic, width) for each in starts], dim=1)
    follower = kept_feasible(Planned(problem, "follower"))
    return meet(problem, leader, follower, draws.with_noise("follower", plans)), is_exhaustive


def _projection_for(problem: Problem, space: ActionSpace) -> Project | None:
    """A corner breaks most constraints at once, and steps on one of them at a time would seldom settle."""
    if not problem.needs_projection:
        return None
    if Widths.of(problem).constraints <= 1:
        return Projection(problem, space)
    feasible = FeasibleSet(problem, space, is_constrained=True, probe=FINE_PROBE)
    return lambda state, round, move, action: feasible.restore(state, round, move, space.place(action))


def _beam(
    problem: Problem,
    leader: Player,
    start: Tensor,
    corners: Tensor,
    projection: Project | None,
    critic: Value | None,
    width: int,
) -> Tensor:
    """The follower's actions, `[horizon, starts, ...]`. Nodes go on by their return so far, plus the critic's."""
    objective, starts, count = problem.objective, len(start), len(corners)
    state, so_far = start, torch.full((starts,), objective.after_end)
    is_live, kept_by_round = torch.ones(starts, dtype=torch.bool), []
    for round in range(problem.horizon):
        rounds, move = rounds_of(round, state), leader.act(state, None, round)
        options = follower_options(problem, state, rounds, move, corners.expand(len(state), *corners.shape), projection)
        action, was_live, before = options.actions.flatten(0, 1), repeated(is_live, count), repeated(so_far, count)
        state, move = repeated(state, count), repeated(move, count)
        after, reward, outcome = problem.step(state, round, move, action, torch.zeros(len(state), 0))
        # A game that has ended goes on as one node, at a state where the game is defined.
        is_allowed = options.allowed.flatten().where(was_live, torch.arange(len(state)) % count == 0)
        so_far = objective.extend(before, reward, round).where(was_live, before).nan_to_num(-math.inf)
        so_far = so_far.where(is_allowed & (before > -math.inf), -math.inf)
        is_live = was_live & (round + 1 < problem.horizon) & (True if outcome is None else outcome == 0)
        state, promise = where_rows(is_live, after, state), so_far
        if critic is not None and len(state) > width * starts:
            later = masked_apply(
                is_live, torch.full_like(so_far, objective.after_end), critic, state, rounds_of(round + 1, state)
            )
            promise = (
                objective.extend(so_far, later, round + 1).nan_to_num(-math.inf).where(so_far > -math.inf, -math.inf)
            )

        nodes = len(state) // starts
        best = promise.view(starts, nodes).topk(min(width, nodes) if round + 1 < problem.horizon else 1, dim=1).indices
        kept = (best + nodes * torch.arange(starts)[:, None]).flatten()
        state, so_far, is_live = state[kept], so_far[kept], is_live[kept]
        kept_by_round.append((kept // count, action[kept]))

    node, plan = torch.arange(starts), []
    for parent, action in reversed(kept_by_round):
        plan.append(action[node])
        node = parent[node]
    return torch.stack(plan[::-1])
