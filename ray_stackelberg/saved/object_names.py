"""From a Python object to the name, the parameters and the files by which a run folder holds it."""

import inspect
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..catalog.code import is_users
from ..catalog.environments import GYMNASIUM, RLLIB
from ..catalog.games import built_in_games, class_files, game_files, location_of
from ..catalog.precision import callers_dtype
from ..catalog.transcribing import Transcript, is_importable
from ..errors import InputError
from ..game import Game
from ..problem import Problem
from ..rollouts.examples import is_same_play, play_signature
from ..runs.storage import MemoryFolder
from .assets import Assets, as_assets, problem_from

#: The files behind a name, given the folder that its code came from.
Bundler = Callable[[str, Path | None], Mapping[str, bytes]]


def _named(value: Any, bundle: Bundler, prefix: str = "", baked: Any = None) -> tuple[str, Assets]:
    """`baked` are constructor arguments to be written into the code, since JSON cannot hold them."""
    if is_importable(value) and baked is None and not value.__module__.startswith("_users_code"):
        module = sys.modules[value.__module__]
        alone = is_users(module) and not module.__package__
        name = f"{prefix}{module.__file__ if alone else value.__module__}:{value.__name__}"
        return name, as_assets(name, bundle(name, None))
    transcript, kind = Transcript(), value.__name__
    if callers_dtype() == torch.float64 and isinstance(value, type) and issubclass(value, Game):
        transcript.parts.append("import torch\ntorch.set_default_dtype(torch.float64)")
    transcript.add(kind, value)
    if baked is not None:
        arguments = transcript.expression(baked, f"An argument of {kind}")
        transcript.parts.append(
            f"\nclass {kind}({kind}):\n    def __init__(self):\n        super().__init__(**{arguments})"
        )
    return _written_out(transcript, kind, bundle, prefix, value)


def _written_out(transcript: Transcript, kind: str, bundle: Bundler, prefix: str, value: Any) -> tuple[str, Assets]:
    """Its own folder is that of the script that defined `value`, or for a notebook the current one."""
    script = getattr(sys.modules.get(getattr(value, "__module__", "")), "__file__", None)
    own_folder = Path(script).parent if script else Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        for path in transcript.modules:
            copy = shutil.copytree if path.is_dir() else shutil.copy
            if not Path(folder, path.name).exists():
                copy(path, Path(folder, path.name))  # type: ignore[operator]
        Path(folder, file := f"{kind}_as_defined.py").write_text(transcript.text(), "utf-8")
        name = f"{prefix}{file}:{kind}"
        return name, as_assets(name, bundle(f"{prefix}{Path(folder, file)}:{kind}", own_folder))


def name_of_registered(name: str) -> tuple[str, Assets] | None:
    """For `gymnasium:ID`, where this process registered the environment and no worker would know of it."""
    if not name.startswith(GYMNASIUM) or location_of(name) or "gymnasium" not in sys.modules:
        return None
    from gymnasium.envs.registration import load_env_creator, registry

    from ..adapters.gymnasium_rules import is_gymnasiums_own

    wanted = name.removeprefix(GYMNASIUM)
    versions = [each for each in registry.values() if each.id.rpartition("-v")[0] == wanted]
    spec = registry.get(wanted) or max(versions, key=lambda each: each.version or 0, default=None)
    if spec is None or is_gymnasiums_own(spec.id):
        return None
    creator: Any = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
    transcript, kind = Transcript(), "make_" + re.sub(r"\W", "_", spec.id)
    written = transcript.expression(replace(spec, entry_point=creator, vector_entry_point=None), spec.id)
    transcript.parts.append(
        f"\nimport gymnasium\n\n\ndef {kind}(**params):\n"
        f"    return gymnasium.make({written}, disable_env_checker=True, **params)"
    )
    return _written_out(transcript, kind, class_files, GYMNASIUM, creator)


def name_of_class(kind: Any) -> tuple[str, Assets]:
    """Of a network, a callback, a disturbance, or a controller that is a function."""
    if not getattr(kind, "__name__", "").isidentifier():
        raise InputError(f"{kind!r} has no name by which workers could find it. Give a function that `def` defines.")
    return _named(kind, class_files)


def name_of_game(kind: Any, params: Mapping[str, Any]) -> tuple[str, dict[str, Any], Assets]:
    """Of a `Game` subclass, or of a `MultiAgentEnv`'s class or creator."""

    def plain(value: Any) -> Any:
        return value.item() if isinstance(value, np.generic) else json.JSONEncoder().default(value)

    is_game = isinstance(kind, type) and issubclass(kind, Game)
    try:
        written, baked = json.loads(json.dumps(params, allow_nan=False, default=plain)), None
    except (TypeError, ValueError):
        if not is_game:
            raise InputError(f"env_config = {params!r} must hold numbers, strings, lists and dicts alone.") from None
        written, baked = {}, dict(params)
    for name, point in built_in_games().items():
        if baked is None and point.value == f"{kind.__module__}:{kind.__name__}":
            return name, written, {}
    name, files = _named(
        kind, lambda name, own: game_files(name, written, own_folder=own), "" if is_game else RLLIB, baked
    )
    return name, written, files


def name_of_instance(game: Game) -> tuple[str, dict[str, Any], Assets]:
    """Its constructor's arguments are read from its attributes, and the game that they rebuild must play as it does."""
    kind = type(game)
    wanted = [
        each
        for each in inspect.signature(kind).parameters.values()
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    ]
    params = {each.name: getattr(game, each.name) for each in wanted if hasattr(game, each.name)}
    params = {
        each.name: params[each.name] for each in wanted if params.get(each.name, each.default) is not each.default
    }
    advice = (
        f"Keep each argument of {kind.__name__} as an attribute of that name and change none afterwards; or give the "
        "class, with overrides={'game.params': {...}}."
    )
    if missing := [each.name for each in wanted if each.default is each.empty and each.name not in params]:
        raise InputError(f"This game does not keep its argument {missing[0]}. {advice}")
    name, written, files = name_of_game(kind, params)
    if not _same_play(Problem(game), problem_from(name, written, MemoryFolder(files))):
        raise InputError(f"This game differs from {kind.__name__}(**{params}), which workers would build. {advice}")
    return name, written, files


def _same_play(first: Problem, second: Problem) -> bool:
    def facts(problem: Problem) -> tuple[Any, ...]:
        return (
            problem.round_limit,
            problem.discount,
            problem.leader_actions,
            problem.follower_actions,
            problem.simultaneous,
        )

    signatures = play_signature(first), play_signature(second)
    # A game that cannot be played has no signature. The check that follows says what is wrong with it.
    return facts(first) == facts(second) and (not all(signatures) or is_same_play(*signatures))
