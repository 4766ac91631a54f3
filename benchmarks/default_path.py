"""What a user waits for with nothing set, as ratios within one run. It needs two idle cores.

python benchmarks/default_path.py [decision] [constraints] [run]
"""

import os
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import torch
from shared import bare_trainer, command, row, timed
from wide_games import Ovens

from ray_stackelberg import Game
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.training.trainer import Trainer

WIDE = f"{Path(__file__).with_name('wide_games.py')}:Masses"
NARROW = f"{Path(__file__).parents[1] / 'examples' / 'thermostat.py'}:Thermostat"


def ratio(first, second, calls):
    """The two take turns, since a machine's speed drifts."""

    def seconds(action):
        return timed(lambda: [action() for _ in range(calls)], time.process_time)[1]

    first(), second()
    return statistics.median(seconds(first) / seconds(second) for _ in range(7))


def decision():
    for source in (WIDE, NARROW):
        policies = Policies(bare_trainer(source).train(2).pair)
        state, layers = policies.game.start(1, torch.Generator()), torch.nn
        bare = layers.Sequential(
            layers.Linear(state.shape[1], 64), layers.ReLU(), layers.Linear(64, 64), layers.ReLU(), layers.Linear(64, 1)
        ).requires_grad_(False)
        found = ratio(partial(policies.leader, state, 1), partial(bare, state), 300)
        row(f"one decision in {source.rpartition(':')[2]} / a bare 64 x 64 network", f"{found:.1f}")


class FreeOvens(Ovens):
    constraint = Game.constraint


def constraints():
    """Both have the constrained game's settings, so that they do the same work besides."""
    bound = Trainer(Problem(Ovens()), Settings()).train(20)
    free = Trainer(Problem(FreeOvens()), bound.settings).train(20)
    row(
        "an iteration of Ovens / with no constraints",
        f"{ratio(partial(bound.train, 1), partial(free.train, 1), 10):.1f}",
    )


def run():
    def wait(cores, *settings):
        everywhere = os.sched_getaffinity(0)
        os.sched_setaffinity(0, sorted(everywhere)[:cores])
        with tempfile.TemporaryDirectory() as out:
            _, seconds = timed(lambda: command("train", WIDE, "--out", out, *settings))
        os.sched_setaffinity(0, everywhere)
        return seconds

    two, one, unjudged = wait(2), wait(1), wait(2, "evaluation.score=reference", "report.at_end=false")
    row("seconds on two cores, on one, and on two with no gap", f"{two:.0f}, {one:.0f}, {unjudged:.0f}")
    row("a whole run / with no gap", f"{two / unjudged:.2f}")
    row("one core / two", f"{one / two:.2f}")


if __name__ == "__main__":
    use_threads(1)
    for name in sys.argv[1:] or ["decision", "constraints", "run"]:
        {"decision": decision, "constraints": constraints, "run": run}[name]()
