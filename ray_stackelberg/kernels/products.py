"""Matrix products that skip zeros, in numba. `add_product` equals `Tensor.addmm_`.

At least half of a ReLU layer's outputs are zero, and so are the gradients behind them. Skipping them about
halves the work of a dense BLAS, and each row's result does not depend on the rest of the batch.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .caching import kernel

#: The side of a block: so many sums stay in vector registers, and so many inputs share one bit mask.
LANES = 64


@intrinsic
def _add_block(
    typing: Any, out: Any, out_at: Any, left: Any, left_at: Any, right: Any, right_at: Any, stride: Any
) -> Any:
    """`out[:64] += Σ_{k < 64, left[k] != 0} left[k] · right[k · stride:][:64]`, each from its flat offset.

    Written with LLVM vectors: numba's own loops would store the sum at every k, and branch on every zero.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, bits, lane = ir.VectorType(ir.FloatType(), LANES), ir.IntType(LANES), ir.IntType(32)
        out_start, left_start, right_start = (
            builder.gep(
                context.make_array(signature.args[at])(context, builder, arguments[at]).data,
                [arguments[at + 1]],
            )
            for at in (0, 2, 4)
        )

        def load(address: Any) -> Any:
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        total = cgutils.alloca_once_value(builder, load(out_start))
        nonzero = builder.bitcast(builder.fcmp_unordered("!=", load(left_start), vector(None)), bits)
        pending = cgutils.alloca_once_value(builder, nonzero)
        with cgutils.for_range(builder, builder.ctpop(nonzero)):
            mask = builder.load(pending)
            k = builder.cttz(mask, ir.IntType(1)(1))
            builder.store(builder.and_(mask, builder.sub(mask, bits(1))), pending)
            scale = builder.insert_element(vector(None), builder.load(builder.gep(left_start, [k])), lane(0))
            scale = builder.shuffle_vector(scale, scale, ir.VectorType(lane, LANES)(None))
            row = load(builder.gep(right_start, [builder.mul(k, arguments[6])]))
            product = builder.fmul(row, scale, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), builder.bitcast(out_start, vector.as_pointer()), align=4)

    return types.void(out, types.intp, left, types.intp, right, types.intp, types.intp), generate


@kernel()
def padded(matrix: np.ndarray) -> np.ndarray:
    """A C-contiguous copy, with zeros up to a whole number of blocks in each row."""
    rows, columns = matrix.shape
    copy = np.zeros((rows, -(-columns // LANES) * LANES), np.float32)
    for row in range(rows):
        for column in range(columns):
            copy[row, column] = matrix[row, column]
    return copy


@kernel(fastmath={"contract", "reassoc"})
def add_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """`out += left @ right` for C-contiguous float32 arrays. `left` may be `padded`."""
    inner, width = right.shape
    wide = width - width % LANES
    if wide:
        blocks = padded(left) if left.shape[1] % LANES else left
        # One block of `right` at a time, so that it stays in the fastest cache.
        for column in range(0, wide, LANES):
            for k in range(0, inner, LANES):
                for row in range(len(blocks)):
                    out_at, left_at = row * width + column, row * blocks.shape[1] + k
                    _add_block(out, out_at, blocks, left_at, right, k * width + column, width)  # type: ignore[call-arg]
    if wide < width:
        rest = np.ascontiguousarray(right[:, wide:].T)
        for row in range(len(left)):
            for column in range(width - wide):
                total = np.float32(0)
                for k in range(inner):
                    total += left[row, k] * rest[column, k]
                out[row, wide + column] += total
