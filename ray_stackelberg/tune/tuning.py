"""Running a ledger's trials on Ray Tune."""

import logging
import platform
import socket
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayError
from ray.tune.schedulers import ASHAScheduler

from ..catalog.bundles import working_in
from ..config.credentials import concealed
from ..rllib.internals import environment
from .callbacks import Relay, built_callbacks
from .ledger import Ledger
from .messages import Cadence, Progress
from .monitoring import Gauges
from .observer import Observer
from .placement import bundles, describe, fits
from .trial import StackelbergTrial

_TUNE_SETTINGS = {
    # The run folder is the record, so Tune's own logs and snapshots are not wanted.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
}
#: How often to look for trials that wait for nodes. It doubles each time the user is told.
WAIT_SECONDS = 2
#: A signal to the whole process group ends Ray too, within about so long.
DYING_SECONDS = 0.5


class _Shared:
    """Tune copies and pickles what it is given. These objects must stay one, and stay here."""

    def __deepcopy__(self, memo: Any) -> Any:
        return self

    def __reduce__(self) -> Any:
        return object, ()


class _Feed(_Shared, tune.search.Searcher):
    """Hands Tune the ledger's trials: new ones, resumed ones, and those whose process died."""

    def __init__(self, ledger: Ledger, stop: threading.Event, cadence: Cadence) -> None:
        super().__init__(metric="score", mode="max")
        self.ledger, self.stop, self.numbers = ledger, stop, dict[str, int]()
        self.cadence = cadence
        self.limit = ledger.config.resources.concurrent_trials

    def suggest(self, trial_id: str) -> Any:
        if self.stop.is_set():
            return self.FINISHED
        if self.limit and len(self.numbers) >= self.limit:
            return None
        if (job := self.ledger.next_job()) is None:
            return self.FINISHED if self.ledger.is_done() else None
        self.numbers[trial_id] = job[0]
        job[1].cadence = self.cadence
        # A user's callback logs a trial's config, which should then read as one.
        return {
            **(concealed(job[1].config.model_dump(exclude={"sweep", "callbacks"})) if job[1].config.callbacks else {}),
            "job": job[1],
        }

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The callback below closes trials, since it also has their results and errors."""

    def save(self, checkpoint_path: str) -> None:
        """The ledger is the saved state."""


class _Recorder(_Shared, tune.Callback):
    def __init__(self, feed: _Feed, observer: Observer) -> None:
        self.numbers, self.ledger, self.observer = feed.numbers, feed.ledger, observer
        self.gauges, self.warned = Gauges(feed.ledger.name), set[str]()
        #: Each trial's last report, if it left its state on its node.
        self.held: dict[int, Progress] = {}
        self.shown = time.monotonic()
        self.busy = self.shown - WAIT_SECONDS  # So that a wait from the very start is told at once.
        self.patience = WAIT_SECONDS

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: dict[str, Any], **_: Any) -> None:
        number, progress, ledger = self.numbers[trial.trial_id], result.pop("progress"), self.ledger
        if progress.metrics:
            is_judging = float(progress.phase == "judging")
            done = progress.ahead or progress.outer_iterations
            target = progress.planned or ledger.writers[number].config.algorithm.outer_iterations
            self.gauges.update(
                ledger.label(number),
                {**progress.metrics, "outer_iterations": done, "progress": done / target, "judging": is_judging},
            )
        result["failed"] = progress.error is not None
        ledger.record(number, progress, result["done"])
        if ledger.count == 1:  # A short phase would fall between two of the regular updates.
            self.observer.in_phases(ledger.phases())
        if progress.state is not None:
            self.held.pop(number, None)
        if progress.held is not None:
            self.held[number] = progress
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
        self.held.pop(number, None)
        self.gauges.forget(self.ledger.label(number))
        trial.config["job"].state = None  # Tune keeps every trial's config to the end.
        return number

    def on_step_end(self, iteration: int, trials: Any, **_: Any) -> None:
        if (now := time.monotonic()) < self.shown + 0.25:  # Tune steps at every result, and this looks at every trial.
            return
        self.shown = now
        self.ledger.publish()
        self.observer.in_phases(self.ledger.phases())
        self.observer.advanced(*self.ledger.iterations())
        if now > self.busy + self.patience:
            self._explain_waiting(trials)

    def _explain_waiting(self, trials: Any) -> None:
        self.busy = time.monotonic()
        waiting = [trial for trial in trials if trial.status == "PENDING"]
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if waiting and not fits(wanted := bundles(waiting[0].config["job"].config.resources), nodes):
            self.patience = min(2 * self.patience, 600)
            self.observer.note(
                f"Waiting for nodes: {len(waiting)} trials each need {describe(wanted)}, and the live nodes are "
                f"{describe(nodes)}. `ray status` shows those that are starting. A node joins only if it has Python "
                f"{platform.python_version()} and Ray {ray.__version__}."
            )

    def fetch_states(self) -> None:
        """Before Tune ends the trials' processes. A state that cannot be had leaves the last one that was sent."""
        held, self.held = self.held, {}
        ready = set(
            ray.wait([each.held for each in held.values()], num_returns=len(held), timeout=60)[0] if held else []
        )
        for number, progress in held.items():
            with suppress(RayError):
                if progress.held in ready:
                    self.ledger.writers[number].seconds = progress.seconds
                    self.ledger.writers[number].advance(
                        progress.outer_iterations, progress.moves, ray.get(progress.held)
                    )


