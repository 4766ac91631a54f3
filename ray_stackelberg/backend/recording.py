"""Noting one call of a batched function as a flat list of steps on fixed memory, as a CUDA graph does on a GPU.

A step is a compiled loop, a numba routine, one torch operation, or a part whose shapes depend on the values. The
Python between the steps is not noted. So it must not read a tensor's values, and a recording is refused if it does.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from .results import builder_of, tensors_of
from .tracing import READS_VALUES

#: It writes into the memory that it was noted with. It returns True, or a nonzero int, if the replay must be given up.
Step = Callable[[], object]

_COPIES = {"clone", "contiguous", "flatten", "reshape"}
_PRODUCTS = {"addmm", "bmm", "linear", "matmul", "mm"}
_active: ContextVar["Recording | None"] = ContextVar("recording", default=None)
active_recording = _active.get


class _Reads(TorchFunctionMode):
    def __init__(self, recording: "Recording") -> None:
        super().__init__()
        self.recording = recording

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in READS_VALUES or name == "__bool__":
            self.recording.refuse(f"it reads a tensor's values with {name}")
        return func(*args, **(kwargs or {}))


class Recording(TorchDispatchMode):
    """A refusal raises nothing, so the call that is being noted still gives its result."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Guarding against torch.compile would import it, which takes seconds.

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []
        #: What the steps write. Compiled loops know it only by its address.
        self.memory: list[Tensor] = []
        self.refusal = ""
        #: Whether more rows are being computed than a plain call would compute.
        self.has_spare_rows = False

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _active.set(self)
        try:
            with _Reads(self), self:
                yield
        finally:
            _active.reset(token)

    def refuse(self, reason: str) -> None:
        self.refusal = self.refusal or reason

    def add(self, step: Step, written: Sequence[Tensor] = ()) -> None:
        self.steps.append(step)
        self.memory += written

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            result = func(*args, **(kwargs or {}))
            if not self.refusal:
                self._note(func, args, kwargs or {}, result)
        return result

    def _note(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        name, inputs, outputs = func.overloadpacket.__name__, tensors_of([args, *kwargs.values()]), tensors_of(result)
        if reason := self._obstacle(func, inputs, outputs):
            self.refuse(f"{func} {reason}")
            return
        read = {each.untyped_storage().data_ptr() for each in inputs}
        is_view = all(not each.numel() or each.untyped_storage().data_ptr() in read for each in outputs)
        if is_view or not inputs or name.startswith("new_") or name.endswith("_like"):
            self.memory += outputs
        else:
            self.add(_torch_step(func, args, kwargs, outputs), outputs)

    def _obstacle(self, func: Any, inputs: list[Tensor], outputs: list[Tensor]) -> str | None:
        rules = [
            (not outputs or torch.Tag.data_dependent_output in func.tags, "hands a value to Python"),
            (torch.Tag.dynamic_output_shape in func.tags and _has_mask(func, inputs), "has no fixed shape"),
            (torch.Tag.nondeterministic_seeded in func.tags, "draws random numbers"),
            (func._schema.is_mutable, "writes into a tensor"),
            (any(each.requires_grad for each in inputs), "is followed by autograd"),
            (self.has_spare_rows and func.overloadpacket.__name__ in _PRODUCTS, "may round otherwise with more rows"),
        ]
        return next((text for is_broken, text in rules if is_broken), None)


def _has_mask(func: Any, inputs: list[Tensor]) -> bool:
    """Indexing has a fixed shape unless an index is a mask."""
    return func.overloadpacket.__name__ != "index" or any(each.dtype == torch.bool for each in inputs[1:])


def _torch_step(func: Any, args: Any, kwargs: dict[str, Any], outputs: list[Tensor]) -> Step:
    """By the cheapest call that writes the same."""
    name, first = func.overloadpacket.__name__, outputs[0]
    if name in _COPIES and first.is_contiguous():
        return partial(first.view(args[0].shape).copy_, args[0])
    if len(outputs) == 1 and hasattr(torch, name):
        with suppress(TypeError, RuntimeError):
            if same_bits(getattr(torch, name)(*args, **kwargs, out=torch.empty_like(first)), first):
                return partial(getattr(torch, name), *args, **kwargs, out=first)
    return partial(_redo, partial(func, *args, **kwargs), outputs)


def _redo(call: Callable[[], Any], outputs: list[Tensor]) -> None:
    for output, fresh in zip(outputs, tensors_of(call()), strict=True):
        output.copy_(fresh)


def same_bits(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and np.array_equal(first.numpy(), second.numpy(), equal_nan=True)


@contextmanager
def unrecorded() -> Iterator[None]:
    """For work that a replay leaves out, or repeats by a step of its own."""
    if _active.get() is None:
        yield
        return
    token = _active.set(None)
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield
    finally:
        _active.reset(token)


def refuse_recording(reason: str) -> None:
    if (recording := _active.get()) is not None:
        recording.refuse(reason)


def as_one_step(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which a replay calls as it is. Only the shapes of its results need be fixed."""
    if (recording := _active.get()) is None:
        return function(*arguments)
    with unrecorded():
        result = function(*arguments)
        outputs = [each.clone(memory_format=torch.contiguous_format) for each in tensors_of(result)]
    recording.add(partial(_redo, partial(function, *arguments), outputs), outputs)
    return builder_of(result)(iter(outputs))


def as_one_step_if(flags: Tensor, otherwise: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """`as_one_step`, for a function that gives `otherwise` unless one of the `flags` is set."""
    result = as_one_step(function, *arguments)
    if (recording := _active.get()) is None:
        return result
    with unrecorded():
        call, flag_array = recording.steps.pop(), flags.numpy()
        copies = [(out.numpy(), each.numpy()) for out, each in zip(*map(tensors_of, (result, otherwise)), strict=True)]

    def step() -> None:
        if np.count_nonzero(flag_array):
            call()
            return
        for out, each in copies:
            out[...] = each

    recording.add(step)
    return result


def on_arrays(routine: Callable[..., None], shape: tuple[int, ...], *arguments: Any) -> Tensor:
    """The float32 result that a numba routine writes into its last argument. It gets the tensors as arrays."""
    given = [each.contiguous() if isinstance(each, Tensor) else each for each in arguments]
    if (recording := _active.get()) is None:
        routine(*_arrays(given), output := np.empty(shape, np.float32))
        return torch.from_numpy(output)
    with unrecorded():
        result = torch.from_numpy(output := np.empty(shape, np.float32))
        recording.add(step := partial(routine, *_arrays(given), output), [result])
        step()
    return result


def _arrays(arguments: list[Any]) -> list[Any]:
    return [each.numpy() if isinstance(each, Tensor) else each for each in arguments]
