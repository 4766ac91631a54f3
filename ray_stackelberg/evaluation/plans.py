"""Solving a convex game for `solve`, and the pair of players that results."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..backup.q import Value
from ..convex.model import ConvexModel
from ..convex.plan import Bounds, Plan
from ..convex.players import PlanFollower, PlanLeader, PlanValue
from ..convex.solver import Solver
from ..errors import InputError
from ..game import Role
from ..policies.players import Player, kept_feasible
from ..policies.shield import Safety
from ..rollouts.draws import generator_for
from ..rows import Round, rounds_of
from ..training.players import PlayerPair
from .matches import evaluation_draws

#: A plan that is deployed first gets cuts along play from fresh starts. These limit the sweeps and `Plan.runs` of that,
#: for one start and for random ones, whose leader must serve starts that no bound covers.
EXPLORING = {True: (400, 60_000), False: (5000, 500_000)}
#: So many pairs of bounds are kept for the report.
KEPT_STEPS = 200


@dataclass(frozen=True)
class SolvedPlan:
    """The bounds are on the mean over `starts`. `history` has rows of seconds and both bounds."""

    plan: Plan
    starts: Tensor
    is_closed: bool
    history: Tensor

    def summary(self) -> dict[str, Any]:
        lower, upper = self.history[-1, 1:].tolist()
        return {
            "value": (lower + upper) / 2,
            "error": (upper - lower) / 2,
            "method": "convex",
            "lower": lower,
            "upper": upper,
            "converged": self.is_closed,
            "starts": self.starts.tolist(),
            "has_one_start": self.plan.model.has_one_start,
        }

    def tables(self) -> dict[str, Tensor]:
        return self.plan.tables() | {"starts": self.starts.contiguous(), "history": self.history}


def solved_plan(
    model: ConvexModel, count: int, gap: float, goes_on: Callable[[float, Bounds], bool], is_deployed: bool
) -> SolvedPlan:
    """From `count` starts, if they are random. `goes_on` is asked before each sweep, with the seconds so far."""
    began, plan, history = time.monotonic(), Plan(model), []
    starts = evaluation_draws(model.problem, 1 if model.has_one_start else count, 0).start

    def watched(bounds: Bounds) -> bool:
        history.append([seconds := time.monotonic() - began, *bounds])
        return goes_on(seconds, bounds)

    solver = Solver(plan, starts)
    if is_deployed:
        sweeps, runs = EXPLORING[model.has_one_start]
        solver.explore(
            model.problem.start(sweeps, generator_for("exploring")),
            lambda bounds: plan.runs < runs and goes_on(time.monotonic() - began, bounds),
        )
    is_closed = solver.solve(gap, watched)
    history = [*history[:: 1 + len(history) // KEPT_STEPS], [time.monotonic() - began, *plan.bounds(starts)]]
    return SolvedPlan(plan, starts, is_closed, torch.tensor(history, dtype=torch.float64))


@dataclass(frozen=True)
class PlanPair(PlayerPair):
    """Its players act by the cuts and points in `tables`, and it has no networks."""

    tables: Mapping[str, Tensor] = field(default_factory=dict)

    @cached_property
    def plan(self) -> Plan:
        return Plan.restored(self.problem, self.tables)

    def player(self, role: Role, sampled: bool = False) -> Player:
        plan = self.plan
        return kept_feasible(PlanLeader(plan, plan.model.has_one_start) if role == "leader" else PlanFollower(plan))

    def critic(self) -> Value | None:
        return PlanValue(self.plan)

    @cached_property
    def safety(self) -> Safety | None:
        return None

    def is_known(self, state: Tensor, round: Tensor, with_returns: bool = True) -> Tensor:
        level = self.plan.model.place(state, 0)[1]
        return torch.from_numpy((level >= 0) & (level <= self.plan.model.levels - 1))

    def check_known(self, state: Tensor, round: Round, with_returns: bool = True) -> None:
        if not (is_known := self.is_known(state, rounds_of(round, state))).all():
            budget = self.plan.model.budget
            assert budget is not None
            raise InputError(
                f"The state {state[~is_known][0].tolist()} was not solved: the plan covers budgets from 0 to "
                f"{budget.top * budget.unit:g}. For more, start the game with more and solve again."
            )
