"""The runner's half of a step: play a share of the batch, and do whatever needs the game."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..game import ROLES, Game
from ..minmax.lagrangian import violation
from ..policies.lookahead import critic_value, payoff_table
from ..policies.network import apply_layers
from ..policies.players import NetworkPlayer
from ..rollouts.compiling import WatchedTrace, compiled_game, trace_game
from ..rollouts.draws import Draws, draw, generator_for
from ..rollouts.pathwise import Layers, differentiable_layers, flat_gradients
from ..rollouts.play import Rows, discounts, game_by_game, play
from .model import Pair, constraint_term, multipliers
from .schedule import Turn

_POLICY_COLUMNS = ("observation", "mask", "action", "jitter")
Totals = dict[str, Tensor | float]


class Sample(NamedTuple):
    """Columns for the learner, and sums over the games played: `games`, `rounds`, `moves`, `return`, ...

    With the pathwise gradient the columns are single rows: `∇L` for each network that steps.
    """

    columns: Rows
    totals: Totals


class Sampler:
    def __init__(self, pair: Pair, seed: int) -> None:
        trace_game(pair.game)
        if pair.settings.compile and pair.game.has_model:
            pair = replace(pair, game=compiled_game(pair.game))
        game, settings, networks, frozen = pair.game, pair.settings, pair.networks, pair.frozen
        self.pair, self.settings, self.networks, self.frozen, self.seed = pair, settings, networks, frozen, seed
        self.device = networks["leader"].weights.device
        compiled = settings.kernel and not frozen and self.device.type == "cpu"
        self.kernel = game.kernel() if compiled and settings.gradient == "reinforce" else None
        # A frozen follower does not answer to multipliers, so they would only mislead the leader.
        self.constrained = "multiplier" in networks and "follower" not in frozen
        self.watched = WatchedTrace.of(game) if settings.gradient == "reinforce" else None
        self._play_in(self.watched.game if self.watched else game)

    def _play_in(self, game: Game) -> None:
        self.game, self.explorers = game, replace(self.pair, game=game).players(sampled=True)

    def sample(self, turn: Turn, share: tuple[int, int] = (0, 1)) -> Sample:
        self._drop_stale_trace()
        draws = self.draws(turn, share)
        if self.settings.gradient == "pathwise":
            return self._pathwise(turn, draws)
        with torch.inference_mode():
            if self.kernel is not None:
                rows = self.kernel(self.networks["leader"], self.networks["follower"], draws)
            else:
                leader, follower = self.explorers.values()
                rows = game_by_game(play(self.game, leader, follower, draws))
            totals = self._totals(rows, len(draws))
            if self.settings.critic == "minimax":
                return Sample(self._backups(rows, turn, share), totals)
            return Sample(self._reinforce_columns(rows, turn, totals), totals)

    def _drop_stale_trace(self) -> None:
        if self.watched and not self.watched.refresh():
            self.watched = None
            self._play_in(self.pair.game)

    def networks_used(self) -> list[str]:
        """The networks that `sample` reads, which are all that a remote runner must be sent."""
        wanted = [*ROLES, "multiplier", *(["critic"] if self.settings.critic == "minimax" else [])]
        return [name for name in wanted if name in self.networks]

    def draws(self, turn: Turn, share: tuple[int, int]) -> Draws:
        settings, key = self.settings, (self.seed, turn.iteration, turn.inner)
        draws = draw(self.game, settings.batch_size, key, share, settings.exploring_starts)
        if turn.iteration < settings.horizon_warmup:
            rounds = math.ceil(self.game.horizon * (turn.iteration + 1) / settings.horizon_warmup)
            draws = Draws(draws.start, draws.leader[:rounds], draws.follower[:rounds], draws.transition[:rounds])
        return draws if self.device.type == "cpu" else draws.to(self.device)

    def _totals(self, rows: Rows, games: int) -> Totals:
        if self.device.type == "cpu" and self.settings.gradient == "reinforce":
            from . import fused

            return fused.totals(rows, games, self.game.discount)
        live = rows["live"]
        rounds = live.sum()
        masks = [rows.get(f"{role}_mask") for role in ROLES]
        first, second = (rounds if mask is None else (live * mask.any(dim=1)).sum() for mask in masks)
        return {
            "games": rounds.new_tensor(games),
            "rounds": rounds,
            "moves": first + second,
            "return": discounts(rows, self.game.discount).dot(rows["reward"].detach()),
        }

    def _constraint_term(self, rows: Rows, layers: Layers, totals: Totals) -> Tensor:
        slack = self.game.constraint(rows["state"], rows["leader_action"], rows["follower_action"])
        values = multipliers(self.settings, partial(apply_layers, layers), rows["follower_observation"])
        totals["violation"] = rows["live"].dot(violation(slack.detach()))
        totals["multiplier"] = rows["live"].dot(values.detach().mean(dim=1))
        rows["slack"] = slack
        return constraint_term(self.settings, slack, values) * rows["live"]

    def _reinforce_columns(self, rows: Rows, turn: Turn, totals: Totals) -> Rows:
        names = [
            "round",
            "live",
            "reward",
            *(f"{role}_{part}" for role in turn.players for part in _POLICY_COLUMNS),
        ]
        if self.constrained:
            rows["reward"] = rows["reward"] + self._constraint_term(rows, self.networks["multiplier"].layers, totals)
            names.append("slack")
        if self.settings.critic == "shared":
            names.append("leader_observation")
            if "leader_observation" not in rows:
                rows["leader_observation"] = self.game.observe_leader(rows["state"])
        return {name: rows[name] for name in names if name in rows}

    def _backups(self, rows: Rows, turn: Turn, share: tuple[int, int]) -> Rows:
        """At states picked from the games: the critic's target, and each action's value for its player."""
        game, settings = self.game, self.settings
        generator = generator_for(self.seed, turn.iteration, turn.inner, "backups", share)
        count = max(1, settings.backup_states // share[1])
        picked = torch.randint(len(rows["live"]), (count,), generator=generator).to(self.device)
        noise = torch.randn(count, game.noise_size, generator=generator).to(self.device)
        state, leader_action = rows["state"][picked], rows["leader_action"][picked]
        table = payoff_table(game, state, critic_value(game, self.networks["critic"]), noise)
        columns = {
            "round": torch.zeros_like(picked),
            "live": rows["live"][picked],
            "target": table.value(settings.tremble),
            "leader_observation": game.observe_leader(state),
        }
        if "leader" in turn.players:
            columns.update(leader_values=table.replies(), leader_mask=table.legal)
        if "follower" in turn.players:
            played = torch.arange(count, device=self.device), leader_action
            columns.update(
                follower_values=table.payoff[played],
                follower_mask=table.allowed[played],
                follower_observation=game.observe_follower(state, leader_action),
            )
        return columns

    @torch.enable_grad()
    def _pathwise(self, turn: Turn, draws: Draws) -> Sample:
        stepping = [
            *turn.players,
            *(["multiplier"] if self.constrained and "follower" in turn.players else []),
        ]
        leaves = {name: differentiable_layers(self.networks[name]) for name in stepping}
        # The leader's moves are jittered while the follower learns, so that it learns to answer any of them.
        spread = self.settings.action_noise if "follower" in turn.players else 0.0
        leader, follower = (
            self.frozen.get(role)
            or NetworkPlayer(
                self.game,
                role,
                self.networks[role],
                role == "leader" and spread > 0,
                spread,
                leaves.get(role),
            )
            for role in ROLES
        )
        rows = play(self.game, leader, follower, draws)
        totals = self._totals(rows, len(draws))
        reward = rows["reward"]
        if self.constrained:
            layers = leaves.get("multiplier") or self.networks["multiplier"].layers
            reward = reward + self._constraint_term(rows, layers, totals)
        gradients = flat_gradients(discounts(rows, self.game.discount).dot(reward), leaves)
        return Sample({name: gradient[None] for name, gradient in gradients.items()}, totals)
