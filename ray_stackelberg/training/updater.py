"""The learner's half of a step: gradients, optimisers, projections and averages."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..errors import DivergedError
from ..game import ROLES
from ..minmax.steps import fold_into_average, step_size
from ..rollouts.play import Rows
from ..rollouts.reinforce import Total
from .gradients import Returns, descent_directions
from .model import Networks, project
from .optimizer import Optimizer
from .schedule import Turn
from .settings import Settings


class Updater:
    def __init__(
        self, networks: Networks, settings: Settings, returns: Returns, total: Total = lambda values: values
    ) -> None:
        self.networks, self.settings, self.returns, self.total = networks, settings, returns, total
        self.optimizers = {
            name: Optimizer(network.weights.data, settings)
            for name, network in networks.items()
            if not name.endswith("_average")
        }
        self.average_weights: dict[str, float] = dict.fromkeys(ROLES, 0.0)

    @torch.inference_mode()
    def update(self, turn: Turn, columns: Rows) -> dict[str, float]:
        """Step on one sample and return each gradient's norm. Nothing moves if one is not finite."""
        gradients = self.gradients(turn, columns)
        norms = {name: float(gradient.norm()) for name, gradient in gradients.items()}
        for name, norm in norms.items():
            if not math.isfinite(norm):
                raise DivergedError(
                    f"The {name.replace('_', ' ')}'s gradient is not finite at outer iteration {turn.iteration}. "
                    "Try smaller step sizes, or run `ray-stackelberg check` on the game."
                )
        limit = self.settings.max_gradient_norm or math.inf
        for name, gradient in gradients.items():
            self.step(name, gradient * (limit / norms[name]) if norms[name] > limit else gradient, turn.iteration)
        return norms

    def gradients(self, turn: Turn, columns: Rows) -> dict[str, Tensor]:
        """Descent directions, averaged over the whole batch of games."""
        sums = descent_directions(self.networks, self.settings, self.returns, turn.players, columns, self.total)
        return {name: self.total(gradient).div_(self.settings.batch_size) for name, gradient in sums.items()}

    def step(self, name: str, gradient: Tensor, iteration: int) -> None:
        settings, group = self.settings, "critic" if name.endswith("critic") else name
        initial, decay = getattr(settings, f"{group}_lr"), getattr(settings, f"{group}_lr_decay")
        rate = step_size(initial, decay, iteration, settings.decay_iterations)
        self.optimizers[name].descend(gradient, rate)
        project(name, self.networks[name], settings)
        if name in ROLES:
            earlier = self.average_weights[name] if iteration >= settings.average_from else 0.0
            average, weights = self.networks[f"{name}_average"].weights, self.networks[name].weights
            total = fold_into_average(average, earlier, weights, rate)
            self.average_weights[name] = total if iteration >= settings.average_from else 0.0

    def state(self) -> dict[str, Tensor]:
        """A copy of all that training has changed, on the CPU. These are a checkpoint's tensors."""
        state = {f"network.{name}": network.weights.data for name, network in self.networks.items()}
        for name, optimizer in self.optimizers.items():
            state[f"optimizer.{name}.mean"] = optimizer.mean
            state[f"optimizer.{name}.square"] = optimizer.square
            state[f"optimizer.{name}.steps"] = torch.tensor([optimizer.steps])
        for role, weight in self.average_weights.items():
            state[f"average.{role}.weight"] = torch.tensor([weight], dtype=torch.float64)
        return {key: tensor.cpu().clone() for key, tensor in state.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for name, network in self.networks.items():
            network.weights.data.copy_(state[f"network.{name}"])
        for name, optimizer in self.optimizers.items():
            optimizer.mean.copy_(state[f"optimizer.{name}.mean"])
            optimizer.square.copy_(state[f"optimizer.{name}.square"])
            optimizer.steps = int(state[f"optimizer.{name}.steps"])
        self.average_weights = {role: float(state[f"average.{role}.weight"]) for role in ROLES}
