"""The real driver's load under light stand-in trials, and a long outage of the object store.

python benchmarks/driver.py [load] [outage]
"""

import os
import sys
import tempfile
import threading
import time
from itertools import pairwise

import ray
import torch
from stand_in_store import CREDENTIALS, stand_in_store

from ray_stackelberg import train
from ray_stackelberg.rllib.local import start_local_ray
from ray_stackelberg.runs.checkpoints import Checkpoint
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.runs.writing import start_folder
from ray_stackelberg.tune.ledger import Ledger
from ray_stackelberg.tune.messages import Progress
from ray_stackelberg.tune.observer import Observer
from ray_stackelberg.tune.preflight import configure
from ray_stackelberg.tune.trial import StackelbergTrial
from ray_stackelberg.tune.tuning import run_trials

TRIALS, AT_ONCE, LONG_REPORTS = 1000, 24, 16


class StandIn(StackelbergTrial):
    """Sleeps in place of training, and has a state the size of `reach_avoid`'s. The last trials are long ones."""

    def _state(self):
        return Checkpoint(self.done, 0, {"weights": torch.zeros(150_000)}).encode()

    def _begin(self):
        self.done = 0
        return Progress("running", 0, 0, self._state())

    def _advance(self):
        long = self.job.config.seed >= TRIALS - AT_ONCE
        time.sleep(self.job.cadence.progress * long)
        self.done += 1 if long else LONG_REPORTS
        over = self.done == LONG_REPORTS
        return Progress("finished" if over else "running", self.done, 0, self._state(), {"score": 0.0}, over)

    def cleanup(self):
        pass


class Load(Observer):
    def __init__(self):
        self.ends, self.ticks = [], []

    def trial_changed(self, entry):
        self.ends.append(time.process_time())

    def advanced(self, done, total):
        self.ticks.append((len(self.ends), time.monotonic(), time.process_time()))


def load():
    """The process's CPU time includes Ray's own threads in it."""
    start_local_ray(num_cpus=AT_ONCE, include_dashboard=False, log_to_driver=False)
    values = {"sweep.seeds": list(range(TRIALS)), "algorithm.outer_iterations": LONG_REPORTS}
    plan, watcher = configure("budget", values, True), Load()
    with tempfile.TemporaryDirectory() as out:
        start_folder(folder_at(out), plan.config, plan.assets, "")
        run_trials(Ledger(folder_at(out), "load"), watcher, threading.Event(), AT_ONCE, StandIn)
    steady = [tick for tick in watcher.ticks if tick[0] == TRIALS - AT_ONCE]
    first, last = steady[len(steady) // 4], steady[-1]
    share = (last[2] - first[2]) / (last[1] - first[1])
    print(f"With {AT_ONCE} trials running: {share:.2%} of a core, {share / AT_ONCE:.3%} for each.")
    costs = [(watcher.ends[b] - watcher.ends[a]) / (b - a) for a, b in pairwise([100, 400, 700, 950])]
    print(
        "Starting and ending a trial, early to late in the sweep:", ", ".join(f"{1e3 * each:.0f} ms" for each in costs)
    )
    ray.shutdown()


def outage(seconds=120):
    os.environ.update(CREDENTIALS)
    with stand_in_store() as store:

        def fail():
            while not any(path.endswith("metrics.jsonl") for _, path in store.requests):
                time.sleep(0.1)
            store.failing = 503
            time.sleep(seconds)
            store.failing = None

        threading.Thread(target=fail, daemon=True).start()
        quick = {"evaluation.score": "reference", "report.at_end": False, "resources.dashboard": False}
        run = train("budget", store.address("outage"), {**quick, "algorithm.outer_iterations": 2000})
        print(f"After {seconds} s of 503s: {run.summary()['status']}, with {len(run.history())} of 40 rows of metrics.")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["load", "outage"]:
        {"load": load, "outage": outage}[name]()
