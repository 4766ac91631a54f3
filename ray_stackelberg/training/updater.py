"""The learner's half of a step: gradients, optimisers, projections and averages."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import DivergedError
from ..estimators.base import Gradients, GradientStep, Total, alone
from ..estimators.batches import Columns, from_columns
from ..estimators.networks import Networks
from ..estimators.registry import estimator_for
from ..game import ROLES, Role
from ..minmax.steps import fold_into_average, step_size
from ..policies.approximator import Approximator
from .corrections import Correction
from .diagnostics import StepDiagnostics
from .optimizer import optimizer_for
from .players import project
from .restarts import with_prefix

# Entropy, KL and explained variance cost extra passes, so past the first iterations they are taken now and then.
DIAGNOSED_EVERY = 16
NORM = "_gradient_norm"


def refuse_diverged(norms: Mapping[str, float], when: str) -> None:
    """`norms` are by the names of the figures."""
    for name, norm in norms.items():
        if name.endswith(NORM) and not math.isfinite(norm):
            raise DivergedError(
                f"The {name.removesuffix(NORM).replace('_', ' ')}'s gradient is not finite {when}. "
                "Try smaller step sizes, or run `ray-stackelberg check` on the game."
            )


class Updater:
    def __init__(self, networks: Networks, seed: int = 0, total: Total = alone) -> None:
        self.vectors = networks.vectors
        self.settings = networks.settings
        self.total = total
        self.estimator = estimator_for(networks.settings)(networks, seed)
        self.optimizers = {
            name: optimizer_for(network.weights.data, self.settings, network.blocks)
            for name, network in self.vectors.items()
            if isinstance(network, Approximator) and not name.endswith("_average")
        }
        contestants = {name: self.vectors[name].weights.data for name in self.optimizers if not name.endswith("critic")}
        self.correction = Correction(self.settings.schedule, contestants)
        self.averages: dict[str, Tensor] = {role: self.vectors[f"{role}_average"].weights.data for role in ROLES}
        self.batch_size = torch.tensor(float(self.settings.batch_size))  # torch would wrap a number at each use.
        self.average_weights: dict[str, float] = dict.fromkeys(ROLES, 0.0)

    @torch.no_grad()
    def update(self, step: GradientStep, columns: Columns) -> dict[str, Tensor | float]:
        """Step on one sample. Returns each gradient's norm, and the estimator's figures.

        A gradient that is not finite raises before it moves anything. An accelerator is not made to wait for that
        test, which `Tally` makes when it is next read.
        """
        batch = from_columns(self.estimator.batch_type, columns)
        is_diagnosed = step.iteration < DIAGNOSED_EVERY or step.iteration % DIAGNOSED_EVERY == 0
        diagnostics = StepDiagnostics(self.estimator, step, batch) if is_diagnosed else None
        limit = self.settings.max_gradient_norm
        figures: dict[str, Any] = {}
        self.correction.before(step)
        for gradients in self.gradients(step, batch):
            norms = {name: each.dot(each).sqrt() for name, each in gradients.items()}
            figures |= {name + NORM: float(norm) if norm.is_cpu else norm for name, norm in norms.items()}
            if self.estimator.networks.device.type == "cpu":
                refuse_diverged(figures, f"at outer iteration {step.iteration}")
            for name, gradient in gradients.items():
                self.step(name, gradient if limit is None else gradient * (limit / norms[name]).clamp(max=1), step)
        for name in self.correction.after(step):
            project(name, self.vectors[name], self.settings)
        if self.settings.schedule != "extragradient" or step.inner:
            for role in step.players:
                self._average(role, step)
        self.estimator.update_state(step, batch, self.total)
        return figures | (diagnostics.figures() if diagnostics else {})

    def gradients(self, step: GradientStep, batch: tuple) -> Iterator[Gradients]:
        """For each optimiser step on a batch: the gradients, averaged over the games of all learners."""
        for sums in self.estimator.gradients(step, batch, self.total):
            yield {name: self.total(each) / self.batch_size for name, each in sums.items()}

    def _rate(self, name: str, step: GradientStep) -> float:
        settings, group = self.settings, "critic" if name.endswith("critic") else name.partition("_")[0]
        initial, decay = getattr(settings, f"{group}_lr"), getattr(settings, f"{group}_lr_decay")
        return step_size(initial, decay, step.age, settings.decay_iterations)

    def step(self, name: str, gradient: Tensor, step: GradientStep) -> None:
        if name != "leader" or step.age >= self.settings.leader_warmup:
            self.optimizers[name].descend(gradient, self._rate(name, step))
            project(name, self.vectors[name], self.settings)

    def _average(self, role: Role, step: GradientStep) -> None:
        counts, weights = step.age >= self.settings.average_from, self.vectors[role].weights.data
        total = fold_into_average(
            self.averages[role], self.average_weights[role] * counts, weights, self._rate(role, step)
        )
        self.average_weights[role] = total * counts

    def state(self) -> dict[str, Tensor]:
        """A copy of all that training has changed, on the CPU. These are a checkpoint's tensors."""
        state = {f"network.{name}": network.weights.data for name, network in self.vectors.items()}
        for name, optimizer in self.optimizers.items():
            state |= {f"optimizer.{name}.{key}": each for key, each in optimizer.state().items()}
        state |= {f"last_step.{name}": each for name, each in self.correction.last_steps.items()}
        for role, weight in self.average_weights.items():
            state[f"average.{role}.weight"] = torch.tensor([weight], dtype=torch.float64)
        return {key: tensor.cpu().clone() for key, tensor in state.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for name, network in self.vectors.items():
            network.weights.data.copy_(state[f"network.{name}"])
        for name, optimizer in self.optimizers.items():
            optimizer.restore(with_prefix(state, f"optimizer.{name}."))
        for name, each in self.correction.last_steps.items():
            each.copy_(state[f"last_step.{name}"])
        self.average_weights = {role: float(state[f"average.{role}.weight"]) for role in ROLES}
