"""The figures that are logged of a gradient step."""

import math

from torch import Tensor

from ..estimators.base import Estimator, GradientStep
from ..estimators.block_draws import BLOCK
from ..game import Role

#: A policy's entropy and KL divergence are taken on about so many rows.
DIAGNOSED_ROWS = 256
#: These figures cost extra passes. They are taken in each of the first so many iterations, and then once in a block.
FIRST_ITERATIONS = 16


def is_diagnosed(iteration: int) -> bool:
    return iteration < FIRST_ITERATIONS or iteration % BLOCK == BLOCK - 1


class StepDiagnostics:
    """Made before a step, and asked after it."""

    def __init__(self, estimator: Estimator, step: GradientStep, batch: tuple) -> None:
        self.estimator = estimator
        self.explained_variance = estimator.explained_variance(step, batch)
        #: For each stepping policy: its inputs, their masks, and its outputs before the step.
        self.before: dict[Role, tuple[Tensor, Tensor | None, Tensor]] = {}
        for role in step.players:
            inputs, mask = estimator.policy_inputs(batch, role) or (None, None)
            if inputs is not None and len(inputs):
                rows = slice(None, None, math.ceil(len(inputs) / DIAGNOSED_ROWS))
                inputs = inputs[rows].flatten(0, -2)
                mask = None if mask is None else mask[rows].flatten(0, -2)
                self.before[role] = inputs, mask, estimator.networks[role](inputs)

    def figures(self) -> dict[str, float]:
        """Each stepping policy's entropy and KL divergence across the step, and the critic's explained variance."""
        networks = self.estimator.networks
        found = {} if self.explained_variance is None else {"explained_variance": self.explained_variance}
        for role, (inputs, mask, before) in self.before.items():
            space = networks.space(role)
            after = networks[role](inputs)
            deviation = self.estimator.deviation(role)
            acted = slice(None) if mask is None else mask.any(dim=1)
            found[f"{role}_entropy"] = space.entropy(after, mask, deviation)[acted].mean()
            found[f"{role}_kl"] = space.divergence(before, after, mask, deviation)[acted].mean()
        return {name: float(value) for name, value in found.items() if value.isfinite()}
