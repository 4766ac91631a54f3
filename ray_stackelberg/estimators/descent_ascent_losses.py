"""The three losses of nested descent ascent, and the batch that they are taken on.

the critic     (V - target)² / 2 + ‖∇_s V - ∇_s L‖² / 2, where the leader did not explore
the leader     L, through its action; and the distance to an exploring move that did better
the follower   the Huber distance to the best reply
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import TINY, huber, straight_through
from ..spaces.continuous import overshoot_loss
from .base import Losses, Total
from .critics import Critic
from .fitted_backup import FittedBatch
from .networks import Networks
from .parallel_games import Advanced
from .worst_sequences import Sequences

#: The largest error of a value that a step follows, and the largest slope of the leader's, in the critic's units.
LARGEST_ERROR, LARGEST_SLOPE = 3.0, 10.0
#: An error of the critic's slope counts up to so many times the batch's mean one.
SLOPE_OUTLIER = 10.0
#: Slopes never count for more than values do, since a jump in the value shows in no slope.
LARGEST_SLOPE_WEIGHT = 1.0
#: An exploring move draws the policy toward it only if it gains over so many of the critic's mean errors.
CLEAR_GAIN = 3.0
#: That gain is divided by the move's squared distance, plus this.
NEAREST_SQUARED = 0.1
#: The leader's output may lie this far outside its set. Beyond that it is drawn back.
FREE_OVERSHOOT = 0.05
#: It is drawn back onto its constraint with this stiffness. The nearest feasible action is seldom the best one.
CONSTRAINT_STIFFNESS = 1.0
#: The follower's loss is linear beyond this error, so that where its best action jumps it fits one and not the mean.
HUBER_WIDTH = 0.05
#: Points that differ by less are the same.
ROUNDING = 1e-5


class LeaderRows(NamedTuple):
    """The `point` that it played, in its action's units, and the gradient of L there in the critic's.

    A leader with a constraint descends only the part of that which is `along_faces` of its feasible set.
    """

    point: Tensor
    gradient: Tensor
    along_faces: Tensor | None = None


class FollowerRows(NamedTuple):
    observation: Tensor
    best_point: Tensor


class Backups(NamedTuple):
    """A row for each game. `target` is in the critic's units.

    `slope` is the gradient of L by the critic's inputs, at a fixed move.
    `explored` is 1 where the leader left its policy, so that the target is not that policy's value.
    """

    observation: Tensor
    target: Tensor
    slope: Tensor | None
    explored: Tensor
    leader: LeaderRows
    follower: FollowerRows
    game: Advanced


class DescentAscentBatch(NamedTuple):
    backups: Backups | None
    margin: FittedBatch | None = None
    sequences: Sequences | None = None


def descent_ascent_losses(networks: Networks, critic: Critic, batch: Backups, total: Total) -> Losses:
    space, rows, on_policy = networks.space("leader"), batch.leader, 1 - batch.explored
    inputs = batch.observation.detach().requires_grad_()
    critic_output, output = networks["critic"](inputs), networks["leader"](inputs)
    own_point = space.place(space.direct(output.detach()))

    # Far from good play, values and their errors are large, and matter little.
    value = critic.predicted(critic_output)
    relevance = (1 + value.detach().square()).rsqrt()
    weight, error = relevance * on_policy, relevance * (value - batch.target)
    count, error_sum = total(torch.stack([on_policy.sum(), on_policy @ error.detach().abs()]))
    mean_error = error_sum / count.clamp(min=1)
    critic_loss = (on_policy / relevance) @ huber(error, LARGEST_ERROR)

    if batch.slope is not None:
        counts = on_policy
        if rows.along_faces is not None:  # Where the constraint holds the move, the policy's slope is not the move's.
            counts = counts * ((own_point - rows.point).abs().amax(dim=1) <= ROUNDING)
        slope_error = (relevance * counts)[:, None] * _slope_error(inputs, critic_output, output, own_point, batch)
        critic_loss = critic_loss + (counts / relevance) @ _sobolev_loss(slope_error, mean_error, count, total)

    gain = (error.detach() - CLEAR_GAIN * mean_error).clamp(0, LARGEST_ERROR) * batch.explored
    follower_error = networks["follower"](batch.follower.observation) - batch.follower.best_point
    return {
        "critic": critic_loss,
        "leader": _leader_loss(output, own_point, rows, weight, gain).sum(),
        "follower": huber(follower_error, HUBER_WIDTH).sum(),
    }


def _outside(output: Tensor, own_point: Tensor) -> Tensor:
    """How far each entry of the leader's output is beyond its set; 0 where that is only rounding."""
    outside = output.detach() - own_point
    return outside * (outside.abs() > ROUNDING * (1 + own_point.abs()))


def _slope_error(inputs: Tensor, critic_output: Tensor, output: Tensor, own_point: Tensor, batch: Backups) -> Tensor:
    """`∇_s V - (∇_s L + ∇_a L · ∂π / ∂s)`, `[n, size]`.

    Where the leader balances two replies at a kink, each reply gives L another slope. With its policy inside, they
    give the same one.
    """
    assert batch.slope is not None
    is_free = _outside(output, own_point) == 0
    (slope,) = torch.autograd.grad(critic_output.sum(), inputs, create_graph=True)
    (through_policy,) = torch.autograd.grad(output, inputs, batch.leader.gradient * is_free, retain_graph=True)
    return (slope - through_policy)[:, : batch.slope.shape[1]] - batch.slope


def _sobolev_loss(error: Tensor, value_error: Tensor, count: Tensor, total: Total) -> Tensor:
    """Czarnecki et al. (2017), `[n]`. Values and slopes count by the inverse of their errors' variance."""
    mean_error = total(error.detach().abs().mean(dim=1).sum()) / count.clamp(min=1)
    importance = (value_error / mean_error.clamp(min=TINY)).square().clamp(max=LARGEST_SLOPE_WEIGHT)
    return importance * huber(error, SLOPE_OUTLIER * mean_error).sum(dim=1)


def _leader_loss(output: Tensor, own_point: Tensor, rows: LeaderRows, weight: Tensor, gain: Tensor) -> Tensor:
    """L to first order in the action, as in the deterministic policy gradient; and the distance to better moves."""
    is_held_by_bound = _outside(output, own_point) * rows.gradient < 0
    gradient = rows.gradient.where(~is_held_by_bound, 0) if rows.along_faces is None else rows.along_faces
    lagrangian = ((weight[:, None] * gradient).clamp(-LARGEST_SLOPE, LARGEST_SLOPE) * output).sum(dim=1)
    distance = (rows.point - straight_through(own_point, output)).square().sum(dim=1)
    stiffness = gain / (distance.detach() + NEAREST_SQUARED)
    if rows.along_faces is not None:  # A move that did not explore is the policy's own, made feasible.
        stiffness = stiffness + CONSTRAINT_STIFFNESS * weight
    return lagrangian + stiffness * distance / 2 + overshoot_loss(output, own_point, FREE_OVERSHOOT)
