"""The real driver and Tune under hundreds of trials at once.

    python benchmarks/crowd.py [TRIALS...]

Each trial has a real placement group, and sends real reports with a state of 0.6 MB, at the real cadence. It sleeps in
place of training. All of them live in one actor, since 230 idle Ray workers already use up two cores. For that, one of
Tune's private methods is replaced.
"""

import asyncio
import itertools
import os
import random
import resource
import sys
import tempfile
import threading
import time
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import ray
import torch
from ray.air.execution.resources.request import AcquiredResources
from shared import row

from ray_stackelberg.rllib.local import start_local_ray
from ray_stackelberg.runs.checkpoints import Checkpoint
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.runs.writing import start_folder
from ray_stackelberg.tune.ledger import Ledger
from ray_stackelberg.tune.messages import Cadence, Progress
from ray_stackelberg.tune.observer import Observer
from ray_stackelberg.tune.preflight import configure
from ray_stackelberg.tune.tuning import run_trials


@ray.remote(num_cpus=0, max_concurrency=10_000)
class Sleepers:
    """Each state that is sent comes with a score, and so is written as a checkpoint."""

    def __init__(self):
        self.trials, self.idle, self.working = {}, 0.0, 0.0

    async def begin(self, number, config, **_):
        self.trials[number] = SimpleNamespace(cadence=config["job"].cadence, reports=0, reported=0.0)

    async def train(self, number):
        trial = self.trials[number]
        seconds = trial.cadence.progress * random.uniform(0.5, 1.5) if trial.reports else 0
        if trial.reports > 1:  # A trial trains only between the driver's answers.
            self.idle += time.monotonic() - trial.reported
            self.working += seconds
        await asyncio.sleep(seconds)
        trial.reports += 1
        state = Checkpoint(trial.reports, 0, {"weights": torch.zeros(150_000)}).encode()
        progress = Progress("running", trial.reports, metrics={"return": 1.0, "score": 0.0})
        if trial.reports == 1 or (trial.reports + number) % round(trial.cadence.state / trial.cadence.progress) == 0:
            progress.state, progress.scored = state, True
        else:
            progress.held = ray.put(state)
        trial.reported = time.monotonic()
        return {"progress": progress, "done": False, "training_iteration": trial.reports, "time_total_s": 0.0}

    async def idle_share(self):
        return self.idle / (self.idle + self.working)

    async def answer(self, value):
        return value


class Handle:
    """What Tune takes for one trial's actor."""

    numbers = itertools.count()

    def __init__(self, sleepers, **arguments):
        self.sleepers, number = sleepers, next(self.numbers)
        self.__ray_ready__ = SimpleNamespace(remote=partial(sleepers.begin.remote, number, **arguments))
        self.train = SimpleNamespace(remote=partial(sleepers.train.remote, number))

    def __getattr__(self, method):
        value = {"get_auto_filled_metrics": {}, "get_current_ip_pid": ("127.0.0.1", 0)}.get(method)
        return SimpleNamespace(remote=lambda *_, **__: self.sleepers.answer.remote(value))


class Watch(Observer):
    """Once every trial has reported, it times the driver over one interval between states, and then stops the run."""

    def __init__(self, ledger, trials):
        self.ledger, self.trials, self.stop, self.ticks = ledger, trials, threading.Event(), []
        self.began = time.monotonic()

    def advanced(self, done, total):
        if self.stop.is_set() or len(self.ledger.reached) < self.trials:
            return
        self.ticks.append((time.monotonic(), time.process_time()))
        if self.ticks[-1][0] > self.ticks[0][0] + Cadence.among(self.trials).state:
            self.stop.set()


def measure(trials):
    os.environ.update(RAY_enable_worker_prestart="0", RAY_prestart_worker_first_driver="0")
    start_local_ray(num_cpus=trials, include_dashboard=False, log_to_driver=False)
    plan, sleepers = configure("budget", {"sweep.seeds": list(range(trials))}, True), Sleepers.remote()
    ray.get(sleepers.answer.remote(None))
    maker = SimpleNamespace(remote=partial(Handle, sleepers))
    with (
        tempfile.TemporaryDirectory() as out,
        patch.object(AcquiredResources, "annotate_remote_entities", lambda *_: [maker]),
        patch("ray.kill"),
    ):
        start_folder(folder_at(out), plan.config, plan.assets, "")
        watch = Watch(Ledger(folder_at(out), "crowd"), trials)
        run_trials(watch.ledger, watch, watch.stop, trials)
        watch.ledger.finish()
        stopping = time.monotonic() - watch.ticks[-1][0]
    seconds, cpu = (last - first for first, last in zip(watch.ticks[0], watch.ticks[-1], strict=True))
    idle = ray.get(sleepers.idle_share.remote())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    starting = watch.ticks[0][0] - watch.began
    row(trials, f"{starting:.0f} s", f"{cpu / seconds:.0%}", f"{idle:.1%}", f"{stopping:.0f} s", f"{memory:.1f} GB")
    ray.shutdown()


if __name__ == "__main__":
    row("trials", "to start all", "the driver's share of a core", "trials' wait for it", "to stop and save", "memory")
    for count in sys.argv[1:] or (300, 1000):
        measure(int(count))
