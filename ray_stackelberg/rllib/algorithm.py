"""`NestedGDA`, the RLlib Algorithm. The loop that it runs is in `training/schedule.py`."""

import math
import os
import warnings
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
    EVALUATION_RESULTS,
    LEARNER_RESULTS,
    NUM_ENV_STEPS_SAMPLED_LIFETIME,
)

from ..errors import DivergedError, RunError
from ..evaluation.scoring import Scorer
from ..rollouts.play import Rows
from ..runs.checkpoints import Checkpoint
from ..runs.loading import Policies, frozen_players
from ..training.model import Pair, new_networks
from ..training.schedule import Turn, outer_iteration
from ..training.trainer import Tally
from .config import NestedGDAConfig
from .local import start_local_ray

_EPISODE_EVENTS = ("on_episode_created", "on_episode_start", "on_episode_step", "on_episode_end")


class NestedGDA(Algorithm):
    """Each `train()` runs `iterations_per_train` outer iterations, and is `done` at `outer_iterations`."""

    @classmethod
    def get_default_config(cls) -> NestedGDAConfig:
        return NestedGDAConfig()

    def __init__(self, config: Any = None, *arguments: Any, **keywords: Any) -> None:
        if not ray.is_initialized() and not os.environ.get("RAY_ADDRESS"):
            if isinstance(config, NestedGDAConfig):
                config.copy(copy_frozen=False).validate()
            start_local_ray(include_dashboard=False)
        super().__init__(config, *arguments, **keywords)

    def setup(self, config: NestedGDAConfig) -> None:
        self.outer_iterations = self.moves = 0
        self.settings, self.tally = config.algorithm_settings(), Tally()
        self.iterations_per_train = config.iterations_per_train
        self._scorer: Scorer | None = None
        super().setup(config)
        if self.learner_group.is_local:
            learner = self.learner_group._learner
            self.env_runner.use_module(learner.module, learner.device)
        for event in _EPISODE_EVENTS:
            overridden = any(getattr(type(each), event) is not getattr(RLlibCallback, event) for each in self.callbacks)
            if overridden or getattr(config, f"callbacks_{event}"):
                warnings.warn(f"{event} is never called: games are played in batches. Use on_sample_end.", stacklevel=2)

    def training_step(self) -> None:
        remaining = self.settings.outer_iterations - self.outer_iterations
        self.tally, moves = Tally(), self.moves
        for _ in range(min(self.iterations_per_train, remaining) if remaining > 0 else self.iterations_per_train):
            outer_iteration(self._sample_and_step, self.settings, self.outer_iterations)
            self.outer_iterations += 1
            self.moves = moves + int(self.tally.sums["moves"])
        if not math.isfinite(self.tally.sums["return"]):
            raise DivergedError(
                f"The return is not finite by outer iteration {self.outer_iterations}. Try smaller step sizes."
            )
        self.metrics.aggregate([self.env_runner.get_metrics()], key=ENV_RUNNER_RESULTS)

    def _sample_and_step(self, turn: Turn) -> None:
        columns = self._sample(turn)
        if self.learner_group.is_local:
            (result,) = self.learner_group.update(batch=columns, turn=turn)
        else:
            shards = _shards(columns, len(self.learner_group))
            result = self.learner_group.update(batches=shards, turn=turn, return_state=True)[0]
            self.env_runner.load_weights(result.get("weights", {}))
        if "diverged" in result:
            raise DivergedError(result["diverged"])
        self.tally.add_norms(result["gradient_norms"])

    def _sample(self, turn: Turn) -> Rows:
        group, local, shares = self.env_runner_group, self.env_runner, self.config.num_env_runners
        if not shares:
            columns, totals = local.sample(turn)
            self.tally.add(totals)
            return columns
        weights = {name: local.networks[name].weights.cpu().numpy() for name in local.sampler.networks_used()}
        healthy = group.healthy_env_runner_ids()
        requests = [{"turn": turn, "share": (runner - 1, shares), "weights": weights} for runner in healthy]
        arrived = (
            group.foreach_env_runner("ship", kwargs=requests, local_env_runner=False, remote_worker_ids=healthy)
            if healthy
            else []
        )
        by_share = {shipment.share: shipment for shipment in arrived}
        # A share depends on its number alone, so the local runner can play a lost runner's games exactly.
        shipments = [by_share.get(share) or local.ship(turn, (share, shares), {}) for share in range(shares)]
        for shipment in shipments:
            if shipment.failure:
                raise RunError(f"The game raised an error on a runner:\n{shipment.failure}")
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
        suffix = "_gradient_norm"
        result[LEARNER_RESULTS] = {
            name.removesuffix(suffix): {"gradient_norm": norm} for name, norm in means.items() if name.endswith(suffix)
        }
        progress = {
            "outer_iterations": self.outer_iterations,
            "moves": self.moves,
            NUM_ENV_STEPS_SAMPLED_LIFETIME: self.moves,
        }
        return {**result, **progress, "done": self.outer_iterations >= self.settings.outer_iterations}

    def _pair(self) -> Pair:
        """A CPU copy of the present players, which further training leaves alone."""
        runner = self.env_runner
        pair = Pair(runner.game, self.settings, new_networks(runner.game, self.settings, 0), {})
        self._copy_weights(pair)
        return Pair(
            pair.game,
            pair.settings,
            pair.networks,
            frozen_players(pair.game, self.settings, self.config.assets),
        )

    def _copy_weights(self, pair: Pair) -> None:
        for name, network in pair.networks.items():
            network.weights.data.copy_(self.env_runner.networks[name].weights)

    def get_policies(self) -> Policies:
        """The present policies, as `ray_stackelberg.load` would give them."""
        return Policies(self._pair())

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, float]:
        """`score`, and the figures behind it. With `evaluation_interval`, results hold it as `evaluation`."""
        arguments = {"algorithm": self, "metrics_logger": self.metrics}
        make_callback("on_evaluate_start", self.callbacks, self.config.callbacks_on_evaluate_start, kwargs=arguments)
        self._scorer = self._scorer or Scorer(self._pair(), self.config.scoring_settings())
        self._copy_weights(self._scorer.pair)
        figures = self._scorer.measure()
        arguments["evaluation_metrics"] = figures
        make_callback("on_evaluate_end", self.callbacks, self.config.callbacks_on_evaluate_end, kwargs=arguments)
        return figures

    @classmethod
    def _should_create_evaluation_env_runners(cls, eval_config: Any) -> bool:
        return False

    def _run_one_evaluation(self, parallel_train_future: Any = None) -> dict[str, Any]:
        return {EVALUATION_RESULTS: self.evaluate()}

    def get_state(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        return {**super().get_state(*arguments, **keywords), "progress": (self.outer_iterations, self.moves)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.outer_iterations, self.moves = state.get("progress", (self.outer_iterations, self.moves))

    def _to_checkpoint(self) -> Checkpoint:
        """The run folder's format, which unlike RLlib's pickles outlasts Ray's versions."""
        state = self.learner_group.get_state(components=f"{COMPONENT_LEARNER}/{COMPONENT_OPTIMIZER}")
        arrays = state[COMPONENT_LEARNER][COMPONENT_OPTIMIZER]
        return Checkpoint(
            self.outer_iterations, self.moves, {name: torch.tensor(array) for name, array in arrays.items()}
        )

    def _restore_checkpoint(self, checkpoint: Checkpoint) -> None:
        arrays = {name: tensor.numpy() for name, tensor in checkpoint.tensors.items()}
        self.learner_group.set_state({COMPONENT_LEARNER: {COMPONENT_OPTIMIZER: arrays}})
        self.env_runner.load_weights({name: arrays[f"network.{name}"] for name in self.env_runner.networks})
        self.outer_iterations, self.moves = checkpoint.outer_iterations, checkpoint.moves


def _shards(columns: Rows, count: int) -> list[dict[str, np.ndarray]]:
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
