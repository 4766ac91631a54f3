"""Varied rows from random play, on which a game's methods are traced and checked."""

import copy
import math
import warnings
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend import Examples, WatchedTrace, agrees_with_torch, trace_declared, why_in_torch
from ..game import ROLES
from ..policies.players import Player, RandomPlayer, kept_feasible
from ..problem import Problem
from .chance import seeded
from .draws import draw, generator_for
from .play import play

#: The rows are taken from so many games, of at most so many rounds.
GAMES, ROUNDS, ROWS = 32, 50, 256
#: The most entries of a state and both actions together, in a game that is traced.
WIDEST_TRACED = 64
#: The most discrete actions of a player there. A loop holds a copy of the constraint for each.
MOST_TRACED_CHOICES = 256


class StepRows(NamedTuple):
    """The arguments of `Problem.step`."""

    state: Tensor
    round: Tensor
    leader_action: Tensor
    follower_action: Tensor
    noise: Tensor

    def arguments(self, problem: Problem, method: str) -> tuple[Tensor, ...]:
        return problem.arguments(method, self.round, self.state, *self[2:])


@torch.no_grad()
def random_rows(problem: Problem, count: int = ROWS) -> StepRows:
    """Up to `count` of them."""
    draws = draw(problem, max(GAMES, count // problem.horizon), ("examples",), anywhere=0.5).rounds(slice(ROUNDS))
    rollout = play(problem, RandomPlayer(problem, "leader"), kept_feasible(RandomPlayer(problem, "follower")), draws)
    generator = generator_for(0)
    rows = torch.randperm(len(rollout.state), generator=generator)[:count].sort().values
    noise = torch.randn(len(rows), problem.noise_size, generator=generator)
    columns = rollout.state, rollout.round, rollout.leader.action, rollout.follower.action
    return StepRows._make([*(column[rows] for column in columns), noise])


@torch.no_grad()
def play_signature(problem: Problem) -> list[float]:
    """The mean and the mean size of each thing that the game gives in seeded random play. They change if it does.

    It is empty for a game that raises an error. An environment is played too, but need not repeat itself.
    """
    try:
        with seeded(problem.game, "signature"):
            if not problem.has_model:
                players = (RandomPlayer(problem, role) for role in ROLES)
                play(problem, *players, draw(problem, 1, ("signature",)).rounds(slice(2)))  # type: ignore[call-arg, arg-type]
                return [float(problem.horizon)]
            rows = random_rows(problem, GAMES * ROUNDS)
            # Rounds that were not played have rules too.
            rounds = torch.arange(len(rows.state)) % problem.horizon if problem.horizon > ROUNDS else rows.round
            given = rows._replace(round=rounds)
            parts = [*problem.step(*(each.clone() for each in given))[:2], rows.state]
            parts += [problem.constraint(*given[:4]), problem.leader_constraint(*given[:3])]
            parts += [problem.margin(*given[:2])] if problem.has_margin else []
    except Exception:
        return []
    # The inverse hyperbolic sine keeps a few huge numbers from hiding all the others.
    scaled = [part.double().nan_to_num(0, 0, 0).asinh() for part in parts if part.numel()]
    return [problem.discount, problem.horizon, *(float(each.mean()) for part in scaled for each in (part, part.abs()))]


def is_same_play(first: list[float], second: list[float]) -> bool:
    """Of two signatures, up to rounding."""
    return len(first) == len(second) and all(
        math.isclose(one, other, rel_tol=1e-5, abs_tol=1e-7) for one, other in zip(first, second, strict=True)
    )


def examples_of(problem: Problem) -> Examples:
    plain = copy.copy(problem)
    rows = cache(lambda: random_rows(plain))
    return lambda method: rows().arguments(plain, method)


@torch.no_grad()
def plays_as_in_torch(problem: Problem, leader: Player, follower: Player, key: object) -> bool:
    """Whether a game that compiles gives torch's results in whole games between these players."""
    draws = draw(problem, GAMES, ("agreement", key))
    rows = play(problem, leader, follower, draws)
    noise = draws.transition[rows.round, rows.game]
    played = StepRows(rows.state, rows.round, rows.leader.action, rows.follower.action, noise)
    return agrees_with_torch(problem, partial(played.arguments, problem))


def is_too_wide_to_trace(problem: Problem) -> bool:
    """Torch's operations are then long enough to outweigh their overhead, and a trace would take minutes."""
    if not problem.has_model or problem.why_uncompiled:
        return False
    most_choices = max(problem.actions(role).choices for role in ROLES)
    if most_choices > MOST_TRACED_CHOICES:
        return True
    actions = sum(problem.actions(role).dimensions for role in ROLES)
    return problem.start(1, generator_for(0)).shape[1] + actions > WIDEST_TRACED


def trace_if_declared(problem: Problem) -> None:
    if not is_too_wide_to_trace(problem):
        trace_declared(problem, examples_of(problem))


def watched_trace(problem: Problem) -> WatchedTrace | None:
    return None if is_too_wide_to_trace(problem) else WatchedTrace.of(problem, examples_of(problem))


def fastest(problem: Problem) -> Problem:
    """The game as compiled loops where that is sound, for work during which nothing changes it."""
    trace_if_declared(problem)
    watched = watched_trace(problem)
    return watched.problem if watched else problem


def what_stops_compiling(problem: Problem) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        return why_in_torch(fastest(problem))
