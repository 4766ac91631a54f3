"""The gradient of a batched torch function as one compiled loop over its rows. Autograd is the definition."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..rows import aligned
from .agreement import CheckSchedule, hold_to_torch
from .fusing import Fused, RowLoop, may_loop
from .graph import Place, Untraceable, adjoints
from .recording import active_recording, as_one_step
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
        tracer.graph.faults += [~(abs(value) < math.inf) for value in found.values()]
        return tuple(
            tracer.bind(torch.empty_like(row), [by_entry.get((number, at), zero) for at in range(row.numel())])
            for number, row in enumerate(rows[: self.count])
        )


class FusedGradient(Fused):
    """`by_autograd(function, count, ...)`. It is checked now and then, and redone in torch where it is not finite."""

    def __init__(
        self, function: Callable[..., Tensor], count: int, shared: Sequence[Tensor] = (), lapses: Sequence[object] = ()
    ) -> None:
        super().__init__(partial(by_autograd, function, count), shared, lapses)
        self.make_loop = partial(_GradientLoop, function, count)
        self.checks = CheckSchedule()

    def __call__(self, *tensors: Tensor) -> Any:
        loop = self._loop(tensors) if may_loop(tensors) and not (self.failure or self.lapses) else None
        if loop and (recording := active_recording()) is not None:
            recording.add(lambda: self.failure is not None)
        if loop and self.checks.is_due():
            try:
                hold_to_torch(loop, self.function, tensors)
            except Untraceable as error:
                loop, self.failure = None, error
        result = None if loop is None else loop(*tensors)
        return as_one_step(self.function, *tensors) if result is None else result

    def _new_loop(self, tensors: Sequence[Tensor]) -> RowLoop:
        return self.make_loop(tensors, self.shared)
