"""Proximal policy optimisation (Schulman et al., 2017): the default for environments that have no model.

Such games are slow to step, so each sample is used `epochs` times, in `minibatches` parts. With `A` the generalised
advantage of the stepping player and `ρ = π(a | o) / π_sampled(a | o)`:

    its policy ascends     min(ρA, clip(ρ, 1 ± clip_ratio) A) + entropy · H
    its critic descends    (V(o) - A - V_sampled(o))² / 2

Real-valued policies learn their standard deviation, from `action_noise`. Where the environment cuts a game short
at its own time limit, the leader's critic stands in for the rest; after a true ending nothing follows. With `tremble`,
a waiting player of listed actions sometimes moves at random, so that the other learns to punish any mistake. That
fades to nothing over `decay_iterations`.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, actions_of
from ..policies.players import NetworkPlayer, Player, TremblingPlayer
from ..rollouts.draws import Draws, generator_for
from ..rollouts.measuring import Observed
from ..simulator import DisturbedSimulator, Simulator, takes_turns
from ..spaces import Draw
from . import multipliers
from .advantages import advantages, goes_on, standardise
from .base import SIGN, Columns, GradientStep, Proposal, Sample, Share, Total, variance_explained
from .model import Widths
from .reinforce import Reinforce

#: An undiscounted game that is long, or that only a time limit ends, is learned with this discount.
LONG_DISCOUNT, LONG = 0.98, 50
#: And one played in turns with this, so that a sooner win is the better one.
TURNS_DISCOUNT = 0.9
#: For this share of the decay, noise in a long game holds for up to so many rounds.
EXPLORING, LONGEST_HOLD = 0.4, 30
#: A stronger disturbance is brought in by degrees, since at full strength it can keep a new agent from learning.
MILD = 0.05


def _is_long(game: Game) -> bool:
    return game.horizon > LONG and not takes_turns(game)


def _usual_discount(game: Game) -> float:
    if game.discount < 1:
        return game.discount
    return LONG_DISCOUNT if _is_long(game) else TURNS_DISCOUNT if takes_turns(game) else 1.0


class Ppo(Reinforce):
    keys = Reinforce.keys - {"kernel", "critic"} | {
        "clip_ratio", "epochs", "minibatches", "tremble", "disturbance_warmup", "training_discount",
    }  # fmt: skip
    always_proposes = True

    @staticmethod
    def objection(game: Game, settings: Settings) -> str | None:
        if settings.disturbance_warmup and not isinstance(game, DisturbedSimulator):
            return f"algorithm.disturbance_warmup = {settings.disturbance_warmup} needs a 'gymnasium:' game. Use 0."
        return Reinforce.objection(game, settings)

    @staticmethod
    def proposal(game: Game) -> Proposal:
        rounds = game.usual_rounds if isinstance(game, Simulator) else game.horizon
        in_turns = takes_turns(game)
        length = 300 if in_turns else 200
        settings = {
            "outer_iterations": length, "decay_iterations": length, "inner_iterations": 1,
            "batch_size": max(4, min(64, round(1600 / rounds))), "leader_lr": 2e-3, "follower_lr": 2e-3,
            "critic_lr": 3e-3, "leader_lr_decay": "linear", "follower_lr_decay": "linear", "critic_lr_decay": "linear",
            "action_noise": 0.7, "entropy": 0.005, "gae_lambda": 0.9, "max_gradient_norm": 1.0, "beta2": 0.999,
        }  # fmt: skip
        if in_turns:
            settings |= {
                "policy_layers": [128, 128],
                "epochs": 3,
                "minibatches": 4,
                "entropy": 0.02,
                "gae_lambda": 0.7,
                "tremble": 0.8,
            }
        if isinstance(game, DisturbedSimulator) and game.disturbance > MILD:
            settings["disturbance_warmup"] = 60
            # An agent that stops exploring is left with states where a steady push stalls it, which its own adversary
            # seldom finds. A user's own disturbance is in other units, and may be mild.
            if game.adversary is None:
                settings |= {"entropy": 0.03, "batch_size": max(8, min(64, round(3200 / rounds))), "epochs": 4}
        return Proposal("" if game.has_model else "the game has no model, so each sample must go far", settings)

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        spaces = {role: actions_of(game, role) for role in ROLES}
        deviations = {f"{role}_deviation": (0, space.outputs) for role, space in spaces.items() if not space.choices}
        return Reinforce.networks(game, settings.model_copy(update={"critic": "separate"}), widths) | deviations

    def shipped(self) -> list[str]:
        return [*super().shipped(), *(name for name in self.model.networks if name.endswith("_deviation"))]

    def critic_of(self, role: Role) -> tuple[str, Role]:
        return f"{role}_critic", role

    def deviation(self, role: Role) -> float | Tensor:
        learned = self.model.networks.get(f"{role}_deviation")
        return 0.0 if learned is None else self.settings.action_noise * learned.weights.data.exp()

    @staticmethod
    def notes(game: Game, settings: Settings) -> list[str]:
        if settings.training_discount is not None or _usual_discount(game) == game.discount:
            return []
        return [
            f"PPO learns with a discount of {_usual_discount(game)}, which steadies it. Returns and the gap keep the "
            f"game's own of {game.discount:g}. To change the first, set algorithm.training_discount."
        ]

    @property
    def discount(self) -> float:
        return self.settings.training_discount or _usual_discount(self.game)

    def exploring(self, role: Role) -> Player:
        return NetworkPlayer(self.game, role, replace(self.model.policy(role), deviation=self.deviation(role)), True)

    # The runner's half.

    def _players(self, step: GradientStep) -> list[Player]:
        model, players = self.model, []
        chance = self.settings.tremble * (1 - (step.age / self.settings.decay_iterations) ** 2)
        for role in ROLES:
            player = model.in_training(role, replace(model.policy(role), deviation=self.deviation(role)))
            if chance > 0 and player.space.choices and role not in (*step.players, *model.frozen):
                player = TremblingPlayer(player, chance)
            players.append(Observed(player) if role == "leader" and role in model.frozen else player)
        return players

    def draws(self, step: GradientStep, share: Share, read: Collection[Role] | None = None) -> Draws:
        """Early in a long game's training, the noise of some games changes slowly. Independent draws cancel out, and
        never reach what takes many like moves. Each draw alone keeps its distribution.
        """
        draws, settings = super().draws(step, share, read), self.settings
        left = 1 - step.age / (EXPLORING * settings.decay_iterations)
        if left <= 0 or not _is_long(self.game):
            return draws
        first = settings.batch_size * share[0] // share[1]
        rounds = LONGEST_HOLD ** (left * ((first + torch.arange(len(draws), device=draws.start.device)) % 4) / 3)
        for role in ROLES:
            noise, listed = getattr(draws, role), actions_of(self.game, role).choices
            normal = torch.special.ndtri(noise.clamp(1e-7, 1 - 1e-7)) if listed else noise.clone()
            kept = (1 - 1 / rounds).view(-1, *[1] * (noise.dim() - 2))
            normal[1:] *= (1 - kept.square()).sqrt()
            for earlier, later in pairwise(normal):
                later.addcmul_(earlier, kept)
            draws = draws.with_noise(role, torch.special.ndtr(normal).clamp(max=1 - 1e-7) if listed else normal)
        return draws

    def _warming_up(self, step: GradientStep) -> AbstractContextManager[None]:
        game: Any = self.game
        grown = (step.age + 1) / (self.settings.disturbance_warmup + 1)
        return game.at_strength(game.disturbance * grown) if grown < 1 else nullcontext()

    @torch.inference_mode()
    def sample(self, step: GradientStep, share: Share) -> Sample:
        """REINFORCE's columns, and `cut`: 1 in a row after which a time limit struck, with `cut_observation`."""
        draws, width = self.draws(step, share), self.model.widths.observed["leader"]
        with self._warming_up(step):
            rollout, totals = self.roll_out(draws, self._players(step))
            columns = self.columns(step, rollout, totals)
        assert rollout.leader.observation is not None
        columns["leader_observation"] = rollout.leader.observation
        if isinstance(self.game, Simulator):
            cut, seen = (part.to(draws.start.device)[rollout.game] for part in self.game.cut_short(draws.start, width))
            columns["cut"] = cut * (1 - goes_on(rollout.round, rollout.live))
            columns["cut_observation"] = self.model.inputs("leader")(seen, rollout.round + 1)
        return Sample(columns, totals)

    # The learner's half.

    def _scaled(self, columns: Columns) -> Tensor:
        """Rewards in the critics' unit, with the rest of a game that was cut short."""
        statistics, reward = self.model.statistics, columns["reward"]
        if self.discount == self.game.discount and self.game.has_model:
            return super()._scaled(columns)
        reward = reward / (self.game.return_scale if statistics is None else statistics.value)
        if "cut" not in columns:
            return reward
        rest = self.model.network("leader_critic")(columns["cut_observation"]).squeeze(1)
        return reward + self.discount * columns["cut"] * rest

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        model, settings, live, reward = self.model, self.settings, columns["live"], self._scaled(columns)
        following, rows = goes_on(columns["round"], live), {"live": live}
        judged = list(dict.fromkeys([*step.players, *(["leader"] if "cut" in columns else [])]))
        for role in judged:
            inputs = columns[f"{role}_observation"]
            value = model.network(f"{role}_critic")(inputs).squeeze(1) * live
            advantage = advantages(reward, value, following, self.discount, settings.gae_lambda)
            rows.update({f"{role}_observation": inputs, f"{role}_return": advantage + value})
            if role in step.players:
                rows.update(self._as_sampled(role, columns, advantage, total))
        if "slack" in columns and "follower" in step.players:
            weights = live * self.game.discount ** columns["round"].to(live.dtype)
            yield {"multiplier": multipliers.multiplier_direction(model, columns, weights)}

        # The updater divides by `batch_size`; a step should follow the mean over its rows.
        weight = settings.batch_size * settings.minibatches / total(live.sum())
        generator = generator_for(self.seed, step.iteration, step.inner, "minibatches")
        for _ in range(settings.epochs):
            order = torch.randperm(len(live), generator=generator).to(live.device)
            pieces = {name: column[order].tensor_split(settings.minibatches) for name, column in rows.items()}
            for index in range(settings.minibatches):
                part, directions = {name: each[index] for name, each in pieces.items()}, {}
                for role in judged:
                    critic = model.network(f"{role}_critic")
                    trace = critic.trace(part[f"{role}_observation"])
                    error = (trace.output.squeeze(1) - part[f"{role}_return"]) * part["live"] * weight
                    directions[f"{role}_critic"] = critic.gradient(trace, error[:, None])
                for role in step.players:
                    directions.update(self._policy_directions(role, part, weight))
                yield directions

    def _as_sampled(self, role: Role, columns: Columns, advantage: Tensor, total: Total) -> Columns:
        """What a player's steps need to know of the policy that drew its actions."""
        mask, exploration_noise, live = (
            columns.get(f"{role}_mask"),
            columns.get(f"{role}_exploration_noise"),
            columns["live"],
        )
        acted = live if mask is None else live * mask.any(dim=1)
        gain = standardise(advantage, acted, total) if self.settings.normalize_advantages else advantage
        output, deviation = self.model.network(role)(columns[f"{role}_observation"]), self.deviation(role)
        drawn = Draw(columns[f"{role}_action"], mask, exploration_noise, deviation)
        found = {
            "action": drawn.action,
            "mask": mask,
            "point": None if exploration_noise is None else output + deviation * exploration_noise,
            "acted": acted,
            "gain": SIGN[role] * gain,
            "likelihood": self.model.space(role).log_probability(output, drawn),
        }
        return {f"{role}_{name}": column for name, column in found.items() if column is not None}

    def _policy_directions(self, role: Role, part: Columns, weight: Tensor) -> dict[str, Tensor]:
        network, space, settings = self.model.network(role), self.model.space(role), self.settings
        trace, deviation, point = (
            network.trace(part[f"{role}_observation"]),
            self.deviation(role),
            part.get(f"{role}_point"),
        )
        exploration_noise = None if point is None else (point - trace.output) / deviation
        drawn = Draw(part[f"{role}_action"], part.get(f"{role}_mask"), exploration_noise, deviation)
        ratio = (space.log_probability(trace.output, drawn) - part[f"{role}_likelihood"]).clamp(max=math.log(10)).exp()
        gain, weights = part[f"{role}_gain"], part[f"{role}_acted"] * weight
        pull = gain * ratio * ((ratio - 1) * gain.sign() < settings.clip_ratio)
        directions: dict[str, Tensor] = {
            role: network.gradient(trace, space.score(trace.output, drawn, pull, weights, settings.entropy)).neg_()
        }
        if exploration_noise is not None:  # ∂ log π / ∂ log σ = jitter² - 1, and ∂H / ∂ log σ = 1.
            directions[f"{role}_deviation"] = -(
                weights @ (pull[:, None] * (exploration_noise.square() - 1) + settings.entropy)
            )
        return directions

    def explained_variance(self, step: GradientStep, columns: Columns) -> Tensor:
        role, live = step.players[0], columns["live"]
        value = self.model.network(f"{role}_critic")(columns[f"{role}_observation"]).squeeze(1)
        returns = advantages(
            self._scaled(columns), torch.zeros_like(value), goes_on(columns["round"], live), self.discount, 1.0
        )
        return variance_explained(value[live > 0], returns[live > 0])
