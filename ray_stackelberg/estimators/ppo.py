"""Proximal policy optimisation (Schulman et al., 2017): the default for environments that have no model.

Such games are slow to step, so each sample is used `epochs` times, in `minibatches` parts. With `A` the generalised
advantage of the stepping player and `ρ = π(a | o) / π_sampled(a | o)`:

    its policy ascends     min(ρA, clip(ρ, 1 ± clip_ratio) A) + entropy · H
    its critic descends    (V(o) - A - V_sampled(o))² / 2

Real-valued policies learn their standard deviation, from `action_noise`. Where the environment cuts a game short
at its own time limit, the leader's critic stands in for the rest; after a true ending nothing follows. With `tremble`,
a waiting player of discrete actions sometimes moves at random, so that the other learns to punish any mistake. That
fades to nothing over `decay_iterations`.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings, Spec
from ..game import ROLES, Role
from ..policies.approximator import learning
from ..policies.players import NetworkPlayer, Player, Policy, TremblingPlayer
from ..problem import Problem
from ..problem.simulator import DisturbedSimulator
from ..rollouts.draws import Draws, draw, generator_for, side_by_side
from ..rollouts.measuring import Observed
from ..rows import straight_through
from ..spaces import Draw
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
from .batches import Batch, joined_rows
from .multipliers import MultiplierParameters, Multipliers, multiplier_sizes
from .networks import Networks, Widths
from .ppo_defaults import MILD_DISTURBANCE, is_long, ppo_settings, usual_discount
from .reinforce import scaled_rewards, without_exploration
from .self_play import PlayedBatch, SelfPlay, critic_sizes, played_batch

#: For this share of the decay, the noise in a long game holds for up to so many rounds.
EXPLORING_SHARE, LONGEST_HOLD = 0.4, 30
#: The games of a batch take turns through so many lengths of that hold, the first of which is one round.
HOLD_LENGTHS = 4
#: A probability ratio counts up to this, so that one unlikely action cannot swamp a step.
LARGEST_RATIO = 10
#: A compiled minibatch has a multiple of so many rows.
MINIBATCH_STEP = 16
#: The share of the epochs in which a mild disturbance learns.
MILD_EPOCHS = 0.2


@dataclass(frozen=True)
class PpoParameters(MultiplierParameters, CriticParameters):
    action_noise: float
    entropy: float
    horizon_warmup: int
    gae_lambda: float
    normalize_advantages: bool
    clip_ratio: float
    epochs: int
    minibatches: int
    tremble: float
    disturbance_warmup: int
    rollout_rounds: int
    running_units: bool
    correlated_noise: bool
    training_discount: float | None


class _CriticRows(NamedTuple):
    observation: Tensor
    target: Tensor
    live: Tensor


class _PolicyRows(NamedTuple):
    """What a player's steps need to know of the policy that drew its actions.

    `point` is a real-valued draw before it was squashed, and `log_probability` that of the action when it was drawn.
    """

    observation: Tensor
    action: Tensor
    mask: Tensor | None
    point: Tensor | None
    acted: Tensor
    advantage: Tensor
    log_probability: Tensor


class _Minibatch(NamedTuple):
    """`weight` turns a sum over its rows into their mean."""

    critics: dict[Role, _CriticRows]
    policies: dict[Role, _PolicyRows]
    weight: Tensor


def _minibatches(rows: Batch, order: Tensor, count: int) -> list[Batch]:
    pieces = [[None] * count if column is None else column[order].tensor_split(count) for column in rows]
    return [type(rows)(*columns) for columns in zip(*pieces, strict=True)]


class Ppo(Estimator[PpoParameters, PlayedBatch]):
    parameters_type = PpoParameters
    batch_type = PlayedBatch

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        if settings.disturbance_warmup and not isinstance(problem.simulator, DisturbedSimulator):
            return f"algorithm.disturbance_warmup = {settings.disturbance_warmup} needs a 'gymnasium:' game. Use 0."
        if settings.running_units and (problem.has_model or settings.whiten or not settings.normalize):
            return "algorithm.running_units needs an environment, `normalize`, and no `whiten`. Set it to false."
        return without_exploration(problem, settings)

    @classmethod
    def moves_per_game(cls, problem: Problem, settings: Spec) -> float:
        return max(super().moves_per_game(problem, settings), 2 * settings.rollout_rounds)

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        return ppo_settings(problem)

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        critics = critic_sizes(problem, settings, widths, cls.parameters_from(settings).hidden_layers, shared=False)
        sizes = {role: problem.actions(role).dimensions for role in ROLES}
        deviations = {f"{role}_deviation": (0, size) for role, size in sizes.items() if size}
        return critics | multiplier_sizes(problem, settings, widths) | deviations

    @classmethod
    def notes(cls, problem: Problem, settings: Spec) -> list[str]:
        if settings.training_discount is not None or usual_discount(problem) == problem.discount:
            return []
        return [
            f"PPO learns with a discount of {usual_discount(problem)}, which steadies it. Returns and the gap keep the "
            f"game's own of {problem.discount:g}. To change the first, set algorithm.training_discount."
        ]

    def __init__(self, networks: Networks, seed: int = 0) -> None:
        super().__init__(networks, seed)
        self.multipliers = Multipliers.of(networks, self.parameters)
        self.self_play = SelfPlay(self)
        self.discount = self.parameters.training_discount or usual_discount(self.problem)

    def deviation(self, role: Role) -> float | Tensor:
        learned = self.networks.vectors.get(f"{role}_deviation")
        return 0.0 if learned is None else self.parameters.action_noise * learned.weights.exp()

    def _policy(self, role: Role) -> Policy:
        return replace(self.networks.policy(role), deviation=self.deviation(role))

    def exploring(self, role: Role) -> Player:
        return NetworkPlayer(self.problem, role, self._policy(role), stochastic=True)

    # The runner's half.

    def shipped(self) -> list[str]:
        return [*super().shipped(), *(name for name in self.networks.vectors if name.endswith("_deviation"))]

    def _players(self, step: GradientStep) -> list[Player]:
        frozen, players = self.networks.frozen, []
        tremble = self.parameters.tremble * (1 - (step.age / self.settings.decay_iterations) ** 2)
        for role in ROLES:
            player = self.networks.in_training(role, self._policy(role))
            if tremble > 0 and self.problem.is_masked(role) and role not in (*step.players, *frozen):
                player = TremblingPlayer(player, tremble)
            players.append(Observed(player) if role == "leader" and role in frozen else player)
        return players

    def correlated_draws(self, step: GradientStep, shard: Shard) -> Draws:
        """Early in a long game's training, the noise of some games changes slowly, as an AR(1) process.

        Independent draws cancel out, and never reach what takes many like moves. Each draw keeps its distribution.
        """
        draws = self.draws(step, shard)
        exploring_left = 1 - step.age / (EXPLORING_SHARE * self.settings.decay_iterations)
        if exploring_left <= 0 or not is_long(self.problem) or not self.parameters.correlated_noise:
            return draws
        first_game = self.settings.batch_size * shard[0] // shard[1]
        game = first_game + torch.arange(len(draws), device=draws.start.device)
        held_rounds = LONGEST_HOLD ** (exploring_left * (game % HOLD_LENGTHS) / (HOLD_LENGTHS - 1))
        for role, noise in zip(ROLES, (draws.leader, draws.follower), strict=True):
            space = self.problem.actions(role)
            correlation = (1 - 1 / held_rounds).view(-1, *[1] * (noise.dim() - 2))
            normal = space.as_normal(noise).clone()
            normal[1:] *= (1 - correlation.square()).sqrt()
            for earlier, later in pairwise(normal):
                later.addcmul_(earlier, correlation)
            draws = draws.with_noise(role, space.from_normal(normal))
        return draws

    def _warming_up(self, step: GradientStep) -> AbstractContextManager[None]:
        simulator = self.problem.simulator
        grown = (step.age + 1) / (self.parameters.disturbance_warmup + 1)
        if grown < 1 and isinstance(simulator, DisturbedSimulator):
            return simulator.at_strength(simulator.disturbance * grown)
        return nullcontext()

    @torch.no_grad()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[PlayedBatch, Totals]:
        draws, players = self.correlated_draws(step, shard), self._players(step)
        batch, totals, played = self._play(step, draws, players)
        batches, first = [batch], self.settings.batch_size * shard[0] // shard[1]
        wanted = self.parameters.rollout_rounds
        while wanted and len(short := (played < wanted).nonzero().squeeze(1)):
            # Each further game has a key of its own, so that it is the same however many runners share the batch.
            keys = [(self.seed, step.iteration, step.inner, first + at, len(batches)) for at in short.tolist()]
            draws = side_by_side([draw(self.problem, 1, key) for key in keys]).to(self.networks.device)
            batch, more, rounds = self._play(step, draws, players)
            batches.append(batch)
            played[short] += rounds
            totals = {name: totals[name] + more[name] for name in totals}
        return joined_rows(batches), totals

    def _play(self, step: GradientStep, draws: Draws, players: list[Player]) -> tuple[PlayedBatch, Totals, Tensor]:
        """Also gives the rounds of each game."""
        with self._warming_up(step):
            rollout, totals = self.self_play(step, draws, players)
            batch = played_batch(step, rollout, totals, self.multipliers, needs_leader=True)
        if simulator := self.problem.simulator:
            by_game = simulator.cut_short(draws.start, self.networks.widths.observed["leader"])
            was_cut, last_seen = (each.to(draws.start.device)[rollout.game] for each in by_game)
            batch = batch._replace(
                cut=was_cut * (1 - batch.goes_on()),
                cut_observation=self.networks.inputs("leader")(last_seen, rollout.round + 1),
            )
        return batch, totals, rollout.sum_by_game(rollout.live, len(draws))

    # The learner's half.

    def _scaled_rewards(self, batch: PlayedBatch) -> Tensor:
        """Rewards in the critics' unit, with the rest of a game that was cut short."""
        if self.discount == self.problem.discount and self.problem.has_model:
            return scaled_rewards(self.networks, batch)
        statistics = self.networks.statistics
        reward = batch.reward / (self.problem.return_scale if statistics is None else statistics.value)
        if batch.cut is None:
            return reward
        rest = self.networks["leader_critic"](batch.cut_observation).squeeze(1)
        return reward + self.discount * batch.cut * rest

    def gradients(self, step: GradientStep, batch: PlayedBatch, total: Total) -> Iterator[Gradients]:
        parameters = self.parameters
        critic_rows, policy_rows = self._targets(step, batch, total)
        if self.multipliers and batch.slack is not None and "follower" in step.players:
            discounts = batch.discounts(self.problem.discount)
            with learning([self.multipliers.network]) as weights:
                loss = self.multipliers.loss(batch.observation("follower"), batch.slack, discounts)
                (gradient,) = torch.autograd.grad(loss, weights)
            yield {"multiplier": gradient}

        rows, count = len(batch.live), parameters.minibatches
        # Where a batch has about a fixed size, a few rows are used twice, so that all minibatches share a program.
        is_padded = bool(parameters.rollout_rounds)
        used = count * MINIBATCH_STEP * math.ceil(rows / (count * MINIBATCH_STEP)) if is_padded else rows
        # The updater divides by `batch_size`; a step should follow the mean over its rows.
        weight = self.settings.batch_size * count / total(batch.live.sum() * (used / max(rows, 1)))
        generator = generator_for(self.seed, step.iteration, step.inner, "minibatches")
        for epoch in range(parameters.epochs):
            order = torch.randperm(rows, generator=generator).to(batch.live.device)
            order = order[torch.arange(used, device=order.device) % max(rows, 1)]
            roles = [role for role in ROLES if epoch < self._epochs_of(role, step)]
            parts: list[Any] = [
                {role: _minibatches(each[role], order, count) for role in roles if role in each}
                for each in (critic_rows, policy_rows)
            ]
            for index in range(count if roles else 0):
                critics, policies = ({role: pieces[index] for role, pieces in each.items()} for each in parts)
                yield self.differentiated(step, _Minibatch(critics, policies, weight), total, is_padded)

    def _epochs_of(self, role: Role, step: GradientStep) -> float:
        """A mild disturbance that learns on the agent's own samples is given fewer passes, and one of 0 none."""
        simulator = self.problem.simulator
        if role == "leader" or len(step.players) == 1 or not isinstance(simulator, DisturbedSimulator):
            return self.parameters.epochs
        is_mild = simulator.adversary is None and simulator.disturbance <= MILD_DISTURBANCE
        return self.parameters.epochs * (MILD_EPOCHS if is_mild else 1) * (simulator.disturbance > 0)

    def update_state(self, step: GradientStep, batch: PlayedBatch, total: Total) -> None:
        """The running means and variances of Stable-Baselines3's `VecNormalize`."""
        if not self.parameters.running_units or (statistics := self.networks.statistics) is None:
            return
        share = 1 / (step.iteration + 2)

        def moments(values: Tensor) -> tuple[Tensor, Tensor]:
            count, mean = total(batch.live.sum()), total(batch.live @ values)
            return mean / count, total(batch.live @ (values - mean / count).square()) / count

        for role in step.players:
            centre, scale = statistics.observations[role]
            mean, variance = moments(batch.observation(role)[:, : len(centre)])
            centre += share * mean * scale
            scale *= (1 - share + share * variance + share * (1 - share) * mean.square()).sqrt()
        returns = advantages(batch.reward, 0 * batch.reward, batch.goes_on(), self.discount, 1.0)
        statistics.value.copy_(statistics.value.square().lerp(moments(returns)[1], share).sqrt())

    def losses(self, players: tuple[Role, ...], batch: _Minibatch, total: Total) -> Losses:
        losses: Losses = {}
        for role, (observation, target, live) in batch.critics.items():
            error = self.networks[f"{role}_critic"](observation).squeeze(1) - target
            losses[f"{role}_critic"] = batch.weight * live @ error.square() / 2
        for role, rows in batch.policies.items():
            losses[role] = -batch.weight * rows.acted @ self._surrogate(role, rows)
            if rows.point is not None:
                losses[f"{role}_deviation"] = losses[role]
        return losses

    def _surrogate(self, role: Role, rows: _PolicyRows) -> Tensor:
        space, clip, deviation = self.networks.space(role), self.parameters.clip_ratio, self.deviation(role)
        output = self.networks[role](rows.observation)
        log_ratio = space.log_probability(output, Draw(rows.action, rows.mask, rows.point, deviation))
        log_ratio = log_ratio - rows.log_probability
        ratio = straight_through(log_ratio.clamp(max=math.log(LARGEST_RATIO)), log_ratio).exp()
        clipped = torch.minimum(ratio * rows.advantage, ratio.clamp(1 - clip, 1 + clip) * rows.advantage)
        return clipped + self.parameters.entropy * space.entropy(output, rows.mask, deviation)

    def _targets(
        self, step: GradientStep, batch: PlayedBatch, total: Total
    ) -> tuple[dict[Role, _CriticRows], dict[Role, _PolicyRows]]:
        """The leader's critic also learns while the follower steps, if it stands in for the rest of a cut game."""
        reward, goes_on = self._scaled_rewards(batch), batch.goes_on()
        critic_rows, policy_rows = {}, {}
        for role in ROLES:
            if role in step.players or (role == "leader" and batch.cut is not None):
                observation = batch.observation(role)
                value = self.networks[f"{role}_critic"](observation).squeeze(1) * batch.live
                advantage = advantages(reward, value, goes_on, self.discount, self.parameters.gae_lambda)
                critic_rows[role] = _CriticRows(observation, advantage + value, batch.live)
            if role in step.players:
                policy_rows[role] = self._as_sampled(role, batch, advantage, total)
        return critic_rows, policy_rows

    def _as_sampled(self, role: Role, batch: PlayedBatch, advantage: Tensor, total: Total) -> _PolicyRows:
        moves = batch.moves(role)
        acted = moves.acted(batch.live)
        if self.parameters.normalize_advantages:
            advantage = standardise(advantage, acted, total)
        output = self.networks[role](moves.observation)
        drawn = moves.drawn(output, self.deviation(role))
        log_probability = self.networks.space(role).log_probability(output, drawn)
        return _PolicyRows(
            moves.observation, moves.action, moves.mask, drawn.point, acted, SIGN[role] * advantage, log_probability
        )

    def policy_inputs(self, batch: PlayedBatch, role: Role) -> tuple[Tensor, Tensor | None]:
        return batch.observation(role), batch.moves(role).mask

    def explained_variance(self, step: GradientStep, batch: PlayedBatch) -> Tensor:
        role = step.players[0]
        value = self.networks[f"{role}_critic"](batch.observation(role)).squeeze(1)
        returns = advantages(self._scaled_rewards(batch), torch.zeros_like(value), batch.goes_on(), self.discount, 1.0)
        return variance_explained(value[batch.live > 0], returns[batch.live > 0])
