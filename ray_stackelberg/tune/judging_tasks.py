"""Ray tasks that take parts of a trial's measures, on cores that are free.

One finds the game's solution, or trains the rival pair, while the trial trains. Others find the mid-run scores. The
last finds the follower's worst case while the trial finds the leader's. The trial does any part itself that no task
has begun or that a task failed, so a full cluster still makes progress.
"""

import io
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import ray
from ray import cloudpickle
from ray.exceptions import RayError
from torch import Tensor

from ..catalog.precision import default_dtype
from ..config.settings import Spec
from ..estimators.registry import estimator_for
from ..evaluation.finite import is_finite
from ..evaluation.gap import WorstCase
from ..evaluation.helper import Groundwork, Helper, can_be_split
from ..evaluation.judging import FULL, Judge
from ..evaluation.meter import GapMeter
from ..evaluation.replies import Effort
from ..evaluation.scoring import Scorer
from ..problem import Problem
from ..rllib.internals import show_in_dashboard
from ..rollouts.rewards import contested
from ..saved.assets import load_own_rules, modules_from, problem_from
from ..saved.players import frozen_players
from ..training.players import PlayerPair, blank_vectors
from ..training.threads import use_threads
from .messages import Job, package_digest

#: A run of fewer outer iterations is over before a new worker has imported the package.
SHORTEST_HELPED = 200

Weights = dict[str, Tensor]


class _Pickler(cloudpickle.Pickler):
    """A game stays where it is. Each process puts in its own."""

    def persistent_id(self, value: Any) -> str | None:
        return "problem" if isinstance(value, Problem) else None


def _packed(value: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _unpacked(content: bytes, problem: Problem) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: Any) -> Problem:
            return contested(problem)

    return Unpickler(io.BytesIO(content)).load()


class _Workspace:
    """A job's game in one process, and what the parts keep of it from one to the next."""

    def __init__(self, job: Job, problem: Problem) -> None:
        self.job = job
        self.problem = problem
        self.scorer: Scorer | None = None

    def blank_pair(self, spec: Spec) -> PlayerPair:
        assets = self.job.assets
        vectors = blank_vectors(self.problem, spec, 0, modules_from(spec, assets))
        return PlayerPair(self.problem, spec, vectors, frozen_players(self.problem, spec, assets))


@lru_cache(maxsize=1)
def _opened(pickled_job: bytes) -> _Workspace:
    """A worker keeps its last game, and with it that game's compiled code."""
    job = pickle.loads(pickled_job)
    return _Workspace(job, problem_from(job.config.game.name, job.config.game.params, job.assets))


def _weights_of(pair: PlayerPair) -> Weights:
    return {name: each.weights.data for name, each in pair.vectors.items()}


def _filled(pair: PlayerPair, weights: Weights) -> PlayerPair:
    for name, network in pair.vectors.items():
        network.weights.data.copy_(weights[name])
    return pair


def _groundwork(here: _Workspace, effort: Effort) -> Groundwork:
    config = here.job.config
    return GapMeter(contested(here.problem), None, 0, effort, config.evaluation.tolerance).groundwork()


def _follower(here: _Workspace, effort: Effort, spec: Spec, weights: Weights, groundwork: Groundwork) -> WorstCase:
    pair = _filled(here.blank_pair(spec), weights)
    return Judge(pair, effort=effort, tolerance=here.job.config.evaluation.tolerance).follower_worst_case(groundwork)


@default_dtype()
def _score(here: _Workspace, effort: Effort, spec: Spec, weights: Weights) -> dict[str, float]:
    here.scorer = here.scorer or Scorer(_filled(here.blank_pair(spec), weights), here.job.config.evaluation)
    _filled(here.scorer.pair, weights)
    return here.scorer.measure()


@ray.remote(num_cpus=1, max_retries=0, scheduling_strategy="DEFAULT")
def judging(
    pickled_job: bytes, part: Callable[..., Any], effort: Effort, arguments: bytes | None
) -> Iterator[bytes | None]:
    """Yields once when it has begun, and then the result."""
    use_threads(1)
    with default_dtype(), warnings.catch_warnings(action="ignore"):  # The trial itself warns of its game.
        here = _opened(pickled_job)
        job, problem = here.job, here.problem
        if job.package != package_digest():
            return
        show_in_dashboard(f"Trial {job}: judging beside it")
        yield None
        yield _packed(part(here, effort, *(_unpacked(arguments, problem) if arguments else ())))


class StartedScore(NamedTuple):
    is_ready: Callable[[], bool]
    result: Callable[[], dict[str, float]]


class JudgingTasks(Helper):
    def __init__(self, job: Job, effort: Effort = FULL) -> None:
        self.job = job
        self.effort = effort
        self.pickled_job = pickle.dumps(replace(job, state=None))
        self.running: list[Any] = []
        self.preparing: Any = None
        self.found: Groundwork | None = None
        self.here: _Workspace | None = None

    @default_dtype()
    def prepare_early(self) -> None:
        """Before the trial imports RLlib. A game that is backed up has a model, so building it opens nothing."""
        config = self.job.config
        load_own_rules(config.algorithm, self.job.assets)
        if estimator_for(Spec.of(config.algorithm)).backs_up and self._is_worth_a_task():
            self.prepare(problem_from(config.game.name, config.game.params, self.job.assets))

    def prepare(self, problem: Problem) -> None:
        if self.preparing is not None:
            return
        is_judged = self.job.config.evaluation.score in ("auto", "gap", "outcome_gap")
        is_judged &= not self.job.is_ranked or self.job.config.algorithm.target_gap is not None
        if is_judged and can_be_split(problem) and not is_finite(problem) and self._is_worth_a_task():
            self.preparing = self._start(_groundwork, None)

    def groundwork(self, problem: Problem) -> Groundwork:
        self.found = self.found or self._result(self.preparing, problem)
        return self.found or Groundwork()

    def start_follower(self, pair: PlayerPair, groundwork: Groundwork) -> Callable[[], WorstCase | None]:
        self.found, task = groundwork, None
        # The core that the first task has just left may not be counted as free yet.
        if self.preparing is not None or self.here is not None or self._is_worth_a_task():
            with suppress(pickle.PicklingError, TypeError, ValueError):  # What cannot be sent is done here.
                task = self._start(_follower, _packed((pair.settings, _weights_of(pair), groundwork)))
        return partial(self._result, task, pair.problem)

    def start_score(self, pair: PlayerPair) -> StartedScore:
        """Begins on a mid-run score of a pair that stays as it is."""
        here = self.here = self.here or _Workspace(self.job, pair.problem)
        arguments = pair.settings, _weights_of(pair)
        task = self._start(_score, _packed(arguments))
        return StartedScore(
            lambda: bool(ray.wait([task.completed()], timeout=0)[0]),
            lambda: self._result(task, pair.problem) or _score(here, self.effort, *arguments),
        )

    def has_core(self) -> bool:
        """Whether a core is free, or at work on one of these tasks."""
        return bool(self.running) or self._is_worth_a_task()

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
