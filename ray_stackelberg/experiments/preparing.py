"""All that is checked and gathered before Ray starts."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..catalog.check import check_game
from ..catalog.games import PETTINGZOO, default_params
from ..errors import InputError, import_extra
from ..evaluation.scoring import refuse_unsupported_evaluation
from ..game import ROLES, Game
from ..policies.players import scripted_names
from ..runs.config import Config, make_config
from ..runs.files import find_config, read_config
from ..runs.loading import code_assets, frozen_players, game_code, game_from, opponent_assets
from ..runs.storage import MemoryFolder
from ..training.model import frozen_source, refuse_unsupported
from .search import Search

# Whole settings tried before a sweep starts, besides each value of each axis.
CHECKED_SETTINGS = 64


def configure(source: str, overrides: Mapping[str, Any], sweeping: bool) -> tuple[Config, MemoryFolder]:
    """The resolved config, and the files that it refers to."""
    path = find_config(source)
    values = read_config(path)
    _anchor_game_file(values, path.parent)
    config = make_config(values, overrides)
    if not sweeping:
        config = config.changed({"sweep": None})
    elif config.sweep is None:
        raise InputError(f"{source} has no `sweep` section. Add one, or use `train`.")
    else:  # A swept key that is also given on the command line keeps that one value.
        space = {key: axis for key, axis in config.sweep.space.items() if key not in overrides}
        config = config.changed({"sweep.space": space})
        if config.sweep and config.sweep.search == "optuna":
            import_extra("optuna", "optuna")

    files: dict[str, bytes] = {}
    games: dict[str, Game] = {}
    for each in representatives(config):
        key = json.dumps(each.game.model_dump())
        if key not in games:
            files.update(code_assets(each.game.name))
            games[key] = game_from(each.game.name, each.game.params, MemoryFolder(files))
            for fault in check_game(games[key], thorough=False):
                if not fault.startswith("The game raised"):  # That fails its trial, with the traceback.
                    raise InputError(f"{each.game.name}: {fault}")
        for role in ROLES:
            frozen = frozen_source(each.algorithm, role)
            if frozen is not None and frozen not in scripted_names(games[key], role):
                files.update(opponent_assets(frozen))
        refuse_unsupported(games[key], each.algorithm)
        refuse_unsupported_evaluation(games[key], each.evaluation)
        frozen_players(games[key], each.algorithm, MemoryFolder(files))
    assets = MemoryFolder(files)
    return with_defaults(config, assets), assets


def with_defaults(config: Config, assets: MemoryFolder) -> Config:
    defaults = default_params(config.game.name, game_code(config.game.name, assets))
    return config.changed({"game.params": {**defaults, **config.game.params}})


def trial_config(config: Config, values: Mapping[str, Any], seed: int) -> Config:
    return config.changed({**values, "seed": seed, "sweep": None})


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


def _anchor_game_file(values: dict[str, Any], folder: Path) -> None:
    """A game's file may be given from the config's folder as well as from the current one."""
    game = values.get("game")
    if isinstance(game, dict) and isinstance(name := game.get("name"), str) and not name.startswith(PETTINGZOO):
        location, _, kind = name.rpartition(":")
        if location.endswith(".py") and not Path(location).exists() and (folder / location).exists():
            game["name"] = f"{folder / location}:{kind}"
