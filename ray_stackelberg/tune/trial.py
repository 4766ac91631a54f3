"""The Tune trainable: one run, advanced from one report to the next through its phases."""

import gc
import math
import socket
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayActorError

from ..errors import DivergedError, InputError, RunError
from ..rllib.actor_warnings import ActorWarnings
from ..rllib.internals import show_in_dashboard
from ..runs.checkpoints import Checkpoint
from ..training.restarts import BEST
from ..training.tally import Tally
from ..training.threads import use_threads
from .deferred_scores import DeferredScores
from .judging_tasks import JudgingTasks
from .messages import Job, Phase, Progress, package_digest
from .placement import bundles
from .restarts import RestartingAlgorithm

#: The outer iterations between reports grow by at most this factor, since one quick iteration says little.
STRIDE_GROWTH = 16


class StackelbergTrial(tune.Trainable):
    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> Any:
        return tune.PlacementGroupFactory(bundles(config["job"].config.resources))

    def __repr__(self) -> str:
        """Ray asks once, so a process that may be reused is named for its sweep, and its title for its trial."""
        job = getattr(self, "job", None)
        return f"Trials of {job.shared_by}" if job and job.shared_by else f"Trial {job or ''}"

    def setup(self, config: dict[str, Any]) -> None:
        if not hasattr(self, "job"):
            gc.freeze()  # Every full collection would otherwise walk all of torch and Ray.
        self.job: Job = config["job"]
        self.training: RestartingAlgorithm | None = None
        self.tasks = JudgingTasks(self.job)
        self.deferred = DeferredScores(self.job, self.tasks)
        #: The run's last report, while those of earlier scores are still to be sent.
        self.last: Progress | None = None
        self.phase: Phase = "starting"
        #: The outer iterations between reports, which are fitted to the cadence.
        self.stride = 1
        #: Of the training since the last score.
        self.tally, self.seconds = Tally(), 0.0
        #: Of a mid-run score that is waiting for a full measure.
        self.quick_metrics: dict[str, float] = {}
        self.actor_warnings, self.state_due = ActorWarnings(), 0.0

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Take the next trial in this process, which spares it the imports."""
        self.cleanup()
        self.setup(new_config)
        return True

    def cleanup(self) -> None:
        self.tasks.cancel()
        if self.training is not None:
            self.training.algorithm.stop()
            self.training = None

    def step(self) -> dict[str, Any]:
        show_in_dashboard(f"Trial {self.job}: {self.phase}")
        with self.actor_warnings.listening():
            progress = self._next_report()
        self.phase = progress.phase
        progress.warnings = self.actor_warnings.take()
        if progress.state is not None and not progress.scored and time.monotonic() < self.state_due:
            progress.state, progress.held = None, ray.put(progress.state)
        elif progress.state is not None:  # One report early, so that equal intervals mean a state in each.
            self.state_due = time.monotonic() + (self.job.cadence.state - self.job.cadence.progress)
        result = {
            "progress": progress,
            "done": progress.status != "running",
            "outer_iterations": progress.outer_iterations,
        }
        return {**result, **progress.metrics} if progress.scored else result

    def _next_report(self) -> Progress:
        if self.last is None and not self.deferred.is_due():
            progress = _unless_it_fails(self._begin if self.phase == "starting" else self._advance)
            progress.seconds = self.training.seconds if self.training else self.job.seconds
            if progress.status == "running":
                return progress
            self.last = progress
        if self.deferred.waiting:
            return _unless_it_fails(self._deferred_report)
        assert self.last is not None
        return self.last

    def _deferred_report(self) -> Progress:
        assert self.training is not None
        report, metrics = self.deferred.take()
        report.phase, report.ahead = self.phase, self.training.outer_iterations
        return _with_score(report, metrics)

    def _begin(self) -> Progress:
        if self.job.package != package_digest():
            warnings.warn(
                f"The ray-stackelberg on {socket.gethostname()} differs from the driver's, so trials there run other "
                "code. `ray rsync-up` reaches only the head. Run `ray down` and `ray up`, or install the same on each.",
                stacklevel=1,
            )
        use_threads(max(1, int(self.job.config.resources.cpus_per_trial or 1)))
        self.tasks.prepare_early()
        self.training = RestartingAlgorithm(self.job, self.logdir, self.tasks)
        self.tasks.prepare(self.training.algorithm.env_runner.problem)
        return self._report(self.training, "compiling", _encoded(self.training.checkpoint()))

    def _advance(self) -> Progress:
        assert self.training is not None
        work = {"scoring": self._score, "judging": self._judge}.get(self.phase, self._train)
        return work(self.training)

    def _train(self, training: RestartingAlgorithm) -> Progress:
        algorithm, boundary = training.algorithm, training.next_score
        count = min(self.stride, min(boundary, training.planned) - training.outer_iterations)
        if count > 0 and not algorithm.timer.is_up:
            algorithm.iterations_per_train, started = count, time.perf_counter()
            algorithm.train()
            seconds = time.perf_counter() - started
            self.stride = max(1, min(int(self.job.cadence.progress * count / seconds), STRIDE_GROWTH * self.stride))
            self.tally.add(algorithm.tally.sums)
            self.seconds += seconds
        state = _encoded(training.checkpoint())
        if _is_at_end(training):
            return replace(self._report(training, "judging"), trained=state)
        # A state that is due a score is sent only with it, so that a resumed run leaves no score out.
        if training.outer_iterations >= boundary:
            if not (self.deferred.waiting or self.deferred.may_defer(algorithm.env_runner.problem)):
                return self._report(training, "scoring")
            self.deferred.add(self._end_interval(training), algorithm._pair())
        return self._report(training, "training", None if self.deferred.waiting else state)

    def _score(self, training: RestartingAlgorithm) -> Progress:
        timer = training.algorithm.timer
        with timer.running() if timer.limit else nullcontext():
            self.quick_metrics, relative_gap = training.quick_measure()
        if self._meets_target(relative_gap):
            return replace(self._report(training, "judging"), trained=_encoded(training.checkpoint()))
        status = "paused" if training.outer_iterations == self.job.pause_at else "running"
        return self._scored(training, status, self.quick_metrics)

    def _judge(self, training: RestartingAlgorithm) -> Progress:
        target, timer, is_at_end = self.job.config.algorithm.target_gap, training.algorithm.timer, _is_at_end(training)
        is_last = target is None or timer.is_up
        with nullcontext() if is_last else timer.running():
            present = training.full_measure()
        if not (is_last or timer.is_up or self._meets_target(present.relative_gap)):
            training.keep_if_best(present)
            if is_at_end:
                training.go_on()
                self.stride = 1
            return self._scored(training, "running", present.metrics if is_at_end else self.quick_metrics)

        deployed = training.deploy_best(present)
        progress = self._scored(training, "finished", deployed.metrics)
        progress.judgement = deployed.judgement
        progress.timed_out = training.outer_iterations < training.planned
        if target is not None:
            is_met = self._meets_target(deployed.relative_gap)
            progress.target |= {"relative_gap": deployed.relative_gap, "target_met": is_met}
            progress.timed_out = not is_met
        return progress

    def _meets_target(self, relative_gap: float) -> bool:
        target = self.job.config.algorithm.target_gap
        return target is not None and relative_gap <= target

    def _report(self, training: RestartingAlgorithm, phase: Phase, state: bytes | None = None) -> Progress:
        metrics = self.tally.means()
        if self.seconds:
            metrics.update(seconds=self.seconds, moves_per_second=self.tally.sums["moves"] / self.seconds)
        progress = Progress("running", training.outer_iterations, training.moves, state, metrics)
        progress.phase, progress.planned = phase, training.planned
        progress.target = {"restarts": training.restart.number} if training.restart.number else {}
        return progress

    def _end_interval(self, training: RestartingAlgorithm) -> Progress:
        """The report of the training since the last score, with the state."""
        progress = self._report(training, "training", _encoded(training.checkpoint()))
        progress.seconds, self.tally, self.seconds = training.seconds, Tally(), 0.0
        return progress

    def _scored(self, training: RestartingAlgorithm, status: str, metrics: dict[str, float]) -> Progress:
        progress = _with_score(self._end_interval(training), metrics)
        progress.status = status
        return progress


def _with_score(progress: Progress, metrics: dict[str, float]) -> Progress:
    if not math.isfinite(metrics["score"]):
        raise DivergedError(
            f"The score is not finite at outer iteration {progress.outer_iterations}. Try smaller step sizes."
        )
    progress.scored = True
    progress.metrics.update(metrics)
    return progress


def _unless_it_fails(work: Callable[[], Progress]) -> Progress:
    try:
        return work()
    except DivergedError as error:
        return Progress("diverged", error=str(error))
    except RayActorError:
        raise  # A lost process, not a fault of the game: the driver tries the trial again.
    except (InputError, RunError) as error:
        return Progress("failed", error=str(error))
    except Exception:
        return Progress("failed", error=traceback.format_exc())


def _is_at_end(training: RestartingAlgorithm) -> bool:
    return training.outer_iterations >= training.planned or training.algorithm.timer.is_up


def _encoded(checkpoint: Checkpoint) -> bytes:
    if not all(tensor.isfinite().all() for name, tensor in checkpoint.tensors.items() if not name.startswith(BEST)):
        raise DivergedError(
            f"Weights are not finite at outer iteration {checkpoint.outer_iterations}. Try smaller step sizes."
        )
    return checkpoint.encode()
