"""The learner's half of a step: gradients, optimisers, projections and averages."""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..errors import DivergedError
from ..estimators.base import Gradients, GradientStep, Total, alone
from ..estimators.batches import Columns, from_columns
from ..estimators.networks import Networks
from ..estimators.registry import estimator_for
from ..game import ROLES
from ..minmax.steps import fold_into_average, step_size
from ..policies.approximator import Approximator
from .diagnostics import StepDiagnostics
from .optimizer import Optimizer
from .players import project

# Entropy, KL and explained variance cost extra passes, so past the first iterations they are taken now and then.
DIAGNOSED_EVERY = 16


def _norms(gradients: Mapping[str, Tensor]) -> dict[str, float]:
    if all(each.is_cpu for each in gradients.values()):
        return {name: math.sqrt(each.dot(each)) for name, each in gradients.items()}
    norms = torch.stack([each.norm() for each in gradients.values()]).tolist()  # One copy to the host for all.
    return dict(zip(gradients, norms, strict=True))


class Updater:
    def __init__(self, networks: Networks, seed: int = 0, total: Total = alone) -> None:
        self.vectors = networks.vectors
        self.settings = networks.settings
        self.total = total
        self.estimator = estimator_for(networks.settings)(networks, seed)
        self.optimizers = {
            name: Optimizer(network.weights.data, self.settings, network.blocks)
            for name, network in self.vectors.items()
            if isinstance(network, Approximator) and not name.endswith("_average")
        }
        self.averages: dict[str, Tensor] = {role: self.vectors[f"{role}_average"].weights.data for role in ROLES}
        self.batch_size = torch.tensor(float(self.settings.batch_size))  # torch would wrap a number at each use.
        self.average_weights: dict[str, float] = dict.fromkeys(ROLES, 0.0)

    @torch.inference_mode()
    def update(self, step: GradientStep, columns: Columns) -> dict[str, float]:
        """Step on one sample. Returns each gradient's norm, and the estimator's figures. A gradient that is not
        finite moves nothing.
        """
        batch = from_columns(self.estimator.batch_type, columns)
        is_diagnosed = step.iteration < DIAGNOSED_EVERY or step.iteration % DIAGNOSED_EVERY == 0
        diagnostics = StepDiagnostics(self.estimator, step, batch) if is_diagnosed else None
        limit = self.settings.max_gradient_norm or math.inf
        figures = {}
        for gradients in self.gradients(step, batch):
            norms = _norms(gradients)
            for name, norm in norms.items():
                if not math.isfinite(norm):
                    raise DivergedError(
                        f"The {name.replace('_', ' ')}'s gradient is not finite at outer iteration {step.iteration}. "
                        "Try smaller step sizes, or run `ray-stackelberg check` on the game."
                    )
            for name, gradient in gradients.items():
                self.step(name, gradient * (limit / norms[name]) if norms[name] > limit else gradient, step)
                figures[f"{name}_gradient_norm"] = norms[name]
        self.estimator.update_state(step, batch, self.total)
        return figures | (diagnostics.figures() if diagnostics else {})

    def gradients(self, step: GradientStep, batch: tuple) -> Iterator[Gradients]:
        """For each optimiser step on a batch: the gradients, averaged over the games of all learners."""
        for sums in self.estimator.gradients(step, batch, self.total):
            yield {name: self.total(each) / self.batch_size for name, each in sums.items()}

    def step(self, name: str, gradient: Tensor, step: GradientStep) -> None:
        settings, group = self.settings, "critic" if name.endswith("critic") else name.partition("_")[0]
        initial, decay = getattr(settings, f"{group}_lr"), getattr(settings, f"{group}_lr_decay")
        iteration = step.age
        rate = step_size(initial, decay, iteration, settings.decay_iterations)
        self.optimizers[name].descend(gradient, rate)
        project(name, self.vectors[name], settings)
        if name in ROLES:
            earlier = self.average_weights[name] if iteration >= settings.average_from else 0.0
            average, weights = self.averages[name], self.optimizers[name].weights
            total = fold_into_average(average, earlier, weights, rate)
            self.average_weights[name] = total if iteration >= settings.average_from else 0.0

    def state(self) -> dict[str, Tensor]:
        """A copy of all that training has changed, on the CPU. These are a checkpoint's tensors."""
        state = {f"network.{name}": network.weights.data for name, network in self.vectors.items()}
        for name, optimizer in self.optimizers.items():
            state[f"optimizer.{name}.mean"] = optimizer.mean
            state[f"optimizer.{name}.square"] = optimizer.square
            state[f"optimizer.{name}.steps"] = torch.tensor([optimizer.steps])
            if optimizer.rotation is not None:
                state[f"optimizer.{name}.rotation"] = optimizer.rotation.state
        for role, weight in self.average_weights.items():
            state[f"average.{role}.weight"] = torch.tensor([weight], dtype=torch.float64)
        return {key: tensor.cpu().clone() for key, tensor in state.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for name, network in self.vectors.items():
            network.weights.data.copy_(state[f"network.{name}"])
        for name, optimizer in self.optimizers.items():
            optimizer.mean.copy_(state[f"optimizer.{name}.mean"])
            optimizer.square.copy_(state[f"optimizer.{name}.square"])
            optimizer.steps = int(state[f"optimizer.{name}.steps"])
            if optimizer.rotation is not None:
                optimizer.rotation.state.copy_(state[f"optimizer.{name}.rotation"])
        self.average_weights = {role: float(state[f"average.{role}.weight"]) for role in ROLES}
