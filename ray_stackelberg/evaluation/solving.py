"""Solving a small game with no training: its value, and tables from which both players can act."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..backup.q import Value
from ..config.sections import DEFAULT_TOLERANCE
from ..errors import InputError, TooLarge
from ..estimators.margin import REWARDS_BESIDE_TARGET
from ..estimators.margin_learning import CALIBRATION, CALIBRATION_SIZE
from ..game import Role
from ..policies.players import Player
from ..policies.shield import MarginShield, Safety
from ..policies.tables import TablePlayers, Tables, TableValue
from ..problem import Problem
from ..rollouts.measuring import measured_spaces
from ..rollouts.rewards import margin_game, pays_nothing
from ..rows import Round, rounds_of
from ..training.players import PlayerPair
from .calibration import SMALLEST_LEVEL
from .exact import exact_value
from .finite import FiniteGame, is_finite
from .grid.solution import MAX_ACTION_DIMENSIONS, MAX_DIMENSIONS, MOST_TRANSITIONS, GridSolution, suits_grid
from .grid.widening import widened
from .tolerance import margin_scale

#: The value is all that is asked for, so the grid is refined until its error is this small a share of the tolerance.
ERROR_SHARE = 0.1
#: Nothing cheaper can stand in for a grid here, so it may cost so many times what a run's judge allows.
PATIENCE = 2
#: What a run's config gives as its estimator, where it was solved.
SOLVED = "solved"
#: Among a solved run's tables, those of the game of its safety margin.
SAFETY = "safety."
#: Safe starts are sought in at most so many batches.
START_BATCHES = 200
#: True while an attack searches. It also asks about states that no play reaches, and checks its own play afterwards.
IS_SEARCHING = ContextVar("is_searching", default=False)

Solution = FiniteGame | GridSolution


def solution_of(problem: Problem, tolerance: float = DEFAULT_TOLERANCE) -> Solution:
    name, instead = problem.name, "Train it, and `evaluate` bounds its gap."
    try:
        if is_finite(problem):
            return FiniteGame(problem)
    except TooLarge:
        if not suits_grid(problem):
            raise
    if not suits_grid(problem) or problem.simultaneous:
        raise InputError(
            f"{name} cannot be solved outright. That needs a Game with no chance but its `noise`, and either "
            f"`finite_starts`, or moves in turn with at most {MAX_DIMENSIONS} state and {MAX_ACTION_DIMENSIONS} action "
            f"dimensions. {instead}"
        )
    try:
        solution = GridSolution(problem, target=ERROR_SHARE * tolerance, limit=PATIENCE * MOST_TRANSITIONS)
    except TooLarge as error:
        raise TooLarge(f"{error} {instead}") from None
    # A safe set is calibrated by attacks, and so needs no trust in the grid.
    if solution.why_no_value and problem.objective.is_sum:
        raise InputError(f"{name} has no value on a grid. {solution.why_no_value} {instead}")
    return solution


def value_of(solution: Solution) -> dict[str, Any]:
    """`value`, the mean over the starts; its `error`; and the `method`, `exact` or `grid`."""
    if isinstance(solution, FiniteGame):
        return {"value": float(exact_value(solution).mean()), "error": 0.0, "method": "exact"}
    return {"value": solution.value, "error": solution.error, "method": "grid"}


def game_value(problem: Problem, tolerance: float = DEFAULT_TOLERANCE) -> dict[str, Any]:
    return solve_outright(problem, tolerance).summary()


def tables_of(solution: Solution, is_deployed: bool = False) -> dict[str, Tensor]:
    """As `policies/tables.py` describes them. A grid that is deployed is `widened`."""
    problem = solution.problem
    if isinstance(solution, FiniteGame):
        values, strategies = zip(*list(solution.induction())[::-1], strict=True)
        tables = {"states": solution.states, "rounds": solution.first_round, "noise": solution.noise[None].float()}
        tables |= {"values": torch.stack([*values, solution.after_end]), "weights": solution.chances.float()}
        tables |= {"is_timed": torch.tensor(solution.is_timed), "is_known": solution.is_known()}
        if problem.simultaneous:
            leader, follower = (torch.stack(each).float() for each in zip(*strategies, strict=True))
            tables |= {"leader": leader, "follower": follower}
    else:
        value, moves = widened(solution) if is_deployed else (solution.function, solution.moves)
        (noise, weights), replies = solution.backup.quadrature, solution.backup.searches["follower"]
        tables = {
            name: torch.from_numpy(each)
            for name, each in [("axes", value.axes), ("counts", value.counts), ("values", value.values)]
        }
        tables |= {"noise": noise, "weights": weights / weights.sum(), "moves": moves}
        tables |= {"replies": replies.candidates, "spacing": torch.tensor(replies.spacing)}
        tables |= {f"{role}_units": torch.stack(space.units) for role, space in solution.spaces.items()}
    if not problem.objective.is_sum:
        tables["scale"] = torch.tensor(margin_scale(problem, measured_spaces(problem)))
    return {name: each.clone(memory_format=torch.contiguous_format) for name, each in tables.items()}


def safety_of(solution: Solution) -> Safety:
    return TablePlayers(solution.problem, tables_of(solution)).safety()


def kept_safe(problem: Problem, margin: Solution) -> Problem:
    """`safe_game`, by the solution of the `margin`. Its shield holds on all of the grid that is deployed."""
    if (safe := safe_game(problem, TablePlayers(margin.problem, tables_of(margin, True)).safety())) is None:
        raise InputError(
            f"No start of {problem.name} can be kept safe: the best least margin is {-value_of(margin)['value']:.3g} "
            "on average. Loosen safety_margin(), or give the leader more to act with."
        )
    return safe


def safe_game(problem: Problem, safety: Safety, level: float | None = None) -> Problem | None:
    """The game of the rewards, from the starts that are safe and by safe actions alone. None if no start is safe."""
    shield = MarginShield(safety, SMALLEST_LEVEL * float(safety.scale) if level is None else level)

    def safe_among(states: Tensor) -> Tensor:
        with torch.no_grad():
            return torch.cat([part[shield.is_safe(part, rounds_of(0, part))] for part in states.split(1 << 14)])

    def safe_starts(count: int, generator: torch.Generator) -> Tensor:
        found: list[Tensor] = []
        while sum(map(len, found)) < count and len(found) < START_BATCHES:
            found.append(safe_among(problem.start(max(count, 64), generator)))
        starts = torch.cat(found) if sum(map(len, found)) else problem.start(count, generator)
        return starts[torch.arange(count) % len(starts)]

    if not len(safe_among(problem.start(4096, torch.Generator().manual_seed(0)))):
        return None
    listed = problem.finite_starts()
    methods = {"start": safe_starts, "finite_starts": lambda: None if listed is None else safe_among(listed)}
    return problem.shielded(shield).wrapped(methods, lambda name, _: methods[name])  # type: ignore[arg-type, return-value]


@dataclass(frozen=True)
class Solved:
    """The solution of a game's `returns`, and that of its `margin`. It has one or both."""

    returns: Solution | None
    margin: Solution | None = None

    def summary(self) -> dict[str, Any]:
        if self.returns is not None:
            return value_of(self.returns)
        assert self.margin is not None
        return value_of(self.margin) | {"objective": "least_margin", "margin_floor": self.margin.problem.margin_floor}

    def refuse_unfounded(self, safe_share: float) -> None:
        """Attacks can show that a start is safe enough to claim. Only a sound grid can say that the others are not."""
        if not isinstance(self.margin, GridSolution) or not (why := self.margin.why_no_value):
            return
        problem, starts = self.margin.problem, self.margin.starts
        is_savable = problem.margin_with(starts, 0, -self.margin.function(starts, rounds_of(0, starts)).float()) >= 0
        if not safe_share or safe_share < float(is_savable.double().mean()) / 2:
            raise InputError(f"{problem.name} has no safe set on a grid. {why} Train it instead.")

    def tables(self, is_deployed: bool = False) -> dict[str, Tensor]:
        tables = {} if self.returns is None else tables_of(self.returns, is_deployed)
        if self.margin is not None:
            tables |= {SAFETY + name: each for name, each in tables_of(self.margin, self.returns is not None).items()}
            tables[CALIBRATION] = torch.zeros(CALIBRATION_SIZE)
        return tables


