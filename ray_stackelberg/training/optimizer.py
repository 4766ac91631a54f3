"""SGD, Adam, RAdam and SOAP on one flat vector.

`torch.optim` spends longer on bookkeeping than these few operations take, and imports the compiler stack
on its first step. A test holds the two equal.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import backend
from ..config.settings import Spec
from .soap import REFRESH, Rotation

EPSILON = 1e-8
#: RAdam (Liu et al., 2020) adapts its steps once its estimate of the variance rests on more than so many of them.
RADAM_WARMUP = 5


class Optimizer:
    def __init__(self, weights: Tensor, settings: Spec, blocks: Sequence[tuple[int, int]] = ()) -> None:
        """`blocks` are those of a network of our own. SOAP is plain Adam for any other."""
        self.weights, self.settings = weights, settings
        self.mean, self.square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.steps = 0
        self.rotation = Rotation(blocks, weights) if settings.optimizer == "soap" and Rotation.suits(blocks) else None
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
                if length > RADAM_WARMUP
                else 0
            )
        if self.rotation is not None:
            self.rotation.step(gradient, self.mean, self.square, (float(beta1), float(beta2)), adaptive, epsilon)
            if self.steps % REFRESH == 1:
                self.rotation.refresh(self.mean, self.square)
        elif self.arrays is not None:
            weights, mean, square = self.arrays
            backend.adam_step(weights, gradient.numpy(), mean, square, (float(beta1), float(beta2)), adaptive, epsilon)
        else:
            self.mean.lerp_(gradient, 1 - beta1)
            self.square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
            self.weights.addcdiv_(self.mean, self.square.sqrt().add_(epsilon), value=-adaptive)
        if not adaptive:  # RAdam's first steps are plain momentum.
            self.weights.sub_(self.mean, alpha=rate)
