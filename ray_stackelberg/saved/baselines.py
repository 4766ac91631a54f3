"""The controller that `algorithm.start_from` names: carrying it with a run, and playing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..catalog.games import class_files
from ..config.settings import Settings
from ..errors import InputError
from ..policies.players import Player
from ..problem import Problem
from ..runs.files import Folder
from ..training.players import Baseline
from .assets import Assets, as_assets, files_of
from .controller_checks import check_in_trial_play, left_unchanged
from .controllers import Controller, function_named
from .foreign_models import OnnxModel

_MODEL = "controller.onnx"


def is_controller(name: str | None) -> bool:
    """Whether it is `file.py:function`, `module:function` or an ONNX file, and so no run folder."""
    if name is None or "://" in name:
        return False
    location, _, function = name.rpartition(":")
    is_code = location.endswith(".py") or all(part.isidentifier() for part in location.split("."))
    return name.endswith(".onnx") or (is_code and function.isidentifier())


def controller_assets(name: str) -> Assets:
    if not name.endswith(".onnx"):
        function_named(name)
        return as_assets(name, class_files(name))
    try:
        return as_assets(name, {_MODEL: Path(name).read_bytes()})
    except OSError as error:
        raise InputError(f"algorithm.start_from = {name!r} cannot be read: {error.strerror}.") from None


def baseline_of(settings: Settings, assets: Folder) -> Baseline | None:
    """Its code is loaded only once it is played."""
    name = settings.start_from
    return partial(_playing, name, files_of(assets, name)) if name and is_controller(name) else None


@contextmanager
def _playing(name: str, files: dict[str, bytes], problem: Problem) -> Iterator[Player]:
    function: Any = (
        OnnxModel(name, files[_MODEL], problem, "leader") if _MODEL in files else function_named(name, files)
    )
    with left_unchanged(function):
        check_in_trial_play(controller := Controller(problem, "leader", function))
        yield controller
