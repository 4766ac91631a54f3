"""Bellman error, and the linear-program check of the leader's strategy."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backup.q import QTable, expected_backup, q_table
from ..backup.quadrature import certain
from ..feasibility.feasible_set import FeasibleSet
from ..game import Role
from ..policies.players import Player, kept_feasible
from ..problem import Problem
from ..rollouts.draws import draw
from ..rollouts.measuring import measured_spaces
from ..rollouts.play import play
from ..rows import TINY, rounds_of
from .matches import evaluation_draws

SEARCH_STEPS = 120
#: In the actions' units. The follower's larger steps keep it at its best reply while the leader moves.
LEADER_STEP, FOLLOWER_STEP = 0.15, 0.3
#: Little momentum, since descent ascent circles with more.
BETAS = 0.5, 0.9


def has_bellman_error(problem: Problem) -> bool:
    """It needs a model, a last round, no safety margin, and actions that can be enumerated or optimised by gradient."""
    is_plain = problem.has_model and not (problem.is_endless or problem.has_margin or problem.needs_leader_projection)
    return is_plain and (problem.action_counts is not None or (problem.is_continuous and problem.differentiable))


class MonteCarlo:
    """V under two players. Every state meets the same random draws, so noise cancels in differences."""

    def __init__(self, problem: Problem, players: Mapping[Role, Player], rollouts: int, seed: int) -> None:
        self.problem, self.leader, self.follower = problem, players["leader"], kept_feasible(players["follower"])
        random = problem.is_random or self.leader.stochastic or self.follower.stochastic
        self.draws = draw(problem, rollouts if random else 1, ("bellman", seed))
        self.first_noises = self.draws.transition[0]

    def value(self, state: Tensor, rollout: Tensor, elapsed: int) -> Tensor:
        """The return of rollout number `rollout[i]` from `state[i]`, after `elapsed` rounds have gone."""
        if elapsed == self.problem.horizon or not len(state):
            return state.new_full((len(state),), self.problem.objective.after_end)
        rest = replace(self.draws.select(rollout).rounds(slice(elapsed, None)), start=state)
        return play(self.problem, self.leader, self.follower, rest, elapsed).returns(self.problem.objective, len(state))

    def for_each_rollout(self, *columns: Tensor) -> list[Tensor]:
        """Each row once for each rollout, and last the rollouts' numbers."""
        count = len(self.draws)
        repeated = [column.repeat_interleave(count, dim=0) for column in columns]
        return [*repeated, torch.arange(count).repeat(len(columns[0]))]

    def state_value(self, state: Tensor) -> Tensor:
        states, rollout = self.for_each_rollout(state)
        return self.value(states, rollout, 0).view(len(state), -1).mean(dim=1)

    def action_value(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        """`q = E[r + γV(s')]`."""
        states, firsts, seconds, rollout = self.for_each_rollout(state, leader_action, follower_action)
        after, reward, outcome = self.problem.step(states, 0, firsts, seconds, self.first_noises[rollout])
        goes_on = torch.ones_like(reward, dtype=torch.bool) if outcome is None else outcome == 0
        objective, count = self.problem.objective, len(self.draws)
        after_end = torch.full_like(reward, objective.after_end)
        next_value = after_end.masked_scatter(goes_on, self.value(after[goes_on], rollout[goes_on], 1))
        return expected_backup(objective, reward, next_value, torch.full((count,), 1 / count))

    def table(self, state: Tensor) -> QTable:
        problem, median = self.problem, certain(torch.zeros(1, self.problem.noise_size))
        table, _ = q_table(problem, lambda after, _: after[:, 0] * 0, state, torch.zeros(len(state)).long(), median)
        index, first, second = (table.allowed & table.legal[:, :, None]).nonzero().t()
        table.q[index, first, second] = self.action_value(
            state[index], problem.leader_actions.at(first), problem.follower_actions.at(second)
        )
        return table


@torch.no_grad()
def bellman_check(
    problem: Problem,
    players: Mapping[Role, Player],
    seed: int = 0,
    states: int = 32,
    rollouts: int = 32,
    leader_strategy: bool = False,
) -> dict[str, float]:
    """`bellman_error`: the mean over start states of `|min_a max_{b feasible} (r + γV(s')) - V(s)|`.

    With `leader_strategy` and discrete actions, also the means of `lp_value`, the best that a committed
    mixed strategy attains on each state's payoff matrix, and `lp_regret`, how much more our leader concedes.
    """
    simulation = MonteCarlo(problem, players, rollouts, seed)
    state = evaluation_draws(problem, states, seed).start
    table = simulation.table(state) if problem.action_counts else None
    backup = _continuous_backup(simulation, state) if table is None else table.value()
    result = {"bellman_error": float((backup - simulation.state_value(state)).abs().mean())}
    if leader_strategy and table is not None:
        result.update(_strategy_check(simulation, state, table))
    return result


def _continuous_backup(simulation: MonteCarlo, state: Tensor) -> Tensor:
    """`min_a max_b q` by gradient descent ascent from the players' own actions: a local saddle point."""
    problem, leader, follower = simulation.problem, simulation.leader, simulation.follower
    spaces = list(measured_spaces(problem).values())
    noise = replace(simulation.draws.select(torch.zeros(len(state), dtype=torch.long)), start=state)
    first = leader.move(state, None, noise.leader[0], 0).action
    own = first, follower.move(state, first, noise.follower[0], 0).action
    # Steps from the players' own actions, in units of the usual action.
    moves = [torch.zeros_like(action, requires_grad=True) for action in own]
    groups: list[dict[str, Any]] = [{"params": moves[:1]}, {"params": moves[1:], "maximize": True}]
    optimizer, projection = torch.optim.Adam(groups, betas=BETAS), FeasibleSet(problem, spaces[1])
    for step in range(SEARCH_STEPS + 1):
        with torch.enable_grad():
            first, raw_action = (
                at + space.units.scale * move for at, space, move in zip(own, spaces, moves, strict=True)
            )
            values = simulation.action_value(state, first, _on_constraint(projection, state, first, raw_action))
            optimizer.zero_grad()
            values.sum().backward()
        for group, rate in zip(optimizer.param_groups, (LEADER_STEP, FOLLOWER_STEP), strict=True):
            group["lr"] = rate * (1 - step / SEARCH_STEPS) ** 2
        optimizer.step()
        for at, space, move in zip(own, spaces, moves, strict=True):
            move.copy_((space.project(at + space.units.scale * move) - at) / space.units.scale)
    return values.detach()


def _on_constraint(projection: FeasibleSet, state: Tensor, first: Tensor, raw_action: Tensor) -> Tensor:
    """The projected action, with the gradient of a point that stays on the boundary as both actions move."""
    action = projection.project(state, rounds_of(0, state), first, raw_action).action
    moved = (action != raw_action).any(dim=1, keepdim=True)
    action = action + (raw_action - raw_action.detach())
    if (
        not moved.any()
        or not (slack := projection.problem.constraint(state, 0, first, action).amin(dim=1)).requires_grad
    ):
        return action
    (normal,) = torch.autograd.grad(slack.sum(), action, retain_graph=True, materialize_grads=True)
    step = moved * normal / normal.square().sum(dim=1, keepdim=True).clamp(min=TINY)
    return action - (slack - slack.detach())[:, None] * step


def commitment_value(payoff: np.ndarray) -> float:
    """The least payoff that a mixed strategy over rows can hold a best-replying column player to.

    One linear program for each column b*, as in Conitzer (2016): minimise `Σ_a p_a q[a, b*]` over the
    strategies p against which b* is a best reply.
    """
    from scipy.optimize import linprog

    programs = (
        linprog(column, (payoff - column[:, None]).T, np.zeros(payoff.shape[1]), np.ones((1, len(payoff))), [1])
        for column in payoff.T
    )
    return min(program.fun for program in programs if program.success)


def _strategy_check(simulation: MonteCarlo, state: Tensor, table: QTable) -> dict[str, float]:
    states, rollout = simulation.for_each_rollout(state)
    actions = simulation.leader.move(states, None, simulation.draws.leader[0][rollout], 0).action
    actions = simulation.problem.leader_actions.index(actions).view(len(state), -1)
    # A reply that the leader's move makes infeasible counts as the follower's worst feasible one.
    worst = table.q.where(table.allowed, math.inf).amin(dim=2, keepdim=True)
    matrices = table.q.where(table.allowed, worst).double()
    if not matrices.isfinite().all():
        return {}
    best = [commitment_value(matrix[legal].numpy()) for matrix, legal in zip(matrices, table.legal, strict=True)]
    ours = [float(matrix[played].mean(dim=0).max()) for matrix, played in zip(matrices, actions, strict=True)]
    return {"lp_value": float(np.mean(best)), "lp_regret": float(np.mean(ours) - np.mean(best))}
