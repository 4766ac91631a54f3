"""All that is checked and gathered before Ray starts."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

from ..catalog.check import screen, screen_gradients, screen_play
from ..catalog.games import problem_of
from ..catalog.precision import callers_dtype
from ..config.credentials import revealed
from ..config.sections import Config, make_config
from ..config.settings import Spec
from ..errors import InputError, import_extra
from ..estimators.registry import estimator_for
from ..estimators.resolution import Resolved, notes_on, refuse_unsupported
from ..evaluation.meter import is_one_sided
from ..evaluation.proved import convex_model
from ..evaluation.scoring import refuse_unsupported_evaluation
from ..evaluation.target import refuse_unsupported_target
from ..game import ROLES, Game
from ..policies.players import scripted_names
from ..problem import Problem
from ..runs.ranking import is_of_game
from ..runs.storage import MemoryFolder
from ..saved.assets import (
    Assets,
    class_assets,
    code_of,
    game_assets,
    load_own_rules,
    modules_from,
    own_classes,
    problem_from,
    run_assets,
    with_defaults,
)
from ..saved.baselines import baseline_of
from ..saved.players import frozen_players
from ..saved.warm_start import inherited_assets
from ..training.memory import refuse_large_training, refuse_many_games
from ..training.players import frozen_source
from .own_classes import try_own_classes
from .placement import idle_runners_note
from .plan import Plan, ResolvedRun, resolve_config, trial_config
from .population import refuse_unsupported_population
from .search import Search, Values
from .sources import Source, read_source

# Whole settings tried before a sweep starts, besides each value of each axis.
CHECKED_SETTINGS = 64


def configure(source: Source, overrides: Mapping[str, Any], sweeping: bool, is_local: bool = True) -> Plan:
    """`is_local` says that the trials will run on this machine, so that its memory is theirs."""
    request, files = _read_request(source, overrides, sweeping)
    refuse_unsupported_target(request)
    swept = request.sweep.space if request.sweep else {}
    seed = request.seeds()[-1]
    first_values, *other_values = checked_values(request)

    with closing(_Preflight(files, is_local)) as preflight:
        first = preflight.resolve(trial_config(request, first_values, seed))
        # A swept key has no one value, and keeps its default in the sweep's own config.
        chosen = {key: value for key, value in first.chosen.items() if key not in swept}
        plan = Plan(request.changed(chosen), preflight.assets, list(chosen))
        plan.keep(first_values, first.config)
        for values in other_values:
            if plan.is_chosen_anew(values):
                config = preflight.resolve(trial_config(request, values, seed)).config
            else:
                config = preflight.check(trial_config(plan.config, values, seed), first.algorithm)
            plan.keep(values, config)

    notes = list(dict.fromkeys(preflight.notes))
    notes += [
        f"Sweeping {key} has no effect here: the players search all actions by the critic, and never ask a policy "
        "network. Sweep algorithm.critic_lr, or set algorithm.lookahead=0."
        for key in swept
        if all(key.removeprefix("algorithm.") in keys for keys in preflight.ineffective_keys)
    ]
    if request.algorithm.moves and "algorithm.outer_iterations" in (*overrides, *swept):
        notes.append("algorithm.outer_iterations is ignored, since algorithm.moves sets the run's length.")
    if request.algorithm.target_gap and not request.algorithm.time_limit:
        notes.append("No algorithm.time_limit is set, so training goes on until the target is met or you stop it.")
    is_adaptive = request.sweep and (request.sweep.scheduler != "none" or request.sweep.search == "optuna")
    if is_adaptive and (of_game := [key for key in swept if is_of_game(key)]):
        notes.append(
            f"{of_game[0]} changes the game, and this search compares scores across games, so it favours easy ones. "
            "For a study, use sweep.search=grid and sweep.scheduler=none."
        )
    return replace(plan, config=with_defaults(plan.config, preflight.assets), assets=preflight.assets, notes=notes)


class CheckedGame(NamedTuple):
    problem: Problem
    config: Config
    assets: MemoryFolder


def checked_game(source: Source, overrides: Mapping[str, Any], is_saved: bool = False) -> CheckedGame:
    """For a command that trains nothing. Unless it `is_saved`, a game that is given as an object is used as it is."""
    if isinstance(source, Game) and not overrides and not is_saved:
        problem, assets = problem_of(source, dtype=callers_dtype()), MemoryFolder()
        config = make_config({"game": {"name": problem.name}}, {})
    else:
        config, files = _read_request(source, overrides, False)
        assets = MemoryFolder(
            files | (game_assets(config.game.name, config.game.params, MemoryFolder(files)) if is_saved else {})
        )
        problem = problem_from(config.game.name, config.game.params, assets)
    screen(problem, config.game.name)
    screen_play(problem, config.game.name)
    return CheckedGame(problem, config, assets)


def _read_request(source: Source, overrides: Mapping[str, Any], sweeping: bool) -> tuple[Config, Assets]:
    """The config as it was asked for, and the code of the classes that were given in it."""
    values, overrides, files = read_source(source, overrides)
    config = make_config(revealed(values), revealed(overrides))
    if not sweeping:
        return config.model_copy(update={"sweep": None}), files
    if config.sweep is None:
        raise InputError(f"{source} has no `sweep` section. Add one, or use `train`.")
    if config.sweep.search == "optuna":
        import_extra("optuna", "optuna")
    # A swept key that is also given on the command line keeps that one value.
    space = {key: axis for key, axis in config.sweep.space.items() if key not in overrides}
    if space != config.sweep.space:
        config = config.changed({"sweep.space": space})
    refuse_unsupported_population(config)
    return config, files


def checked_values(config: Config) -> list[Values]:
    """The swept values of the trials that stand for a sweep: its first ones, and each listed value and bound."""
    if config.sweep is None:
        return [{}]
    search = Search(config.sweep, config.seed)
    first = search.ask(0)
    along_axes = [
        {**first, key: float(option) if kind.endswith("uniform") else option}
        for key, (kind, options) in search.axes.items()
        for option in options
    ]
    settings = [search.ask(number) for number in range(min(config.sweep.setting_count(), CHECKED_SETTINGS))]
    return list({json.dumps(values, sort_keys=True): values for values in (*along_axes, *settings)}.values())


class _Preflight:
    """Checks the trials of a run or a sweep, and gathers their files and notes. Each game is built once."""

    def __init__(self, files: Assets, is_local: bool) -> None:
        self.given = MemoryFolder(files)
        self.files = dict(files)
        self.is_local = is_local
        self.problems: dict[str, Problem] = {}
        self.with_checked_gradients: set[Problem] = set()
        self.notes: list[str] = []
        self.ineffective_keys: list[frozenset[str]] = []

    @property
    def assets(self) -> MemoryFolder:
        return MemoryFolder(self.files)

    def close(self) -> None:
        for problem in self.problems.values():
            problem.close()

    def resolve(self, request: Config) -> ResolvedRun:
        problem = self._gather(request)
        run = resolve_config(request, problem, self.assets)
        self.notes += filter(None, [run.algorithm.reason])
        self._check(run.config, problem, run.algorithm)
        return run

    def check(self, config: Config, like: Resolved) -> Config:
        """For a trial that has the choices of another, `like`. Gives its complete config."""
        problem = self._gather(config)
        spec = Spec.of(config.algorithm)
        refuse_unsupported(problem, spec)
        self._check(config, problem, like._replace(spec=spec))
        return with_defaults(config, self.assets)

    def _gather(self, config: Config) -> Problem:
        """Gives its game."""
        name, params = config.game.name, config.game.params
        key = json.dumps(config.game.model_dump())
        if key not in self.problems:
            self.files.update(game_assets(name, params, self.given))
            self.problems[key] = problem_from(name, params, self.assets)
            screen(self.problems[key], name)
            screen_play(self.problems[key], name)
            if len(self.problems) == 1 and convex_model(self.problems[key]):
                self.notes.append(
                    "This game is convex, so `ray-stackelberg solve GAME --out DIR` proves two bounds on its value, "
                    "with no training."
                )
        self.files.update(_other_assets(config, self.problems[key], self.assets))
        load_own_rules(config.algorithm, self.assets)
        return self.problems[key]

    def _check(self, config: Config, problem: Problem, resolved: Resolved) -> None:
        spec = resolved.spec
        refuse_unsupported_evaluation(problem, config.evaluation)
        if spec.target_gap is not None and is_one_sided(problem):
            raise InputError(
                f"algorithm.target_gap = {spec.target_gap} needs a gap, and a leader that does not see the whole state "
                "has none. Raise algorithm.outer_iterations and algorithm.decay_iterations instead."
            )
        if self.is_local:
            refuse_large_training(problem, spec)
            refuse_many_games(problem, config.evaluation.games, "evaluation.games")
            refuse_many_games(problem, config.evaluation.gap_games, "evaluation.gap_games")
        if estimator_for(spec).differentiates and problem not in self.with_checked_gradients:
            self.with_checked_gradients.add(problem)
            screen_gradients(problem, config.game.name, spec)
        frozen_players(problem, spec, self.assets)
        if baseline := baseline_of(spec, self.assets):
            with baseline(problem):  # A controller that cannot be played is refused now.
                pass
        if own_classes(spec):
            try_own_classes(problem, spec, modules_from(spec, self.assets))
        self.notes += filter(None, [idle_runners_note(problem, config)])
        self.notes += notes_on(problem, resolved)
        self.ineffective_keys.append(estimator_for(spec).ineffective_keys(problem, spec))


def _other_assets(config: Config, problem: Problem, have: MemoryFolder) -> Assets:
    """The runs, networks and callbacks that a config names."""
    settings, files = config.algorithm, dict[str, bytes]()
    frozen = [name for role in ROLES if (name := frozen_source(settings, role)) not in scripted_names(problem, role)]
    for source in filter(None, [*frozen, settings.start_from]):
        files.update(run_assets(source))
    files.update(inherited_assets(settings, MemoryFolder(have.files | files)))
    for key, name, base in own_classes(settings) + [("callbacks", each.name, object) for each in config.callbacks]:
        if not code_of(have, name).get(name):
            files.update(class_assets(key, name, base))
    if config.callbacks:
        from .callbacks import built_callbacks

        built_callbacks(config, MemoryFolder(have.files | files))
    return files
