"""From `game.name` and `game.params` to a game."""

import inspect
import json
from collections.abc import Container, Mapping
from contextlib import closing, suppress
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import torch
from pydantic import PositiveInt

from ..config.credentials import refuse_missing_credentials
from ..disturbance import Disturbance
from ..errors import InputError, nearest
from ..game import ROLES, Discount, Game
from ..problem import Problem
from ..rollouts.examples import play_signature
from ..spaces import ActionSpace
from ..training.memory import refuse_large_game
from .bundles import Files, Source, files_opened
from .code import users_traceback
from .environments import (
    GYMNASIUM,
    PETTINGZOO,
    RLLIB,
    gymnasium_game,
    multi_agent_game,
    pettingzoo_game,
    pettingzoo_module,
)
from .guard import guard
from .packing import bundle_of
from .params import checked_params, params_model
from .precision import run_in_float64

Kind = TypeVar("Kind")
#: The bundles of a run's own code, by the name that its config gives each.
Code = Mapping[str, Files]
NO_CODE: Code = MappingProxyType({})


@cache
def built_in_games() -> dict[str, EntryPoint]:
    return {point.name: point for point in sorted(entry_points(group="ray_stackelberg.games"), key=lambda p: p.name)}


def location_of(name: str) -> str:
    """The module or file within a name; empty where it has none."""
    if name.startswith(PETTINGZOO):
        return name.removeprefix(PETTINGZOO)
    return name.removeprefix(GYMNASIUM).removeprefix(RLLIB).rpartition(":")[0]


def source_of(name: str, files: Files | None = None) -> Source:
    if not location_of(name) or (name.startswith(PETTINGZOO) and not files and pettingzoo_module(name)):
        return Source(None)
    return Source.of(location_of(name), files)


def class_named(key: str, name: str, base: type[Kind], source: Source) -> type[Kind]:
    """`module:Class` or `path/to/file.py:Class`, which the config gives as `key`."""
    location, _, wanted = name.rpartition(":")
    if not location:
        raise InputError(f"{key} = {name!r}: name a subclass of {base.__name__} as 'path/to/file.py:Class'.")
    found = {
        each: value
        for each, value in vars(source.load(location)).items()
        if isinstance(value, type) and issubclass(value, base) and value is not base
    }
    if wanted not in found:
        raise InputError(
            f"{key} = {name!r}: '{wanted}' is no subclass of {base.__name__} there. {nearest(wanted, found)}"
        )
    return found[wanted]


def game_class(name: str, source: Source) -> type[Game]:
    if ":" in name:
        return class_named("game.name", name, Game, source)  # type: ignore[type-abstract]
    if name not in built_in_games():
        raise InputError(
            f"game.name = {name!r}: no such game. {nearest(name, built_in_games())} "
            "Your own game is named 'module:Class' or 'path/to/file.py:Class'."
        )
    return built_in_games()[name].load()


def build_problem(name: str, params: Mapping[str, Any], code: Code = NO_CODE, guarded: bool = True) -> Problem:
    """From the run's own `code` where that has the name, and else from where the name points."""
    refuse_missing_credentials(name, params)
    return _build(name, params, source_of(name, code.get(name)), code, guarded)


def _build(name: str, params: Mapping[str, Any], source: Source, code: Code, guarded: bool = True) -> Problem:
    try:
        if name.startswith(PETTINGZOO):
            return pettingzoo_game(name, params, source)
        if name.startswith(RLLIB):
            members, wanted = vars(source.load(location_of(name))), name.rpartition(":")[2]
            if not callable(members.get(wanted)):
                raise InputError(f"game.name = {name!r}: name a MultiAgentEnv as 'rllib:path/to/file.py:Class'.")
            return multi_agent_game(members[wanted], params, source)
        if name.startswith(GYMNASIUM):
            own = params.get("adversary")
            if isinstance(own, str) and ":" in own:
                own = class_named("game.params.adversary", own, Disturbance, source_of(own, code.get(own)))  # type: ignore[type-abstract]
            return gymnasium_game(name, params, source, own or None)
        return construct(game_class(name, source), params, source, guarded and ":" in name)
    except InputError as error:
        # A relative path that the current folder lacks is most likely meant from the game's own folder.
        if not isinstance(error.__cause__, FileNotFoundError) or source.package is None or source.home:
            raise
        source.home = source.package.root
        return _build(name, params, source, code, guarded)


