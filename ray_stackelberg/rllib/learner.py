"""The Learner: steps only the players whose turn it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from ray.rllib.core.learner.learner import Learner
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from torch import Tensor

from ..errors import DivergedError
from ..estimators.base import GradientStep, alone
from ..estimators.networks import Networks
from ..saved.warm_start import starting_weights
from ..training.players import prepare
from ..training.threads import use_threads
from ..training.updater import Updater
from .actor_warnings import ActorWarnings
from .internals import LearnerHooks, learner_index
from .module import copy_units, device_for, vectors_of


class NestedGDALearner(LearnerHooks, TorchLearner):
    """`TorchLearner.update` steps every module on every batch and turns NaN gradients into zeros.

    This one hands the columns to `Updater`. Several learners each take whole games and sum their gradients.
    """

    def __repr__(self) -> str:
        return f"Learner of {self.config.env}"

    def build(self) -> None:
        self.actor_warnings = ActorWarnings(active=self.config.num_learners > 0)
        if self.config.num_learners:
            use_threads(1)
        with self.actor_warnings.listening():
            self.use_device(device_for(self.config.num_gpus_per_learner))
            Learner.build(self)  # Not TorchLearner's, whose DDP wrapper needs autograd.

    def configure_optimizers(self) -> None:
        config, seed = self.config, self.config.seed or 0
        problem = config.build_problem(config.num_learners and config.num_env_runners + 1 + learner_index(self))
        self.networks = networks = Networks(problem, config.algorithm_settings(), vectors_of(self.module))
        prepare(problem, networks.settings, networks.vectors, seed, starting_weights(networks.settings, config.assets))
        copy_units(self.module, networks)
        self.updater = Updater(networks, seed, _summed if config.num_learners > 1 else alone)
        problem.close()

    def update(self, *, training_data: Any, turn: GradientStep, return_state: bool = False, **_: Any) -> dict[str, Any]:
        columns = {
            name: (column if isinstance(column, Tensor) else torch.tensor(column)).to(self.device)
            for name, column in training_data.batch.items()
        }
        try:
            with self.actor_warnings.listening():
                result: dict[str, Any] = {"figures": self.updater.update(turn, columns)}
        except DivergedError as error:  # Raised here, it would put a remote learner out of service.
            return {"diverged": str(error)}
        if self.networks.settings.running_units:
            copy_units(self.module, self.networks)
        if self.config.num_learners:  # They travel to a process that may have no accelerator.
            result["figures"] = {name: float(value) for name, value in result["figures"].items()}
        if return_state:
            result["weights"] = {name: network.weights.cpu().numpy() for name, network in self.updater.vectors.items()}
        return {**result, "warnings": self.actor_warnings.take()}

    def compute_loss_for_module(self, **_: Any) -> Tensor:
        raise TypeError("NestedGDALearner takes its losses from the estimator. Override `update` instead.")

    def updater_state(self) -> dict[str, np.ndarray]:
        return {name: tensor.numpy() for name, tensor in self.updater.state().items()}

    def restore_updater(self, state: Mapping[str, np.ndarray]) -> None:
        self.updater.restore({name: torch.tensor(values) for name, values in state.items()})
        copy_units(self.module, self.networks)


def _summed(values: Tensor) -> Tensor:
    """Over all learners."""
    with torch.inference_mode(False):  # The sum is written by another thread.
        values = values.clone()
    torch.distributed.all_reduce(values)
    return values
