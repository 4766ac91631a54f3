"""Helpers that several test files share."""

import json
import os
import shutil
import subprocess
import time
from functools import cache
from pathlib import Path

import pytest
import torch

from ray_stackelberg.experiments.preparing import configure
from ray_stackelberg.runs.checkpoints import newest_checkpoint
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.saved.loading import frozen_players, game_from
from ray_stackelberg.training.trainer import Trainer

ROOT = Path(__file__).parents[1]
ISOLATED = ROOT / "scripts" / "isolated"
FIXTURES = ROOT / "tests" / "fixtures"
GAMES = ROOT / "tests" / "games.py"


def trainer_for(preset, params=None, seed=0, **algorithm):
    """A preset in the bare loop, with no Ray."""
    overrides = {f"algorithm.{key}": value for key, value in algorithm.items()}
    config, assets = configure(
        preset, overrides | {f"game.params.{key}": value for key, value in (params or {}).items()}, False
    )
    game = game_from(config.game.name, config.game.params, assets)
    return Trainer(game, config.algorithm, seed, frozen_players(game, config.algorithm, assets))


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def saved_state(folder):
    return newest_checkpoint(folder_at(folder))


def same_bits(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return found


@cache
def _has_namespaces():
    return subprocess.run([ISOLATED, "true"], capture_output=True).returncode == 0


def require(*programs, namespaces=False):
    """Skip with the reason on a machine that lacks something. CI must lack nothing."""
    missing = [name for name in programs if not shutil.which(name)]
    if namespaces and not _has_namespaces():
        missing.append("network and process namespaces (root on Linux)")
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")
