"""From `game.name` and `game.params` to a game."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from types import ModuleType
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, PositiveInt, ValidationError, create_model

from ..errors import InputError, import_extra, nearest
from ..game import Discount, Game
from ..training.settings import refusal
from .code import Files, import_user_module, source_files, users_traceback

PETTINGZOO = "pettingzoo:"


@cache
def built_in_games() -> dict[str, EntryPoint]:
    return {point.name: point for point in sorted(entry_points(group="ray_stackelberg.games"), key=lambda p: p.name)}


def _module_of(name: str, files: Files | None) -> ModuleType:
    if not name.startswith(PETTINGZOO):
        return import_user_module(name.rpartition(":")[0], files)
    import_extra("pettingzoo", "pettingzoo")
    location = name.removeprefix(PETTINGZOO)
    for package in ("pettingzoo", "pettingzoo.classic"):
        if not files and not location.endswith(".py") and find_spec(f"{package}.{location.split('.')[0]}"):
            return import_user_module(f"{package}.{location}")
    return import_user_module(location, files)


def game_files(name: str) -> dict[str, bytes]:
    """The user's code behind a name, to be given to `build_game` elsewhere or later."""
    return source_files(_module_of(name, None)) if ":" in name else {}


def game_class(name: str, files: Files | None = None) -> type[Game]:
    if ":" not in name:
        if name not in built_in_games():
            raise InputError(
                f"game.name = {name!r}: no such game. {nearest(name, built_in_games())} "
                "Your own game is named 'module:Class' or 'path/to/file.py:Class'."
            )
        return built_in_games()[name].load()
    module, wanted = _module_of(name, files), name.rpartition(":")[2]
    games = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Game) and value is not Game
    }
    if wanted not in games:
        raise InputError(f"game.name = {name!r}: '{wanted}' is no subclass of Game there. {nearest(wanted, games)}")
    return games[wanted]


def build_game(name: str, params: Mapping[str, Any], files: Files | None = None) -> Game:
    if not name.startswith(PETTINGZOO):
        return construct(game_class(name, files), params)
    from ..adapters.sessions import PettingZooSession

    module = _module_of(name, files)
    if not callable(getattr(module, "env", None)):
        raise InputError(f"game.name = {name!r}: that module has no env(). Name one such as classic.tictactoe_v3.")
    return environment_game(lambda rest: PettingZooSession(module.env(**rest)), params)


def _limits(horizon: PositiveInt = 200, discount: Discount = 1.0) -> None:
    """The parameters of a wrapped environment that are ours. The rest go to the environment."""


def environment_game(new_session: Callable[[dict[str, Any]], Any], params: Mapping[str, Any]) -> Game:
    from ..adapters.environment import EnvironmentGame

    rest = dict(params)
    limits = checked_params(_limits, {key: rest.pop(key) for key in ("horizon", "discount") if key in rest})
    try:
        return EnvironmentGame(lambda: new_session(rest), **limits)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The environment failed with game.params = {rest}:\n{users_traceback(error)}") from error


def construct(kind: type[Game], params: Mapping[str, Any]) -> Game:
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} lacks {', '.join(sorted(kind.__abstractmethods__))}. Define them.")
    checked = checked_params(kind.__init__, params)
    try:
        game = kind(**checked)
    except ValueError as error:
        raise InputError(f"game.params: {error}") from error
    except Exception as error:
        raise InputError(f"{kind.__name__} could not be built:\n{users_traceback(error)}") from error
    for attribute in ("leader_actions", "follower_actions", "horizon", "discount"):
        if not hasattr(game, attribute):
            raise InputError(f"{kind.__name__} has no `{attribute}`. Set it on the class; see docs/games.md.")
    checked_params(_limits, {"horizon": game.horizon, "discount": game.discount})
    return game


@cache
def _params_model(function: Callable[..., Any]) -> type[BaseModel]:
    """A model of a constructor's arguments, from its annotations or else the types of its defaults."""
    try:
        hints = get_type_hints(function, include_extras=True)
    except (NameError, TypeError):
        hints = {}
    fields: dict[str, Any] = {}
    open_ended = False
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            open_ended = function is not object.__init__
        elif name != "self" and parameter.kind is not parameter.VAR_POSITIONAL:
            default = ... if parameter.default is parameter.empty else parameter.default
            guess = {bool: bool, int: int | float, float: float, str: str}.get(type(default), Any)
            fields[name] = (hints.get(name, guess), default)
    config = ConfigDict(
        extra="allow" if open_ended else "forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        protected_namespaces=(),
    )
    return create_model("Params", __config__=config, **fields)


def checked_params(function: Callable[..., Any], params: Mapping[str, Any]) -> dict[str, Any]:
    model = _params_model(function)
    try:
        try:
            # As JSON, strict types still let a list stand for a tuple.
            checked = model.model_validate_json(json.dumps(params), strict=True)
        except TypeError:  # Objects, given from Python.
            checked = model.model_validate(params)
    except ValidationError as error:
        raise refusal(model, error, "game.params.") from None
    return {name: getattr(checked, name) for name in params}


def default_params(name: str, files: Files | None = None) -> dict[str, Any]:
    """The defaults that JSON can hold. A run folder records them, so later changes do not alter its game."""
    if name.startswith(PETTINGZOO):
        return {}
    defaults = {}
    for key, field in _params_model(game_class(name, files).__init__).model_fields.items():
        try:
            defaults[key] = json.loads(json.dumps(field.default, allow_nan=False))
            checked_params(game_class(name, files).__init__, {key: defaults[key]})
        except (TypeError, ValueError):
            defaults.pop(key, None)
    return defaults
