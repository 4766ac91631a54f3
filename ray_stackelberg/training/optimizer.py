"""SGD, Adam, RAdam and SOAP on one flat vector, with their state in tensors that a checkpoint can hold.

These are `torch.optim`'s functional forms. Its classes would import the whole compiler stack on their first step.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.radam import radam

from ..config.settings import Spec
from .soap import Soap

EPSILON = 1e-8


class Optimizer:
    def __init__(self, weights: Tensor, settings: Spec, blocks: Sequence[tuple[int, int]] = ()) -> None:
        """`blocks` are those of a network of our own. SOAP is plain Adam for any other."""
        self.weights, self.settings = weights, settings
        self.mean, self.square, self.steps = torch.zeros_like(weights), torch.zeros_like(weights), torch.zeros(())
        self.soap = Soap(blocks, weights) if settings.optimizer == "soap" and Soap.suits(blocks) else None

    def descend(self, gradient: Tensor, rate: float) -> None:
        kind, beta1, beta2 = self.settings.optimizer, self.settings.beta1, self.settings.beta2
        tensors = [self.weights], [gradient], [self.mean], [self.square]
        options: dict[str, Any] = {"lr": rate, "beta1": beta1, "beta2": beta2, "eps": EPSILON}
        options |= {"weight_decay": 0.0, "foreach": False}
        if kind == "sgd":
            self.weights.sub_(gradient, alpha=rate)
        elif kind == "radam":
            radam(*tensors, [self.steps], **options)
        elif self.soap is None:
            adam(*tensors, [], [self.steps], amsgrad=False, maximize=False, **options)
        else:
            self.soap.step(gradient, self.mean, self.square, int(self.steps.add_(1)), (beta1, beta2), rate, EPSILON)
