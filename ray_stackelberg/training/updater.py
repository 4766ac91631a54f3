"""The learner's half of a step: gradients, optimisers, projections and averages."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..engine import has_static_shapes
from ..errors import DivergedError
from ..estimators.base import Gradients, GradientStep, Total, alone
from ..estimators.batches import Columns, from_columns
from ..estimators.networks import Networks
from ..estimators.registry import estimator_for
from ..game import ROLES
from ..minmax.steps import step_size
from ..policies.approximator import Approximator
from .corrections import Correction
from .diagnostics import StepDiagnostics, is_diagnosed
from .optimizer import Optimizer, optimizer_for
from .players import project
from .restarts import with_prefix

NORM = "_gradient_norm"
#: The step size of each group of networks, and each role's share in its `_average`.
Rates = Mapping[str, Any]


def refuse_diverged(norms: Mapping[str, float], when: str) -> None:
    """`norms` are by the names of the figures."""
    for name, norm in norms.items():
        if name.endswith(NORM) and not math.isfinite(norm):
            raise DivergedError(
                f"The {name.removesuffix(NORM).replace('_', ' ')}'s gradient is not finite {when}. "
                "Try smaller step sizes, or run `ray-stackelberg check` on the game."
            )


def _group_of(name: str) -> str:
    return "critic" if name.endswith("critic") else name.partition("_")[0]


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
        self.decays = {
            group: (getattr(self.settings, f"{group}_lr"), getattr(self.settings, f"{group}_lr_decay"))
            for group in dict.fromkeys(map(_group_of, self.optimizers))
        }

    @torch.no_grad()
    def update(self, step: GradientStep, columns: Columns) -> dict[str, Tensor | float]:
        """Step on one sample. Returns each gradient's norm, and the estimator's figures."""
        batch = from_columns(self.estimator.batch_type, columns)
        diagnostics = StepDiagnostics(self.estimator, step, batch) if is_diagnosed(step.iteration) else None
        figures: dict[str, Tensor | float] = {}
        for norms in self.descents(step, batch, self.rates(step)):
            figures |= {name + NORM: norm for name, norm in norms.items()}
            for optimizer in self.count_steps(norms):
                optimizer.refresh()
        return figures | (diagnostics.figures() if diagnostics else {})

    def descents(self, step: GradientStep, batch: tuple, rates: Rates) -> Iterator[dict[str, Tensor]]:
        """All that a step does to tensors. After each step of the optimisers, it yields their gradients' norms.

        A gradient that is not finite raises before it moves anything. An accelerator or a compiled loop is not made
        to wait for that test, which `Tally` makes when it is next read.
        """
        limit = self.settings.max_gradient_norm
        self.correction.before(step)
        for gradients in self.gradients(step, batch):
            norms = {name: each.dot(each).sqrt() for name, each in gradients.items()}
            known = {name + NORM: float(norm) for name, norm in norms.items() if not has_static_shapes(norm)}
            refuse_diverged(known, f"at outer iteration {step.iteration}")
            for name, gradient in gradients.items():
                clipped = gradient if limit is None else gradient * (limit / norms[name]).clamp(max=1)
                self.optimizers[name].move(clipped, rates[_group_of(name)])
                project(name, self.vectors[name], self.settings)
            yield norms
        for name in self.correction.after(step):
            project(name, self.vectors[name], self.settings)
        for role in self._averaged(step):
            self.averages[role].lerp_(self.vectors[role].weights.data, rates[f"{role}_average"])
        self.estimator.update_state(step, batch, self.total)

    def count_steps(self, names: Iterable[str]) -> list[Optimizer]:
        """Gives the optimisers that are due a `refresh` after this step."""
        stepped = (self.optimizers[name] for name in names)
        return [each for each in stepped if isinstance(each, Optimizer) and each.count_step()]

    def gradients(self, step: GradientStep, batch: tuple) -> Iterator[Gradients]:
        """For each optimiser step on a batch: the gradients, averaged over the games of all learners."""
        for sums in self.estimator.gradients(step, batch, self.total):
            yield {name: self.total(each) / self.batch_size for name, each in sums.items()}

    def rates(self, step: GradientStep) -> dict[str, float]:
        """Call it once for each step, since it adds the step to `Σ η_t` of the averages `Σ η_t x_t / Σ η_t`."""
        settings, age = self.settings, step.age
        rates = {group: step_size(*each, age, settings.decay_iterations) for group, each in self.decays.items()}
        rates["leader"] *= age >= settings.leader_warmup
        counts = age >= settings.average_from
        for role in self._averaged(step):
            total = self.average_weights[role] * counts + rates[role]
            rates[f"{role}_average"], self.average_weights[role] = rates[role] / total if total else 1, total * counts
        return rates

    def _averaged(self, step: GradientStep) -> tuple[str, ...]:
        return step.players if self.settings.schedule != "extragradient" or step.inner else ()

    def tensors(self) -> list[Tensor]:
        """All that `descents` may change."""
        optimizers = (each for each in self.optimizers.values() if isinstance(each, Optimizer))
        return [
            *(each.weights.data for each in self.vectors.values()),
            *(tensor for each in optimizers for tensor in each.tensors()),
            *self.correction.last_steps.values(),
            *self.correction.first_steps.values(),
        ]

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
