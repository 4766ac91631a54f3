"""Ray tasks that take parts of a trial's full measure, on cores that are free.

One finds the game's solution, or trains the rival pair, while the trial trains. Another finds the follower's worst
case while the trial finds the leader's. The trial does any part itself that no task has begun or that a task failed,
so a full cluster still makes progress.
"""

import io
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayError

from ..catalog.precision import default_dtype
from ..config.settings import Spec
from ..evaluation.finite import is_finite
from ..evaluation.gap import WorstCase
from ..evaluation.helper import Groundwork, Helper, can_be_split
from ..evaluation.judging import FULL, Judge
from ..evaluation.meter import GapMeter
from ..evaluation.replies import Effort
from ..problem import Problem
from ..rllib.internals import show_in_dashboard
from ..rollouts.examples import fastest
from ..saved.assets import modules_from, problem_from
from ..saved.opening import frozen_players
from ..training.players import PlayerPair, blank_vectors
from ..training.threads import use_threads
from .messages import Job, package_digest

#: A run of fewer outer iterations is over before a new worker has imported the package.
SHORTEST_HELPED = 200


class _Pickler(cloudpickle.Pickler):
    """A game stays where it is. Each process puts in its own, compiled or not as the other's was."""

    def __init__(self, file: io.BytesIO, problem: Problem) -> None:
        super().__init__(file)
        self.problem = problem

    def persistent_id(self, value: Any) -> str | None:
        return ("plain" if value is self.problem else "fastest") if isinstance(value, Problem) else None


def _packed(value: Any, problem: Problem) -> bytes:
    _Pickler(file := io.BytesIO(), problem).dump(value)
    return file.getvalue()


def _unpacked(content: bytes, problem: Problem) -> Any:
    problems = {"plain": problem, "fastest": fastest(problem)}

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: Any) -> Problem:
            return problems[name]

    return Unpickler(io.BytesIO(content)).load()


@lru_cache(maxsize=1)
def _opened(pickled_job: bytes) -> tuple[Job, Problem]:
    """A worker keeps its last game, and with it that game's compiled code."""
    job = pickle.loads(pickled_job)
    return job, problem_from(job.config.game.name, job.config.game.params, job.assets)


def _groundwork(job: Job, problem: Problem, effort: Effort) -> Groundwork:
    spec = Spec.of(job.config.algorithm)
    return GapMeter(problem, spec, None, 0, effort, job.config.evaluation.tolerance).groundwork()


def _follower(
    job: Job, problem: Problem, effort: Effort, spec: Spec, weights: dict[str, Any], groundwork: Groundwork
) -> WorstCase:
    vectors = blank_vectors(problem, spec, 0, modules_from(spec, job.assets))
    for name, network in vectors.items():
        network.weights.data.copy_(weights[name])
    pair = PlayerPair(problem, spec, vectors, frozen_players(problem, spec, job.assets))
    return Judge(pair, effort=effort, tolerance=job.config.evaluation.tolerance).follower_worst_case(groundwork)


@ray.remote(num_cpus=1, max_retries=0, scheduling_strategy="DEFAULT")
def judging(
    pickled_job: bytes, part: Callable[..., Any], effort: Effort, arguments: bytes | None
) -> Iterator[bytes | None]:
    """Yields once when it has begun, and then the result."""
    use_threads(1)
    with default_dtype(), warnings.catch_warnings(action="ignore"):  # The trial itself warns of its game.
        job, problem = _opened(pickled_job)
        if job.package != package_digest():
            return
        show_in_dashboard(f"Trial {job}: judging beside it")
        yield None
        yield _packed(part(job, problem, effort, *(_unpacked(arguments, problem) if arguments else ())), problem)


class JudgingTasks(Helper):
    def __init__(self, job: Job, effort: Effort = FULL) -> None:
        self.job = job
        self.effort = effort
        self.pickled_job = pickle.dumps(replace(job, state=None))
        self.running: list[Any] = []
        self.preparing: Any = None
        self.found: Groundwork | None = None

    def prepare(self, problem: Problem) -> None:
        is_judged = self.job.config.evaluation.score in ("auto", "gap", "outcome_gap")
        if is_judged and can_be_split(problem) and not is_finite(problem) and self._is_worth_a_task():
            self.preparing = self._start(_groundwork, None)

    def groundwork(self, problem: Problem) -> Groundwork:
        self.found = self.found or self._result(self.preparing, problem)
        return self.found or Groundwork()

    def start_follower(self, pair: PlayerPair, groundwork: Groundwork) -> Callable[[], WorstCase | None]:
        self.found, task = groundwork, None
        # The core that the first task has just left may not be counted as free yet.
        if self.preparing is not None or self._is_worth_a_task():
            weights = {name: each.weights.data for name, each in pair.vectors.items()}
            with suppress(pickle.PicklingError, TypeError, ValueError):  # What cannot be sent is done here.
                task = self._start(_follower, _packed((pair.settings, weights, groundwork), pair.problem))
        return partial(self._result, task, pair.problem)

    def cancel(self) -> None:
        while self.running:
            ray.cancel(self.running.pop(), force=True)

    def _is_worth_a_task(self) -> bool:
        """Sums may round otherwise with more threads, so only a trial of one thread is helped."""
        config = self.job.config
        is_long = config.algorithm.outer_iterations >= SHORTEST_HELPED or config.algorithm.target_gap is not None
        is_single_threaded = (config.resources.cpus_per_trial or 1) < 2
        return is_long and is_single_threaded and ray.available_resources().get("CPU", 0) >= 1

    def _start(self, part: Callable[..., Any], arguments: bytes | None) -> Any:
        self.running.append(task := judging.remote(self.pickled_job, part, self.effort, arguments))
        return task

    def _result(self, task: Any, problem: Problem) -> Any:
        if task not in self.running:
            return None
        self.running.remove(task)
        if not task.next_ready():
            ray.cancel(task, force=True)
            return None
        with suppress(RayError):
            if content := [ray.get(each) for each in task][1:]:
                return _unpacked(content[0], problem)
        return None
