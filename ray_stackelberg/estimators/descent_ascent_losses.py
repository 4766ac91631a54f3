"""The three losses of nested descent ascent, and the batch that they are taken on."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..game import ROLES
from ..rows import TINY
from .base import Gradients, Total
from .batches import map_rows
from .critics import Critic
from .margin_learning import MarginBatch
from .networks import Networks
from .parallel_games import Advanced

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
#: The leader's output may lie this far outside its set. Beyond that it is drawn back, with this stiffness.
FREE_OVERSHOOT, PULL_BACK = 0.05, 0.05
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


class DescentAscentBatch(NamedTuple):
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
    margin: MarginBatch | None = None


@torch.inference_mode(False)
@torch.enable_grad()
def loss_gradients(networks: Networks, critic: Critic, batch: DescentAscentBatch, total: Total) -> Gradients:
    batch = map_rows(lambda column: column.clone() if column.is_inference() else column, batch)
    functions, weights = zip(*(networks[name].differentiable() for name in ("critic", *ROLES)), strict=True)
    inputs = batch.observation.clone().requires_grad_()
    value = critic.predicted(functions[0](inputs))
    output = functions[1](inputs)

    # Far from good play, values and their errors are large, and matter little.
    relevance = (1 + value.detach().square()).rsqrt()
    weight = relevance * (1 - batch.explored)
    error = value - batch.target
    count, error_sum = total(torch.stack([(1 - batch.explored).sum(), weight @ error.detach().abs()]))
    mean_error = error_sum / count.clamp(min=1)

    space = networks.space("leader")
    own_point = space.place(space.direct(output.detach()))
    # By how much the policy's own action breaks the leader's constraint. Only rows that do not explore tell.
    excess = torch.zeros_like(own_point)
    if batch.leader.along_faces is not None:
        excess = (own_point - batch.leader.point) * (1 - batch.explored[:, None])
    is_projected = excess.abs().amax(dim=1) > ROUNDING

    critic_loss = (error.detach() * weight).clamp(-LARGEST_ERROR, LARGEST_ERROR) @ error
    if batch.slope is not None:
        slope_error = _slope_error(inputs, value, output, own_point, batch)
        # Where the constraint holds the move, the policy's slope is not the move's.
        critic_loss = critic_loss + _slope_loss(slope_error, weight * ~is_projected, mean_error, count, total)

    explored_gain = (error.detach() * relevance - CLEAR_GAIN * mean_error).clamp(0, LARGEST_ERROR) * batch.explored
    leader_loss = _leader_loss(output, own_point, batch.leader, weight, explored_gain)
    if batch.leader.along_faces is not None:
        leader_loss = leader_loss + CONSTRAINT_STIFFNESS * (excess * weight[:, None] * output).sum()

    reply = functions[2](batch.follower.observation)
    follower_loss = functional.huber_loss(reply, batch.follower.best_point, reduction="sum", delta=HUBER_WIDTH)

    leaves = [leaf for each in weights for leaf in each]
    pieces = iter(torch.autograd.grad(critic_loss + leader_loss + follower_loss, leaves, materialize_grads=True))
    flat = [torch.cat([next(pieces).flatten() for _ in each]) for each in weights]
    return dict(zip(("critic", *ROLES), flat, strict=True))


def _slope_error(inputs: Tensor, value: Tensor, output: Tensor, own_point: Tensor, batch: DescentAscentBatch) -> Tensor:
    """`∇_s V - (∇_s L + ∇_a L · ∂π / ∂s)`, `[n, size]`.

    Where the leader balances two replies at a kink, each reply gives L another slope. With its policy inside, they
    give the same one.
    """
    assert batch.slope is not None
    is_free = torch.isclose(output.detach(), own_point, atol=ROUNDING)
    (through_policy,) = torch.autograd.grad(output, inputs, batch.leader.gradient * is_free, retain_graph=True)
    (slope,) = torch.autograd.grad(value.sum(), inputs, create_graph=True)
    return (slope - through_policy)[:, : batch.slope.shape[1]] - batch.slope


def _slope_loss(error: Tensor, weight: Tensor, value_error: Tensor, count: Tensor, total: Total) -> Tensor:
    """Sobolev training (Czarnecki et al., 2017). Values and slopes count by the inverse of their errors' variance."""
    weighted = error.detach() * weight[:, None]
    mean_error = total(weighted.abs().mean(dim=1).sum()) / count.clamp(min=1)
    importance = (value_error / mean_error.clamp(min=TINY)).square().clamp(max=LARGEST_SLOPE_WEIGHT)
    limit = SLOPE_OUTLIER * mean_error
    return importance * (weighted.clamp(-limit, limit) * error).sum()


def _leader_loss(output: Tensor, own_point: Tensor, rows: LeaderRows, weight: Tensor, explored_gain: Tensor) -> Tensor:
    """Linear in the output, with the slope that it should descend."""
    outside = output.detach() - own_point
    is_held_by_bound = outside * rows.gradient < 0
    gradient = rows.gradient.where(~is_held_by_bound, 0) if rows.along_faces is None else rows.along_faces
    along_lagrangian = gradient * weight[:, None]

    way = rows.point - own_point
    along_secant = explored_gain[:, None] * way / (way.square().sum(dim=1, keepdim=True) + NEAREST_SQUARED)

    back_inside = PULL_BACK * (outside - outside.clamp(-FREE_OVERSHOOT, FREE_OVERSHOOT))
    slope = (along_lagrangian - along_secant).clamp(-LARGEST_SLOPE, LARGEST_SLOPE) + back_inside
    return (slope * output).sum()
