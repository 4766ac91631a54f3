"""REINFORCE with a learned baseline: the paper's estimator for games without gradients.

For each stepping player, with `A_t` the generalised advantage of the Lagrangian's reward (see `multipliers.py`):

    follower ascends, leader descends    Σ_t γ^t A_t ∇ log π(a_t | o_t),   each with an entropy bonus
    its critic descends                  -Σ_t A_t ∇ V(o_t)
    λ descends, with the follower        Σ_t γ^t ∇_λ term_t

A baseline never sees the action that it judges: the follower's sees the leader's move, and the leader's does not.
With listed actions the constraint is a mask, and there is no λ.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, action_counts
from ..policies.players import Player
from ..rollouts.compiled import CompiledPlay, compiled_play
from ..rollouts.draws import Draws
from ..rollouts.measuring import Observed
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from ..simulator import Simulator
from ..spaces import Draw
from . import multipliers
from .advantages import advantages, goes_on, standardise
from .base import (
    SIGN,
    Columns,
    Estimator,
    GradientStep,
    Proposal,
    Sample,
    Share,
    Total,
    Totals,
    totals_of,
    variance_explained,
)
from .model import Widths, input_width

_NO_MASK = np.ones((0, 0), bool)


class Reinforce(Estimator):
    keys = multipliers.KEYS | {
        "action_noise", "entropy", "horizon_warmup", "critic", "critic_network", "critic_layers", "critic_lr",
        "critic_lr_decay", "gae_lambda", "normalize_advantages", "kernel",
    }  # fmt: skip

    @staticmethod
    def objection(game: Game, settings: Settings) -> str | None:
        if action_counts(game) is None and settings.action_noise == 0:
            return "algorithm.action_noise = 0 leaves REINFORCE nothing to learn from. Use 0.1, say."
        return None

    @staticmethod
    def proposal(game: Game) -> Proposal:
        return Proposal("it needs nothing of a game but its rewards", {})

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        viewers = {"critic": "leader"} if settings.critic != "separate" else {f"{role}_critic": role for role in ROLES}
        hidden = [] if settings.critic_network == "linear" else settings.critic_layers
        affine = settings.policy == "linear"
        critics = {
            name: (input_width(game, settings, widths.observed[role], affine), *hidden, 1)  # type: ignore[index]
            for name, role in viewers.items()
        }
        return critics | multipliers.multiplier_sizes(game, settings, widths)

    def critic_of(self, role: Role) -> tuple[str, Role]:
        """The name of a player's baseline, and whose observation it sees."""
        return ("critic", "leader") if self.settings.critic == "shared" else (f"{role}_critic", role)

    # The runner's half.

    @cached_property
    def players(self) -> list[Player]:
        model = self.model
        leader, follower = (model.in_training(role, model.policy(role)) for role in ROLES)
        return [Observed(leader) if "leader" in model.frozen else leader, follower]

    @cached_property
    def kernel(self) -> Any:
        """The game's own compiled rollout, which knows plain networks on plain observations alone."""
        usable = self.settings.kernel and self.runs_kernel(self.settings) and self.model.device.type == "cpu"
        return self.game.kernel() if usable else None

    @classmethod
    def runs_kernel(cls, settings: Settings) -> bool:
        frozen = settings.frozen_leader is not None or settings.frozen_follower is not None
        return "kernel" in cls.keys and not (settings.clock or settings.normalize or frozen or ":" in settings.policy)

    @cached_property
    def _compiled(self) -> CompiledPlay | None:
        return compiled_play(self.game, self.players)

    def roll_out(self, draws: Draws, players: list[Player] | None = None) -> tuple[Rollout, Totals]:
        """The games' rows, game by game, between the usual players or these."""
        if players is not None:
            quick = self.game.quick_play(players, draws) if isinstance(self.game, Simulator) else None
            rollout = (quick or play(self.game, players[0], players[1], draws)).game_by_game()
        elif self.kernel is not None:
            rollout = Rollout.from_columns(self.kernel(*(self.model.networks[role] for role in ROLES), draws))
        else:
            compiled = draws.start.is_cpu and self._compiled and self._compiled(draws)
            rollout = compiled or play(self.game, self.players[0], self.players[1], draws).game_by_game()
        if "leader" in self.model.frozen:
            assert rollout.leader.observation is not None
            inputs = self.model.inputs("leader")(rollout.leader.observation, rollout.round)
            rollout = rollout._replace(leader=rollout.leader._replace(observation=inputs))
        if not rollout.reward.is_cpu:
            return rollout, totals_of(rollout, len(draws), self.game.discount)
        from ..kernels import reinforce as fused

        reward, masks = rollout.reward.numpy(), (rollout.leader.mask, rollout.follower.mask)
        acted = (fused.acted(_NO_MASK if mask is None else mask.numpy(), len(reward)) for mask in masks)
        returns = fused.discounted_total(reward, rollout.round.numpy(), float(self.game.discount))
        moves = sum(int(np.count_nonzero(each)) for each in acted)
        return rollout, {"games": len(draws), "rounds": len(reward), "moves": moves, "return": returns}

    @torch.inference_mode()
    def sample(self, step: GradientStep, share: Share) -> Sample:
        rollout, totals = self.roll_out(self.draws(step, share))
        return Sample(self.columns(step, rollout, totals), totals)

    def columns(self, step: GradientStep, rollout: Rollout, totals: Totals) -> Columns:
        """`round`, `live`, `reward`, `slack`, and for each stepping player the fields of its `Move`."""
        columns: dict[str, Any] = {"round": rollout.round, "live": rollout.live, "reward": rollout.reward}
        if multipliers.is_constrained(self.model):
            network = self.model.network("multiplier").in_torch
            term, columns["slack"], figures = multipliers.constraint_term(self.model, rollout, network)
            totals.update({name: each.sum() for name, each in figures.items()})
            columns["reward"] = rollout.reward + term
        for role in step.players:
            moves = rollout.moves(role)._replace(raw_action=None)
            columns.update({f"{role}_{name}": column for name, column in moves._asdict().items()})
        if self.settings.critic == "shared":
            columns["leader_observation"] = rollout.leader.observation
        return {name: column for name, column in columns.items() if column is not None}

    # The learner's half.

    def _scaled(self, columns: Columns) -> Tensor:
        if self.model.statistics is None:
            return columns["reward"] / self.game.return_scale
        following = goes_on(columns["round"], columns["live"])
        reward = self.model.scaled_rewards(columns["reward"], columns["round"], following, self.game.discount)
        return reward * columns["live"]

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        model, reward = self.model, columns["reward"]
        names = [name for role in step.players for name in (role, self.critic_of(role)[0])]
        used = [model.network(name) for name in names if name in model.networks]
        plain = "slack" not in columns and all(model.space(role).plain_logits for role in step.players)
        if plain and all(network.runs_compiled(reward) for network in used):
            yield self._fused(step, columns, total)
        else:
            yield self._in_torch(step, {**columns, "reward": self._scaled(columns)}, total)

    def _in_torch(self, step: GradientStep, columns: Columns, total: Total) -> dict[str, Tensor]:
        model, settings, discount, live = self.model, self.settings, self.game.discount, columns["live"]
        weights, following = live * discount ** columns["round"].to(live.dtype), goes_on(columns["round"], live)
        directions: dict[str, Tensor] = {}
        for role in step.players:
            name, viewer = self.critic_of(role)
            if name not in model.networks:
                advantage = advantages(columns["reward"], torch.zeros_like(live), following, discount, 1.0)
            elif name not in directions:
                trace = model.network(name).trace(columns[f"{viewer}_observation"])
                value = trace.output.squeeze(1) * live
                advantage = advantages(columns["reward"], value, following, discount, settings.gae_lambda)
                directions[name] = model.network(name).gradient(trace, -advantage[:, None])
            mask, exploration_noise = columns.get(f"{role}_mask"), columns.get(f"{role}_exploration_noise")
            # A cornered player took no action, so its row must not reach the policy.
            acted = live if mask is None else live * mask.any(dim=1)
            gain = standardise(advantage, acted, total) if settings.normalize_advantages else advantage
            trace = model.network(role).trace(columns[f"{role}_observation"])
            drawn = Draw(columns[f"{role}_action"], mask, exploration_noise, settings.action_noise)
            ascent = model.space(role).score(trace.output, drawn, SIGN[role] * gain, weights * acted, settings.entropy)
            directions[role] = model.network(role).gradient(trace, ascent).neg_()
        if "slack" in columns and "follower" in step.players:
            directions["multiplier"] = multipliers.multiplier_direction(model, columns, weights)
        return directions

    def _fused(self, step: GradientStep, columns: Columns, total: Total) -> dict[str, Tensor]:
        """`_in_torch` by two numba calls for each player."""
        from ..kernels import reinforce as fused

        settings, discount = self.settings, float(self.game.discount)
        arrays = {name: np.ascontiguousarray(column.numpy()) for name, column in columns.items()}
        if not arrays["live"].all():  # A runner on an accelerator keeps the rows of finished games.
            arrays = {name: array[arrays["live"] > 0] for name, array in arrays.items()}
        rounds, directions, statistics = arrays["round"], {}, self.model.statistics
        if statistics is None:
            reward = arrays["reward"] / np.float32(self.game.return_scale)
        else:
            units = statistics.baseline.numpy(), statistics.value.item()
            reward = fused.scaled_rewards(arrays["reward"], rounds, *units, discount)
        for role in step.players:
            name, viewer = self.critic_of(role)
            if name not in self.model.networks:
                following = np.append(rounds[1:] > 0, False).astype(np.float32)
                advantage = fused.discounted_sums(reward, np.zeros_like(reward), following, discount, 1.0)
            elif name not in directions:
                critic, seen = self.model.network(name), arrays[f"{viewer}_observation"]
                advantage, directions[name] = fused.critic_pass(
                    critic.array, critic.size_array, seen, reward, rounds, discount, float(settings.gae_lambda)
                )
            mask, policy = arrays.get(f"{role}_mask", _NO_MASK), self.model.network(role)
            gain = advantage if role == "follower" else -advantage
            if settings.normalize_advantages:
                counted = gain[fused.acted(mask, len(gain))].astype(np.float64)
                sums = total(torch.from_numpy(np.array([len(counted), counted.sum(), counted @ counted])))
                count, first, second = sums.tolist()
                mean = first / max(count, 1)
                gain = (gain - mean) / max(second / max(count, 1) - mean * mean, 1e-12) ** 0.5
            played = arrays[f"{role}_observation"], mask, arrays[f"{role}_action"]
            directions[role] = fused.policy_pass(
                policy.array, policy.size_array, *played, gain, rounds, discount, float(settings.entropy)
            )
        return {name: torch.from_numpy(direction) for name, direction in directions.items()}

    def explained_variance(self, step: GradientStep, columns: Columns) -> Tensor | None:
        (name, viewer), live = self.critic_of(step.players[0]), columns["live"]
        value = self.model.network(name)(columns[f"{viewer}_observation"]).squeeze(1)
        following = goes_on(columns["round"], live)
        returns = advantages(self._scaled(columns), torch.zeros_like(value), following, self.game.discount, 1.0)
        return variance_explained(value[live > 0], returns[live > 0])


class NoBaseline(Reinforce):
    """`critic: none`, where `A_t` is the discounted return from round t on."""

    keys = Reinforce.keys - {"critic_network", "critic_layers", "critic_lr", "critic_lr_decay", "gae_lambda"}

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        return multipliers.multiplier_sizes(game, settings, widths)

    def explained_variance(self, step: GradientStep, columns: Columns) -> None:
        return None
