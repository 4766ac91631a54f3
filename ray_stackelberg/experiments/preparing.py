"""All that is checked and gathered before Ray starts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import nn

from ..catalog.check import screen, screen_gradients, screen_play
from ..config.sections import Config, make_config
from ..errors import InputError, import_extra
from ..estimators.table import estimator_for
from ..evaluation.scoring import refuse_unsupported_evaluation
from ..game import ROLES, Game
from ..policies.players import scripted_names
from ..runs.storage import MemoryFolder
from ..saved.assets import (
    Assets,
    class_assets,
    code_of,
    game_assets,
    game_from,
    modules_from,
    own_networks,
    run_assets,
    with_defaults,
)
from ..saved.choosing import inherited_assets, settle
from ..saved.opening import frozen_players
from ..simulator import Simulator
from ..training.memory import refuse_large_training, refuse_many_games
from ..training.model import blank_networks, frozen_source
from .population import refuse_unsupported_population
from .search import Search
from .sources import Source, read_source

# Whole settings tried before a sweep starts, besides each value of each axis.
CHECKED_SETTINGS = 64
#: A run whose length was chosen for it is scored about this many times.
CHOSEN_CHECKPOINTS = 4
#: Rounds of an environment that one score against reference opponents should take.
SCORED_ROUNDS = 4000
# What is chosen for a run depends on these keys alone.
_DECIDING = (
    "game",
    "algorithm.gradient",
    "algorithm.critic",
    "algorithm.lookahead",
    "algorithm.start_from",
    "algorithm.frozen",
)


class Plan(NamedTuple):
    """A config with nothing left open, the files that it refers to, the keys that were `chosen` and not given, and
    what the user should be told.
    """

    config: Config
    assets: MemoryFolder
    chosen: Sequence[str] = ()
    notes: Sequence[str] = ()


def configure(source: Source, overrides: Mapping[str, Any], sweeping: bool, is_local: bool = True) -> Plan:
    """`is_local` says that the trials will run on this machine, so that its memory is theirs."""
    values, overrides, files = read_source(source, overrides)
    config = make_config(values, overrides)
    if not sweeping:
        config = config.changed({"sweep": None})
    elif config.sweep is None:
        raise InputError(f"{source} has no `sweep` section. Add one, or use `train`.")
    else:  # A swept key that is also given on the command line keeps that one value.
        config = config.changed(
            {"sweep.space": {key: axis for key, axis in config.sweep.space.items() if key not in overrides}}
        )
        if config.sweep and config.sweep.search == "optuna":
            import_extra("optuna", "optuna")
        refuse_unsupported_population(config)

    given, games, plans = MemoryFolder(files), dict[str, Game](), dict[str, Plan]()
    ineffective: list[frozenset[str]] = []
    for each in representatives(config):
        key = json.dumps(each.game.model_dump())
        if fresh := key not in games:
            files.update(game_assets(each.game.name, each.game.params, given))
            games[key] = game_from(each.game.name, each.game.params, MemoryFolder(files))
            screen(games[key], each.game.name)
            screen_play(games[key], each.game.name)
        files.update(_other_assets(each, games[key], MemoryFolder(files)))
        plan = plans[each.model_dump_json()] = resolve(each, MemoryFolder(files), games[key])
        if is_local:
            _refuse_too_large(games[key], plan.config)
        if fresh:
            screen_gradients(games[key], each.game.name, plan.config.algorithm)
        if config.sweep is not None:
            ineffective.append(estimator_for(plan.config.algorithm).ineffective_keys(games[key], plan.config.algorithm))
        frozen_players(games[key], plan.config.algorithm, plan.assets)
        if own_networks(plan.config.algorithm):
            blank_networks(games[key], plan.config.algorithm, modules=modules_from(plan.config.algorithm, plan.assets))
    for game in games.values():
        game._close()

    first, assets = next(iter(plans.values())), MemoryFolder(files)
    chosen = {key: _value_at(first.config, key) for key in first.chosen}
    if config.sweep is not None:  # A swept key has no one value, and keeps its default here.
        chosen = {key: value for key, value in chosen.items() if key not in config.sweep.space}
    notes = list(dict.fromkeys(note for plan in plans.values() for note in plan.notes))
    notes += [
        f"Sweeping {key} has no effect here: the players search all actions by the critic, and never ask a policy "
        "network. Sweep algorithm.critic_lr, or set algorithm.lookahead=0."
        for key in (config.sweep.space if config.sweep else ())
        if all(key.removeprefix("algorithm.") in keys for keys in ineffective)
    ]
    return Plan(with_defaults(config.changed(chosen), assets), assets, list(chosen), notes)


def _refuse_too_large(game: Game, config: Config) -> None:
    refuse_large_training(game, config.algorithm)
    for key in ("games", "gap_games"):
        refuse_many_games(game, getattr(config.evaluation, key), f"evaluation.{key}")


def _value_at(config: Config, key: str) -> Any:
    section, _, name = key.partition(".")
    return getattr(getattr(config, section), name)


def _other_assets(config: Config, game: Game, have: MemoryFolder) -> Assets:
    """The runs, networks and callbacks that a config names."""
    settings, files = config.algorithm, dict[str, bytes]()
    frozen = [name for role in ROLES if (name := frozen_source(settings, role)) not in scripted_names(game, role)]
    for source in filter(None, [*frozen, settings.start_from]):
        files.update(run_assets(source))
    files.update(inherited_assets(settings, MemoryFolder(have.files | files)))
    classes = [(key, name, nn.Module) for key, name in own_networks(settings).items()]
    for key, name, base in [*classes, *(("callbacks", each.name, object) for each in config.callbacks)]:
        if not code_of(have, name).get(name):
            files.update(class_assets(key, name, base))
    if config.callbacks:
        from .callbacks import built_callbacks

        built_callbacks(config, MemoryFolder(have.files | files))
    return files


def resolve(config: Config, assets: MemoryFolder, game: Game | None = None) -> Plan:
    """One run's config with nothing left open. Refuses what cannot work on its game."""
    built = game or game_from(config.game.name, config.game.params, assets)
    try:
        choice = settle(built, config.algorithm, assets)
        refuse_unsupported_evaluation(built, config.evaluation)
    finally:
        if game is None:
            built._close()
    chosen: dict[str, Any] = {f"algorithm.{key}": getattr(choice.settings, key) for key in choice.chosen}
    if choice.length and "every" not in config.checkpoint.model_fields_set:
        chosen["checkpoint.every"] = choice.length // CHOSEN_CHECKPOINTS
    if isinstance(built, Simulator) and "games" not in config.evaluation.model_fields_set:
        chosen["evaluation.games"] = max(8, min(config.evaluation.games, int(SCORED_ROUNDS / built.usual_rounds)))
    notes = [*filter(None, [choice.reason]), *choice.notes]
    return Plan(with_defaults(config.changed(chosen), assets), assets, list(chosen), notes)


