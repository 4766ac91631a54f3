"""REINFORCE with a learned baseline: the paper's estimator for games without gradients.

For each stepping player, with `A_t` the generalised advantage of the Lagrangian's reward (see `multipliers.py`):

    follower ascends, leader descends    Σ_t γ^t A_t ∇ log π(a_t | o_t),   each with an entropy bonus
    its critic descends                  -Σ_t A_t ∇ V(o_t)
    λ descends, with the follower        Σ_t γ^t ∇_λ term_t

A baseline never sees the action that it judges: the follower's sees the leader's move, and the leader's does not.
With discrete actions the constraint is a mask, and there is no λ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from .. import backend
from ..config.settings import Settings, Spec
from ..game import Role
from ..problem import Problem
from ..spaces import Draw
from .advantages import SMALLEST_VARIANCE, advantages, standardise
from .base import (
    SIGN,
    CriticParameters,
    Estimator,
    Gradients,
    GradientStep,
    Shard,
    Total,
    Totals,
    variance_explained,
)
from .batches import map_rows
from .multipliers import MultiplierParameters, Multipliers, multiplier_sizes
from .networks import Networks, Widths
from .self_play import PlayedBatch, SelfPlay, critic_sizes, mask_array, played_batch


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
        self.self_play = SelfPlay(networks)

    def _baseline_of(self, role: Role) -> tuple[str, Role]:
        """The name of a player's baseline, and whose observation it sees."""
        return ("critic", "leader") if self.parameters.critic == "shared" else (f"{role}_critic", role)

    # The runner's half.

    @torch.inference_mode()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[PlayedBatch, Totals]:
        rollout, totals = self.self_play(self.draws(step, shard, warmup=self.parameters.horizon_warmup))
        return played_batch(step, rollout, totals, self.multipliers, self.parameters.critic == "shared"), totals

    # The learner's half.

    def gradients(self, step: GradientStep, batch: PlayedBatch, total: Total) -> Iterator[Gradients]:
        networks = self.networks
        names = [name for role in step.players for name in (role, self._baseline_of(role)[0])]
        is_plain = batch.slack is None and all(networks.space(role).plain_logits for role in step.players)
        if is_plain and all(networks[name].runs_compiled(batch.reward) for name in names if name in networks.vectors):
            yield self._compiled_gradients(step, batch, total)
        else:
            yield self._torch_gradients(step, batch, total)

    def _torch_gradients(self, step: GradientStep, batch: PlayedBatch, total: Total) -> Gradients:
        networks, parameters, discount = self.networks, self.parameters, self.problem.discount
        reward = scaled_rewards(networks, batch)
        discounts = batch.discounts(discount)
        goes_on = batch.goes_on()
        gradients: Gradients = {}
        for role in step.players:
            critic, viewer = self._baseline_of(role)
            if critic not in networks.vectors:
                advantage = advantages(reward, torch.zeros_like(reward), goes_on, discount, 1.0)
            elif critic not in gradients:
                trace = networks[critic].trace(batch.observation(viewer))
                value = trace.output.squeeze(1) * batch.live
                advantage = advantages(reward, value, goes_on, discount, parameters.gae_lambda)
                gradients[critic] = networks[critic].gradient(trace, -advantage[:, None])

            moves = batch.moves(role)
            acted = moves.acted(batch.live)
            own_advantage = SIGN[role] * (
                standardise(advantage, acted, total) if parameters.normalize_advantages else advantage
            )
            trace = networks[role].trace(moves.observation)
            drawn = Draw(moves.action, moves.mask, moves.exploration_noise, parameters.action_noise)
            ascent = networks.space(role).score(
                trace.output, drawn, own_advantage, discounts * acted, parameters.entropy
            )
            gradients[role] = networks[role].gradient(trace, ascent).neg_()

        if self.multipliers and batch.slack is not None and "follower" in step.players:
            gradients["multiplier"] = self.multipliers.gradient(batch.observation("follower"), batch.slack, discounts)
        return gradients

    def _compiled_gradients(self, step: GradientStep, batch: PlayedBatch, total: Total) -> Gradients:
        """`_torch_gradients`, by two numba calls for each player."""
        networks, parameters, discount = self.networks, self.parameters, float(self.problem.discount)
        if not batch.live.numpy().all():  # A runner on an accelerator keeps the rows of finished games.
            is_live = batch.live > 0
            batch = map_rows(lambda column: column[is_live], batch)
        rounds, reward = _array(batch.round), _array(batch.reward)
        if (statistics := networks.statistics) is None:
            reward = reward / np.float32(self.problem.return_scale)
        else:
            reward = backend.scaled_rewards(
                reward, rounds, statistics.baseline.numpy(), statistics.value.item(), discount
            )

        gradients = {}
        for role in step.players:
            name, viewer = self._baseline_of(role)
            if name not in networks.vectors:
                goes_on = np.append(rounds[1:] > 0, False).astype(np.float32)
                advantage = backend.discounted_sums(reward, np.zeros_like(reward), goes_on, discount, 1.0)
            elif name not in gradients:
                critic, seen = networks[name], _array(batch.observation(viewer))
                advantage, gradients[name] = backend.critic_pass(
                    critic.array, critic.size_array, seen, reward, rounds, discount, float(parameters.gae_lambda)
                )

            moves, policy = batch.moves(role), networks[role]
            mask = mask_array(moves.mask)
            own_advantage = advantage if role == "follower" else -advantage
            if parameters.normalize_advantages:
                own_advantage = _standardised(own_advantage, backend.acted(mask, len(advantage)), total)
            played = _array(moves.observation), mask, _array(moves.action)
            gradients[role] = backend.policy_pass(
                policy.array, policy.size_array, *played, own_advantage, rounds, discount, float(parameters.entropy)
            )
        return {name: torch.from_numpy(gradient) for name, gradient in gradients.items()}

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


def _array(column: Tensor) -> np.ndarray:
    return np.ascontiguousarray(column.numpy())


def _standardised(values: np.ndarray, counted: np.ndarray, total: Total) -> np.ndarray:
    """`standardise`, in numpy."""
    wide = values[counted].astype(np.float64)
    count, first_moment, second_moment = total(
        torch.from_numpy(np.array([len(wide), wide.sum(), wide @ wide]))
    ).tolist()
    mean = first_moment / max(count, 1)
    variance = second_moment / max(count, 1) - mean * mean
    return (values - mean) / max(variance, SMALLEST_VARIANCE) ** 0.5
