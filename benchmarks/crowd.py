"""The real driver and Tune under hundreds of trials at once. It needs about 60 MB for each.

    python benchmarks/crowd.py [TRIALS]

Each trial is a real Ray actor that sleeps, and reports as a real one does, with a state of 0.6 MB. It imports neither
torch nor Tune, so that so many fit on one machine. For that, two of Tune's private functions are replaced.
"""

import operator
import os
import pydoc
import resource
import sys
import tempfile
import threading
import time
from unittest.mock import patch

import ray
import torch
from ray._private.internal_api import memory_summary
from ray.tune.execution import tune_controller
from ray.tune.execution.class_cache import _ActorClassCache
from ray.tune.experiment.trial import _get_trainable_kwargs

from ray_stackelberg.experiments.ledger import Ledger
from ray_stackelberg.experiments.messages import Cadence
from ray_stackelberg.experiments.observer import Observer
from ray_stackelberg.experiments.preparing import configure
from ray_stackelberg.experiments.tuning import run_trials
from ray_stackelberg.rllib.local import start_local_ray
from ray_stackelberg.runs.checkpoints import Checkpoint
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.runs.writing import start_folder

#: Hundreds of workers on a few cores would spend them all on reports to the dashboard, and each would import Arrow.
LIGHT_WORKERS = {
    "RAY_DISABLE_CUSTOM_ARROW_DATA_SERIALIZATION": "1",
    "RAY_DISABLE_CUSTOM_ARROW_JSON_OPTIONS_SERIALIZATION": "1",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_io_context_event_loop_lag_collection_interval_ms": "-1",
    "MALLOC_ARENA_MAX": "1",
}


class Call:
    """Unpickles as `function(*arguments)`, so that only the driver imports what it names."""

    def __init__(self, *reduced):
        self.function, *self.arguments = reduced

    def __reduce__(self):
        return self.function, tuple(self.arguments)


class Sleeper:
    def __init__(self, sent, state, cadence):
        self.state, (self.interval, self.state_interval) = state, cadence
        self.reports, self.state_due = 0, 0.0

    def train(self):
        time.sleep(self.interval if self.reports else 0)
        self.reports += 1
        state, held = (None, ray.put(self.state)) if time.monotonic() < self.state_due else (self.state, None)
        self.state_due = time.monotonic() + self.state_interval - self.interval if state else self.state_due
        fields = "running", self.reports, 0, state, {"return": 1.0}, False, None, [], held
        progress = Call(operator.call, Call(pydoc.locate, "ray_stackelberg.experiments.messages.Progress"), *fields)
        return {"progress": progress, "done": False, "training_iteration": self.reports, "time_total_s": 0.0}

    def get_auto_filled_metrics(self, **_):
        return {}

    def get_current_ip_pid(self):
        return "127.0.0.1", os.getpid()

    def stop(self):
        pass


class Watch(Observer):
    """Once every trial has reported, it times the driver over one interval between states, and then stops the run."""

    def __init__(self, ledger, trials):
        self.ledger, self.trials, self.stop, self.ticks = ledger, trials, threading.Event(), []
        self.began = time.monotonic(), time.process_time()

    def advanced(self, done, total):
        if self.stop.is_set() or sum(map(bool, self.ledger.reached.values())) < self.trials:
            return
        self.ticks.append((time.monotonic(), time.process_time()))
        if self.ticks[-1][0] > self.ticks[0][0] + Cadence.among(self.trials).state:
            self.stored = memory_summary(stats_only=True)
            self.stop.set()


def main(trials):
    state = Checkpoint(1, 0, {"weights": torch.zeros(150_000)}).encode()

    def arguments(trial):
        sent = ray.cloudpickle.dumps(_get_trainable_kwargs(trial))
        return {"sent": sent, "state": state, "cadence": tuple(trial.config["job"].cadence)}

    os.environ.update(LIGHT_WORKERS)
    start_local_ray(
        num_cpus=trials,
        object_store_memory=5 * trials * len(state) + 10**8,
        include_dashboard=False,
        log_to_driver=False,
    )
    plan, sleeper = configure("budget", {"sweep.seeds": list(range(trials))}, True), ray.remote(Sleeper)
    with (
        tempfile.TemporaryDirectory() as out,
        patch.object(_ActorClassCache, "get", lambda *_: sleeper),
        patch.object(tune_controller, "_get_trainable_kwargs", arguments),
    ):
        start_folder(folder_at(out), plan.config, plan.assets, "")
        watch = Watch(Ledger(folder_at(out), "crowd"), trials)
        run_trials(watch.ledger, watch, watch.stop, trials)
    (first, first_cpu), (last, last_cpu) = watch.ticks[0], watch.ticks[-1]
    print(f"Starting {trials} trials: {first - watch.began[0]:.0f} s, {first_cpu - watch.began[1]:.0f} s of CPU.")
    print(f"While they run: {(last_cpu - first_cpu) / (last - first):.1%} of a core.")
    print(f"Stopping them, with the newest state of each: {time.monotonic() - last:.0f} s.")
    print(f"The driver's peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB.")
    print(next(line for line in watch.stored.splitlines() if "Plasma memory usage" in line))
    ray.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
