"""The method in one process with no Ray: for best responses, tests and the speed baseline."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace

from ..config.settings import Settings, Spec
from ..estimators.base import GradientStep
from ..estimators.resolution import resolve
from ..game import Role
from ..policies.players import Player
from ..problem import Problem
from .fused import FusedSteps
from .players import NO_MODULES, Modules, PlayerPair, Start, blank_vectors, prepare
from .sampler import Sampler
from .schedule import Timer, outer_iteration, planned_iterations
from .tally import Tally
from .updater import Updater


class Trainer:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seed: int = 0,
        frozen: Mapping[Role, Player] | None = None,
        modules: Modules = NO_MODULES,
        start: Start = None,
    ) -> None:
        """`settings` that are no `Spec` yet are resolved here."""
        self.problem = problem
        self.frozen = dict(frozen or {})
        settings = settings.model_copy(update={f"frozen_{role}": "given" for role in self.frozen})
        self.settings = settings if isinstance(settings, Spec) else resolve(settings, problem).spec
        self.vectors = blank_vectors(problem, self.settings, seed, modules)
        prepare(problem, self.settings, self.vectors, seed, start)
        self.pair = PlayerPair(problem, self.settings, self.vectors, self.frozen)
        self.sampler, self.updater = Sampler(self.pair, seed), Updater(self.pair, seed)
        self.fused = FusedSteps(self.sampler, self.updater)
        self.iteration, self.tally, self.timer = 0, Tally(), Timer(settings.time_limit)

    @property
    def _moves(self) -> float:
        return self.tally.moves if self.settings.moves else 0

    @property
    def planned(self) -> int:
        return planned_iterations(self.settings, self.iteration, self._moves)

    def train(self, iterations: int | None = None) -> "Trainer":
        """So many further outer iterations, or else the rest of the run."""
        end = None if iterations is None else self.iteration + iterations
        while (left := (self.planned if end is None else end) - self.iteration) > 0 and not self.timer.is_up:
            pace = self.timer.spent, self._moves
            with self.timer.running():
                if not (count := self.fused.run(self.tally, self.iteration, left, *pace)):
                    for step in outer_iteration(self.settings, self.iteration, *pace):
                        self.sample_and_step(step)
            self.iteration += count or 1
        return self

    def sample_and_step(self, step: GradientStep) -> None:
        columns, totals = self.sampler.sample(step)
        self.tally.add(totals)
        self.tally.add_figures(self.updater.update(step, columns))

    def snapshot(self, role: Role) -> Player:
        """The player as it is now, unchanged by further training."""
        return replace(self.pair, vectors=deepcopy(self.vectors)).player(role)
