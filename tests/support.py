"""Helpers that several test files share."""

import json
import os
import re
import shutil
import subprocess
import time
from functools import cache
from pathlib import Path

import pytest
import torch
from shared import bare_trainer

from ray_stackelberg.estimators.batches import from_columns
from ray_stackelberg.policies.approximator import learning
from ray_stackelberg.runs.checkpoints import Checkpoint, newest_checkpoint
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.runs.writing import RunWriter, start_folder
from ray_stackelberg.tune.preflight import configure

ROOT = Path(__file__).parents[1]
ISOLATED = ROOT / "scripts" / "isolated"
FIXTURES = ROOT / "tests" / "fixtures"
GAMES = ROOT / "tests" / "games.py"


TRAPS, OWN = ROOT / "tests" / "traps.py", ROOT / "benchmarks" / "continuous_games.py"
MISLEADING = ROOT / "benchmarks" / "misleading_games.py"
WIDE = ROOT / "benchmarks" / "wide_games.py"
ORDINARY = ROOT / "tests" / "ordinary_inputs.py"
STATED, PUBLISHED = ROOT / "tests" / "stated_games.py", ROOT / "benchmarks" / "published_games.py"
trainer_for = bare_trainer


def saved_run(folder, source, iterations, params=None, **algorithm):
    """A run folder from the bare loop, which spares a test Ray's start."""
    overrides = {f"algorithm.{key}": value for key, value in algorithm.items()}
    plan = configure(source, overrides | {f"game.params.{k}": v for k, v in (params or {}).items()}, False)
    config, assets = plan.config, plan.assets
    state = bare_trainer(source, params, **algorithm).train(iterations).updater.state()
    start_folder(folder_at(folder), config, assets, "")
    writer = RunWriter(folder_at(folder), config)
    writer.advance(iterations, 0, Checkpoint(iterations, 0, state).encode())
    writer.record({"score": 0.0})
    writer.save("finished")
    return folder


def trained(source, length, params=None, **settings):
    return trainer_for(source, params, outer_iterations=length, decay_iterations=length, **settings).train()


def blocks(page):
    """The Python examples of a page of the manual."""
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def gradients(trainer, step, columns=None):
    """The first gradients on a sample."""
    batch = from_columns(trainer.updater.estimator.batch_type, columns or trainer.sampler.sample(step).columns)
    return next(trainer.updater.gradients(step, batch))


def gradient_by(network, loss):
    """Of `loss()`, by the network's weights."""
    with learning([network]) as weights:
        return flat_gradient(loss(), weights)


def flat_gradient(value, leaves):
    return torch.cat([each.flatten() for each in torch.autograd.grad(value, leaves, retain_graph=True)])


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
