"""`Q(s, a, b) = E[r + γV(s', t + 1)]`, and the backup `min_a max_{b feasible} Q` (Shapley, 1953)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import backend
from ..backend import Fused, by_autograd, fused_gradient, mostly_apply, repeats_each_row, staged
from ..problem import Objective, Problem
from ..rows import repeated
from .options import Options, follower_options, leader_options
from .quadrature import Quadrature

#: `V(state [n, size], round [n]) -> [n]`.
Value = Callable[[Tensor, Tensor], Tensor]
#: The follower's options for `(state, leader_action, round)`.
Replier = Callable[[Tensor, Tensor, Tensor], Options]

#: An int64 round that no game reaches.
NO_HORIZON = 1 << 40


class Sloped(NamedTuple):
    """V `[n]`, and its gradient by the state."""

    value: Tensor
    slope: Tensor


class LearnedValue(ABC):
    """A `Value` that comes from a critic. One that was trained without the clock goes on past the game's horizon."""

    @property
    @abstractmethod
    def horizon(self) -> float: ...

    @property
    def scale(self) -> Tensor | float:
        """The usual size of a difference between its values; 0 if that is not known."""
        return 0.0

    @abstractmethod
    def __call__(self, state: Tensor, round: Tensor) -> Tensor: ...

    def with_slope(self, state: Tensor, round: Tensor) -> Sloped:
        return Sloped(self(state, round), *by_autograd(self, 1, state, round))


def horizon_of(value: Value, problem: Problem) -> float:
    """The round from which it is 0."""
    return value.horizon if isinstance(value, LearnedValue) else problem.round_limit


def expected_backup(objective: Objective, reward: Tensor, next_value: Tensor, weights: Tensor) -> Tensor:
    """`Σ_k weights[k] (r_k + γV_k)`, `[n]`, from a `reward` and a `next_value` `[n · k]` for each transition."""
    returns = objective.backup(reward, next_value)
    return returns if weights.shape[0] == 1 else returns.view(-1, weights.shape[0]) @ weights


def action_values(
    problem: Problem,
    value: Value,
    state: Tensor,
    round: Tensor,
    actions: tuple[Tensor, Tensor],
    quadrature: Quadrature,
    wanted: Tensor | None = None,
) -> Tensor:
    """Q for each of the follower's actions, `[n]`. A row of the other arguments may serve several of those.

    `value` sees only the unfinished states of `wanted` rows, and none after the last round.
    """
    leader_action, follower_action = actions
    if wanted is None:
        wanted = torch.ones(1, dtype=torch.bool, device=state.device)
    horizon = torch.full((1,), min(horizon_of(value, problem), NO_HORIZON), device=state.device)
    next_state, next_round, reward, goes_on = _transitions(
        problem, state, round, horizon, leader_action, quadrature.noise, wanted, follower_action
    )
    after_end = torch.full_like(reward, problem.objective.after_end)
    draws = quadrature.noise.shape[1]
    if repeats_each_row(draws, next_state, goes_on):  # The noise changes only the reward, so V is needed once a row.
        once = mostly_apply(goes_on[::draws], after_end[::draws], value, next_state[::draws], next_round[::draws])
        next_value = repeated(once, draws)
    else:
        next_value = mostly_apply(goes_on, after_end, value, next_state, next_round)
    return expected_backup(problem.objective, reward, next_value, quadrature.weights)


