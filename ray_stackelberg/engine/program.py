"""A traced function as an XLA program, for one set of shapes."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from .state import Untraceable
from .table import jax_type
from .trace import Trace

#: Programs that took this many seconds to compile are kept on disk, up to so many bytes in all.
SLOW_TO_COMPILE, CACHE_BYTES = 0.3, 1 << 30
#: XLA's older code generator for the CPU compiles in two thirds of the time, and its code takes a third longer to
#: run. Its library of kernels is fast at matrix products alone.
QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


@cache
def _start() -> None:
    """XLA gets as many threads as torch has, and takes a GPU's memory only as it needs it."""
    os.environ.setdefault("PJRT_NPROC", str(torch.get_num_threads()))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ray-stackelberg"
    if not jax.config.jax_compilation_cache_dir and os.access(next(filter(Path.exists, folder.parents)), os.W_OK):  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", SLOW_TO_COMPILE)
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)


@contextmanager
def started_on(device: torch.device) -> Iterator[None]:
    """Around tracing and compiling."""
    _start()
    if device.type not in ("cpu", "cuda") or not _has_backend(device.type):
        raise Untraceable(f"JAX cannot use the device {device.type}. In the checkout, run: pip install '.[cuda]'")
    with jax.enable_x64(True), jax.default_device(jax.devices(device.type)[0]):
        yield


def as_array(tensor: Tensor) -> Any:
    """It shares the tensor's memory."""
    return tensor.numpy(force=True) if tensor.is_cpu else jax.dlpack.from_dlpack(tensor.detach().contiguous())


def as_tensor(array: Any, is_cpu: bool) -> Tensor:
    """On the CPU, copying costs less than the protocol for sharing."""
    return torch.from_numpy(np.array(array)) if is_cpu else torch.from_dlpack(array)


def _held_by_jax(array: np.ndarray) -> Any:
    """The same memory as a JAX array, which a call need not wrap anew. JAX copies what is not aligned."""
    held = jax.device_put(array, may_alias=True)
    return held if held.unsafe_buffer_pointer() == array.ctypes.data else array


def _shapes(tensors: Sequence[Tensor]) -> list[Any]:
    return [jax.ShapeDtypeStruct(each.shape, jax_type(each.dtype)) for each in tensors]


class Graph:
    """A torch function of a list of tensors, as a pure JAX function. It may write to the tensors of `state`."""

    def __init__(
        self, function: Callable[[list[Tensor]], Any], examples: list[Tensor], state: Sequence[Tensor] = ()
    ) -> None:
        trace = Trace()

        def traced(arrays: list[Any], values: list[Any]) -> list[Any]:
            with trace.running():
                for pair in zip(state, values, strict=True):
                    trace.allow_writes(*pair)
                result = function([trace.stand_in(*pair) for pair in zip(examples, arrays, strict=True)])
                self.leaves, self.structure = tree_flatten(result)
                return [trace.value(each) for each in (*self.leaves, *state) if isinstance(each, Tensor)]

        self.jaxpr = jax.make_jaxpr(traced)(_shapes(examples), _shapes(state))
        self.leaves = [Tensor if isinstance(each, Tensor) else each for each in self.leaves]
        self.result_shapes = self.jaxpr.out_avals[: len(self.jaxpr.out_avals) - len(state)]
        # Captured tensors become arguments. So a write to one is seen, and trials share compiled code.
        by_array = {id(array): tensor for tensor, array in trace.captured.values()}
        self.is_captured = [id(each) in by_array for each in self.jaxpr.consts]
        self.captured = [by_array[id(each)] for each in self.jaxpr.consts if id(each) in by_array]

    def __call__(self, captured: list[Any], arrays: list[Any], state: Sequence[Any] = ()) -> tuple[list, list]:
        """The arrays of its result, and the next state."""
        given, pairs = iter(captured), zip(self.jaxpr.consts, self.is_captured, strict=True)
        constants = [next(given) if is_captured else each for each, is_captured in pairs]
        outputs = jax.core.eval_jaxpr(self.jaxpr.jaxpr, constants, *arrays, *state)
        return outputs[: len(self.result_shapes)], outputs[len(self.result_shapes) :]

    def result(self, arrays: list[Any], is_cpu: bool) -> Any:
        """As the torch function gives it."""
        tensors = (as_tensor(each, is_cpu) for each in arrays)
        return tree_unflatten([next(tensors) if each is Tensor else each for each in self.leaves], self.structure)


class Executable:
    """`function(captured, arrays)` as machine code. The tensors of `captured` are read anew at each call."""

    def __init__(
        self, function: Callable[..., Any], captured: Any, examples: list[Any], options: dict[str, Any]
    ) -> None:
        self.function, self.captured, self.examples = jax.jit(function), captured, examples
        arrays = tree_map(as_array, captured)
        self.run = self.function.lower(arrays, examples).compile(options)
        self.shared = tree_map(_held_by_jax, arrays) if all(each.is_cpu for each in tree_leaves(captured)) else None

    def __call__(self, arrays: list[Any]) -> Any:
        with jax.enable_x64(True):
            return self.run(self.shared or tree_map(as_array, self.captured), arrays)

    def lowered_for(self, platform: str) -> str:
        """The program in StableHLO for a platform such as `cuda`, which this machine need not have."""
        with jax.enable_x64(True):
            arguments = tree_map(as_array, self.captured), self.examples
            return jax.export.export(self.function, platforms=[platform])(*arguments).mlir_module()


class Program:
    """A torch function that changes nothing."""

    def __init__(self, function: Callable[[list[Tensor]], Any], examples: list[Tensor]) -> None:
        self.is_cpu = examples[0].is_cpu
        with started_on(examples[0].device):
            self.graph = graph = Graph(function, examples)
            self.executable = Executable(
                lambda *given: graph(*given)[0], graph.captured, _shapes(examples), QUICK_TO_COMPILE
            )

    def __call__(self, tensors: list[Tensor]) -> Any:
        return self.graph.result(self.executable([*map(as_array, tensors)]), self.is_cpu)


def _has_backend(kind: str) -> bool:
    try:
        return bool(jax.devices(kind))
    except RuntimeError:
        return False