class _Silent(tune.ProgressReporter):
    """Tune's own would clear a notebook's cell."""

    def should_report(self, trials: Any, done: bool = False) -> bool:
        return False

    def report(self, trials: Any, done: bool, *more: Any) -> None:
        pass


class _RayEnded(BaseException):
    """Tune catches any `Exception` to stop its trials, and would wait a minute for a Ray that is gone."""


def _is_ray_alive() -> bool:
    host, _, port = ray.get_runtime_context().gcs_address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except OSError:
        return False
    return True


class _Halt(_Shared, tune.Stopper):
    def __init__(self, stop: threading.Event, recorder: _Recorder) -> None:
        self.stop, self.recorder, self.is_stopping = stop, recorder, False

    def __call__(self, trial_id: str, result: Any) -> bool:
        return False

    def stop_all(self) -> bool:
        if self.stop.is_set() and not self.is_stopping:
            time.sleep(DYING_SECONDS)
            if not _is_ray_alive():
                raise _RayEnded
            self.is_stopping = True
        if self.is_stopping:
            self.recorder.fetch_states()
        return self.is_stopping


class _Asha(_Shared, ASHAScheduler):
    """Knows trials by number and is told the folder's scores, so its rungs outlast a resume or a lost process."""

    def __init__(self, feed: _Feed) -> None:
        config, self.numbers, self.added = feed.ledger.config, feed.numbers, set[int]()
        assert config.sweep is not None
        length = config.algorithm.outer_iterations
        lengths = config.sweep.axes().get("algorithm.outer_iterations", ("", [length]))[1]
        super().__init__(
            time_attr="outer_iterations",
            metric="score",
            mode="max",
            max_t=2**62 if config.algorithm.moves else max(lengths) + 1,  # Trials end by themselves.
            grace_period=min(config.sweep.grace_iterations or max(config.checkpoint.every, length // 9), max(lengths)),
            reduction_factor=config.sweep.reduction_factor,
        )
        for number, iterations, score in feed.ledger.history():
            self.judge(number, {"outer_iterations": iterations, "score": score})

    def judge(self, number: int, result: dict[str, Any]) -> str:
        trial = SimpleNamespace(trial_id=number)
        if number not in self.added:
            self.added.add(number)
            super().on_trial_add(None, trial)
        return super().on_trial_result(None, trial, result)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        return self.judge(self.numbers[trial.trial_id], result)

    def on_trial_complete(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> None:
        """A trial's last score decides nothing."""


def run_trials(
    ledger: Ledger, observer: Observer, stop: threading.Event, capacity: float, trainable: type = StackelbergTrial
) -> None:
    """Until every trial has ended or `stop` is set. `capacity` is the CPUs that the cluster can grow to."""
    config, sweep = ledger.config, ledger.config.sweep
    if sweep is not None and sweep.search == "optuna":  # Each trial queued early is chosen with less known.
        capacity = min(capacity, max(ray.cluster_resources().get("CPU", 0), ledger.count / 4))
    slots = int(min(max(capacity / sum(bundle["CPU"] for bundle in bundles(config.resources)), 1), 1000))
    feed = _Feed(ledger, stop, Cadence.among(min(slots, ledger.count, config.resources.concurrent_trials or slots)))
    recorder, own = _Recorder(feed, observer), built_callbacks(config, ledger.assets)
    relays = [Relay(own, observer.note)] if own else []
    # Waiting trials are what keeps a finished trial's process for reuse, and what makes a cluster grow.
    settings = {**_TUNE_SETTINGS, "TUNE_MAX_PENDING_TRIALS_PG": str(slots)}
    tune_log = logging.getLogger("ray.tune")
    level = tune_log.level
    tune_log.setLevel(logging.CRITICAL)
    try:
        # Tune needs a working folder to the end, and Ray may delete a job's.
        with (
            environment(settings),
            tempfile.TemporaryDirectory() as scratch,
            working_in(Path(scratch)),
            warnings.catch_warnings(action="ignore"),
        ):
            tune.run(
                trainable,
                name="stackelberg",
                storage_path=scratch,
                search_alg=feed,
                num_samples=-1,
                scheduler=_Asha(feed) if sweep and sweep.scheduler == "asha" else None,
                callbacks=[recorder, *relays],
                stop=_Halt(stop, recorder),
                trial_name_creator=lambda trial: trial.config["job"].name,
                trial_dirname_creator=lambda trial: trial.trial_id,
                reuse_actors=True,
                raise_on_failed_trial=False,
                verbose=0,
                progress_reporter=_Silent(),
            )
    except _RayEnded:
        for relay in relays:
            relay.on_experiment_end(trials=[])
    finally:
        tune_log.setLevel(level)
