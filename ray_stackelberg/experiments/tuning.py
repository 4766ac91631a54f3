"""Running a ledger's trials on Ray Tune."""

import logging
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler

from ..rllib.local import environment
from ..runs.config import Config
from .ledger import Ledger
from .monitoring import Gauges
from .observer import Observer
from .placement import bundles
from .trial import StackelbergTrial

_TUNE_SETTINGS = {
    # The run folder is the record, so Tune's own logs and snapshots are not wanted.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class _Shared:
    """Tune copies and pickles what it is given. These objects must stay one, and stay here."""

    def __deepcopy__(self, memo: Any) -> Any:
        return self

    def __reduce__(self) -> Any:
        return object, ()


class _Feed(_Shared, tune.search.Searcher):
    """Hands Tune the ledger's trials: new ones, resumed ones, and those whose process died."""

    def __init__(self, ledger: Ledger, stop: threading.Event) -> None:
        super().__init__(metric="score", mode="max")
        self.ledger, self.stop, self.numbers = ledger, stop, dict[str, int]()
        self.limit = ledger.config.resources.concurrent_trials

    def suggest(self, trial_id: str) -> Any:
        if self.stop.is_set():
            return self.FINISHED
        if self.limit and len(self.numbers) >= self.limit:
            return None
        if (job := self.ledger.next_job()) is None:
            return self.FINISHED if self.ledger.is_done() else None
        self.numbers[trial_id] = job[0]
        return {"job": job[1]}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The callback below closes trials, since it also has their results and errors."""

    def save(self, checkpoint_path: str) -> None:
        """The ledger is the saved state."""


class _Recorder(_Shared, tune.Callback):
    def __init__(self, feed: _Feed, observer: Observer) -> None:
        self.numbers, self.ledger, self.observer = feed.numbers, feed.ledger, observer
        self.gauges, self.warned = Gauges(feed.ledger.name), set[str]()

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: dict[str, Any], **_: Any) -> None:
        number, progress, ledger = self.numbers[trial.trial_id], result.pop("progress"), self.ledger
        if progress.metrics:
            done, target = progress.outer_iterations, ledger.writers[number].config.algorithm.outer_iterations
            self.gauges.update(
                ledger.label(number),
                {**progress.metrics, "outer_iterations": done, "progress": done / target},
            )
        ledger.record(number, progress, result["done"])
        for warning in set(progress.warnings) - self.warned:
            self.warned.add(warning)
            self.observer.note(warning)
        if progress.scored or result["done"]:
            self.observer.trial_changed(ledger.entries[number])
        if result["done"]:
            self._release(trial)

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **_: Any) -> None:
        if trial.trial_id in self.numbers:
            number = self._release(trial)
            self.observer.note(
                f"The process of {self.ledger.label(number)} was lost; it goes on from its newest state."
            )
            self.ledger.lose(number, str(trial.get_error() or ""))

    def _release(self, trial: Any) -> int:
        number = self.numbers.pop(trial.trial_id)
        self.gauges.forget(self.ledger.label(number))
        trial.config["job"].state = None  # Tune keeps every trial's config to the end.
        return number

    def on_step_end(self, iteration: int, trials: Any, **_: Any) -> None:
        self.ledger.publish()
        self.observer.advanced(*self.ledger.iterations())


class _Halt(_Shared, tune.Stopper):
    def __init__(self, stop: threading.Event) -> None:
        self.stop = stop

    def __call__(self, trial_id: str, result: Any) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.stop.is_set()


def _scheduler(config: Config) -> Any:
    if config.sweep is None or config.sweep.scheduler == "none":
        return None
    length = config.algorithm.outer_iterations
    lengths = config.sweep.axes().get("algorithm.outer_iterations", ("", [length]))[1]
    return ASHAScheduler(
        time_attr="outer_iterations",
        metric="score",
        mode="max",
        max_t=max(lengths) + 1,  # Trials end by themselves.
        grace_period=min(config.sweep.grace_iterations or max(config.checkpoint.every, length // 9), max(lengths)),
        reduction_factor=config.sweep.reduction_factor,
    )


@contextmanager
def _scratch_folder() -> Iterator[str]:
    """Work in a temporary folder. Tune needs a working folder to the end, and Ray may delete a job's."""
    before = tempfile.gettempdir()
    with suppress(FileNotFoundError):
        before = os.getcwd()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            yield scratch
        finally:
            os.chdir(before if os.path.isdir(before) else tempfile.gettempdir())


def run_trials(ledger: Ledger, observer: Observer, stop: threading.Event, capacity: float) -> None:
    """Until every trial has ended or `stop` is set. `capacity` is the CPUs that the cluster can grow to."""
    feed, sweep = _Feed(ledger, stop), ledger.config.sweep
    if sweep is not None and sweep.search == "optuna":  # Each trial queued early is chosen with less known.
        capacity = ray.cluster_resources().get("CPU", 1)
    slots = capacity // sum(bundle["CPU"] for bundle in bundles(ledger.config.resources))
    # Waiting trials are what keeps a finished trial's process for reuse, and what makes a cluster grow.
    settings = {**_TUNE_SETTINGS, "TUNE_MAX_PENDING_TRIALS_PG": str(int(min(max(slots, 1), 1000)))}
    tune_log = logging.getLogger("ray.tune")
    level = tune_log.level
    tune_log.setLevel(logging.CRITICAL)
    try:
        with environment(settings), _scratch_folder() as scratch, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tune.run(
                StackelbergTrial,
                name="stackelberg",
                storage_path=scratch,
                search_alg=feed,
                num_samples=-1,
                scheduler=_scheduler(ledger.config),
                callbacks=[_Recorder(feed, observer)],
                stop=_Halt(stop),
                trial_name_creator=lambda trial: trial.config["job"].name,
                trial_dirname_creator=lambda trial: trial.trial_id,
                reuse_actors=True,
                raise_on_failed_trial=False,
                verbose=0,
            )
    finally:
        tune_log.setLevel(level)
