"""The runner's side of a step: the estimator's half, and the checks of its compiled form."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ..engine import repeatably
from ..estimators.base import GradientStep, Shard, Totals
from ..estimators.batches import Columns, to_columns
from ..estimators.registry import estimator_for
from ..game import ROLES
from ..policies.players import kept_feasible
from ..problem.tracebacks import culprit
from ..rollouts.chance import keyed_chance
from ..rollouts.compiled_game import CompiledGame, played_rows
from .players import PlayerPair

#: When the compiled game is held to torch. Policies move to new states fastest at first.
EARLY_CHECKS, ITERATIONS_BETWEEN_CHECKS = (16, 64, 256), 1000


class Sample(NamedTuple):
    """An estimator's batch as it travels to the learners, and the sums over what was played."""

    columns: Columns
    totals: Totals


class Sampler:
    def __init__(self, pair: PlayerPair, seed: int) -> None:
        self.pair, self.seed = pair, seed
        self.problem = pair.problem.on_device(pair.device)
        self.compiled_game = CompiledGame(self.problem, estimator_for(pair.settings).differentiates)
        self._make_estimator()

    def _make_estimator(self) -> None:
        self.estimator = estimator_for(self.pair.settings)(replace(self.pair, problem=self.problem), self.seed)
        self.units, self.is_checked = self._fixed_units().clone(), False

    def _fixed_units(self) -> torch.Tensor:
        statistics = self.pair.statistics
        return statistics.fixed if statistics is not None and statistics.fixed.is_cpu else torch.zeros(0)

    def sample(self, step: GradientStep, shard: Shard = (0, 1)) -> Sample:
        if not torch.equal(self._fixed_units(), self.units):  # As after a checkpoint is restored.
            self._make_estimator()
        with repeatably():
            return self._sample(step, shard)

    def _sample(self, step: GradientStep, shard: Shard) -> Sample:
        is_due = not step.inner and (step.iteration in EARLY_CHECKS or step.iteration % ITERATIONS_BETWEEN_CHECKS == 0)
        if self.problem.has_model and self.estimator.compiles(step) and (is_due or not self.is_checked):
            self._check_compiled_game(step)
        with keyed_chance(self.problem, self.seed, step.iteration, step.inner, shard):
            batch, totals = self.estimator.sample(step, shard)
        return Sample(to_columns(batch), totals)

    def _check_compiled_game(self, step: GradientStep) -> None:
        """In whole games of the present players."""
        leader, follower = (
            kept_feasible(self.pair.frozen.get(role) or self.estimator.exploring(role)) for role in ROLES
        )
        rows = played_rows(self.problem, leader, follower, step.iteration, self.pair.device)
        self.estimator.obstacle, self.is_checked = self.compiled_game.obstacle(rows), True

    def slow_path(self) -> str | None:
        """Why steps that should be compiled by now run in plain torch."""
        if not self.is_checked:
            return None
        failures = (culprit(each.failure) for each in self.estimator.compiled.values() if each.failure)
        return self.estimator.obstacle or self.problem.purity.obstacle or next(failures, None)