def trial_config(config: Config, values: Mapping[str, Any], seed: int) -> Config:
    return config.changed({**values, "seed": seed, "sweep": None})


def resolved_trial(plan: Plan, values: Mapping[str, Any], seed: int, started_as: Config | None = None) -> Config:
    """A trial keeps what was chosen when it started. A new one has the sweep's choices, unless they depend on a
    swept key.
    """
    chosen = [key for key in plan.chosen if key not in values]
    if started_as is not None:
        kept = {key: _value_at(started_as, key) for key in chosen}
        return with_defaults(trial_config(plan.config, {**kept, **values}, seed), plan.assets)
    if chosen and any(key.startswith(_DECIDING) and not key.startswith("algorithm.critic_") for key in values):
        return resolve(trial_config(plan.config.reopened(chosen), values, seed), plan.assets).config
    return with_defaults(trial_config(plan.config, values, seed), plan.assets)


def representatives(config: Config) -> Iterator[Config]:
    """The config itself, or for a sweep each listed value and bound, and its first settings."""
    if config.sweep is None:
        yield config
        return
    search, seed = Search(config.sweep, config.seed), config.seeds()[-1]
    first = search.ask(0)
    for key, (kind, options) in search.axes.items():
        for option in options:
            yield trial_config(config, {**first, key: float(option) if kind.endswith("uniform") else option}, seed)
    for setting in range(min(config.sweep.setting_count(), CHECKED_SETTINGS)):
        yield trial_config(config, search.ask(setting), seed)