def solve_outright(problem: Problem, tolerance: float = DEFAULT_TOLERANCE) -> Solved:
    if problem.sensors is not None:
        raise InputError(
            f"{problem.name} has measure(), and `solve` needs a leader that sees the state. Train it. Without "
            "measure(), `solve` gives a floor: no leader that only measures can do better."
        )
    if not problem.has_margin:
        return Solved(solution_of(problem, tolerance))
    if problem.simultaneous:
        raise InputError(f"{problem.name} has a safety_margin(), and both move at once. Let the follower see the move.")
    if problem.has_target and not pays_nothing(problem):
        raise InputError(f"`solve` {REWARDS_BESIDE_TARGET}")
    margin = solution_of(margin_game(problem), tolerance)
    if pays_nothing(problem):
        return Solved(None, margin)
    return Solved(solution_of(kept_safe(problem, margin), tolerance), margin)


@dataclass(frozen=True)
class SolvedPair(PlayerPair):
    """Its players act by `tables`, and it has no networks."""

    tables: Tables = field(default_factory=dict)

    def state(self, name: str) -> Tensor:
        return self.tables[name]

    @cached_property
    def safety(self) -> Safety | None:
        tables = {name.removeprefix(SAFETY): each for name, each in self.tables.items() if name.startswith(SAFETY)}
        return TablePlayers(self.problem.for_safety(), tables).safety() if tables else None

    def player(self, role: Role, sampled: bool = False) -> Player:
        if self.safety is None:
            return TablePlayers(self.problem, self.tables).player(role)
        if "values" not in self.tables:
            return self.safety.leader if role == "leader" else self.safety.follower
        shield = MarginShield(self.safety, float(self.state(CALIBRATION)[1]))
        return TablePlayers(self.problem.shielded(shield), self.tables).player(role)

    @cached_property
    def _value(self) -> TableValue | None:
        return TablePlayers(self.problem, self.tables).value if "values" in self.tables else None

    def critic(self) -> Value | None:
        return self._value

    def check_known(self, state: Tensor, round: Round, with_returns: bool = True) -> None:
        if (
            not IS_SEARCHING.get()
            and not (is_known := self.is_known(state, rounds_of(round, state), with_returns)).all()
        ):
            row = int((~is_known).nonzero()[0])
            table, round = (
                self._value if self._value and with_returns else self._table,
                int(rounds_of(round, state)[row]),
            )
            when = "" if self.problem.is_endless else f" for round {round}"
            raise InputError(
                f"The state {state[row].tolist()} was not solved{when}. "
                f"{table.coverage(round)} To cover it, widen start() and solve again."
            )

    @property
    def _table(self) -> TableValue:
        """With a margin, its table reaches further: that of the returns has only what safe play leads to."""
        value = self._value if self.safety is None else self.safety.value
        assert isinstance(value, TableValue)
        return value

    def is_known(self, state: Tensor, round: Tensor, with_returns: bool = True) -> Tensor:
        """A state whose margin is broken already is lost whatever the table would say."""
        is_known = self._table.is_known(state, round)
        if self.safety is None:
            return is_known
        if self._value is not None and with_returns:  # Where nothing is safe, the margin alone decides.
            is_known = is_known & (self._value.is_known(state, round) | (self._table(state, round) > 0))
        return is_known | (self.problem.margin(state, round) < 0)
