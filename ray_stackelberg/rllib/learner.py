"""The Learner: steps only the players whose turn it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from ray.rllib.core.learner.learner import Learner
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from torch import Tensor

from ..errors import DivergedError
from ..training.gradients import Returns
from ..training.schedule import Turn
from ..training.threads import use_threads
from ..training.updater import Updater
from .module import device_for, networks_of


class NestedGDALearner(TorchLearner):
    """`TorchLearner.update` steps every module on every batch and turns NaN gradients into zeros.

    This one hands the columns to `Updater`. Several learners each take whole games and sum their gradients.
    """

    def __repr__(self) -> str:
        return f"Learner of {self.config.env}"

    def build(self) -> None:
        if self.config.num_learners:
            use_threads(1)
        self._device = device_for(self.config.num_gpus_per_learner)
        Learner.build(self)  # Not TorchLearner's, whose DDP wrapper needs autograd.

    def configure_optimizers(self) -> None:
        returns = Returns.of(self.config.build_game())
        self.updater = Updater(networks_of(self.module), self.config.algorithm_settings(), returns, self._total)

    def _total(self, values: Tensor) -> Tensor:
        if self.config.num_learners > 1:
            with torch.inference_mode(False):  # The sum is written by another thread.
                values = values.clone()
            torch.distributed.all_reduce(values)
        return values

    def update(self, *, training_data: Any, turn: Turn, return_state: bool = False, **_: Any) -> dict[str, Any]:
        columns = {
            name: (column if isinstance(column, Tensor) else torch.tensor(column)).to(self._device)
            for name, column in training_data.batch.items()
        }
        try:
            result: dict[str, Any] = {"gradient_norms": self.updater.update(turn, columns)}
        except DivergedError as error:  # Raised here, it would put a remote learner out of service.
            return {"diverged": str(error)}
        if return_state:
            result["weights"] = {name: network.weights.cpu().numpy() for name, network in self.updater.networks.items()}
        return result

    def compute_loss_for_module(self, **_: Any) -> Tensor:
        raise TypeError("NestedGDALearner forms gradients directly and has no loss. Override `update` instead.")

    def _get_optimizer_state(self) -> dict[str, np.ndarray]:
        return {name: tensor.numpy() for name, tensor in self.updater.state().items()}

    def _set_optimizer_state(self, state: Mapping[str, np.ndarray]) -> None:
        self.updater.restore({name: torch.tensor(values) for name, values in state.items()})
