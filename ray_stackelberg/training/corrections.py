"""The two schedules that keep simultaneous steps from cycling. With Δ(w) the optimiser's step at the weights w,

    extragradient    w <- w + Δ(w + Δ(w)),  on two samples          (Korpelevich, 1976; Gidel et al., ICLR 2019)
    optimistic       w <- w + 2Δ(w) - the step before               (Popov, 1980; Daskalakis et al., ICLR 2018)

They correct the policies and the multipliers. A critic plays no game, and takes its steps as they are.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..estimators.base import GradientStep


class Correction:
    """Its two methods stand around the optimisers' steps on one sample."""

    def __init__(self, schedule: str, weights: Mapping[str, Tensor]) -> None:
        self.schedule = schedule
        self.weights = weights if schedule in ("extragradient", "optimistic") else {}
        #: They last from one iteration to the next, and so are saved.
        self.last_steps = {name: torch.zeros_like(each) for name, each in weights.items() if schedule == "optimistic"}
        self.first_steps = {name: torch.zeros_like(weights[name]) for name in weights if schedule == "extragradient"}

    def before(self, step: GradientStep) -> None:
        self.start = {name: each.clone() for name, each in self.weights.items()}

    def after(self, step: GradientStep) -> list[str]:
        """Gives the names of the weights, which may have left their sets."""
        for name, weights in self.weights.items():
            taken = weights - self.start[name]
            if self.schedule == "optimistic":
                weights += taken - self.last_steps[name]
                self.last_steps[name].copy_(taken)
            elif step.inner == 0:
                self.first_steps[name].copy_(taken)
            else:
                weights -= self.first_steps[name]
        return list(self.weights)
