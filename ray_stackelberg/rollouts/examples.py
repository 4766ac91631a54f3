"""Varied rows from random play, on which a game's methods are checked."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..game import ROLES
from ..policies.players import RandomPlayer, kept_feasible
from ..problem import Problem
from .chance import seeded
from .draws import draw, generator_for
from .play import play

#: The rows are taken from so many games, of at most so many rounds.
GAMES, ROUNDS, ROWS = 32, 50, 256


class StepRows(NamedTuple):
    """The arguments of `Problem.step`."""

    state: Tensor
    round: Tensor
    leader_action: Tensor
    follower_action: Tensor
    noise: Tensor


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
            parts += [problem.target(*given[:2])] if problem.has_target else []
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
