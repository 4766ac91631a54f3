"""A whole game as expressions, with the proof that its value is convex in the state in every round."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..errors import NotConvex
from ..game import ROLES
from ..problem import Problem
from ..problem.tracebacks import culprit
from ..rollouts.draws import generator_for
from .follower import WHOLE, Replies, budget_entry, replies_of
from .rays import ROUNDING, rays_of
from .rounds import RoundModel, Units, traced_round

#: The starts that show whether a game has but one, and which budgets it begins with.
SAMPLED_STARTS = 1024
#: The limits on the rounds, and on the replies of all rounds at all levels of the budget.
MOST_ROUNDS, MOST_BRANCHES = 400, 50_000


def _refuse_other_kinds(problem: Problem) -> None:
    spaces = [problem.actions(role) for role in ROLES]
    are_boxes = all(each.is_box for each in spaces)
    reasons = {
        "it is an environment, and not a Game": not problem.has_model,
        "its actions are not all Continuous, with no radius": not are_boxes,
        "it has chance": problem.is_random,
        "both players move at once": problem.simultaneous,
        "it has no last round": problem.is_endless,
        f"it has over {MOST_ROUNDS} rounds": problem.horizon > MOST_ROUNDS,
        "only its safety margin is at stake": not problem.objective.is_sum,
    }
    for reason in filter(reasons.get, reasons):
        raise NotConvex(reason)


@contextmanager
def _as_refusal() -> Iterator[None]:
    """The game runs in play, so it fails here only by being traced, or by being asked about any state at all."""
    try:
        yield
    except Exception as error:
        raise NotConvex(culprit(error)) from None


class ConvexModel:
    """Raises `NotConvex` unless, in each round:

    - the reward is convex, and the leader's constraint and the next safety margin are concave;
    - each entry of the next state is affine; or is concave where more of it never costs more, as after a spill; or is
      convex where less of it never costs more;
    - the follower's set is a polytope that depends on nothing but a budget.

    In `x` the budget's entry is always 0. Its level is given apart.
    """

    def __init__(self, problem: Problem, units: Units | None = None) -> None:
        _refuse_other_kinds(problem)
        self.problem, self.discount = problem, problem.discount
        self.has_margin = "safety_margin" in problem.per_round_methods
        with _as_refusal(), torch.no_grad():
            self.units = units or Units.measured(problem)
            self.sampled_starts = problem.start(SAMPLED_STARTS, generator_for("convex starts"))
        self.size, entries = self.sampled_starts.shape[1], problem.follower_actions.dimensions
        names = problem.state_names or [f"state[:, {at}]" for at in range(self.size)]
        self.rounds = [self._checked(round) for round in range(problem.horizon)]
        entry = budget_entry(self.rounds, entries, names)
        self.replies, self.budget = replies_of(
            self.rounds, entries, self.units, entry, self.sampled_starts.double().numpy()
        )
        self.levels = 1 if self.budget is None else 1 + self.budget.top
        if (branches := self.levels * sum(len(each.actions) for each in self.replies)) > MOST_BRANCHES:
            raise NotConvex(
                f"its rounds, levels and vertices make {branches:,} branches, and the limit is {MOST_BRANCHES:,}"
            )
        for each in self.rounds if entry is not None else ():
            each.motion[entry] = 0
        self.rays = rays_of(self.rounds, self.discount)
        for each, later in zip(self.rounds, self.rays[1:], strict=True):
            _check_motion(each, later[:, -1], names)

    def _checked(self, round: int) -> RoundModel:
        with _as_refusal():
            traced = traced_round(self.problem, self.units, round)
        if origin := traced.terms.fault(traced.reward):
            raise NotConvex(f"its reward in round {round} is not convex, by {origin}")
        for origin in filter(None, map(traced.terms.fault, -traced.limits)):
            raise NotConvex(f"the leader's constraint or safety margin in round {round} is not concave, by {origin}")
        return traced

    @property
    def horizon(self) -> int:
        return len(self.rounds)

    @cached_property
    def has_one_start(self) -> bool:
        return bool((self.sampled_starts == self.sampled_starts[0]).all())

    def replies_at(self, round: int, level: int) -> Replies:
        return self.replies[round].within(level)

    def coefficients(self) -> np.ndarray:
        """All of them, in one vector. Cuts and points hold for a game as long as this stays the same."""
        parts = []
        for each, replies in zip(self.rounds, self.replies, strict=True):
            rows = np.vstack([each.reward, each.motion, each.limits])
            parts += [rows, each.terms.definitions(rows)[0], each.terms.low, each.terms.high, *replies]
        return np.concatenate([[self.discount, self.levels], *(each.ravel() for each in parts)])

    # Between the game's units and the variables.

    def place(self, state: Tensor, reserve: float) -> tuple[np.ndarray, np.ndarray]:
        """Each state's x, and its level of the budget, which may be fractional or out of range."""
        entries = state.detach().double().numpy()
        x = (entries - self.units.centre[: self.size]) / self.units.scale[: self.size]
        level = np.zeros(len(x))
        if self.budget is not None:
            level, x[:, self.budget.entry] = entries[:, self.budget.entry] / self.budget.unit, 0
            level = np.where(np.abs(level - level.round()) < WHOLE, level.round(), level)
        return np.column_stack([x, np.full(len(x), reserve)]), level

    def _in_game(self, variables: np.ndarray, entries: slice) -> Tensor:
        return torch.from_numpy(self.units.centre[entries] + self.units.scale[entries] * variables).float()

    def leader_action(self, variables: np.ndarray) -> Tensor:
        return self.problem.leader_actions.project(
            self._in_game(variables, slice(self.size, self.size + variables.shape[1]))
        )

    def follower_action(self, variables: np.ndarray) -> Tensor:
        return self.problem.follower_actions.project(self._in_game(variables, slice(-variables.shape[1], None)))

    def leader_variables(self, action: Tensor) -> np.ndarray:
        entries = slice(self.size, self.size + action.shape[1])
        return (action.detach().double().numpy() - self.units.centre[entries]) / self.units.scale[entries]


def _check_motion(round: RoundModel, later_slopes: np.ndarray, names: Sequence[str]) -> None:
    size = len(round.motion)
    for entry, name in enumerate(names):
        more_is_free, less_is_free = later_slopes[[entry, size + entry]] <= ROUNDING
        if not more_is_free and (origin := round.terms.fault(round.motion[entry])):
            raise NotConvex(f"its next {name} bends down, and more of it may cost more later. It does so by {origin}")
        if not less_is_free and (origin := round.terms.fault(-round.motion[entry])):
            raise NotConvex(f"its next {name} bends up, and less of it may cost more later. It does so by {origin}")
