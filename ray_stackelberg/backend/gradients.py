"""The gradient of a batched torch function as one compiled loop over its rows. Autograd is the definition."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..rows import aligned
from .agreement import hold_to_torch, is_due_for_check
from .fusing import Fused, RowLoop, may_loop
from .graph import Place, Untraceable, adjoints
from .tracing import Tracer


@torch.inference_mode(False)
@torch.enable_grad()
def by_autograd(function: Callable[..., Tensor], count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
    """The gradients of `function(*tensors).sum()` by the first `count` arguments."""
    arguments = [each.clone() if each.is_inference() else each.detach() for each in aligned(*tensors)]
    leaves = [each.requires_grad_() for each in arguments[:count]]
    total = function(*arguments).sum()
    if not total.requires_grad:
        return tuple(map(torch.zeros_like, leaves))
    return torch.autograd.grad(total, leaves, materialize_grads=True)


class _GradientLoop(RowLoop):
    def __init__(
        self, function: Callable[..., Tensor], count: int, tensors: Sequence[Tensor], shared: Sequence[Tensor]
    ) -> None:
        self.count = count
        super().__init__(function, tensors, shared, is_ours=True)

    def _tracer(self) -> Tracer:
        tracer: Tracer = Tracer(cut=lambda *_: tracer.refuse("it holds a network or a projection"))
        return tracer

    def _result(self, tracer: Tracer, function: Callable[..., Any], rows: Sequence[Tensor]) -> Any:
        def is_wanted(place: Place) -> bool:
            return place.argument < self.count

        zero, one = map(tracer.graph.literal, (0.0, 1.0))
        seeds = [(value, one) for value in tracer.values(super()._result(tracer, function, rows))]
        found = adjoints(tracer.graph, seeds, is_wanted)
        by_entry = {(place.argument, place.offset): value for place, value in found.items()}
        return tuple(
            tracer.bind(torch.empty_like(row), [by_entry.get((number, at), zero) for at in range(row.numel())])
            for number, row in enumerate(rows[: self.count])
        )


class FusedGradient(Fused):
    """`by_autograd(function, count, ...)`. It is checked now and then, and redone in torch where it is not finite."""

    def __init__(self, function: Callable[..., Tensor], count: int, shared: Sequence[Tensor] = ()) -> None:
        super().__init__(partial(by_autograd, function, count), shared)
        self.make_loop = partial(_GradientLoop, function, count)
        self.calls = 0

    def __call__(self, *tensors: Tensor) -> Any:
        loop = self._loop(tensors) if may_loop(tensors) and not self.failure else None
        self.calls += loop is not None
        if loop and is_due_for_check(self.calls):
            try:
                hold_to_torch(loop, self.function, tensors)
            except Untraceable as error:
                loop, self.failure = None, error
        result = None if loop is None else loop(*tensors)
        if result is None or not all(np.isfinite(each.numpy()).all() for each in result):
            return self.function(*tensors)
        return result

    def _new_loop(self, tensors: Sequence[Tensor]) -> RowLoop:
        return self.make_loop(tensors, self.shared)
