"""REINFORCE with a learned baseline: the paper's estimator for games without gradients.

For each stepping player, with `A_t` the generalised advantage of the Lagrangian's reward (see `multipliers.py`):

    follower ascends, leader descends    Σ_t γ^t A_t ∇ log π(a_t | o_t),   each with an entropy bonus
    its critic is fitted to              V(o_t) + A_t
    λ descends, with the follower        Σ_t γ^t ∇_λ term_t

A baseline never sees the action that it judges: the follower's sees the leader's move, and the leader's does not.
With discrete actions the constraint is a mask, and there is no λ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..config.settings import Settings, Spec
from ..game import Role
from ..problem import Problem
from .advantages import advantages, standardise
from .base import (
    SIGN,
    CriticParameters,
    Estimator,
    Gradients,
    GradientStep,
    Losses,
    Shard,
    Total,
    Totals,
    variance_explained,
)
from .multipliers import MultiplierParameters, Multipliers, multiplier_sizes
from .networks import Networks, Widths
from .self_play import PlayedBatch, SelfPlay, critic_sizes, played_batch


@dataclass(frozen=True)
class ReinforceParameters(MultiplierParameters, CriticParameters):
    action_noise: float
    entropy: float
    horizon_warmup: int
    critic: str
    gae_lambda: float
    normalize_advantages: bool


def without_exploration(problem: Problem, settings: Settings) -> str | None:
    """Why a score function cannot be followed, if it cannot."""
    if problem.action_counts is None and settings.action_noise == 0:
        return "algorithm.action_noise = 0 leaves REINFORCE nothing to learn from. Use 0.1, say."
    return None


def scaled_rewards(networks: Networks, batch: PlayedBatch) -> Tensor:
    """Rewards whose return from round t on is `(the true return - baseline_t) / scale`, as critics predict it."""
    problem, statistics = networks.problem, networks.statistics
    if statistics is None:
        return batch.reward / problem.return_scale
    next_baseline = problem.discount * batch.goes_on() * statistics.baseline[batch.round + 1]
    return (batch.reward + next_baseline - statistics.baseline[batch.round]) / statistics.value * batch.live


class Reinforce(Estimator[ReinforceParameters, PlayedBatch]):
    parameters_type = ReinforceParameters
    batch_type = PlayedBatch

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        return without_exploration(problem, settings)

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        parameters = cls.parameters_from(settings)
        critics = critic_sizes(problem, settings, widths, parameters.hidden_layers, parameters.critic == "shared")
        return critics | multiplier_sizes(problem, settings, widths)

    def __init__(self, networks: Networks, seed: int = 0) -> None:
        super().__init__(networks, seed)
        self.multipliers = Multipliers.of(networks, self.parameters)
        self.self_play = SelfPlay(self)

    @property
    def can_fuse(self) -> bool:
        return True

    def _baseline_of(self, role: Role) -> tuple[str, Role]:
        """The name of a player's baseline, and whose observation it sees."""
        return ("critic", "leader") if self.parameters.critic == "shared" else (f"{role}_critic", role)

    # The runner's half.

    @torch.no_grad()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[PlayedBatch, Totals]:
        rollout, totals = self.self_play(step, self.draws(step, shard))
        return played_batch(step, rollout, totals, self.multipliers, self.parameters.critic == "shared"), totals

    # The learner's half.

    def gradients(self, step: GradientStep, batch: PlayedBatch, total: Total) -> Iterator[Gradients]:
        is_full = len(batch.live) == self.settings.batch_size * self.problem.horizon
        yield self.differentiated(step, batch, total, has_usual_shape=is_full)

    def losses(self, players: tuple[Role, ...], batch: PlayedBatch, total: Total) -> Losses:
        networks, parameters, discount = self.networks, self.parameters, self.problem.discount
        reward, discounts, goes_on = scaled_rewards(networks, batch), batch.discounts(discount), batch.goes_on()
        losses: Losses = {}
        horizon = self.problem.horizon
        for role in players:
            critic, viewer = self._baseline_of(role)
            if critic not in networks.vectors:
                advantage = advantages(reward, torch.zeros_like(reward), goes_on, discount, 1.0, horizon)
            elif critic not in losses:
                value = networks[critic](batch.observation(viewer)).squeeze(1) * batch.live
                advantage = advantages(reward, value.detach(), goes_on, discount, parameters.gae_lambda, horizon)
                losses[critic] = (value - (value.detach() + advantage)).square().sum() / 2
            moves, space, deviation = batch.moves(role), networks.space(role), parameters.action_noise
            acted, output = moves.acted(batch.live), networks[role](moves.observation)
            gain = SIGN[role] * (standardise(advantage, acted, total) if parameters.normalize_advantages else advantage)
            log_probability = space.log_probability(output, moves.drawn(output.detach(), deviation))
            bonus = parameters.entropy * space.entropy(output, moves.mask, deviation)
            losses[role] = -(discounts * acted) @ (gain * log_probability + bonus)
        if self.multipliers and batch.slack is not None and "follower" in players:
            losses["multiplier"] = self.multipliers.loss(batch.observation("follower"), batch.slack, discounts)
        return losses

    def policy_inputs(self, batch: PlayedBatch, role: Role) -> tuple[Tensor, Tensor | None]:
        return batch.observation(role), batch.moves(role).mask

    def explained_variance(self, step: GradientStep, batch: PlayedBatch) -> Tensor | None:
        critic, viewer = self._baseline_of(step.players[0])
        if critic not in self.networks.vectors:
            return None
        value = self.networks[critic](batch.observation(viewer)).squeeze(1)
        reward = scaled_rewards(self.networks, batch)
        returns = advantages(reward, torch.zeros_like(value), batch.goes_on(), self.problem.discount, 1.0)
        return variance_explained(value[batch.live > 0], returns[batch.live > 0])


class NoBaseline(Reinforce):
    """`critic: none`, where `A_t` is the discounted return from round t on."""

    @classmethod
    def own_keys(cls) -> frozenset[str]:
        return super().own_keys() - {each.name for each in fields(CriticParameters)} - {"gae_lambda"}

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        return multiplier_sizes(problem, settings, widths)
