"""A traced function as an XLA program, for one set of shapes."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .state import Untraceable
from .table import jax_type
from .trace import Trace

#: Programs that took this many seconds to compile are kept on disk, up to so many bytes in all.
SLOW_TO_COMPILE, CACHE_BYTES = 0.3, 1 << 30
#: XLA's older code generator for the CPU compiles in two thirds of the time. Its library of kernels is fast at matrix
#: products alone.
OPTIONS = {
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


def _as_array(tensor: Tensor) -> Any:
    return tensor.numpy(force=True) if tensor.is_cpu else jax.dlpack.from_dlpack(tensor.detach().contiguous())


class Program:
    def __init__(self, function: Callable[[list[Tensor]], Any], examples: list[Tensor]) -> None:
        _start()
        if (kind := examples[0].device.type) not in ("cpu", "cuda") or not _has_backend(kind):
            raise Untraceable(f"JAX cannot use the device {kind}. In the checkout, run: pip install '.[cuda]'")
        trace, self.is_cpu = Trace(), kind == "cpu"

        def traced(arrays: list[Any]) -> list[Any]:
            with trace.running():
                result = function([trace.stand_in(*pair) for pair in zip(examples, arrays, strict=True)])
                self.leaves, self.structure = tree_flatten(result)
                return [trace.value(each) for each in self.leaves if isinstance(each, Tensor)]

        with jax.enable_x64(True), jax.default_device(jax.devices(kind)[0]):
            self.shapes = [jax.ShapeDtypeStruct(each.shape, jax_type(each.dtype)) for each in examples]
            graph = jax.make_jaxpr(traced)(self.shapes)
            # Captured tensors become arguments. So a write to one is seen, and trials share compiled code.
            by_array = {id(array): tensor for tensor, array in trace.captured.values()}
            is_captured = [id(each) in by_array for each in graph.consts]
            self.captured = [by_array[id(each)] for each in graph.consts if id(each) in by_array]

            def run(captured: list[Any], arrays: list[Any]) -> list[Any]:
                given = iter(captured)
                constants = [
                    next(given) if is_it else each for each, is_it in zip(graph.consts, is_captured, strict=True)
                ]
                return jax.core.eval_jaxpr(graph.jaxpr, constants, *arrays)

            self.function = jax.jit(run)
            self.run = self.function.lower([*map(_as_array, self.captured)], self.shapes).compile(OPTIONS)
        self.shared = [each.numpy() for each in self.captured] if all(each.is_cpu for each in self.captured) else None
        self.leaves = [Tensor if isinstance(each, Tensor) else each for each in self.leaves]

    def __call__(self, tensors: list[Tensor]) -> Any:
        with jax.enable_x64(True):
            arrays = self.run(self.shared or [*map(_as_array, self.captured)], [*map(_as_array, tensors)])
        # On the CPU, copying a result costs less than the protocol for sharing it.
        results = (torch.from_numpy(np.array(each)) if self.is_cpu else torch.from_dlpack(each) for each in arrays)
        return tree_unflatten([next(results) if each is Tensor else each for each in self.leaves], self.structure)

    def lowered_for(self, platform: str) -> str:
        """The program in StableHLO for a platform such as `cuda`, which this machine need not have."""
        with jax.enable_x64(True):
            arguments = [*map(_as_array, self.captured)], self.shapes
            return jax.export.export(self.function, platforms=[platform])(*arguments).mlir_module()


def _has_backend(kind: str) -> bool:
    try:
        return bool(jax.devices(kind))
    except RuntimeError:
        return False
