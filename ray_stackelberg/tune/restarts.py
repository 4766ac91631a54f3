"""A trial's training: one `NestedGDA` for each restart, and the best players so far. Most runs never restart."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Spec
from ..evaluation.scoring import FullMeasure, Scorer
from ..evaluation.target import relative_gap
from ..policies.approximator import Approximator
from ..runs.checkpoints import Checkpoint
from ..saved.players import pair_from
from ..training.restarts import BEST, NETWORK, RESTART, Restart, with_prefix
from .callbacks import built_callbacks
from .judging_tasks import JudgingTasks
from .messages import Job
from .placement import cpu_shares
from .shared_groundwork import SharedGroundwork

_RELATIVE_GAP = "relative_gap"


class Measured(NamedTuple):
    """A full measure. `judgement` is None for a run that is scored against reference opponents."""

    metrics: dict[str, float]
    judgement: dict[str, Any] | None
    relative_gap: float


def build_algorithm(job: Job, restart: Restart, logdir: str) -> Any:
    from ..rllib.algorithm import NestedGDA  # The driver never needs RLlib's three seconds of imports.

    class TrialAlgorithm(NestedGDA):
        trial_id = job.name

        def _setup_logdir(self) -> None:  # RLlib would leave an empty folder in ~/ray_results.
            self._logdir = logdir

    config, resources, cpus = job.config, job.config.resources, cpu_shares(job.config.resources)
    built = (
        NestedGDA.get_default_config()
        .env_runners(
            num_env_runners=resources.env_runners,
            num_cpus_per_env_runner=cpus.runner,
            num_gpus_per_env_runner=resources.gpus_per_env_runner,
        )
        .learners(
            num_learners=resources.learners,
            num_cpus_per_learner=cpus.learner,
            num_gpus_per_learner=resources.gpus_per_learner,
        )
        .debugging(seed=restart.seed(config.seed))
    )
    # Set directly: the builder methods would look for the user's files on this node.
    built.env, built.env_config, built.assets = config.game.name, config.game.params, job.assets
    built.scoring = config.evaluation.model_dump()
    built._use_spec(restart.spec(Spec.of(config.algorithm)))
    if makers := built_callbacks(config, job.assets, for_trial=True):
        built.callbacks_class = makers
    algorithm = TrialAlgorithm(built)
    if job.shared_by and not config.callbacks:  # A callback may change the game.
        algorithm._scorer = Scorer(algorithm._pair(), config.evaluation, SharedGroundwork(job))
    return algorithm


class RestartingAlgorithm:
    """Its counts are of the whole run, and those of its `algorithm` of the present restart."""

    def __init__(self, job: Job, logdir: str, tasks: JudgingTasks) -> None:
        self.job = job
        self.logdir = logdir
        self.tasks = tasks
        saved = None if job.state is None else Checkpoint.decode(job.state)
        self.restart = Restart.of(saved.tensors if saved else {})
        #: The networks with the least gap of any full measure, with that gap. Empty if those are the present ones.
        self.best: dict[str, Tensor] = with_prefix(saved.tensors, BEST) if saved else {}
        self.best_measured: Measured | None = None
        self.algorithm = build_algorithm(job, self.restart, logdir)
        if saved is not None:
            before = self.restart
            own = {name: each for name, each in saved.tensors.items() if not name.startswith((BEST, RESTART))}
            counts = saved.outer_iterations - before.outer_iterations, saved.moves - before.moves
            self.algorithm._restore_checkpoint(
                Checkpoint(*counts, own, (saved.seconds or job.seconds) - before.seconds)
            )

    @property
    def outer_iterations(self) -> int:
        return self.restart.outer_iterations + self.algorithm.outer_iterations

    @property
    def planned(self) -> int:
        return self.restart.outer_iterations + self.algorithm.planned

    @property
    def moves(self) -> int:
        return self.restart.moves + self.algorithm.moves

    @property
    def seconds(self) -> float:
        return self.restart.seconds + self.algorithm.timer.seconds

    @property
    def next_score(self) -> int:
        """The outer iteration of the next mid-run score, if the run lasts so long. A restart has longer intervals."""
        every = self.job.config.checkpoint.every * 2**self.restart.number
        boundary = self.restart.outer_iterations + (self.algorithm.outer_iterations // every + 1) * every
        return min(boundary, self.job.pause_at or boundary)

    def checkpoint(self) -> Checkpoint:
        tensors = self.algorithm._to_checkpoint().tensors | self.restart.tensors()
        tensors |= {BEST + name: each for name, each in self.best.items()}
        return Checkpoint(
            self.outer_iterations, self.moves, tensors, self.seconds if self.algorithm.timer.limit else 0.0
        )

    def quick_measure(self) -> tuple[dict[str, float], float]:
        """The metrics of a mid-run score, and the relative gap that its search found."""
        metrics = self.algorithm.evaluate()
        return metrics, self._relative(self.algorithm._scorer.gap)

    def full_measure(self) -> Measured:
        self.algorithm._calibrate()
        metrics = self.algorithm.evaluate(full=self._request())
        judgement = self.algorithm._scorer.judgement
        return Measured(metrics, judgement, self._relative(judgement and judgement["gap"]))

    def _request(self) -> FullMeasure | None:
        is_pursuing = self.job.config.algorithm.target_gap is not None or bool(self.best)
        return None if self.job.is_ranked and not is_pursuing else FullMeasure(self.job.study, is_pursuing, self.tasks)

    def _relative(self, gap: dict[str, Any] | None) -> float:
        return math.inf if gap is None else relative_gap(gap, self.job.config.evaluation.tolerance)

    def _is_best(self, present: Measured) -> bool:
        return not self.best or present.relative_gap <= float(self.best[_RELATIVE_GAP])

    def keep_if_best(self, present: Measured) -> None:
        if self._is_best(present):
            tensors = self.algorithm._to_checkpoint().tensors
            self.best = {name: each for name, each in tensors.items() if name.startswith(NETWORK)}
            self.best |= self.restart.tensors()
            self.best[_RELATIVE_GAP] = torch.tensor([present.relative_gap], dtype=torch.float64)
            self.best_measured = present

    def deploy_best(self, present: Measured) -> Measured:
        """At the run's end. Gives the measure of the players that are deployed."""
        if self._is_best(present):
            self.best = {}
            return present
        if self.best_measured is not None:
            return self.best_measured
        config = self.job.config  # They were measured before a resume.
        pair = pair_from(self.algorithm.env_runner.problem, config, self.job.assets, self.best)
        assert pair is not None
        scorer = Scorer(pair, config.evaluation)
        return Measured(scorer.measure(self._request()), scorer.judgement, float(self.best[_RELATIVE_GAP]))

    def go_on(self) -> None:
        """Begin the next restart."""
        earlier = self.algorithm._pair().vectors
        seconds = self.seconds if self.algorithm.timer.limit else 0.0
        spent = self.seconds - seconds
        self.restart = Restart(self.restart.number + 1, self.outer_iterations, self.moves, seconds)
        self.algorithm.stop()
        self.algorithm = build_algorithm(self.job, self.restart, self.logdir)
        fresh = self.algorithm._to_checkpoint()
        for name, network in self.algorithm._pair().vectors.items():
            old = earlier[name.removesuffix("_average")]
            if isinstance(network, Approximator) and isinstance(old, Approximator):
                network.grow_from(old)
                fresh.tensors[NETWORK + name] = network.weights.data
            elif name == "statistics":
                fresh.tensors[NETWORK + name] = old.weights.data
        self.algorithm._restore_checkpoint(replace(fresh, seconds=spent))
