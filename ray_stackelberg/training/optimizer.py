"""SGD, Adam, RAdam and SOAP on one flat vector.

`torch.optim` spends longer on bookkeeping than these few operations take, and imports the compiler stack
on its first step. A test holds the two equal.
"""

import math
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..config.settings import Settings
from .soap import REFRESH, Rotation

EPSILON = 1e-8


@cache
def _adam_step() -> Any:
    return import_module("..kernels.adam", __package__).adam_step


class Optimizer:
    def __init__(self, weights: Tensor, settings: Settings, sizes: tuple[int, ...] = ()) -> None:
        """`sizes` are the layers of a network of our own. SOAP is plain Adam for any other."""
        self.weights, self.settings = weights, settings
        self.mean, self.square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.steps = 0
        self.rotation = Rotation(sizes, weights) if settings.optimizer == "soap" and Rotation.suits(sizes) else None
        self.arrays = [each.numpy() for each in (weights, self.mean, self.square)] if weights.is_cpu else None

    def descend(self, gradient: Tensor, rate: float) -> None:
        kind, beta1, beta2 = self.settings.optimizer, self.settings.beta1, self.settings.beta2
        self.steps += 1
        if kind == "sgd":
            self.weights.sub_(gradient, alpha=rate)
            return
        rate /= 1 - beta1**self.steps
        unbias = math.sqrt(1 - beta2**self.steps)
        epsilon, adaptive = EPSILON * unbias, rate * unbias
        if kind == "radam":
            limit = 2 / (1 - beta2) - 1
            length = limit - 2 * self.steps * beta2**self.steps / unbias**2
            epsilon = EPSILON
            adaptive *= (
                math.sqrt((length - 4) * (length - 2) * limit / ((limit - 4) * (limit - 2) * length))
                if length > 5
                else 0
            )
        if self.rotation is not None:
            self.rotation.step(gradient, self.mean, self.square, (beta1, beta2), adaptive, epsilon)
            if self.steps % REFRESH == 1:
                self.rotation.refresh(self.mean, self.square)
        elif self.arrays is not None:
            weights, mean, square = self.arrays
            _adam_step()(weights, gradient.numpy(), mean, square, (float(beta1), float(beta2)), adaptive, epsilon)
        else:
            self.mean.lerp_(gradient, 1 - beta1)
            self.square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
            self.weights.addcdiv_(self.mean, self.square.sqrt().add_(epsilon), value=-adaptive)
        if not adaptive:  # RAdam's first steps are plain momentum.
            self.weights.sub_(self.mean, alpha=rate)
