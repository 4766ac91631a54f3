"""What several benchmarks need."""

import statistics
import subprocess
import sys
import time

from ray_stackelberg.experiments.preparing import configure
from ray_stackelberg.saved.loading import frozen_players, game_from
from ray_stackelberg.training.trainer import Trainer

COMMAND = [sys.executable, "-m", "ray_stackelberg"]


def bare_trainer(preset, params=None, seed=0, kind=Trainer, **algorithm):
    """A preset in one process with no Ray. Tests hold this bit for bit to `ray-stackelberg train`."""
    overrides = {f"game.params.{key}": value for key, value in (params or {}).items()}
    config, assets = configure(
        preset, overrides | {f"algorithm.{key}": value for key, value in algorithm.items()}, False
    )
    game = game_from(config.game.name, config.game.params, assets)
    return kind(game, config.algorithm, seed, frozen_players(game, config.algorithm, assets))


def timed(action):
    started = time.perf_counter()
    result = action()
    return result, time.perf_counter() - started


def spread(values, digits=3):
    """The median, with the least and the most."""
    return f"{statistics.median(values):.{digits}g} [{min(values):.{digits}g}, {max(values):.{digits}g}]"


def command(*arguments):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
