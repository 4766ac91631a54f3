"""Writing what was trained through RLlib or Tune as a run folder."""

import os
from collections.abc import Mapping
from typing import Any

from ..catalog.games import built_in_games
from ..config.sections import make_config
from ..runs.checkpoints import Checkpoint
from ..runs.storage import MemoryFolder, folder_at
from ..runs.writing import write_finished_run
from ..saved.assets import with_defaults
from ..saved.object_names import name_of_game
from .internals import registered_creator


def write_run(
    location: str | os.PathLike[str], config: Any, checkpoint: Checkpoint, metrics: Mapping[str, float], judgement: Any
) -> None:
    """`config` is a `NestedGDAConfig`."""
    env, params, files = config.env, dict(config.env_config), config.assets.files
    if isinstance(env, str) and env not in built_in_games():
        env = registered_creator(env) or env
    if not isinstance(env, str):
        env, params, code = name_of_game(env, params)
        files = files | code
    values = {
        "game": {"name": env, "params": params},
        "algorithm": config.algorithm_settings().model_dump(),
        "evaluation": config.scoring_settings().model_dump(),
        "seed": config.seed,
    }
    assets, folder = MemoryFolder(files), folder_at(location)
    resolved = with_defaults(make_config(values, {}), assets)
    write_finished_run(folder, resolved, assets, "NestedGDA.save_run", checkpoint, metrics, judgement)
