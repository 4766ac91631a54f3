"""The runner's side of a step: the estimator's half, on the fastest sound form of the game."""

from dataclasses import replace
from typing import NamedTuple

from ..backend import is_compiled, obstacles, torch_compiled, why_in_torch
from ..estimators.base import GradientStep, Shard, Totals
from ..estimators.batches import Columns, to_columns
from ..estimators.registry import estimator_for
from ..game import ROLES, Role
from ..policies.players import Player, kept_feasible
from ..problem import Problem
from ..rollouts.chance import keyed_chance
from ..rollouts.examples import is_too_wide_to_trace, plays_as_in_torch, trace_if_declared, watched_trace
from .players import PlayerPair


class Sample(NamedTuple):
    """An estimator's batch as it travels to the learners, and the sums over what was played."""

    columns: Columns
    totals: Totals


class Sampler:
    def __init__(self, pair: PlayerPair, seed: int) -> None:
        self.pair = pair
        self.seed = seed
        self.on_cpu = pair.device.type == "cpu"
        trace_if_declared(pair.problem)
        problem = pair.problem.on_device(pair.device)
        if pair.settings.compile and problem.has_model:
            problem = torch_compiled(problem)
        self.watched = watched_trace(problem) if self.on_cpu else None
        self._play_in(self.watched.problem if self.watched else problem)

    def _play_in(self, problem: Problem) -> None:
        self.problem = problem
        self.estimator = estimator_for(self.pair.settings)(replace(self.pair, problem=problem), self.seed)
        self.units = self._fixed_units()

    def _fixed_units(self) -> list[float]:
        statistics = self.pair.statistics
        return statistics.fixed.tolist() if statistics is not None and self.on_cpu else []

    def sample(self, step: GradientStep, shard: Shard = (0, 1)) -> Sample:
        self._keep_compiled_code_sound(step)
        with keyed_chance(self.problem, self.seed, step.iteration, step.inner, shard):
            batch, totals = self.estimator.sample(step, shard)
        return Sample(to_columns(batch), totals)

    def _keep_compiled_code_sound(self, step: GradientStep) -> None:
        """Makes the estimator anew, without the loops that no longer hold."""
        if self.watched and not self.watched.refresh():
            self.watched = None
            self._play_in(self.pair.problem)
        if self._fixed_units() != self.units:  # Compiled loops hold them, and a restored checkpoint may have others.
            self._play_in(self.problem)
        if step.checks_compiled_code and not step.inner and self.on_cpu and is_compiled(self.problem):
            leader, follower = (self._exploring(role) for role in ROLES)
            if not plays_as_in_torch(self.problem, leader, follower, step.iteration):
                self._play_in(self.problem)

    def _exploring(self, role: Role) -> Player:
        return kept_feasible(self.pair.frozen.get(role) or self.estimator.exploring(role))

    def slow_path(self) -> str | None:
        """Why this game, or the estimator's work on it, runs in plain torch on the CPU."""
        if not self.problem.has_model or not self.on_cpu or self.pair.settings.compile:
            return None
        if is_too_wide_to_trace(self.problem):
            return None
        if is_compiled(self.problem):
            return self.estimator.slow_path
        if obstacles(self.problem) and self.watched is None:  # A game that declares `traceable` was warned already.
            return None
        return why_in_torch(self.problem)[0]
