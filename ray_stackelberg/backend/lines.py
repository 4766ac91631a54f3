"""Arithmetic on lines of 64 floats, written with LLVM vectors. Arguments are addresses, and steps are in bytes.

At least half of a ReLU layer's outputs are zero, and so are the gradients behind them. A bit mask names the others,
so a product skips the zeros with no branch for each, and its 64 sums stay in registers. numba's own loops do neither.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .caching import kernel

LANES = 64
LINE_BYTES = 4 * LANES
_FLOAT, _BITS, _LANE = ir.FloatType(), ir.IntType(LANES), ir.IntType(32)
_LINE, _FLAGS = ir.VectorType(_FLOAT, LANES), ir.VectorType(ir.IntType(1), LANES)


def _load(builder: Any, address: Any, kind: Any = _LINE) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=4)


def _combination(finish: Callable[[Any, Any, Any], Any]) -> Any:
    """`out = finish(start + Σ_{k in mask} scales[k] · lines[k], gate)`. Returns the mask of its nonzero entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, start, mask, scales, step, lines, gate = arguments
        total = cgutils.alloca_once_value(builder, _load(builder, start))
        pending = cgutils.alloca_once_value(builder, mask)
        with cgutils.for_range(builder, builder.ctpop(mask)):
            left = builder.load(pending)
            k = builder.cttz(left, ir.IntType(1)(1))
            builder.store(builder.and_(left, builder.sub(left, _BITS(1))), pending)
            scale = _load(builder, builder.add(scales, builder.mul(k, step)), _FLOAT)
            scale = builder.insert_element(_LINE(None), scale, _LANE(0))
            scale = builder.shuffle_vector(scale, scale, ir.VectorType(_LANE, LANES)(None))
            line = _load(builder, builder.add(lines, builder.mul(k, _BITS(LINE_BYTES))))
            product = builder.fmul(line, scale, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        result = finish(builder, builder.load(total), gate)
        builder.store(result, builder.inttoptr(out, _LINE.as_pointer()), align=4)
        return builder.bitcast(builder.fcmp_unordered("!=", result, _LINE(None)), _BITS)

    def typed(typing: Any, out: Any, start: Any, mask: Any, scales: Any, step: Any, lines: Any, gate: Any) -> Any:
        return types.int64(*[types.int64] * 7), generate

    return intrinsic(typed)


combine = _combination(lambda builder, line, gate: line)
combine_rectified = _combination(
    lambda builder, line, gate: builder.select(builder.fcmp_ordered("<", line, _LINE(None)), _LINE(None), line)
)
combine_gated = _combination(
    lambda builder, line, gate: builder.select(builder.bitcast(gate, _FLAGS), line, _LINE(None))
)


def _typed_dot(typing: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, count = builder.fmul(*(_load(builder, each) for each in arguments)), LANES
        while count > 1:
            count //= 2
            halves = (ir.VectorType(_LANE, count)(list(range(at, at + count))) for at in (0, count))
            terms = builder.fadd(*(builder.shuffle_vector(terms, terms, half) for half in halves))
        return builder.extract_element(terms, _LANE(0))

    return types.float32(types.int64, types.int64), generate


dot: Any = intrinsic(_typed_dot)


@kernel()
def empty_lines(count: int) -> np.ndarray:
    """`[count, 64]`, with no vector astride two of the cache's lines."""
    room = np.empty(count * LANES + 16, np.float32)
    skipped = -np.int64(room.ctypes.data) % 64 // 4
    return room[skipped : skipped + count * LANES].reshape(count, LANES)


@kernel(inline="always")
def address_of(array: np.ndarray, index: int) -> int:
    """The address of `array[index]`."""
    return np.int64(array.ctypes.data) + index * array.strides[0]  # type: ignore[return-value]


@kernel()
def lowest_bits(count: int) -> int:
    return -1 if count >= LANES else (1 << count) - 1


@kernel()
def transpose_bits(masks: np.ndarray) -> None:
    """A 64 x 64 matrix of bits, in place, by swapping ever smaller corners."""
    side, low = 32, (1 << 32) - 1
    while side:
        for corner in range(0, LANES, 2 * side):
            for row in range(corner, corner + side):
                upper, lower = np.uint64(row), np.uint64(row + side)  # Unsigned, so that no index is checked.
                differ = ((masks[upper] >> side) ^ masks[lower]) & low
                masks[upper] ^= differ << side
                masks[lower] ^= differ
        side //= 2
        low ^= low << side
