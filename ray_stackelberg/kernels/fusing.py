"""A batched torch function as one compiled loop over its rows, held to torch."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from .graph import Place, Untraceable
from .machine import Store, compile_loop
from .tracing import KINDS, Tracer, active_tracer

CHECKED_ROWS = 256
# A loop is held to torch at each of its first calls, and then once in so many.
FIRST_CALLS, CALLS_BETWEEN_CHECKS = 4, 997


class RowLoop:
    """Its arrays are the inputs, then the flat tensors `shared`, which it reads anew at each call, then the outputs.

    A function that returns `[rows · k, ...]` has k rows for each of its inputs'.
    """

    def __init__(self, function: Callable[..., Any], rows: Sequence[Tensor], shared: Sequence[Tensor] = ()) -> None:
        self.shared, self.inputs = shared, [(each.shape[1:], each.dtype) for each in rows]
        tracer, stores = self._trace(function, [each[:1] for each in rows])
        for row in (len(rows[0]) // 2, -1):  # A value that was frozen unseen differs from row to row.
            if repr(self._trace(function, [each[row:][:1] for each in rows])[0].graph.nodes) != repr(
                tracer.graph.nodes
            ):
                raise Untraceable("its trace depends on the row that it is taken from")
        self.loop = compile_loop(tracer.graph, stores)
        self.addresses = ctypes.c_void_p * (len(rows) + len(shared) + len(self.outputs))

    def _trace(self, function: Callable[..., Any], rows: Sequence[Tensor]) -> tuple[Tracer, list[Store]]:
        tracer = Tracer()
        with torch.inference_mode(False):
            rows = [row.clone(memory_format=torch.contiguous_format) for row in rows]
            for number, row in enumerate(rows):
                places = (Place("rows", number, at, row.numel()) for at in range(row.numel()))
                tracer.bind(row, [tracer.graph.load(place, KINDS.get(row.dtype, "float")) for place in places])
            for number, vector in enumerate(self.shared, len(rows)):
                tracer.share(vector, number)
            with tracer.running():
                result = function(*rows)
            self.leaves, self.pattern = tree_flatten(result)
            outputs = [leaf for leaf in self.leaves if leaf is not None]
            if any(
                each.dtype not in (torch.float32, torch.int64, torch.bool) or not each.dim()
                for each in (*rows, *outputs)
            ):
                raise Untraceable("it takes or gives what is no batch of float32, int64 or bool")
            self.outputs = [(output.shape, output.dtype) for output in outputs]
            return tracer, [
                Store(Place("rows", number, at, output.numel()), value)
                for number, output in enumerate(outputs, len(rows) + len(self.shared))
                for at, value in enumerate(tracer.values(output))
            ]

    def takes(self, tensors: Sequence[Tensor]) -> bool:
        """The loop checks no bounds."""
        count = tensors[0].shape[0]
        return [(each.shape[1:], each.dtype) for each in tensors if each.shape[0] == count] == self.inputs

    def __call__(self, *tensors: Tensor) -> Any:
        """None if a row has a fault."""
        count, inputs = tensors[0].shape[0], [each.contiguous() for each in tensors]
        outputs = [torch.empty((count * shape[0], *shape[1:]), dtype=dtype) for shape, dtype in self.outputs]
        if self.loop.call(count, self.addresses(*[each.data_ptr() for each in (*inputs, *self.shared, *outputs)])):
            return None
        if self.pattern.is_leaf():
            return outputs[0]
        given = iter(outputs)
        return tree_unflatten([leaf if leaf is None else next(given) for leaf in self.leaves], self.pattern)

    def hold_to(self, function: Callable[..., Any], tensors: Sequence[Tensor]) -> None:
        rows = [tensor[:: -(-len(tensor) // CHECKED_ROWS)] for tensor in tensors]
        theirs, ours = tree_leaves(function(*(tensor.clone() for tensor in rows))), tree_leaves(self(*rows))
        for mine, other in zip(ours, theirs, strict=len(ours) == len(theirs)):
            if other is not None and (
                mine is None or mine.shape != other.shape or _differing_rows(mine, other) > 1 + len(other) // 100
            ):
                raise Untraceable("its trace gives other results")


def _differing_rows(ours: Tensor, theirs: Tensor) -> int:
    """Judged against each column's own size. Rounding may carry the odd row over a threshold or an angle's cut."""
    ours, theirs = (each.double().reshape(len(theirs), -1).nan_to_num(0, 0, 0) for each in (ours, theirs))
    size = theirs.abs().amax(dim=0)
    room = 1e-4 * size + 1e-6 * (size.max() if len(size) else 0)
    return int(((ours - theirs).abs() > room).any(dim=1).sum())


class Fused:
    """A function that is compiled at its first call. Calls that need gradients or another device stay in torch, and
    so do all calls if it cannot be traced; `failure` then says why.

    `examples` gives varied rows to trace it on; without it, those of the first call serve, and it is our own code
    that is not checked again.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        examples: Callable[[], Sequence[Tensor]] | None = None,
        shared: Sequence[Tensor] = (),
    ) -> None:
        self.function, self.examples, self.shared = function, examples, shared
        self.tried, self.calls = False, 0
        self.loop: RowLoop | None = None
        self.failure: Exception | None = None

    def __call__(self, *tensors: Tensor) -> Any:
        if not self.suits(tensors):
            return self.function(*tensors)
        if not self.tried:
            self.compile(tensors)
        if self.loop is None or not self.loop.takes(tensors):
            return self.function(*tensors)
        self.calls += 1
        if self.examples and (self.calls <= FIRST_CALLS or self.calls % CALLS_BETWEEN_CHECKS == 0):
            try:
                self.loop.hold_to(self.function, tensors)
            except Untraceable as error:
                self.give_up(error)
        result = self.loop and self.loop(*tensors)
        return self.function(*tensors) if result is None else result

    @staticmethod
    def suits(tensors: Sequence[Tensor]) -> bool:
        state = tensors[0]
        plain = state.is_cpu and active_tracer() is None and not torch.compiler.is_compiling() and state.shape[0]
        return bool(plain) and not any(tensor.requires_grad for tensor in tensors)

    def compile(self, tensors: Sequence[Tensor] = ()) -> None:
        self.tried = True
        try:
            rows = self.examples() if self.examples else tensors
            if self.function(*(tensor.clone() for tensor in rows)) is not None:
                self.loop = RowLoop(self.function, rows, self.shared)
                if self.examples:
                    self.loop.hold_to(self.function, rows)
        except Exception as error:
            self.give_up(error)

    def give_up(self, error: Exception) -> None:
        self.loop, self.tried, self.failure = None, True, error
