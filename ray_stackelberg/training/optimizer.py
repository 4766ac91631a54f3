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
from .soap import REFRESH, Soap

EPSILON = 1e-8


class Optimizer:
    def __init__(self, weights: Tensor, settings: Spec, blocks: Sequence[tuple[int, int]] = ()) -> None:
        """`blocks` are those of a network of our own. SOAP is plain Adam for any other."""
        self.weights, self.settings = weights, settings
        self.mean, self.square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.soap = Soap(blocks, weights) if settings.optimizer == "soap" and Soap.suits(blocks) else None
        #: RAdam branches on the number of steps, so it keeps that on the host and cannot be traced.
        self.is_traceable = settings.optimizer != "radam"
        self.steps = weights.new_zeros(()) if self.is_traceable else torch.zeros(())
        #: The steps that `count_step` has been told of.
        self.count = 0

    def descend(self, gradient: Tensor, rate: float) -> None:
        self.move(gradient, rate)
        if self.count_step():
            self.refresh()

    def move(self, gradient: Tensor, rate: float | Tensor) -> None:
        """The part of a step that can be traced."""
        if self.settings.optimizer == "sgd":
            change = -gradient
        elif self.soap is None:
            change = self._adaptive_step(gradient)
        else:
            self.soap.observe(gradient, self.settings.beta2)
            change = self.soap.rotated_back(self._adaptive_step(self.soap.rotated(gradient)))
        self.weights.add_(rate * change)

    def _adaptive_step(self, gradient: Tensor) -> Tensor:
        """At a step size of 1. With `differentiable`, Adam reads no tensor into Python."""
        change = torch.zeros_like(gradient)
        tensors = [change], [gradient], [self.mean], [self.square]
        options: dict[str, Any] = {"beta1": self.settings.beta1, "beta2": self.settings.beta2, "eps": EPSILON}
        options |= {"lr": 1.0, "weight_decay": 0.0, "foreach": False}
        if self.settings.optimizer == "radam":
            radam(*tensors, [self.steps], **options)
        else:
            adam(*tensors, [], [self.steps], amsgrad=False, maximize=False, differentiable=True, **options)
        return change

    def count_step(self) -> bool:
        """Whether `refresh` is due after this step."""
        self.count += 1
        return self.soap is not None and self.count % REFRESH == 1

    def refresh(self) -> None:
        assert self.soap is not None
        self.soap.refresh(self.mean, self.square)

    def tensors(self) -> list[Tensor]:
        """Those that `move` changes, besides the weights."""
        return [self.mean, self.square, self.steps, *(self.soap.matrices if self.soap else ())]

    def state(self) -> dict[str, Tensor]:
        state = {"mean": self.mean, "square": self.square, "steps": self.steps.long()[None]}
        return state | ({"rotation": torch.cat([each.flatten() for each in self.soap.matrices])} if self.soap else {})

    def restore(self, state: Mapping[str, Tensor]) -> None:
        self.mean.copy_(state["mean"])
        self.square.copy_(state["square"])
        self.count = int(state["steps"])
        self.steps.fill_(self.count)
        if self.soap is not None:
            saved = state["rotation"].split([each.numel() for each in self.soap.matrices])
            for matrix, entries in zip(self.soap.matrices, saved, strict=True):
                matrix.copy_(entries.view_as(matrix))


def optimizer_for(weights: Tensor, settings: Spec, blocks: Sequence[tuple[int, int]]) -> Optimizer | OwnOptimizer:
    if ":" in settings.optimizer:
        return OwnOptimizer(LOADED[settings.optimizer], weights, blocks)
    return Optimizer(weights, settings, blocks)
