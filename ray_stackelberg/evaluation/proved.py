"""What a convex game adds to a measure: proved bounds on the value, and a search among the follower's vertices."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backup.options import Options
from ..convex.model import ConvexModel
from ..convex.plan import Bounds, Plan
from ..convex.players import PlanValue
from ..convex.solver import GAP, Solver
from ..errors import InputError
from ..policies.players import Player, kept_feasible
from ..problem import Problem
from ..rollouts.draws import Draws
from ..rollouts.rewards import pays_nothing
from .beam import Proposals, beam_reply
from .matches import Match, Planned, meet
from .replies import cost_of

#: A judge's limit on `Plan.runs`, for one start and for many. The first is about ten seconds.
ONE_START_RUNS, MANY_STARTS_RUNS = 120_000, 30_000
#: The search's budget at an effort of 1, in evaluations of a network.
VERTEX_WORK = 8_000_000
#: It never holds more nodes than this in one round.
MOST_NODES = 1 << 20


class Proved(NamedTuple):
    plan: Plan
    bounds: Bounds


def may_be_convex(problem: Problem) -> bool:
    """Whether its leader sees the state, and has a return to minimise by real-valued actions."""
    is_of_margins = problem.has_target or (problem.has_margin and pays_nothing(problem))
    return problem.is_continuous and problem.sensors is None and not is_of_margins


def convex_model(problem: Problem) -> ConvexModel | None:
    try:
        return ConvexModel(problem) if may_be_convex(problem) else None
    except InputError:
        return None


def proved_value(model: ConvexModel, starts: Tensor) -> Proved | None:
    """Of the mean over these starts, within a judge's limit. None if one of them has no feasible policy."""
    plan, limit = Plan(model), ONE_START_RUNS if model.has_one_start else MANY_STARTS_RUNS
    try:
        Solver(plan, starts).solve(GAP, lambda _: plan.runs < limit)
        return Proved(plan, plan.bounds(starts))
    except InputError:
        return None


def vertices(model: ConvexModel) -> Proposals:
    def options(state: Tensor, round: Tensor, _: Tensor | None) -> Options:
        replies, level = model.replies[int(round[0])], model.place(state, 0)[1]
        is_allowed = torch.from_numpy(replies.spends <= np.maximum(level, 0)[:, None])
        return Options(model.follower_action(replies.actions).expand(len(state), -1, -1), is_allowed)

    return Proposals(max(len(each.actions) for each in model.replies), options)


def vertex_reply(problem: Problem, plan: Plan, leader: Player, draws: Draws, work: float) -> Match:
    """Every sequence of vertices where they are few. Otherwise a beam on the cuts, which owe nothing to the leader."""
    starts, inverse = draws.start.unique(dim=0, return_inverse=True)
    first = torch.zeros(len(starts), dtype=torch.long).index_put_((inverse,), torch.arange(len(draws)))
    proposals = vertices(plan.model)
    width = int(
        min(work * VERTEX_WORK / (cost_of(leader) * len(starts) * problem.horizon), MOST_NODES / proposals.branches)
    )
    found = beam_reply(problem, leader, draws.select(first), proposals, [max(2, width)], PlanValue(plan)).play()
    return meet(problem, kept_feasible(Planned(problem, "follower")), leader, found.draws.select(inverse))