@staged
def _transitions(
    problem: Problem,
    state: Tensor,
    round: Tensor,
    horizon: Tensor,
    leader_action: Tensor,
    noise: Tensor,
    wanted: Tensor,
    follower_action: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each of a row's k draws of `noise`: the next state and round, the reward, and whether V is needed there.

    Where it is not, the state stays as it was. An export or an accelerator computes V in those rows too, and the game
    need not be defined at the state that follows its end.
    """
    rows = state, round, leader_action, follower_action, wanted & (round + 1 < horizon)
    draws = noise.shape[1]
    state, round, leader_action, follower_action, goes_on = (
        repeated(each, draws) if draws > 1 else each for each in rows
    )
    next_state, reward, outcome = problem.step(state, round, leader_action, follower_action, noise.flatten(0, 1))
    if outcome is not None:
        goes_on = goes_on & (outcome == 0)
    return next_state.where(goes_on[:, None], state), round + 1, reward, goes_on


class Slopes(NamedTuple):
    """Q `[n]`, and its gradients by the state and by each action."""

    q: Tensor
    state: Tensor
    leader: Tensor
    follower: Tensor


@Fused
def _finite(*gradients: Tensor) -> list[Tensor]:
    return [each.nan_to_num(0, 0, 0) for each in gradients]


class DifferentiatedQ:
    """`action_values` with its gradients. V is replaced by its tangent, so that the game's part can be one loop."""

    def __init__(self, problem: Problem, value: LearnedValue) -> None:
        self.problem = problem
        self.value = value

    @cached_property
    def _gradients(self) -> Callable[..., tuple[Tensor, ...]]:
        return fused_gradient(self.problem, self._along_tangent, 3)

    def __call__(self, state: Tensor, round: Tensor, actions: tuple[Tensor, Tensor], quadrature: Quadrature) -> Slopes:
        problem, (noise, weights), rows = self.problem, quadrature, state.shape[0]
        horizon = torch.full((1,), min(self.value.horizon, NO_HORIZON), device=state.device)
        wanted = torch.ones(1, dtype=torch.bool, device=state.device)
        next_state, next_round, reward, goes_on = _transitions(
            problem, state, round, horizon, actions[0], noise, wanted, actions[1]
        )
        after_end = Sloped(torch.full_like(reward, problem.objective.after_end), torch.zeros_like(next_state))
        value, slope = mostly_apply(goes_on, after_end, self.value.with_slope, next_state, next_round)
        by_draw = (each.unflatten(0, (rows, len(weights))) for each in (goes_on, value, slope))
        gradients = self._gradients(state, *actions, round, noise, weights[None], *by_draw)
        return Slopes(expected_backup(problem.objective, reward, value, weights), *_finite(*gradients))

    def _along_tangent(self, *arguments: Tensor) -> Tensor:
        """Each transition's share of Q, `[n · k]`."""
        state, leader_action, follower_action, round = (repeated(each, arguments[4].shape[1]) for each in arguments[:4])
        noise, weights, goes_on, value, slope = (each.flatten(0, 1) for each in arguments[4:])
        next_state, reward, _ = self.problem.step(state, round, leader_action, follower_action, noise)
        change = (next_state - next_state.detach()).where(goes_on[:, None], 0)
        return weights * self.problem.objective.backup(reward, value + (change * slope).sum(dim=1))


def reply_values(
    problem: Problem,
    value: Value,
    state: Tensor,
    round: Tensor,
    leader_action: Tensor,
    replies: Options,
    quadrature: Quadrature,
) -> Tensor:
    """Q for each of the follower's options, `[n, b]`; -inf where it is not allowed."""
    actions = leader_action, replies.actions.flatten(0, 1)
    q = action_values(problem, value, state, round, actions, quadrature, replies.allowed.flatten())
    return q.view(-1, replies.allowed.shape[1]).where(replies.allowed, -math.inf)


class QTable(NamedTuple):
    """`q` `[n, a, b]`; the feasible replies, `allowed` `[n, a, b]`; and the leader's `legal` moves `[n, a]`."""

    q: Tensor
    allowed: Tensor
    legal: Tensor

    def replies(self) -> Tensor:
        """`max_{b feasible} Q`, `[n, a]`."""
        return self.q.where(self.allowed, -math.inf).amax(dim=2)

    def choice(self) -> Tensor:
        """`argmin_a max_b Q`, `[n]`."""
        return self.replies().where(self.legal, math.inf).argmin(dim=1)

    def value(self, tremble: float = 0.0) -> Tensor:
        """`min_a max_b Q`, `[n]`. With probability `tremble` the leader moves at random instead: an ε-soft backup."""
        replies = self.replies()
        best = replies.where(self.legal, math.inf).amin(dim=1)
        if not tremble:
            return best
        at_random = replies.where(self.legal, 0).sum(dim=1) / self.legal.sum(dim=1)
        return best.lerp(at_random, tremble)

    def mixed_solution(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each state's matrix game, played at once: its value `[n]`, and the strategies `[n, a]` and `[n, b]`."""
        arrays = (each.cpu().contiguous().numpy() for each in (self.q.double(), self.legal))
        value, leader, follower = (torch.from_numpy(each).to(self.q) for each in backend.solve_matrix_games(*arrays))
        return value, leader, follower


def q_table(
    problem: Problem,
    value: Value,
    state: Tensor,
    round: Tensor,
    quadrature: Quadrature,
    moves: Options | None = None,
    replier: Replier | None = None,
) -> tuple[QTable, Tensor]:
    """Q over the leader's `moves` and the replies to each, and those replies `[n, a, b, ...]`.

    By default both players choose among all of their discrete actions.
    """
    moves = moves or leader_options(problem, state, round)
    count = moves.allowed.shape[1]
    leader_action = moves.actions.flatten(0, 1)
    if replier:
        replies = replier(repeated(state, count), leader_action, repeated(round, count))
    else:
        replies = follower_options(problem, state, round, leader_action)

    shape = -1, count, replies.allowed.shape[1]
    allowed = replies.allowed.view(shape)
    wanted = allowed & moves.allowed[:, :, None]
    actions = leader_action, replies.actions.flatten(0, 1)
    q = action_values(problem, value, state, round, actions, quadrature, wanted.flatten())
    return QTable(q.view(shape).where(wanted, 0), allowed, moves.allowed), replies.actions.unflatten(0, shape[:2])
