"""A game's units near good play, for where random play would overstate them.

Random pushes send a chain of integrators fifty times as far as a controller lets it go, and loose bounds say nothing
of an action's size. Networks in those units cannot resolve what matters. So the leader plans some games against an
idle follower, by gradients, and units shrink to a few times the spread of those.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..policies.players import Move, Player, RandomPlayer, kept_feasible
from ..policies.statistics import Statistics, units_of, whitening_of
from ..problem import Problem
from ..rows import Round
from ..spaces import ActionSpace, Units
from .draws import Draws, draw
from .measuring import SETTLING_ROUNDS, STARTS_ANYWHERE, measured_spaces, rounds_in_spread
from .play import play

#: So many games are planned, for at most so many rounds, by so many steps of L-BFGS.
GAMES, ROUNDS, STEPS = 64, 20, 80
#: A unit is this many times the spread of planned play, which leaves room for what the follower adds.
STATE_MARGIN, ACTION_MARGIN = 3, 8
#: An action that the plans hardly use may still be needed against the follower, so its unit keeps this share.
SMALLEST_ACTION_SHARE = 0.02


class GoodPlay(NamedTuple):
    """Rows of states and rounds, with the leader's action and the reward at each; and its space in their units."""

    state: Tensor
    round: Tensor
    leader_action: Tensor
    reward: Tensor
    leader_space: ActionSpace


class _Scripted(Player):
    """Its plan reaches it in place of noise."""

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        return Move(noise)


class _Idle(Player):
    def __init__(self, problem: Problem, space: ActionSpace) -> None:
        super().__init__(problem, "follower")
        self.space = space

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return Move(self.space.direct(state.new_zeros(len(state), self.space.dimensions)))


@torch.inference_mode(False)
@torch.no_grad()
def good_play(problem: Problem) -> GoodPlay:
    """It depends on the game alone. The first rounds are also played against a random follower, to show its reach."""
    spaces = measured_spaces(problem)
    space, leader = spaces["leader"], kept_feasible(_Scripted(problem, "leader"))
    draws = draw(problem, GAMES, ("good play",), anywhere=STARTS_ANYWHERE).rounds(slice(ROUNDS))
    idle = kept_feasible(_Idle(problem, spaces["follower"]))
    random = kept_feasible(RandomPlayer(problem, "follower", spaces["follower"]))

    planned = draws.with_noise("leader", _plan(problem, space, idle, draws))
    calm, disturbed = play(problem, leader, idle, planned), play(problem, leader, random, planned)
    is_early = disturbed.round < SETTLING_ROUNDS
    state = torch.cat([calm.state, disturbed.state[is_early]])
    round = torch.cat([calm.round, disturbed.round[is_early]])
    action = torch.cat([calm.leader.action, disturbed.leader.action[is_early]])

    spread = (space.place(action).square().mean(dim=0).sqrt() * ACTION_MARGIN).nan_to_num(1)
    share = spread.clamp(SMALLEST_ACTION_SHARE, 1)
    return GoodPlay(
        state, round, action, calm.reward, space.in_units(Units(space.units.centre, share * space.units.scale))
    )


@torch.enable_grad()
def _plan(problem: Problem, space: ActionSpace, follower: Player, draws: Draws) -> Tensor:
    """The leader's actions, `[rounds, games, size]`: the best that L-BFGS came by."""
    points = torch.zeros(len(draws.leader), len(draws), space.dimensions, requires_grad=True)
    optimizer = torch.optim.LBFGS([points], max_iter=STEPS, max_eval=STEPS, line_search_fn="strong_wolfe")
    leader = kept_feasible(_Scripted(problem, "leader"))
    best_cost, best_points = math.inf, points.detach().clone()

    def cost_with_gradient() -> Tensor:
        nonlocal best_cost, best_points
        rows = play(problem, leader, follower, draws.with_noise("leader", space.direct(points)))
        cost = rows.returns(problem.objective, len(draws)).double().mean()
        if not (cost.requires_grad and cost.isfinite() and points.isfinite().all()):
            raise FloatingPointError
        if cost < best_cost:
            best_cost, best_points = cost.item(), points.detach().clone()
        points.grad = torch.autograd.grad(cost, points, materialize_grads=True)[0].nan_to_num(0, 0, 0)
        return cost.detach()

    with suppress(FloatingPointError):
        optimizer.step(cost_with_gradient)
    return space.direct(best_points)


@torch.no_grad()
def narrow_to_good_play(problem: Problem, statistics: Statistics) -> None:
    """Shrinks the units of observations, of values and of the leader's action. None grows."""
    found = good_play(problem)
    statistics.actions["leader"].scale.copy_(found.leader_space.units.scale)

    seen = {"leader": problem.observe(*found[:2]), "follower": problem.observe(*found[:3])}
    for role, units in statistics.observations.items():
        centre, scale = units_of(seen[role])
        is_narrower = STATE_MARGIN * scale < units.scale
        if not is_narrower.any():
            continue
        units.centre.copy_(centre.where(is_narrower, units.centre))
        units.scale.copy_(units.scale.minimum(STATE_MARGIN * scale))
        if role in statistics.whitening:
            statistics.whitening[role].copy_(whitening_of(seen[role]))
        if role == "leader":
            reward, rounds_left = units_of(found.reward[:, None]), problem.objective.unit_returns(problem.horizon)
            statistics.baseline.copy_(reward.centre * rounds_left)
            statistics.value.copy_(
                statistics.value.minimum(STATE_MARGIN * reward.scale * rounds_in_spread(problem) ** 0.5)
            )
