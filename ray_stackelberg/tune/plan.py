"""A run's or a sweep's config with nothing left open, and the config of each of its trials."""

import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

from ..config.sections import Config
from ..config.settings import Spec
from ..estimators.registry import estimator_for, keys_of_others
from ..estimators.resolution import Resolved
from ..problem import Problem
from ..runs.storage import MemoryFolder
from ..saved.assets import problem_from, with_defaults
from ..saved.warm_start import resolve_run
from ..training.schedule import iterations_for_moves
from .population import is_population
from .search import Search, Values

#: A run whose length was chosen for it is scored about this many times.
CHOSEN_CHECKPOINTS = 4
#: Rounds of an environment that one score against reference opponents should take, in no fewer than so many games.
SCORED_ROUNDS, FEWEST_SCORED_GAMES = 4000, 8
#: What is chosen for a run depends on these keys, and on those that begin like the second.
_DECIDING_KEYS = ("algorithm.gradient", "algorithm.critic", "algorithm.start_from")
_DECIDING_PREFIXES = ("game", "algorithm.frozen")


class ResolvedRun(NamedTuple):
    """One run's complete `config`, and by dotted key the values that were `chosen` for it."""

    config: Config
    chosen: dict[str, Any]
    algorithm: Resolved


def resolve_config(request: Config, problem: Problem, assets: MemoryFolder) -> ResolvedRun:
    """The one place where a config's open keys are filled in."""
    resolved = resolve_run(request.algorithm, problem, assets)
    chosen: dict[str, Any] = {f"algorithm.{key}": getattr(resolved.spec, key) for key in resolved.chosen}
    length = resolved.length
    if resolved.spec.moves is not None:
        length = chosen["algorithm.outer_iterations"] = iterations_for_moves(resolved.spec, problem)
    if length and "every" not in request.checkpoint.model_fields_set:
        chosen["checkpoint.every"] = max(1, length // CHOSEN_CHECKPOINTS)
    if problem.simulator and "games" not in request.evaluation.model_fields_set:
        affordable = int(SCORED_ROUNDS / problem.simulated_rounds)
        chosen["evaluation.games"] = max(FEWEST_SCORED_GAMES, min(request.evaluation.games, affordable))
    return ResolvedRun(with_defaults(request.changed(chosen), assets), chosen, resolved)


def run_identity(config: Config) -> str:
    """It is the same for two settings that differ only in their seed, and in keys that their run never reads."""
    settings, values = Spec.of(config.algorithm), config.model_dump(exclude={"seed"})
    unread = {"inner_iterations"} if settings.schedule != "nested" and settings.gradient != "descent_ascent" else set()
    if ":" not in settings.gradient:  # The user's own may read any.
        unread |= keys_of_others(estimator_for(settings))
    values["algorithm"] = {key: each for key, each in values["algorithm"].items() if key not in unread}
    return json.dumps(values, sort_keys=True)


def skips_duplicates(config: Config) -> bool:
    """A population's members part later, and Optuna must be told of each setting that it asks for."""
    return config.sweep is not None and config.sweep.search != "optuna" and not is_population(config)


def trial_config(config: Config, values: Values, seed: int) -> Config:
    return config.changed({**values, "seed": seed, "sweep": None})


@dataclass
class Plan:
    """A config with nothing left open, the files that it refers to, the keys that were `chosen` and not given, and
    what the user should be told.
    """

    config: Config
    assets: MemoryFolder
    chosen: Sequence[str] = ()
    notes: Sequence[str] = ()
    #: The complete configs that are known already, by the swept values.
    _trials: dict[str, Config] = field(default_factory=dict)

    def is_chosen_anew(self, values: Values) -> bool:
        """Whether a trial with these swept values needs choices of its own, in place of the sweep's."""
        is_deciding = any(key in _DECIDING_KEYS or key.startswith(_DECIDING_PREFIXES) for key in values)
        settings = self.config.algorithm
        follows_other_keys = (
            settings.start_from is not None or settings.moves is not None or "algorithm.moves" in values
        )
        return bool(self.chosen) and (is_deciding or (bool(values) and follows_other_keys))

    def keep(self, values: Values, config: Config) -> None:
        self._trials[json.dumps(values, sort_keys=True)] = config

    def trial(self, values: Values, seed: int) -> Config:
        """A new trial's complete config. Trials that differ in their seed alone are resolved once."""
        config = self._trials.get(json.dumps(values, sort_keys=True))
        if config is None:
            config = self._resolved(values, seed)
            self.keep(values, config)
        return config.model_copy(update={"seed": seed})

    def trial_count(self) -> int:
        """Without the duplicates among the first settings, whose configs are known already."""
        config, identities = self.config, []
        if config.sweep is not None and skips_duplicates(config):
            settings = map(Search(config.sweep, config.seed).ask, range(config.sweep.setting_count()))
            known = (self._trials.get(json.dumps(values, sort_keys=True)) for values in settings)
            identities = [run_identity(each) for each in takewhile(bool, known) if each is not None]
        return config.trial_count() - len(config.seeds()) * (len(identities) - len(set(identities)))

    def _resolved(self, values: Values, seed: int) -> Config:
        if not self.is_chosen_anew(values):
            return with_defaults(trial_config(self.config, values, seed), self.assets)
        request = trial_config(self.config.reopened(self.chosen), values, seed)
        with closing(problem_from(request.game.name, request.game.params, self.assets)) as problem:
            return resolve_config(request, problem, self.assets).config

    def resumed_trial(self, values: Values, started_as: Config) -> Config:
        """A trial keeps what was chosen when it started, and takes the rest from the sweep as it is now."""
        started = started_as.model_dump()
        places = (key.partition(".") for key in self.chosen)
        kept = {f"{section}.{name}": started[section][name] for section, _, name in places}
        return with_defaults(trial_config(self.config, {**kept, **values}, started_as.seed), self.assets)
