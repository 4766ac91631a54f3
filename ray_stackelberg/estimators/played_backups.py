"""`gradient: reinforce` with `critic: minimax`: backups at the states of played games, for discrete actions.

`backup_states` states of a batch of games go to the backup of `fitted_backup.py`, each with one draw of the noise. The
follower learns to answer the move that was played there.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..backup.quadrature import certain
from ..config.settings import Settings, Spec
from ..game import ROLES, Role
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player
from ..problem import Problem
from ..rollouts.draws import generator_for
from .base import CriticParameters, Estimator, GradientStep, Losses, Shard, Total, Totals
from .critics import Critic
from .fitted_backup import FittedBackup, FittedBatch, policy_inputs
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


class PlayedBackups(Estimator[PlayedBackupParameters, FittedBatch]):
    parameters_type = PlayedBackupParameters
    batch_type = FittedBatch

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
        self.self_play = SelfPlay(self)

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.networks)

    @cached_property
    def _backup(self) -> FittedBackup:
        return FittedBackup(self.networks, self._critic, self.parameters.entropy, self.parameters.tremble)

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

    @torch.no_grad()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[FittedBatch, Totals]:
        problem, parameters, device = self.problem, self.parameters, self.networks.device
        rollout, totals = self.self_play(step, self.draws(step, shard))

        generator = generator_for(self.seed, step.iteration, step.inner, "backups", shard)
        count = max(1, parameters.backup_states // shard[1])
        rows = torch.randint(len(rollout.live), (count,), generator=generator).to(device)
        noise = torch.randn(count, problem.noise_size, generator=generator).to(device)
        played = problem.leader_actions.index(rollout.leader.action[rows])
        columns = rollout.state[rows], rollout.round[rows], rollout.live[rows], played, noise
        return self.run(step, self._back_up, step.players, *columns), totals

    def _back_up(
        self, players: tuple[Role, ...], state: Tensor, round: Tensor, live: Tensor, played: Tensor, noise: Tensor
    ) -> FittedBatch:
        backup, critic = self._backup(state, round, certain(noise)), self._critic
        leader = self._backup.leader_targets(backup, state, round) if "leader" in players else None
        follower = self._backup.follower_targets(backup, state, round, played) if "follower" in players else None
        return FittedBatch(critic.inputs(state, round), critic.as_output(backup.value, round), live, leader, follower)

    # The learner's half.

    def losses(self, players: tuple[Role, ...], batch: FittedBatch, total: Total) -> Losses:
        return self._backup.losses(batch)

    def policy_inputs(self, batch: FittedBatch, role: Role) -> tuple[Tensor, Tensor | None] | None:
        return policy_inputs(batch, role)

    def explained_variance(self, step: GradientStep, batch: FittedBatch) -> Tensor:
        return self._critic.explained_variance(batch.critic_observation, batch.target)
