"""Which settings a sweep tries. Settings are numbered, so a resumed sweep goes on where it stopped."""

import math
import random
from typing import Any

from ..config.sections import Sweep
from ..errors import import_extra

#: One setting: a value for each swept key.
Values = dict[str, Any]


class Search:
    """`grid` crosses the grid axes and draws the others; `random` draws them all."""

    def __init__(self, sweep: Sweep, seed: int) -> None:
        self.axes, self.seed, self.crossed = sweep.axes(), seed, sweep.search == "grid"

    def ask(self, setting: int) -> Values:
        generator, position, values = random.Random(f"{self.seed}/{setting}"), setting, {}
        for key, (kind, options) in reversed(self.axes.items()):
            if kind == "grid" and self.crossed:
                position, index = divmod(position, len(options))
                values[key] = options[index]
            elif kind in ("grid", "choice"):
                values[key] = generator.choice(options)
            elif kind == "integer":
                values[key] = generator.randint(*options)
            elif kind == "uniform":
                values[key] = generator.uniform(*options)
            else:
                values[key] = math.exp(generator.uniform(*map(math.log, options)))
        return dict(reversed(values.items()))

    def tell(self, values: Values, score: float | None) -> None:
        """A setting's mean score over its seeds; None if one of them has no score."""


class OptunaSearch(Search):
    """Optuna's TPE, told each setting's mean score."""

    def __init__(self, sweep: Sweep, seed: int) -> None:
        super().__init__(sweep, seed)
        self.optuna = optuna = import_extra("optuna", "optuna")
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.study, self.distributions = optuna.create_study(direction="maximize"), {}
        for key, (kind, options) in self.axes.items():
            if kind in ("grid", "choice"):  # By position, since Optuna cannot hold lists.
                self.distributions[key] = optuna.distributions.CategoricalDistribution(range(len(options)))
            elif kind == "integer":
                self.distributions[key] = optuna.distributions.IntDistribution(*options)
            else:
                self.distributions[key] = optuna.distributions.FloatDistribution(*options, log=kind == "loguniform")

    def _listed(self, key: str) -> list[Any] | None:
        kind, options = self.axes[key]
        return options if kind in ("grid", "choice") else None

    def ask(self, setting: int) -> Values:
        self.study.sampler = self.optuna.samplers.TPESampler(
            n_startup_trials=5, seed=(self.seed * 7919 + setting) % 2**32
        )
        trial = self.study.ask(self.distributions)
        self.study.tell(trial, state=self.optuna.trial.TrialState.FAIL)  # Its result arrives through `tell`.
        return {key: options[value] if (options := self._listed(key)) else value for key, value in trial.params.items()}

    def tell(self, values: Values, score: float | None) -> None:
        params = {
            key: options.index(value) if (options := self._listed(key)) else value for key, value in values.items()
        }
        worst = -math.inf if score is None else score
        self.study.add_trial(
            self.optuna.trial.create_trial(params=params, distributions=self.distributions, value=worst)
        )


def search_for(sweep: Sweep, seed: int) -> Search:
    return (OptunaSearch if sweep.search == "optuna" else Search)(sweep, seed)
