"""Calling a game's compiled loop from a numba routine, by its address."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .caching import kernel


@intrinsic
def _call(typing: Any, address: Any, rows: Any, arrays: Any) -> Any:
    """Calls a `machine.Loop`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[2])(context, builder, arguments[2]).data
        kind = ir.FunctionType(ir.IntType(32), [ir.IntType(64), data.type])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1], data])

    return types.int32(types.int64, types.int64, arrays), generate


@kernel()
def run_loop(address: int, rows: int, arrays: np.ndarray) -> int:
    return _call(address, rows, arrays)  # type: ignore[call-arg]
