"""Varied rows from random play, on which a game's methods are traced and checked."""

import copy
import warnings
from functools import cache

import torch
from torch import Tensor

from ..backend import Examples, WatchedTrace, agrees_with_torch, trace_declared, why_in_torch
from ..game import ROLES
from ..policies.players import Player, RandomPlayer, kept_feasible
from ..problem import Problem
from .draws import draw, generator_for
from .play import play

#: The rows are taken from so many games, of at most so many rounds.
GAMES, ROUNDS, ROWS = 32, 50, 256
#: The most entries of a state and both actions together, in a game that is traced.
WIDEST_TRACED = 64
#: How many of `step`'s arguments each method takes.
_ARGUMENTS = {
    "observe_leader": 1,
    "leader_mask": 1,
    "observe_follower": 2,
    "follower_mask": 2,
    "constraint": 3,
    "step": 4,
}


@torch.no_grad()
def random_rows(problem: Problem, count: int = ROWS) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Up to `count` rows of `step`'s four arguments."""
    draws = draw(problem, max(GAMES, count // problem.horizon), ("examples",), anywhere=0.5).rounds(slice(ROUNDS))
    rollout = play(problem, RandomPlayer(problem, "leader"), kept_feasible(RandomPlayer(problem, "follower")), draws)
    generator = generator_for(0)
    rows = torch.randperm(len(rollout.state), generator=generator)[:count].sort().values
    noise = torch.randn(len(rows), problem.noise_size, generator=generator)
    return rollout.state[rows], rollout.leader.action[rows], rollout.follower.action[rows], noise


def examples_of(problem: Problem) -> Examples:
    plain = copy.copy(problem)
    rows = cache(lambda: random_rows(plain))
    return lambda method: rows()[: _ARGUMENTS[method]]


@torch.no_grad()
def plays_as_in_torch(problem: Problem, leader: Player, follower: Player, key: object) -> bool:
    """Whether a game that compiles gives torch's results in whole games between these players."""
    draws = draw(problem, GAMES, ("agreement", key))
    rows = play(problem, leader, follower, draws)
    arguments = rows.state, rows.leader.action, rows.follower.action, draws.transition[rows.round, rows.game]
    return agrees_with_torch(problem, lambda method: arguments[: _ARGUMENTS[method]])


def is_too_wide_to_trace(problem: Problem) -> bool:
    """Torch's operations are then long enough to outweigh their overhead, and a trace would take minutes."""
    if not problem.has_model or problem.why_uncompiled:
        return False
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
