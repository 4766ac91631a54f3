"""What a config may be given as: a file, a preset, a game's name, a dict, a `Game` or its class."""

import os
from collections.abc import Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from ..catalog.games import built_in_games, location_of
from ..config.files import find_config, presets, read_config
from ..errors import InputError
from ..game import Game
from ..saved.assets import Assets
from ..saved.object_names import name_of_class, name_of_game, name_of_instance, name_of_registered

Source = str | os.PathLike[str] | Mapping[str, Any] | Game | type[Game]


def label_of(source: Source) -> str:
    """For the name of its folder."""
    if isinstance(source, str | os.PathLike):
        return Path(os.fspath(source).rpartition(":")[2]).stem
    return "run" if isinstance(source, Mapping) else getattr(source, "__name__", type(source).__name__)


def read_source(source: Source, overrides: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], Assets]:
    """The config's values and the overrides, as plain data; and the code of the classes that were given in them."""
    files: Assets = {}
    overrides = dict(overrides)
    if isinstance(source, str | os.PathLike):
        values = _read_named(os.fspath(source))
    elif isinstance(source, Mapping):
        values = dict(source)
    elif isinstance(source, Game) or (isinstance(source, type) and issubclass(source, Game)):
        values = {"game": source}
    else:
        raise InputError(
            f"{source!r} is no config. Give a Game, its class, a game's or a preset's name, a file or a dict."
        )

    game = values.get("game")
    game = {"name": game} if isinstance(game, str | type | Game) else game
    if isinstance(game, Mapping) and isinstance(given := game.get("name"), type | Game):
        params = {**game.get("params", {}), **overrides.pop("game.params", {})}
        params |= {
            key.removeprefix("game.params."): overrides[key] for key in overrides if key.startswith("game.params.")
        }
        name, own, files = name_of_instance(given) if isinstance(given, Game) else name_of_game(given, params)
        if isinstance(given, type) and params and not own:  # They are written into its code.
            params, overrides = (
                {},
                {key: value for key, value in overrides.items() if not key.startswith("game.params.")},
            )
        game = {**game, "name": name, "params": own | params}
    if isinstance(game, Mapping) and (found := name_of_registered(str(game.get("name")))):
        game, files = {**game, "name": found[0]}, found[1]
    if game is not None:
        values["game"] = game
    return _plain(values, files), _plain(overrides, files), files


def _read_named(name: str) -> dict[str, Any]:
    if not Path(name).expanduser().exists() and name not in presets() and (":" in name or name in built_in_games()):
        return {"game": {"name": name}}
    if name.endswith(".py"):
        raise InputError(f"{name} is no config. To train a game in it, add its class: {name}:Class")
    path = find_config(name)
    return _anchored(read_config(path), path.parent)


def _anchored(value: Any, folder: Path) -> Any:
    """A file of code may be given from the config's folder as well as from the current one."""
    if isinstance(value, dict):
        return {key: _anchored(part, folder) for key, part in value.items()}
    if isinstance(value, list):
        return [_anchored(part, folder) for part in value]
    location = location_of(value) if isinstance(value, str) else ""
    if location.endswith(".py") and not Path(location).exists() and (folder / location).exists():
        return value.replace(location, str(folder / location), 1)
    return value


def _plain(value: Any, files: Assets) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(part, files) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part, files) for part in value]
    if isinstance(value, type | FunctionType):
        name, code = name_of_class(value)
        files.update(code)
        return name
    value = getattr(value, "path", value) if hasattr(value, "policies") else value  # A finished run.
    return (
        os.fspath(value)
        if isinstance(value, os.PathLike)
        else value.tolist()
        if isinstance(value, np.ndarray | np.generic)
        else value
    )
