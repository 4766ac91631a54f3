"""`NestedGDA`, the RLlib Algorithm. The loop that it runs is in `training/schedule.py`."""

import math
import os
import re
import secrets
import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import ray
import torch
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import COMPONENT_LEARNER, COMPONENT_OPTIMIZER
from ray.rllib.utils.metrics import (
    ENV_RUNNER_RESULTS,
    EPISODE_LEN_MEAN,
    EPISODE_RETURN_MEAN,
    LEARNER_RESULTS,
    NUM_ENV_STEPS_SAMPLED_LIFETIME,
)

from ..catalog.precision import default_dtype
from ..errors import DivergedError
from ..estimators.base import GradientStep
from ..estimators.batches import Columns
from ..estimators.margin_learning import CALIBRATION
from ..estimators.networks import Vectors
from ..evaluation.calibration import safe_set_of
from ..evaluation.scoring import FullMeasure, Scorer
from ..game import ROLES, Role
from ..policies.players import Player
from ..runs.checkpoints import Checkpoint
from ..saved.assets import modules_from
from ..saved.baselines import baseline_of
from ..saved.loading import Policies
from ..saved.players import frozen_players
from ..training.devices import accelerator_warning
from ..training.fused import FusedSteps
from ..training.players import PlayerPair, blank_vectors
from ..training.schedule import Timer, outer_iteration, planned_iterations
from ..training.tally import Tally
from .actor_warnings import repeat
from .config import NestedGDAConfig
from .internals import AlgorithmHooks, local_learner, seeding_quickly
from .learner import NestedGDALearner
from .local import start_local_ray
from .module import copy_units
from .runner import GameRunner
from .saving import write_run

_EPISODE_EVENTS = ("on_episode_created", "on_episode_start", "on_episode_step", "on_episode_end")


