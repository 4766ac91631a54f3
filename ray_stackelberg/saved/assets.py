"""What makes a run folder stand alone: the user's code, and the other runs that its config names."""

from collections.abc import Mapping
from typing import Any

from torch import nn
from torch.optim import Optimizer

from ..catalog.code import fingerprint
from ..catalog.environments import GYMNASIUM
from ..catalog.games import Code, build_problem, class_files, class_named, default_params, game_files, source_of
from ..catalog.left_behind import notes_in
from ..config.own_rules import LOADED
from ..config.sections import Config
from ..config.settings import Settings
from ..disturbance import Disturbance
from ..errors import InputError
from ..estimators.base import Estimator
from ..problem import Problem
from ..runs import checkpoints
from ..runs.files import Folder
from ..runs.folder import ASSETS, MANIFEST, Run, holds_run
from ..runs.storage import MemoryFolder
from ..training.players import Modules

Assets = dict[str, bytes]
#: The `algorithm` keys that may name a class of the user's, each with its base class.
OWN_BASES: dict[str, Any] = {
    "policy": nn.Module,
    "critic_network": nn.Module,
    "gradient": Estimator,
    "optimizer": Optimizer,
}


def _place(kind: str, name: str) -> str:
    return f"{kind}-{fingerprint(name)}"


def as_assets(name: str, files: Mapping[str, bytes]) -> Assets:
    return {f"{_place('game', name)}/{path}": data for path, data in files.items()}


def code_of(assets: Folder, *names: Any) -> Code:
    """The bundle behind each of these names."""
    return {name: files_of(assets, name) for name in names if isinstance(name, str) and ":" in name}


def files_of(assets: Folder, name: str) -> dict[str, bytes]:
    return {path: data for path, data in (assets / _place("game", name)).tree().items() if "__pycache__" not in path}


def class_assets(key: str, name: str, base: type[Any]) -> Assets:
    """The code behind a class that the config gives as `key`."""
    class_named(key, name, base, source_of(name))
    return as_assets(name, class_files(name))


def game_assets(name: str, params: Mapping[str, Any], have: Folder | None = None) -> Assets:
    """The code and data behind a game and its adversary, but for what is in `have` already."""
    own = params.get("adversary") if name.startswith(GYMNASIUM) else None
    code = code_of(have or MemoryFolder(), name, own)
    files = {} if code.get(name) else as_assets(name, game_files(name, params, code))
    return files | (
        class_assets("game.params.adversary", str(own), Disturbance)
        if ":" in str(own) and not code.get(str(own))
        else {}
    )


def refuse_changed_data(assets: Folder) -> None:
    """Without importing the code that reads it."""
    for name in assets.names():
        for note in notes_in((assets / name).tree()):
            note.refuse_if_changed()


def problem_from(name: str, params: Mapping[str, Any], assets: Folder) -> Problem:
    return build_problem(name, params, code_of(assets, name, params.get("adversary")))


def own_networks(settings: Settings) -> dict[str, str]:
    """By key, the names of the user's own modules."""
    return {f"algorithm.{key}": name for key in ("policy", "critic_network") if ":" in (name := getattr(settings, key))}


def own_classes(settings: Settings) -> list[tuple[str, str, type[Any]]]:
    """The key, the name and the base class of each class of the user's."""
    return [
        (f"algorithm.{key}", name, base) for key, base in OWN_BASES.items() if ":" in (name := getattr(settings, key))
    ]


def load_own_rules(settings: Settings, assets: Folder) -> None:
    """From now on, this process knows the estimator and the optimiser that the settings name."""
    for key, name, base in own_classes(settings):
        if base is not nn.Module:
            LOADED[name] = class_named(key, name, base, source_of(name, files_of(assets, name)))


def modules_from(settings: Settings, assets: Folder) -> Modules:
    """The user's networks. It loads their other classes too, since whatever builds networks needs those."""
    load_own_rules(settings, assets)
    return {
        name: class_named(key, name, nn.Module, source_of(name, code_of(assets, name)[name]))
        for key, name in own_networks(settings).items()
    }


def sound_checkpoint(run: Run) -> checkpoints.Checkpoint:
    checkpoint = checkpoints.newest_checkpoint(run.folder)
    if checkpoint is None:
        raise InputError(f"{run.folder} has no sound checkpoint. Run `ray-stackelberg resume` on it.")
    return checkpoint


def run_assets(source: str) -> Assets:
    """Enough of a saved run to play its policies; nothing if `source` is not one."""
    if not holds_run(source):
        return {}
    run = Run(source).best()
    checkpoint = sound_checkpoint(run)
    files = {
        MANIFEST: run.folder.read(MANIFEST) or b"",
        f"{checkpoints.FOLDER}/{checkpoints.file_name(checkpoint.outer_iterations)}": checkpoint.encode(),
        **{f"{ASSETS}/{path}": data for path, data in (run.folder / ASSETS).tree().items()},
    }
    return {f"{_place('opponent', source)}/{path}": data for path, data in files.items()}


def carried_run(assets: Folder, source: str) -> Folder | None:
    """What `run_assets` carried."""
    saved = assets / _place("opponent", source)
    return saved if holds_run(saved) else None


def with_defaults(config: Config, assets: Folder) -> Config:
    """With the game's default parameters written out."""
    name = config.game.name
    defaults = default_params(name, code_of(assets, name).get(name))
    game = config.game.model_copy(update={"params": {**defaults, **config.game.params}})
    return config.model_copy(update={"game": game})
