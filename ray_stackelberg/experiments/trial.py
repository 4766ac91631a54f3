"""The Tune trainable: one `NestedGDA`, advanced from one report to the next."""

import gc
import math
import socket
import time
import traceback
import warnings
from contextlib import nullcontext
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayActorError

from ..config.settings import Spec
from ..errors import DivergedError, InputError, RunError
from ..rllib.internals import show_in_dashboard
from ..rllib.overhearing import Overheard
from ..runs.checkpoints import Checkpoint
from ..training.threads import use_threads
from ..training.trainer import Tally
from .callbacks import built_callbacks
from .messages import Job, Progress, package_digest
from .placement import bundles, cpu_shares


def build_algorithm(job: Job, logdir: str) -> Any:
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
        .debugging(seed=config.seed)
    )
    # Set directly: the builder methods would look for the user's files on this node.
    built.env, built.env_config, built.assets = config.game.name, config.game.params, job.assets
    built.scoring = config.evaluation.model_dump()
    built._use_spec(Spec.of(config.algorithm))
    if makers := built_callbacks(config, job.assets, for_trial=True):
        built.callbacks_class = makers
    return TrialAlgorithm(built)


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
        self.algorithm: Any = None
        self.stride, self.tally, self.seconds = 1, Tally(), 0.0
        self.overheard, self.state_due = Overheard(), 0.0

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Take the next trial in this process, which spares it the imports."""
        self.cleanup()
        self.setup(new_config)
        return True

    def cleanup(self) -> None:
        if self.algorithm is not None:
            self.algorithm.stop()
            self.algorithm = None

    def step(self) -> dict[str, Any]:
        show_in_dashboard(f"Trial {self.job}")
        with self.overheard.listening():
            try:
                progress = self._begin() if self.algorithm is None else self._advance()
            except DivergedError as error:
                progress = Progress("diverged", error=str(error))
            except RayActorError:
                raise  # A lost process, not a fault of the game: the driver tries the trial again.
            except (InputError, RunError) as error:
                progress = Progress("failed", error=str(error))
            except Exception:
                progress = Progress("failed", error=traceback.format_exc())
        progress.seconds = self.algorithm.timer.seconds if self.algorithm else self.job.seconds
        progress.warnings = self.overheard.take()
        if progress.state is not None and not progress.scored and time.monotonic() < self.state_due:
            progress.state, progress.held = None, ray.put(progress.state)
        else:  # One report early, so that equal intervals mean a state in each.
            self.state_due = time.monotonic() + (self.job.cadence.state - self.job.cadence.progress)
        result = {
            "progress": progress,
            "done": progress.status != "running",
            "outer_iterations": progress.outer_iterations,
        }
        return {**result, **progress.metrics} if progress.scored else result

    def _begin(self) -> Progress:
        if self.job.package != package_digest():
            warnings.warn(
                f"The ray-stackelberg on {socket.gethostname()} differs from the driver's, so trials there run other "
                "code. `ray rsync-up` reaches only the head. Run `ray down` and `ray up`, or install the same on each.",
                stacklevel=1,
            )
        use_threads(max(1, int(self.job.config.resources.cpus_per_trial or 1)))
        self.algorithm = algorithm = build_algorithm(self.job, self.logdir)
        if self.job.state is not None:
            algorithm._restore_checkpoint(Checkpoint.decode(self.job.state))
            algorithm.timer.seconds = algorithm.timer.seconds or self.job.seconds
        return Progress("running", algorithm.outer_iterations, algorithm.moves, self._state())

    def _advance(self) -> Progress:
        algorithm, config = self.algorithm, self.job.config
        every, target = config.checkpoint.every, config.algorithm.outer_iterations
        boundary = min((algorithm.outer_iterations // every + 1) * every, target, self.job.pause_at or target)
        if (count := min(self.stride, boundary - algorithm.outer_iterations)) > 0 and not algorithm.timer.is_up:
            algorithm.iterations_per_train, started = count, time.perf_counter()
            algorithm.train()
            seconds = time.perf_counter() - started
            self.stride = max(1, min(int(self.job.cadence.progress * count / seconds), 16 * self.stride))
            self.tally.add(algorithm.tally.sums)
            self.seconds += seconds

        metrics = self.tally.means()
        if self.seconds:
            metrics.update(seconds=self.seconds, moves_per_second=self.tally.sums["moves"] / self.seconds)
        done = algorithm.outer_iterations
        over, paused = done >= target or algorithm.timer.is_up, done >= boundary == self.job.pause_at
        status = "finished" if over else "paused" if paused else "running"
        if over:
            algorithm._calibrate()
        progress = Progress(status, done, algorithm.moves, self._state(), metrics, timed_out=over and done < target)
        if done >= boundary or over:
            with nullcontext() if over else algorithm.timer.running():
                metrics.update(algorithm.evaluate(final=over, study=self.job.study))
            progress.judgement = algorithm._scorer.judgement
            if not math.isfinite(metrics["score"]):
                raise DivergedError(f"The score is not finite at outer iteration {done}. Try smaller step sizes.")
            progress.scored, self.tally, self.seconds = True, Tally(), 0.0
        return progress

    def _state(self) -> bytes:
        checkpoint = self.algorithm._to_checkpoint()
        if not all(tensor.isfinite().all() for tensor in checkpoint.tensors.values()):
            raise DivergedError(
                f"Weights are not finite at outer iteration {checkpoint.outer_iterations}. Try smaller step sizes."
            )
        return checkpoint.encode()
