"""The fitted minimax backup, for any `Objective`: a discounted return, or the least safety margin.

At each state of a batch, with `Q(s, a, b) = E[objective.backup(r, V(s', t + 1))]` for each pair of candidate actions:

    the critic moves toward      min_a max_{b feasible} Q
    the leader is fitted to      argmin_a max_{b feasible} Q
    the follower is fitted to    argmax_{b feasible} Q(s, a, b),  for some of the leader's moves a

Where both move at once, each state's matrix game is solved instead, as in Shapley's value iteration, and the policies
are fitted to its mixed strategies. The estimators that use it differ in which states and candidates they give it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.options import Options, leader_options
from ..backup.q import QTable, Replier, q_table
from ..backup.quadrature import Quadrature
from ..game import ROLES, Role
from ..rows import TINY, aligned, picked
from ..spaces import ActionSpace
from ..spaces.continuous import OPEN_REACH, overshoot_loss
from .base import SIGN, Losses
from .critics import FittedCritic
from .networks import Networks
from .parallel_games import Advanced

#: A temperature of 0 stands for this one, since it divides.
COLDEST = 1e-6
#: A candidate nearer than about this, in the action's units, draws a margin's policy less.
NEARBY = 0.3


class PolicyTargets(NamedTuple):
    """A policy's inputs, its candidate actions there, and the `gain` of each in the critic's units.

    The follower has a row for each move that it answers, `[states, moves, ...]`. Only discrete actions have a `mask`.
    """

    observation: Tensor
    candidates: Tensor
    gain: Tensor
    mask: Tensor | None


class FittedBatch(NamedTuple):
    """A row for each state. `target` is its backup in the critic's units, and `weight` how much it counts.

    A player that does not step has no targets. A game with rewards and a safety margin has a second batch, `margin`.
    """

    critic_observation: Tensor
    target: Tensor
    weight: Tensor
    leader: PolicyTargets | None
    follower: PolicyTargets | None
    game: Advanced | None = None
    margin: "FittedBatch | None" = None

    def targets(self, role: Role) -> PolicyTargets | None:
        return self.leader if role == "leader" else self.follower


class Backup(NamedTuple):
    """`value` `[n]`; the leader's `moves` `[n, a, ...]` and the `replies` to each `[n, a, b, ...]`; and each one's
    gain to its player, in the critic's units. A gain is -inf where its action is not allowed.
    """

    value: Tensor
    table: QTable
    moves: Tensor
    replies: Tensor
    leader_gain: Tensor
    follower_gain: Tensor

    def best(self) -> tuple[Tensor, Tensor]:
        """The pair of actions that attains the value."""
        move = self.leader_gain.argmax(dim=1)
        return self.pair(move, picked(self.follower_gain, move).argmax(dim=1))

    def pair(self, move: Tensor, reply: Tensor) -> tuple[Tensor, Tensor]:
        """The actions with these numbers."""
        return picked(self.moves, move), picked(picked(self.replies, move), reply)


@dataclass(frozen=True)
class FittedBackup:
    """`networks.problem` has the objective. `names` are those of the policies' networks, where they are not the roles.

    With probability `tremble` the leader moves at random in the backup. With `mixes`, both move at once.
    """

    networks: Networks
    critic: FittedCritic
    temperature: float
    tremble: float = 0.0
    mixes: bool = False
    names: Mapping[Role, str] | None = None

    def __call__(
        self,
        state: Tensor,
        round: Tensor,
        quadrature: Quadrature,
        moves: Options | None = None,
        replier: Replier | None = None,
    ) -> Backup:
        """By default both players choose among all of their discrete actions."""
        problem, scale = self.networks.problem, self.critic.scale
        moves = moves or leader_options(problem, state, round)
        table, replies = q_table(problem, self.critic, state, round, quadrature, moves, replier)
        if self.mixes:
            value, *strategies = table.mixed_solution()
            leader, follower = (each.clamp(min=TINY).log() * max(self.temperature, COLDEST) for each in strategies)
            follower = follower[:, None].expand_as(table.q)
        else:
            value, leader, follower = (
                table.value(self.tremble),
                SIGN["leader"] * table.replies() / scale,
                table.q / scale,
            )
        gains = leader.where(table.legal, -math.inf), follower.where(table.allowed, -math.inf)
        return Backup(value, table, moves.actions, replies, *gains)

    def leader_targets(self, backup: Backup, state: Tensor, round: Tensor) -> PolicyTargets:
        problem = self.networks.problem
        inputs = self.networks.inputs("leader")(problem.observe(state, round), round)
        mask = backup.table.legal if problem.is_masked("leader") else None
        return PolicyTargets(inputs, backup.moves, backup.leader_gain, mask)

    def follower_targets(self, backup: Backup, state: Tensor, round: Tensor, *answered: Tensor) -> PolicyTargets:
        """After the leader's moves with each of these numbers."""
        problem = self.networks.problem
        moves, replies, gain = (
            torch.stack([picked(values, each) for each in answered], dim=1)
            for values in (backup.moves, backup.replies, backup.follower_gain)
        )
        state, round, moves = aligned(state, round, moves.flatten(0, 1))
        inputs = self.networks.inputs("follower")(problem.observe(state, round, moves), round)
        mask = gain > -math.inf if problem.is_masked("follower") else None
        return PolicyTargets(inputs.unflatten(0, gain.shape[:2]), replies, gain, mask)

    def losses(self, batch: FittedBatch) -> Losses:
        losses = {self.critic.name: self.critic.loss(batch.critic_observation, batch.target) @ batch.weight}
        for role in ROLES:
            if (targets := batch.targets(role)) is not None:
                name = self.names[role] if self.names else role
                inputs, candidates, gain = (each.flatten(0, int(role == "follower")) for each in targets[:3])
                output, space = self.networks[name](inputs), self.networks.space(role)
                is_of_margin = space.dimensions and not self.networks.problem.objective.is_sum
                fit = partial(_margin_fitting_loss, space) if is_of_margin else space.fitting_loss
                loss = fit(output, candidates, gain, max(self.temperature, COLDEST))
                losses[name] = loss.view(len(batch.weight), -1).sum(dim=1) @ batch.weight
        return losses


def _margin_fitting_loss(
    space: ActionSpace, output: Tensor, candidates: Tensor, gain: Tensor, temperature: float
) -> Tensor:
    """Each candidate that beats the policy's own action draws it, by no more than a gain of `temperature` would.

    A least margin is flat wherever an action does not bear on it. The small gains there would otherwise be drowned.
    """
    places = space.place(candidates)
    way = places - places[:, :1]
    pull = ((gain - gain[:, :1]).nan_to_num(0, 0, 0).relu() / temperature).tanh()
    toward = (pull[:, :, None] * way / (way.norm(dim=2, keepdim=True) + NEARBY)).sum(dim=1)
    return overshoot_loss(output, places[:, 0], OPEN_REACH) - (toward * output).sum(dim=1)


def policy_inputs(batch: FittedBatch, role: Role) -> tuple[Tensor, Tensor | None] | None:
    return None if (targets := batch.targets(role)) is None else (targets.observation, targets.mask)
