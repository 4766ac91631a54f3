"""`gradient: reinforce` with `critic: minimax`: backups at the states of played games, for listed actions.

At `backup_states` states picked from a batch of games, with `q[a, b] = r + γV(s')` for every pair of actions:

    the critic moves toward      min_a max_{b feasible} q,   where the leader trembles with probability `tremble`
    the leader is fitted to      softmax_a(-max_b q / entropy)
    the follower is fitted to    softmax_b(q[played a] / entropy)
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, action_counts
from ..policies.backup import certain, payoff_table
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player
from ..rollouts.draws import generator_for
from .base import SIGN, Columns, GradientStep, Sample, Share, Total, variance_explained
from .critics import Critic
from .reinforce import Reinforce


class PlayedBackups(Reinforce):
    keys = frozenset({
        "entropy", "horizon_warmup", "critic", "critic_network", "critic_layers", "critic_lr", "critic_lr_decay",
        "backup_states", "tremble", "lookahead", "kernel",
    })  # fmt: skip

    @staticmethod
    def objection(game: Game, settings: Settings) -> str | None:
        if action_counts(game) is None or not game.has_model or game.simultaneous:
            return (
                "algorithm.critic = 'minimax' needs a Game with discrete actions, played in turn. "
                "Use 'separate', or algorithm.gradient = 'minimax'."
            )
        return None

    def shipped(self) -> list[str]:
        return [*super().shipped(), "critic"]

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.model)

    def deployed(self, role: Role) -> Player:
        game, settings = self.game, self.settings
        if not settings.lookahead:
            return super().deployed(role)
        policies = {each: NetworkPlayer(game, each, self.model.policy(each)) for each in ROLES}
        median = certain(torch.zeros(1, game.noise_size))
        return LookaheadPlayer(game, role, self.critic(), median, policies, settings.lookahead, settings.tremble)

    @torch.inference_mode()
    def sample(self, step: GradientStep, share: Share) -> Sample:
        game, settings, critic, device = self.game, self.settings, self.critic(), self.model.device
        rollout, totals = self.roll_out(self.draws(step, share))
        generator = generator_for(self.seed, step.iteration, step.inner, "backups", share)
        count = max(1, settings.backup_states // share[1])
        rows = torch.randint(len(rollout.live), (count,), generator=generator).to(device)
        noise = torch.randn(count, game.noise_size, generator=generator).to(device)
        state, round, first = rollout.state[rows], rollout.round[rows], rollout.leader.action[rows]
        table, _ = payoff_table(game, critic, state, round, certain(noise))
        columns = {
            "live": rollout.live[rows],
            "target": critic.as_output(table.value(settings.tremble), round),
            "leader_observation": critic.inputs(state, round),
        }
        if "leader" in step.players:
            columns.update(leader_values=table.replies(), leader_mask=table.legal)
        if "follower" in step.players:
            played = torch.arange(count, device=device), game.leader_actions.index(first)
            inputs = self.model.inputs("follower")(game.observe_follower(state, first), round)
            columns.update(
                follower_values=table.payoff[played], follower_mask=table.allowed[played], follower_observation=inputs
            )
        return Sample(columns, totals)

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        critic, live = self.critic(), columns["live"]
        directions = {"critic": critic.direction(columns["leader_observation"], columns["target"], live)}
        for role in step.players:
            gain = (SIGN[role] * columns[f"{role}_values"] / critic.scale).where(columns[f"{role}_mask"], -math.inf)
            trace = self.model.network(role).trace(columns[f"{role}_observation"])
            descent = self.model.space(role).fit(trace.output, gain, gain, self.settings.entropy)
            directions[role] = self.model.network(role).gradient(trace, descent * live[:, None])
        yield directions

    def explained_variance(self, step: GradientStep, columns: Columns) -> Tensor:
        critic = self.critic()
        return variance_explained(critic.predicted(critic.network(columns["leader_observation"])), columns["target"])