class NestedGDA(AlgorithmHooks, Algorithm):
    """Each `train()` runs `iterations_per_train` outer iterations, and is `done` at `outer_iterations`."""

    @classmethod
    def get_default_config(cls) -> NestedGDAConfig:
        return NestedGDAConfig()

    def __init__(self, config: Any = None, *arguments: Any, **keywords: Any) -> None:
        # With no seed, each of Tune's samples must still be a run of its own.
        if isinstance(config, dict) and config.get("seed") is None:
            config = {**config, "seed": secrets.randbits(31)}
        elif config is not None and not isinstance(config, dict) and config.seed is None:
            config = config.copy(copy_frozen=False).debugging(seed=secrets.randbits(31))
        if not ray.is_initialized() and not os.environ.get("RAY_ADDRESS"):
            if isinstance(config, NestedGDAConfig):
                with warnings.catch_warnings(action="ignore"):  # It is validated again, once Ray runs.
                    config.copy(copy_frozen=False).validate()
            start_local_ray(include_dashboard=False)
        super().__init__(config, *arguments, **keywords)

    def __repr__(self) -> str:
        """RLlib's own raises where `__init__` has failed, and hides that error from Tune."""
        return f"NestedGDA on {getattr(getattr(self, 'config', None), 'env', None)}"

    @default_dtype()
    def setup(self, config: NestedGDAConfig) -> None:
        self.outer_iterations = self.moves = 0
        self.settings, self.tally = config.algorithm_settings(), Tally()
        self.iterations_per_train = config.iterations_per_train
        self.timer = Timer(self.settings.time_limit)
        self._scorer: Scorer | None = None
        self._fused: FusedSteps | None = None
        with seeding_quickly():
            super().setup(config)
        if self.learner_group.is_local:
            learner = local_learner(self.learner_group)
            self.env_runner.use_module(learner.module, learner.device)
            is_stock = type(learner) is NestedGDALearner and type(self.env_runner) is GameRunner
            if is_stock and not config.num_env_runners and not self._listens_to("on_sample_end"):
                self._fused = FusedSteps(self.env_runner.sampler, learner.updater)
        else:
            self._restore_checkpoint(self._to_checkpoint())
        if config.num_gpus_per_env_runner or config.num_gpus_per_learner:
            repeat(accelerator_warning(self.settings))
        for event in _EPISODE_EVENTS:
            if self._listens_to(event):
                warnings.warn(f"{event} is never called: games are played in batches. Use on_sample_end.", stacklevel=2)

    def _listens_to(self, event: str) -> bool:
        overridden = any(getattr(type(each), event) is not getattr(RLlibCallback, event) for each in self.callbacks)
        return overridden or bool(getattr(self.config, f"callbacks_{event}"))

    @property
    def planned(self) -> int:
        return planned_iterations(self.settings, self.outer_iterations, self.moves)

    @default_dtype()
    def training_step(self) -> None:
        is_extended, before = self.outer_iterations >= self.planned, self.moves
        self.tally = Tally()
        end = self.outer_iterations + self.iterations_per_train
        while self.outer_iterations < end:
            with self.timer.running():
                self.outer_iterations += self._iterate(end if is_extended else min(end, self.planned))
            if self.settings.moves:
                self.moves = before + int(self.tally.moves)
            if self.timer.is_up or (self.outer_iterations >= self.planned and not is_extended):
                break
        self.moves = before + int(self.tally.sums["moves"])
        if self.settings.running_units:
            copy_units(self.env_runner.module, self.env_runner.sampler.pair)
        if not math.isfinite(self.tally.sums["return"]):
            raise DivergedError(
                f"The return is not finite by outer iteration {self.outer_iterations}. Try smaller step sizes."
            )
        self.metrics.aggregate([self.env_runner.get_metrics()], key=ENV_RUNNER_RESULTS)

    def _iterate(self, end: int) -> int:
        """Takes at least one outer iteration, and none from `end` on. Gives their number."""
        first, pace = self.outer_iterations, (self.timer.spent, self.moves)
        if self._fused and (count := self._fused.run(self.tally, first, end - first, *pace)):
            return count
        for turn in outer_iteration(self.settings, first, *pace):
            self._sample_and_step(turn)
        return 1

    def _sample_and_step(self, turn: GradientStep) -> None:
        columns = self._sample(turn)
        if self.learner_group.is_local:
            (result,) = self.learner_group.update(batch=columns, turn=turn)
        else:
            shards = _shards(columns, len(self.learner_group))
            result = self.learner_group.update(batches=shards, turn=turn, return_state=True)[0]
            self.env_runner.load_weights(result.get("weights", {}))
        if "diverged" in result:
            raise DivergedError(result["diverged"])
        self.tally.add_figures(result["figures"])
        repeat(result["warnings"])

    def _sample(self, turn: GradientStep) -> Columns:
        group, local, shards = self.env_runner_group, self.env_runner, self.config.num_env_runners
        if not shards:
            columns, totals = local.sample(turn)
            self.tally.add(totals)
            return columns
        weights = {name: local.vectors[name].weights.cpu().numpy() for name in local.sampler.estimator.shipped()}
        healthy = group.healthy_env_runner_ids()
        requests = [{"turn": turn, "shard": (runner - 1, shards), "weights": weights} for runner in healthy]
        arrived = (
            group.foreach_env_runner("ship", kwargs=requests, local_env_runner=False, remote_worker_ids=healthy)
            if healthy
            else []
        )
        by_shard = {shipment.shard: shipment for shipment in arrived}
        # A shard depends on its number alone, so the local runner can play a lost runner's games exactly.
        shipments = [by_shard.get(shard) or local.ship(turn, (shard, shards), {}) for shard in range(shards)]
        for shipment in shipments:
            if shipment.failure:
                raise shipment.failure
            repeat(shipment.warnings)
            self.tally.add(shipment.totals)
        return {
            name: torch.from_numpy(np.concatenate([shipment.columns[name] for shipment in shipments]))
            for name in shipments[0].columns
        }

    def step(self) -> dict[str, Any]:
        result, means = super().step(), self.tally.means()
        result.setdefault(ENV_RUNNER_RESULTS, {}).update(
            {
                EPISODE_RETURN_MEAN: means["return"],
                EPISODE_LEN_MEAN: means["game_length"],
                NUM_ENV_STEPS_SAMPLED_LIFETIME: self.moves,
                "violation": means["violation"],
                "multiplier": means["multiplier"],
            }
        )
        learners = result[LEARNER_RESULTS] = dict[str, dict[str, float]]()
        for name, value in self.tally.figures().items():
            found = re.fullmatch(r"(.+)_(gradient_norm|entropy|kl)", name)
            network, figure = found.groups() if found else ("critic", name)
            learners.setdefault(network, {})[figure] = value
        progress = {
            "outer_iterations": self.outer_iterations,
            "moves": self.moves,
            NUM_ENV_STEPS_SAMPLED_LIFETIME: self.moves,
        }
        return {
            **result,
            **progress,
            "done": self.outer_iterations >= self.planned or self.timer.is_up,
        }

    @default_dtype()
    def _pair(self) -> PlayerPair:
        """A CPU copy of the present players, which further training leaves alone."""
        problem, settings, assets = self.env_runner.problem, self.settings, self.config.assets
        vectors = blank_vectors(problem, settings, 0, modules_from(settings, assets))
        frozen, baseline = frozen_players(problem, settings, assets), baseline_of(settings, assets)
        self._copy_weights(pair := PlayerPair(problem, settings, vectors, frozen, baseline=baseline))
        return pair

    def _copy_weights(self, pair: PlayerPair) -> None:
        for name, network in pair.vectors.items():
            network.weights.data.copy_(self.env_runner.vectors[name].weights)

    def get_module(self, *arguments: Any, **keywords: Any) -> Any:
        """A player's RLModule, which acts with the search and the projection of `get_policies`."""
        module = super().get_module(*arguments, **keywords)
        if module is not None and (role := module.model_config["head"]) in ROLES:
            module.deployed = _Deployed(self._pair(), role, self.env_runner.vectors)
        return module

    def get_policies(self) -> Policies:
        """The present policies, as `ray_stackelberg.load` would give them."""
        return Policies(self._pair())

    def evaluate(
        self, parallel_train_future: Any = None, final: bool = False, full: FullMeasure | None = None
    ) -> dict[str, float]:
        """`score`, and the figures behind it. With `evaluation_interval`, results hold it as `evaluation`.

        A `final` measure is a full one. A trial says more of that in `full`.
        """
        arguments = {"algorithm": self, "metrics_logger": self.metrics}
        make_callback("on_evaluate_start", self.callbacks, self.config.callbacks_on_evaluate_start, kwargs=arguments)
        figures = self._measure(full or (FullMeasure() if final else None))
        arguments["evaluation_metrics"] = figures
        make_callback("on_evaluate_end", self.callbacks, self.config.callbacks_on_evaluate_end, kwargs=arguments)
        return figures

    @default_dtype()
    def _measure(self, full: FullMeasure | None) -> dict[str, float]:
        self._scorer = self._scorer or Scorer(self._pair(), self.config.scoring_settings())
        self._copy_weights(self._scorer.pair)
        return self._scorer.measure(full)

    @default_dtype()
    def _calibrate(self) -> None:
        """Calibrates the safe set, if there is one, and keeps that with the weights. Training never reads it."""
        if safe_set_of(pair := self._pair()) is not None:
            checkpoint = self._to_checkpoint()
            checkpoint.tensors[f"network.{CALIBRATION}"] = pair.state(CALIBRATION)
            seconds = self.timer.seconds
            self._restore_checkpoint(checkpoint)
            self.timer.seconds = seconds

    def get_state(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        return {
            **super().get_state(*arguments, **keywords),
            "progress": (self.outer_iterations, self.moves),
            "seconds": self.timer.seconds,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.outer_iterations, self.moves = state.get("progress", (self.outer_iterations, self.moves))
        self.timer.seconds = state.get("seconds", self.timer.seconds)

    def save_to_path(self, path: Any = None, **options: Any) -> str:
        return super().save_to_path(_absolute(path, options), **options)

    def restore_from_path(self, path: Any, *arguments: Any, **options: Any) -> None:
        super().restore_from_path(_absolute(path, options), *arguments, **options)

    @classmethod
    def from_checkpoint(cls, path: Any, filesystem: Any = None, **options: Any) -> Any:
        return super().from_checkpoint(_absolute(path, {"filesystem": filesystem}), filesystem, **options)

    @default_dtype()
    def save_run(self, folder: str | os.PathLike[str]) -> None:
        """Write the present state as a run folder, to be loaded, evaluated, frozen, reported or resumed."""
        self._calibrate()
        write_run(
            folder,
            self.config,
            self._to_checkpoint(),
            self.tally.means() | self._measure(FullMeasure()),
            self._scorer and self._scorer.judgement,
        )

    def cleanup(self) -> None:
        if getattr(self, "env_runner_group", None) is not None:  # RLlib would end the runners without waiting.
            self.env_runner_group.foreach_env_runner("stop", timeout_seconds=30)
        super().cleanup()

    def _to_checkpoint(self) -> Checkpoint:
        """The run folder's format, which unlike RLlib's pickles outlasts Ray's versions."""
        state = self.learner_group.get_state(components=f"{COMPONENT_LEARNER}/{COMPONENT_OPTIMIZER}")
        arrays = state[COMPONENT_LEARNER][COMPONENT_OPTIMIZER]
        return Checkpoint(
            self.outer_iterations,
            self.moves,
            {name: torch.tensor(array) for name, array in arrays.items()},
            self.timer.seconds if self.timer.limit else 0.0,
        )

    def _restore_checkpoint(self, checkpoint: Checkpoint) -> None:
        arrays = {name: tensor.numpy() for name, tensor in checkpoint.tensors.items()}
        self.learner_group.set_state({COMPONENT_LEARNER: {COMPONENT_OPTIMIZER: arrays}})
        self.timer.seconds = checkpoint.seconds
        self.env_runner.take_over({name: arrays[f"network.{name}"] for name in self.env_runner.vectors})
        self.outer_iterations, self.moves = checkpoint.outer_iterations, checkpoint.moves


@dataclass
class _Deployed:
    """Gives a role's deployed player, on the CPU, with the present weights of the `live` networks."""

    pair: PlayerPair
    role: Role
    live: Vectors

    def __call__(self) -> Player:
        for name, network in self.pair.vectors.items():
            network.weights.data.copy_(self.live[name].weights)
        return self.pair.player(self.role)

    def __reduce__(self) -> Any:
        return type(None), ()  # The game may be one that no other process can import.


def _absolute(path: Any, options: dict[str, Any]) -> Any:
    """Arrow takes a relative path for a broken address."""
    local = isinstance(path, str | os.PathLike) and "://" not in os.fspath(path) and options.get("filesystem") is None
    return os.path.abspath(path) if local else path


def _shards(columns: Columns, count: int) -> list[dict[str, np.ndarray]]:
    """The columns in `count` parts, cut between games."""
    rows = len(next(iter(columns.values())))
    firsts = [
        *((columns["round"] == 0).nonzero().flatten().tolist() if "round" in columns else range(rows)),
        rows,
    ]
    cuts = [firsts[(len(firsts) - 1) * part // count] for part in range(count + 1)]
    return [
        {name: column[first:last].cpu().numpy() for name, column in columns.items()} for first, last in pairwise(cuts)
    ]
