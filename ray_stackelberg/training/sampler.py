"""The runner's side of a step: the estimator's half, on the fastest sound form of the game."""

from dataclasses import replace

from ..estimators.base import GradientStep, Sample, Share
from ..estimators.table import estimator_for
from ..game import ROLES, Game, Role
from ..kernels.compiling import compiled_game, compiles, obstacles
from ..policies.players import Player, kept_feasible
from ..rollouts.chance import keyed_chance
from ..rollouts.examples import plays_as_in_torch, trace_if_declared, watched_trace, what_stops_compiling
from .devices import on_device
from .model import Pair


class Sampler:
    def __init__(self, pair: Pair, seed: int) -> None:
        trace_if_declared(pair.game)
        if pair.settings.compile and pair.game.has_model:
            pair = replace(pair, game=compiled_game(pair.game))
        self.pair, self.seed, self.kind = pair, seed, estimator_for(pair.settings)
        self.watched = watched_trace(pair.game) if pair.device.type == "cpu" else None
        self._play_in(self.watched.game if self.watched else on_device(pair.game, pair.device))

    def _play_in(self, game: Game) -> None:
        self.game, self.estimator = game, self.kind(replace(self.pair, game=game), self.seed)
        self.units = self._fixed_units()

    def _fixed_units(self) -> list[float]:
        statistics = self.pair.statistics
        return statistics.fixed.tolist() if statistics is not None and statistics.fixed.is_cpu else []

    def sample(self, step: GradientStep, share: Share = (0, 1)) -> Sample:
        if self.watched and not self.watched.refresh():
            self.watched = None
            self._play_in(self.pair.game)
        if self._fixed_units() != self.units:  # Compiled loops hold them, and a restored checkpoint may have others.
            self._play_in(self.game)
        if step.checks_compiled_code and not step.inner and compiles(self.game):
            leader, follower = (self._exploring(role) for role in ROLES)
            if not plays_as_in_torch(self.game, leader, follower, step.iteration):
                self._play_in(self.game)
        with keyed_chance(self.game, self.seed, step.iteration, step.inner, share):
            return self.estimator.sample(step, share)

    def _exploring(self, role: Role) -> Player:
        return kept_feasible(self.pair.frozen.get(role) or self.estimator.exploring(role))

    def slow_path(self) -> str | None:
        """Why this game, or the estimator's work on it, runs in plain torch on the CPU."""
        if not self.game.has_model or self.pair.device.type != "cpu" or self.pair.settings.compile:
            return None
        if compiles(self.game):
            return self.estimator.slow_path
        failures = obstacles(self.game)
        if failures and self.watched is None:  # A game that declares `traceable` has been warned already.
            return None
        return next(iter(failures or what_stops_compiling(self.game)), "a value that it reads has changed")
