"""The method in one process with no Ray: for best responses, tests and the speed baseline."""

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..config.settings import Settings, Spec
from ..estimators.base import GradientStep
from ..estimators.resolution import resolve
from ..game import Role
from ..policies.players import Player
from ..problem import Problem
from .players import NO_MODULES, Modules, PlayerPair, Start, blank_vectors, prepare
from .sampler import Sampler
from .schedule import Timer, outer_iteration, planned_iterations
from .updater import Updater, refuse_diverged

_COUNT = "/count"


class Tally:
    """Sums over many gradient steps, and the means that are logged from them."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = Counter()

    def add(self, totals: Mapping[str, Tensor | float]) -> None:
        """What is on an accelerator is summed there, so that no step waits for it."""
        for name, value in totals.items():
            self._sums[name] += value.double() if isinstance(value, Tensor) and not value.is_cpu else float(value)

    def add_figures(self, figures: Mapping[str, Tensor | float]) -> None:
        """Each is averaged over the steps that gave it."""
        self.add({**figures, **{name + _COUNT: 1 for name in figures}})

    @property
    def sums(self) -> dict[str, Any]:
        self._sums = Counter({name: float(value) for name, value in self._sums.items()})
        refuse_diverged(self._sums, "in the last iterations")
        return self._sums

    @property
    def moves(self) -> float:
        """Reading it makes an accelerator's step wait."""
        return float(self._sums["moves"])

    def figures(self) -> dict[str, float]:
        names = [name.removesuffix(_COUNT) for name in self.sums if name.endswith(_COUNT)]
        return {name: self.sums[name] / self.sums[name + _COUNT] for name in names}

    def means(self) -> dict[str, float]:
        sums = self.sums
        if not sums["games"]:
            return {}
        means = {
            "return": sums["return"] / sums["games"],
            "game_length": sums["rounds"] / sums["games"],
            "violation": sums["violation"] / sums["rounds"],
            "multiplier": sums["multiplier"] / sums["rounds"],
        }
        return means | self.figures()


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
        while self.iteration < (self.planned if end is None else end) and not self.timer.is_up:
            with self.timer.running():
                outer_iteration(self.sample_and_step, self.settings, self.iteration, self.timer.spent, self._moves)
            self.iteration += 1
        return self

    def sample_and_step(self, step: GradientStep) -> None:
        columns, totals = self.sampler.sample(step)
        self.tally.add(totals)
        self.tally.add_figures(self.updater.update(step, columns))

    def snapshot(self, role: Role) -> Player:
        """The player as it is now, unchanged by further training."""
        return replace(self.pair, vectors=deepcopy(self.vectors)).player(role)
