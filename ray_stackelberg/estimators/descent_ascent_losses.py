"""The three losses of nested descent ascent, and the batch that they are taken on.

    the critic     (V - target)² / 2 + ‖∇_s V - ∇_s L‖² / 2, where the leader did not explore
    the leader     L, through its action; and the distance to an exploring move that did better
    the follower   the Huber distance to the best reply

Each row's derivative by a network's output is written out, since it is weighed and clipped before it is followed.
`reference.py` has the plain losses.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..policies.approximator import Pass
from ..rows import TINY
from .base import Gradients, Total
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


class _Errors(NamedTuple):
    """For each row: the critic's `error`; how much the row counts, its `relevance`; and that where it did not explore.

    `own_point` is the policy's own action, and `excess` by how much that breaks the leader's constraint.
    `through_policy` is the gradient of L by the entries of the leader's output that no bound holds.
    """

    error: Tensor
    relevance: Tensor
    weight: Tensor
    own_point: Tensor
    excess: Tensor
    through_policy: Tensor
    by_value: Tensor


class Losses:
    def __init__(self, networks: Networks, critic: Critic) -> None:
        self.networks = networks
        self.critic = critic
        self.space = networks.space("leader")
        self.errors = networks.fused(self._errors, calls_game=False)
        self.by_leader_output = networks.fused(self._by_leader_output, calls_game=False)

    @torch.no_grad()
    def gradients(self, batch: DescentAscentBatch, total: Total) -> Gradients:
        critic, leader = (self.networks[name].passed(batch.observation) for name in ("critic", "leader"))
        rows = batch.leader
        errors: _Errors = self.errors(
            critic.output, leader.output, batch.target, batch.explored, rows.point, rows.gradient
        )
        count, error_sum = total(torch.stack([(1 - batch.explored).sum(), errors.weight @ errors.error.abs()]))
        count = count.clamp(min=1)
        mean_error = error_sum / count

        by_slope = None
        if batch.slope is not None:
            weight = errors.weight
            if (
                rows.along_faces is not None
            ):  # Where the constraint holds the move, the policy's slope is not the move's.
                weight = weight * (errors.excess.abs().amax(dim=1) <= ROUNDING)
            slope_error = _slope_error(critic, leader, errors.through_policy, batch.slope)
            by_slope = _by_slope(slope_error * weight[:, None], mean_error, count, total)

        along_faces = () if rows.along_faces is None else (rows.along_faces, errors.excess)
        by_leader_output = self.by_leader_output(
            mean_error[None], leader.output, batch.explored, rows.point, rows.gradient, *errors[:4], *along_faces
        )
        follower = self.networks["follower"].passed(batch.follower.observation)
        by_follower_output = (follower.output - batch.follower.best_point).clamp(-HUBER_WIDTH, HUBER_WIDTH)
        return {
            "critic": critic.by_weights(errors.by_value, by_slope),
            "leader": leader.by_weights(by_leader_output),
            "follower": follower.by_weights(by_follower_output),
        }

    def _errors(
        self, critic_output: Tensor, output: Tensor, target: Tensor, explored: Tensor, point: Tensor, gradient: Tensor
    ) -> _Errors:
        value = self.critic.predicted(critic_output)
        error = value - target
        # Far from good play, values and their errors are large, and matter little.
        relevance = (1 + value.square()).rsqrt()
        weight = relevance * (1 - explored)
        by_value = (error * weight).clamp(-LARGEST_ERROR, LARGEST_ERROR)
        if self.networks.problem.return_range is not None:  # The output is a logit.
            by_value = by_value * value * (1 - value)

        own_point = self.space.place(self.space.direct(output))
        excess = (own_point - point) * (1 - explored[:, None])  # Only rows that do not explore tell.
        is_free = (output - own_point).abs() <= ROUNDING * (1 + own_point.abs())
        return _Errors(error, relevance, weight, own_point, excess, gradient * is_free, by_value[:, None])

    @staticmethod
    def _by_leader_output(
        mean_error: Tensor,
        output: Tensor,
        explored: Tensor,
        point: Tensor,
        gradient: Tensor,
        error: Tensor,
        relevance: Tensor,
        weight: Tensor,
        own_point: Tensor,
        along_faces: Tensor | None = None,
        excess: Tensor | None = None,
    ) -> Tensor:
        outside = output - own_point
        is_held_by_bound = outside * gradient < 0
        descent = gradient.where(~is_held_by_bound, 0) if along_faces is None else along_faces
        along_lagrangian = descent * weight[:, None]

        gain = (error * relevance - CLEAR_GAIN * mean_error).clamp(0, LARGEST_ERROR) * explored
        way = point - own_point
        along_secant = gain[:, None] * way / (way.square().sum(dim=1, keepdim=True) + NEAREST_SQUARED)

        back_inside = PULL_BACK * (outside - outside.clamp(-FREE_OVERSHOOT, FREE_OVERSHOOT))
        if excess is not None:
            back_inside = back_inside + CONSTRAINT_STIFFNESS * excess * weight[:, None]
        return (along_lagrangian - along_secant).clamp(-LARGEST_SLOPE, LARGEST_SLOPE) + back_inside


def _slope_error(critic: Pass, leader: Pass, through_policy: Tensor, slope: Tensor) -> Tensor:
    """`∇_s V - (∇_s L + ∇_a L · ∂π / ∂s)`, `[n, size]`.

    Where the leader balances two replies at a kink, each reply gives L another slope. With its policy inside, they
    give the same one.
    """
    difference = critic.by_inputs(torch.ones_like(critic.output)) - leader.by_inputs(through_policy)
    return difference[:, : slope.shape[1]] - slope


def _by_slope(error: Tensor, value_error: Tensor, count: Tensor, total: Total) -> Tensor:
    """Sobolev training (Czarnecki et al., 2017). Values and slopes count by the inverse of their errors' variance."""
    mean_error = total(error.abs().mean(dim=1).sum()) / count
    importance = (value_error / mean_error.clamp(min=TINY)).square().clamp(max=LARGEST_SLOPE_WEIGHT)
    limit = SLOPE_OUTLIER * mean_error
    return importance * error.clamp(-limit, limit)
