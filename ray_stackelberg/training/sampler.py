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

#: When the compiled game is held to torch. Policies move to new states fastest at first. Each begins a block.
EARLY_CHECKS, ITERATIONS_BETWEEN_CHECKS = (25, 50, 250), 1000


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
        self.units = self._fixed_units().clone()
        self.checked_at: int | None = None

    def _fixed_units(self) -> torch.Tensor:
        statistics = self.pair.statistics
        return statistics.fixed if statistics is not None and statistics.fixed.is_cpu else torch.zeros(0)

    def sample(self, step: GradientStep, shard: Shard = (0, 1)) -> Sample:
        self.prepare(step)
        with repeatably(), keyed_chance(self.problem, self.seed, step.iteration, step.inner, shard):
            batch, totals = self.estimator.sample(step, shard)
        return Sample(to_columns(batch), totals)

    def prepare(self, step: GradientStep) -> None:
        """Brings the estimator up to date for this step."""
        if not torch.equal(self._fixed_units(), self.units):  # As after a checkpoint is restored.
            self._make_estimator()
        is_due = step.iteration in EARLY_CHECKS or step.iteration % ITERATIONS_BETWEEN_CHECKS == 0
        is_due = self.checked_at is None or (is_due and self.checked_at != step.iteration)
        if is_due and self.problem.has_model and self.estimator.compiles(step):
            with repeatably():
                self._check_compiled_game(step)

    def _check_compiled_game(self, step: GradientStep) -> None:
        """In whole games of the present players."""
        leader, follower = (
            kept_feasible(self.pair.frozen.get(role) or self.estimator.exploring(role)) for role in ROLES
        )
        rows = played_rows(self.problem, leader, follower, step.iteration, self.pair.device)
        self.estimator.obstacle, self.checked_at = self.compiled_game.obstacle(rows), step.iteration

    def slow_path(self) -> str | None:
        """Why steps that should be compiled by now run in plain torch."""
        if self.checked_at is None:
            return None
        failures = (culprit(each.failure) for each in self.estimator.compiled.values() if each.failure)
        return self.estimator.obstacle or self.problem.purity.obstacle or next(failures, None)