def game_files(
    name: str, params: Mapping[str, Any], code: Code = NO_CODE, own_folder: Path | None = None
) -> dict[str, bytes]:
    """The bundle of the user's code and data behind a name."""

    def exercise(source: Source) -> list[float]:
        with closing(_build(name, params, source, code)) as problem, source.running():
            return play_signature(problem)

    return bundle_of(name, source_of(name), exercise, params.values(), own_folder)


def class_files(name: str, own_folder: Path | None = None) -> dict[str, bytes]:
    """The same for a network, a disturbance, a callback, or a function that makes a Gymnasium environment."""

    def exercise(source: Source) -> list[float]:
        kind: Any = getattr(source.load(location_of(name)), name.rpartition(":")[2], None)
        # A constructor may read data too. Whatever else is wrong with it is said when it is used.
        with source.running(), suppress(Exception):
            if name.startswith(GYMNASIUM):
                with closing(kind()) as env:
                    env.reset(seed=0)
            elif issubclass(kind, torch.nn.Module):
                kind(1, 1)
            elif issubclass(kind, Disturbance):
                kind(0.0)
            return [1.0]
        return []

    return bundle_of(name, source_of(name), exercise, own_folder=own_folder)


def _limits(horizon: PositiveInt | None, discount: Discount) -> None:
    """What every game must have."""


def construct(
    kind: type[Game], params: Mapping[str, Any], source: Source | None = None, guarded: bool = True
) -> Problem:
    source = source or Source(None)
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} lacks {', '.join(sorted(kind.__abstractmethods__))}. Define them.")
    checked = checked_params(kind.__init__, params)
    try:
        with source.running():
            game = kind(**checked)
    except ValueError as error:
        raise InputError(f"game.params: {error}") from error
    except Exception as error:
        raise InputError(f"{kind.__name__} could not be built:\n{users_traceback(error)}") from error
    return problem_of(game, source, guarded)


def problem_of(
    game: Game,
    source: Source | None = None,
    guarded: bool = True,
    dtype: torch.dtype | None = None,
    ignored: Container[str] = (),
) -> Problem:
    source, kind = source or Source(None), type(game)
    for attribute in ("leader_actions", "follower_actions", "horizon", "discount"):
        if attribute not in dir(game):
            raise InputError(f"{kind.__name__} has no `{attribute}`. Set it on the class; see docs/games.md.")
    checked_params(_limits, {"horizon": game.horizon, "discount": game.discount})
    problem = Problem(game, ignored)
    if all(isinstance(problem.actions(role), ActionSpace) for role in ROLES):
        refuse_large_game(problem)
    if (dtype or source.dtype) == torch.float64:
        run_in_float64(problem)
    if guarded:
        with files_opened() as opened:
            guard(problem, source.home)
        source.opened.update(opened)
    return problem


def default_params(name: str, files: Files | None = None) -> dict[str, Any]:
    """The defaults that JSON can hold. A run folder records them, so later changes do not alter its game."""
    if name.startswith((PETTINGZOO, GYMNASIUM, RLLIB)):
        return {"disturbance": 0.05} if name.startswith(GYMNASIUM) else {}
    defaults, constructor = {}, game_class(name, source_of(name, files)).__init__
    for key, field in params_model(constructor).model_fields.items():
        try:
            defaults[key] = json.loads(json.dumps(field.default, allow_nan=False))
            checked_params(constructor, {key: defaults[key]})
        except (TypeError, ValueError):
            defaults.pop(key, None)
    return defaults
