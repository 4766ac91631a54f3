"""A batched torch function as one compiled loop over its rows.

The last argument has all the rows. One with fewer stands for each of its rows repeated, which a loop does for free.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..rows import aligned
from .graph import Place, Untraceable
from .machine import Store, compile_loop
from .recording import active_recording, unrecorded
from .results import builder_of, leaves_of
from .tracing import KINDS, Tracer, active_tracer

#: A row of more entries would take longer to compile than it saves.
MOST_ENTRIES = 4000
#: The `repeats` of an argument whose one row serves all.
ALWAYS = 1 << 62
REMEMBERED_SHAPES = 64


class RowLoop:
    """Its arrays are the inputs, then the flat tensors `shared`, which it reads anew at each call, then the outputs.

    A function that returns `[rows · k, ...]` has k rows for each of its inputs'.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        tensors: Sequence[Tensor],
        shared: Sequence[Tensor] = (),
        is_ours: bool = False,
    ) -> None:
        """A function that `is_ours` calls no code of a game's but methods that have been traced by themselves."""
        self.shared = shared
        self.inputs = self.form(tensors)
        rows = aligned(*tensors)
        tracer, stores = self._trace(function, [each[:1] for each in rows])
        # A value that a game's code froze unseen differs from row to row.
        for row in () if is_ours else (len(rows[0]) // 2, -1):
            again = self._trace(function, [each[row:][:1] for each in rows])[0]
            if repr(again.graph.nodes) != repr(tracer.graph.nodes):
                raise Untraceable("its trace depends on the row that it is taken from")
        self.loop = compile_loop(tracer.graph, stores)
        self.addresses = ctypes.c_void_p * (len(rows) + len(shared) + len(self.outputs))

    @staticmethod
    def form(tensors: Sequence[Tensor]) -> tuple[tuple[torch.Size, torch.dtype, float], ...]:
        """What a loop is compiled for, since it checks no bounds: each argument's row, type and repeats."""
        count = tensors[-1].shape[0]
        return tuple(
            (each.shape[1:], each.dtype, ALWAYS if each.shape[0] == 1 < count else count / each.shape[0])
            for each in tensors
        )

    def _tracer(self) -> Tracer:
        return Tracer()

    def _result(self, tracer: Tracer, function: Callable[..., Any], rows: Sequence[Tensor]) -> Any:
        with tracer.running():
            return function(*rows)

    def _trace(self, function: Callable[..., Any], rows: Sequence[Tensor]) -> tuple[Tracer, list[Store]]:
        tracer = self._tracer()
        with torch.inference_mode(False):
            rows = [row.clone(memory_format=torch.contiguous_format) for row in rows]
            for number, (row, (_, _, repeats)) in enumerate(zip(rows, self.inputs, strict=True)):
                places = (Place("rows", number, at, row.numel(), int(repeats)) for at in range(row.numel()))
                tracer.bind(row, [tracer.graph.load(place, KINDS.get(row.dtype, "float")) for place in places])
            for number, vector in enumerate(self.shared, len(rows)):
                tracer.share(vector, number)
            result = self._result(tracer, function, rows)
            outputs, self.build = [leaf for leaf in leaves_of(result) if leaf is not None], builder_of(result)
            if any(
                each.dtype not in (torch.float32, torch.int64, torch.bool) or not each.dim()
                for each in (*rows, *outputs)
            ):
                raise Untraceable("it takes or gives what is no batch of float32, int64 or bool")
            self.outputs = [(tuple(output.shape), output.dtype) for output in outputs]
            self.blanks = [
                (shape[0], shape[1:], torch.empty(0, dtype=dtype).new_empty) for shape, dtype in self.outputs
            ]
            return tracer, [
                Store(Place("rows", number, at, output.numel()), value)
                for number, output in enumerate(outputs, len(rows) + len(self.shared))
                for at, value in enumerate(tracer.values(output))
            ]

    def __call__(self, *tensors: Tensor) -> Any:
        """None if a row has a fault."""
        count, inputs = tensors[-1].shape[0], [*map(Tensor.contiguous, tensors)]
        outputs = [empty((count * rows, *shape)) for rows, shape, empty in self.blanks]
        arrays = (*inputs, *self.shared, *outputs)
        if (recording := active_recording()) is None:
            has_fault = self.loop.call(count, self.addresses(*map(Tensor.data_ptr, arrays)))
        else:
            with unrecorded():
                recording.add(
                    step := partial(self.loop.call, count, self.addresses(*map(Tensor.data_ptr, arrays))), arrays
                )
            if has_fault := step():
                recording.refuse("a row has a fault")
        return None if has_fault else self.build(iter(outputs))


def may_loop(tensors: Sequence[Tensor]) -> bool:
    """Calls that need gradients or another device stay in torch, and so do those within a trace or an export."""
    if not tensors[0].is_cpu or active_tracer() is not None or torch.compiler.is_compiling():
        return False
    return bool(tensors[-1].shape[0]) and not any([tensor.requires_grad for tensor in tensors])  # noqa: C419


class Fused:
    """A function of our own, compiled at its first call with each form of arguments. It stays in torch where it
    cannot be traced, and `failure` then says why. It goes back to torch once `lapses` has an entry.
    """

    def __init__(
        self, function: Callable[..., Any], shared: Sequence[Tensor] = (), lapses: Sequence[object] = ()
    ) -> None:
        self.function, self.shared, self.lapses = function, shared, lapses
        self.loops: dict[object, RowLoop | None] = {}
        self.by_shapes: dict[object, RowLoop | None] = {}
        self.failure: Exception | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Machine code stays in its process, so a copy compiles its own."""
        return vars(self) | {"loops": {}, "by_shapes": {}, "failure": None}

    def __call__(self, *tensors: Tensor) -> Any:
        loop = self._loop(tensors) if may_loop(tensors) and not self.lapses else None
        result = loop and loop(*tensors)
        return self.function(*aligned(*tensors)) if result is None else result

    def _loop(self, tensors: Sequence[Tensor]) -> RowLoop | None:
        shapes = (*[(each.shape, each.dtype) for each in tensors],)
        if (loop := self.by_shapes.get(shapes, self)) is self:
            if (form := RowLoop.form(tensors)) not in self.loops:
                self.loops[form] = self._compile(tensors)
            if len(self.by_shapes) == REMEMBERED_SHAPES:
                self.by_shapes.clear()
            loop = self.by_shapes[shapes] = self.loops[form]
        return loop  # type: ignore[return-value]

    @unrecorded()
    def _compile(self, tensors: Sequence[Tensor]) -> RowLoop | None:
        try:
            if sum(each[0].numel() for each in tensors) > MOST_ENTRIES:
                raise Untraceable("it is too large")
            self.function(*(each[:2].clone() for each in aligned(*tensors)))  # Whatever it caches is made now.
            return self._new_loop(tensors)
        except Exception as error:
            self.failure = error
            return None

    def _new_loop(self, tensors: Sequence[Tensor]) -> RowLoop:
        return RowLoop(self.function, tensors, self.shared, is_ours=True)


def loop_of(function: Callable[..., Any], *tensors: Tensor) -> RowLoop | None:
    """For a numba routine to call: a `Fused` function's loop, for rows like these that each serve one."""
    if not isinstance(function, Fused) or function.lapses or not may_loop(tensors):
        return None
    return function._loop([each[:1] for each in tensors])
