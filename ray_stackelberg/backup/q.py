"""`Q(s, a, b) = E[r + γV(s', t + 1)]`, and the backup `min_a max_{b feasible} Q` (Shapley, 1953)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine import masked_apply
from ..problem import Objective, Problem
from ..rows import aligned, repeated
from .matrix_games import solve_matrix_games
from .options import Options, follower_options, leader_options
from .quadrature import Quadrature

#: `V(state [n, size], round [n]) -> [n]`.
Value = Callable[[Tensor, Tensor], Tensor]
#: The follower's options for `(state, leader_action, round)`.
Replier = Callable[[Tensor, Tensor, Tensor], Options]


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
    noise, weights = quadrature
    goes_on = round + 1 < horizon_of(value, problem)
    goes_on = goes_on if wanted is None else torch.logical_and(*aligned(goes_on, wanted))
    rows = aligned(state, round, actions[0], noise, goes_on, actions[1])
    noise = rows.pop(3).flatten(0, 1)
    state, round, leader_action, goes_on, follower_action = (repeated(each, len(weights)) for each in rows)
    next_state, reward, outcome = problem.step(state, round, leader_action, follower_action, noise)
    if outcome is not None:
        goes_on = goes_on & (outcome == 0)
    # Where shapes are static, V is computed in every row, and the game need not be defined after its end.
    objective, going = problem.objective, next_state.where(goes_on[:, None], state)
    next_value = masked_apply(goes_on, torch.full_like(reward, objective.after_end), value, going, round + 1)
    next_value = objective.onward(next_value, objective.shortfall(next_state, round + 1))
    return expected_backup(objective, reward, next_value, weights)


class Slopes(NamedTuple):
    """Q `[n]`, and its gradients by the state and by each action."""

    q: Tensor
    state: Tensor
    leader: Tensor
    follower: Tensor


@torch.inference_mode(False)
@torch.enable_grad()
def slopes_of(function: Callable[..., Tensor], *arguments: Tensor) -> tuple[Tensor, ...]:
    """`function(*arguments)`, and the gradient of its sum by each argument. An entry that is not finite becomes 0."""
    leaves = [each.detach().clone().requires_grad_() for each in arguments]
    result = function(*leaves)
    gradients = torch.autograd.grad(result.sum().requires_grad_(), leaves, materialize_grads=True)
    return result.detach(), *(each.nan_to_num(0, 0, 0) for each in gradients)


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
        value, leader, follower = (torch.from_numpy(each).to(self.q) for each in solve_matrix_games(*arrays))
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
