"""Holding a compiled game to torch. Our own code is held to it by tests, and a user's game by this."""

from functools import partial

import torch
from torch import Tensor

from ..backup.q import slopes_of
from ..engine import Compiled, differing_rows
from ..policies.players import Player
from ..problem import Problem
from ..problem.tracebacks import culprit
from .draws import draw, generator_for
from .examples import GAMES, ROWS, StepRows, random_rows
from .play import play

#: A nudge moves an entry by up to this share of its column's size, which is a few roundings of a float32.
NUDGE, NUDGES = 1e-6, 8
#: Rounding may carry no larger share of the rows over a threshold.
MOST_ROUNDED = 0.01


def _rules(problem: Problem, with_slopes: bool, *columns: Tensor) -> list[Tensor]:
    """All that the game's methods give for these rows; and perhaps the gradients of their sum."""
    rows = StepRows(*columns)

    def given(state: Tensor, move: Tensor, reply: Tensor) -> list[Tensor]:
        at = state, rows.round
        parts = [*problem.step(*at, move, reply, rows.noise), problem.constraint(*at, move, reply)]
        parts += [problem.observe(*at), problem.observe(*at, move), problem.leader_constraint(*at, move)]
        parts += [problem.unchecked_mask(*at), problem.mask(*at, move)]
        parts += [problem.margin(*at)] if "safety_margin" in problem.per_round_methods else []
        parts += [problem.target(*at)] if problem.has_target else []
        return [each for each in parts if each is not None]

    def total(*arguments: Tensor) -> Tensor:
        return torch.stack([each.sum() for each in given(*arguments) if each.is_floating_point()])

    arguments = rows.state, rows.leader_action, rows.follower_action
    return [*given(*arguments), *(slopes_of(total, *arguments)[1:] if with_slopes else ())]


class CompiledGame:
    def __init__(self, problem: Problem, with_slopes: bool) -> None:
        self.problem = problem
        self.rules = Compiled(partial(_rules, problem, with_slopes), problem.is_traceable)

    @torch.no_grad()
    def obstacle(self, rows: StepRows) -> str | None:
        """Why the game must run in plain torch, by these rows. An error of its own is raised."""
        if not self.problem.is_traceable():
            return self.problem.why_uncompiled or self.problem.purity.obstacle
        columns = [each[torch.linspace(0, len(each) - 1, ROWS).long()] for each in rows]
        ours = self.rules(*columns)
        if self.rules.failure or not self.problem.is_traceable():
            return culprit(self.rules.failure) if self.rules.failure else self.problem.purity.obstacle
        # A row may differ only if torch itself gives the compiled result on inputs that are a few roundings away.
        unexplained, generator = differing_rows(ours, self.rules.function(*columns)), generator_for("nudges")
        for _ in range(NUDGES if 0 < unexplained.sum() <= 1 + MOST_ROUNDED * ROWS else 0):
            unexplained &= differing_rows(ours, self.rules.function(*(_nudged(each, generator) for each in columns)))
        return "its compiled form gives other results" if unexplained.any() else None


def _nudged(values: Tensor, generator: torch.Generator) -> Tensor:
    if not values.is_floating_point():
        return values
    size = values.nan_to_num(0, 0, 0).abs()
    return values + NUDGE * (size + size.mean(dim=0)) * (2 * torch.rand(values.shape, generator=generator) - 1).to(
        values
    )


@torch.no_grad()
def played_rows(problem: Problem, leader: Player, follower: Player, key: object, device: torch.device) -> StepRows:
    """Of whole games between these players, in plain torch."""
    draws = draw(problem, GAMES, ("agreement", key)).to(device)
    rows = play(problem, leader, follower, draws)
    noise = draws.transition[rows.round, rows.game]
    return StepRows(rows.state, rows.round, rows.leader.action, rows.follower.action, noise)


def what_stops_compiling(problem: Problem) -> str | None:
    return CompiledGame(problem, problem.differentiable and problem.is_continuous).obstacle(random_rows(problem))
