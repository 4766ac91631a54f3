"""SGD, Adam, RAdam and SOAP on one flat vector, with their state in tensors that a checkpoint can hold.

These are `torch.optim`'s functional forms. Its classes would import the whole compiler stack on their first step.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.radam import radam

from ..config.own_rules import LOADED
from ..config.settings import Spec
from .own_optimizer import OwnOptimizer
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

    def state(self) -> dict[str, Tensor]:
        state = {"mean": self.mean, "square": self.square, "steps": self.steps.long()[None]}
        return state if self.soap is None else state | {"rotation": self.soap.state}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        self.mean.copy_(state["mean"])
        self.square.copy_(state["square"])
        self.steps.fill_(int(state["steps"]))
        if self.soap is not None:
            self.soap.state.copy_(state["rotation"])


def optimizer_for(weights: Tensor, settings: Spec, blocks: Sequence[tuple[int, int]]) -> Optimizer | OwnOptimizer:
    if ":" in settings.optimizer:
        return OwnOptimizer(LOADED[settings.optimizer], weights, blocks)
    return Optimizer(weights, settings, blocks)
