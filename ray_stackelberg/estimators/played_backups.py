"""`gradient: reinforce` with `critic: minimax`: backups at the states of played games, for discrete actions.

At `backup_states` states picked from a batch of games, with `q[a, b] = r + γV(s')` for every pair of actions:

    the critic moves toward      min_a max_{b feasible} q,   where the leader trembles with probability `tremble`
    the leader is fitted to      softmax_a(-max_b q / entropy)
    the follower is fitted to    softmax_b(q[played a] / entropy)
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.q import q_table
from ..backup.quadrature import certain
from ..config.settings import Settings, Spec
from ..game import ROLES, Role
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rows import picked
from .base import SIGN, CriticParameters, Estimator, Gradients, GradientStep, Shard, Total, Totals
from .critics import Critic
from .networks import Networks, Widths
from .self_play import SelfPlay, critic_sizes


@dataclass(frozen=True)
class PlayedBackupParameters(CriticParameters):
    entropy: float
    horizon_warmup: int
    critic: str
    backup_states: int
    tremble: float
    lookahead: int


class ActionValues(NamedTuple):
    """What one policy is fitted to: its inputs, and the Q and the mask of each of its actions, `[states, actions]`."""

    observation: Tensor
    q: Tensor
    mask: Tensor


class BackupBatch(NamedTuple):
    """A row for each state that was backed up. `target` is in the critic's units."""

    live: Tensor
    critic_observation: Tensor
    target: Tensor
    leader: ActionValues | None
    follower: ActionValues | None

    def action_values(self, role: Role) -> ActionValues:
        values = self.leader if role == "leader" else self.follower
        assert values is not None
        return values


class PlayedBackups(Estimator[PlayedBackupParameters, BackupBatch]):
    parameters_type = PlayedBackupParameters
    batch_type = BackupBatch

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        if problem.action_counts is None or not problem.has_model or problem.simultaneous:
            return (
                "algorithm.critic = 'minimax' needs a Game with discrete actions, played in turn. "
                "Use 'separate', or algorithm.gradient = 'minimax'."
            )
        return None

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        return critic_sizes(problem, settings, widths, cls.parameters_from(settings).hidden_layers, shared=True)

    def __init__(self, networks: Networks, seed: int = 0) -> None:
        super().__init__(networks, seed)
        self.self_play = SelfPlay(networks)

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.networks)

    def deployed(self, role: Role) -> Player:
        problem, parameters = self.problem, self.parameters
        if not parameters.lookahead:
            return super().deployed(role)
        policies = {each: NetworkPlayer(problem, each, self.networks.policy(each)) for each in ROLES}
        median = certain(torch.zeros(1, problem.noise_size))
        return LookaheadPlayer(problem, role, self._critic, median, policies, parameters.lookahead, parameters.tremble)

    # The runner's half.

    def shipped(self) -> list[str]:
        return [*super().shipped(), "critic"]

    @torch.inference_mode()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[BackupBatch, Totals]:
        problem, parameters, critic, device = self.problem, self.parameters, self._critic, self.networks.device
        rollout, totals = self.self_play(self.draws(step, shard, warmup=parameters.horizon_warmup))

        generator = generator_for(self.seed, step.iteration, step.inner, "backups", shard)
        count = max(1, parameters.backup_states // shard[1])
        rows = torch.randint(len(rollout.live), (count,), generator=generator).to(device)
        noise = torch.randn(count, problem.noise_size, generator=generator).to(device)
        state, round = rollout.state[rows], rollout.round[rows]

        table, _ = q_table(problem, critic, state, round, certain(noise))
        target = critic.as_output(table.value(parameters.tremble), round)
        observation = critic.inputs(state, round)
        leader = follower = None
        if "leader" in step.players:
            leader = ActionValues(observation, table.replies(), table.legal)
        if "follower" in step.players:
            leader_action = rollout.leader.action[rows]
            played = problem.leader_actions.index(leader_action)
            inputs = self.networks.inputs("follower")(problem.observe(state, round, leader_action), round)
            follower = ActionValues(inputs, picked(table.q, played), picked(table.allowed, played))
        return BackupBatch(rollout.live[rows], observation, target, leader, follower), totals

    # The learner's half.

    def gradients(self, step: GradientStep, batch: BackupBatch, total: Total) -> Iterator[Gradients]:
        critic = self._critic
        gradients = {"critic": critic.gradient(batch.critic_observation, batch.target, batch.live)}
        for role in step.players:
            observation, q, mask = batch.action_values(role)
            gain = (SIGN[role] * q / critic.scale).where(mask, -math.inf)
            trace = self.networks[role].trace(observation)
            descent = self.networks.space(role).fit(trace.output, gain, gain, self.parameters.entropy)
            gradients[role] = self.networks[role].gradient(trace, descent * batch.live[:, None])
        yield gradients

    def policy_inputs(self, batch: BackupBatch, role: Role) -> tuple[Tensor, Tensor]:
        values = batch.action_values(role)
        return values.observation, values.mask

    def explained_variance(self, step: GradientStep, batch: BackupBatch) -> Tensor:
        return self._critic.explained_variance(batch.critic_observation, batch.target)
