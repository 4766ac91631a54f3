"""Varied rows from random play, on which a game's methods are traced and checked."""

import copy
import warnings
from functools import cache

import torch
from torch import Tensor

from ..game import Game
from ..kernels.compiling import Examples, WatchedTrace, agrees_with_torch, compiles, methods_of, obstacles, trace_game
from ..kernels.purity import Impure, values_read
from ..policies.players import Player, RandomPlayer, kept_feasible
from .draws import draw, generator_for
from .play import play

GAMES, ROUNDS, ROWS = 32, 50, 256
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
def random_rows(game: Game, count: int = ROWS) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Up to `count` rows of `step`'s four arguments."""
    draws = draw(game, max(GAMES, count // game.horizon), ("examples",), anywhere=0.5).rounds(slice(ROUNDS))
    rollout, generator = (
        play(game, RandomPlayer(game, "leader"), kept_feasible(RandomPlayer(game, "follower")), draws),
        generator_for(0),
    )
    rows = torch.randperm(len(rollout.state), generator=generator)[:count].sort().values
    noise = torch.randn(len(rows), game.noise_size, generator=generator)
    return rollout.state[rows], rollout.leader.action[rows], rollout.follower.action[rows], noise


def examples_of(game: Game) -> Examples:
    plain = copy.copy(game)
    rows = cache(lambda: random_rows(plain))
    return lambda method: rows()[: _ARGUMENTS[method]]


@torch.no_grad()
def plays_as_in_torch(game: Game, leader: Player, follower: Player, key: object) -> bool:
    """Whether a game that compiles gives torch's results in whole games between these players."""
    draws = draw(game, GAMES, ("agreement", key))
    rows = play(game, leader, follower, draws)
    arguments = rows.state, rows.leader.action, rows.follower.action, draws.transition[rows.round, rows.game]
    return agrees_with_torch(game, lambda method: arguments[: _ARGUMENTS[method]])


def trace_if_declared(game: Game) -> None:
    trace_game(game, examples_of(game))


def watched_trace(game: Game) -> WatchedTrace | None:
    return WatchedTrace.of(game, examples_of(game))


def fastest(game: Game) -> Game:
    """The game as compiled loops where that is sound, for work during which nothing changes it."""
    trace_if_declared(game)
    watched = watched_trace(game)
    return watched.game if watched else game


def what_stops_compiling(game: Game) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        traced = fastest(game)
        if (found := obstacles(traced)) or compiles(traced):
            return found
    if "step" in vars(game):
        return ["it writes into its arguments, draws chance of its own, opens files as it plays or works in float64"]
    try:
        values_read(game, methods_of(game))
    except Impure as error:
        return [f"{error}. If that has no side effect and never changes, set `traceable = True` on the class"]
    return ["it sets `traceable = False`"]
