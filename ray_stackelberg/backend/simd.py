"""Arithmetic on lines of 64 floats, written with LLVM vectors. Arguments are addresses, and steps are in bytes.

At least half of a ReLU layer's outputs are zero, and so are the gradients behind them. A bit mask names the others,
so a product skips the zeros with no branch for each, and its 64 sums stay in registers. numba's own loops do neither.

Where the registers hold them, several rows are summed at once, over the union of their masks. That adds only zeros
to a row, so its result does not depend on its neighbours.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .caching import kernel

LANES = 64
LINE_BYTES = 4 * LANES
#: A line with no more entries in use than this is summed only so far.
NARROW = 16
_FLOAT, _BITS, _LANE = ir.FloatType(), ir.IntType(LANES), ir.IntType(32)
_LINE = ir.VectorType(_FLOAT, LANES)


def _load(builder: Any, address: Any, kind: Any = _LINE) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=4)


def _store(builder: Any, value: Any, address: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=4)


def _rows_at_once(context: Any, lanes: int) -> int:
    """As many as leave half of the vector registers free."""
    registers = 256 if "+avx512f" in context.codegen().magic_tuple()[2] else 64
    return min(8, registers // lanes)


class _Product(NamedTuple):
    """For each of `count` rows i: `out[i] = finish(start[i] + Σ_{k in masks[i]} scales[i, k] · lines[k], gates[i])`.

    A scale must be 0 where its own mask is off and another row's is on. Entries past `width` must come out as 0.
    `found[i]` gets the mask of the row's nonzero entries.
    The steps between rows are `start_step` and `down`, and that between a row's scales is `across`.
    """

    count: Any
    width: Any
    out: Any
    start: Any
    start_step: Any
    masks: Any
    scales: Any
    down: Any
    across: Any
    lines: Any
    gates: Any
    found: Any


#: From a builder, a row's sums and the address of its gate, to its result.
_Finish = Callable[[Any, Any, Any], Any]


def _write_rows(builder: Any, product: _Product, finish: _Finish, first: Any, count: int, lanes: int) -> None:
    """The code for `count` rows from `first` on."""
    kind, rows = ir.VectorType(_FLOAT, lanes), [builder.add(first, _BITS(at)) for at in range(count)]

    def at(address: Any, index: Any, step: Any) -> Any:
        return builder.add(address, builder.mul(index, _BITS(step) if isinstance(step, int) else step))

    starts = [_load(builder, at(product.start, row, product.start_step), kind) for row in rows]
    totals = [cgutils.alloca_once_value(builder, each) for each in starts]
    mask = reduce(builder.or_, [_load(builder, at(product.masks, row, 8), _BITS) for row in rows])
    scales, pending = [at(product.scales, row, product.down) for row in rows], cgutils.alloca_once_value(builder, mask)
    with cgutils.for_range(builder, builder.ctpop(mask)):
        left = builder.load(pending)
        k = builder.cttz(left, ir.IntType(1)(1))
        builder.store(builder.and_(left, builder.sub(left, _BITS(1))), pending)
        line = _load(builder, at(product.lines, k, LINE_BYTES), kind)
        for total, address in zip(totals, scales, strict=True):
            scale = builder.insert_element(kind(None), _load(builder, at(address, k, product.across), _FLOAT), _LANE(0))
            scale = builder.shuffle_vector(scale, scale, ir.VectorType(_LANE, lanes)(None))
            term = builder.fmul(line, scale, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

    for total, row in zip(totals, rows, strict=True):
        result, out = finish(builder, builder.load(total), at(product.gates, row, 8)), at(product.out, row, LINE_BYTES)
        _store(builder, result, out)
        nonzero = builder.bitcast(builder.fcmp_unordered("!=", result, kind(None)), ir.IntType(lanes))
        if lanes < LANES:
            _store(builder, ir.VectorType(_FLOAT, LANES - lanes)(None), builder.add(out, _BITS(4 * lanes)))
            nonzero = builder.zext(nonzero, _BITS)
        _store(builder, nonzero, at(product.found, row, 8))


def _combination(finish: _Finish) -> Any:
    """A routine whose argument is a tuple of the fields of `_Product`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = _Product(*cgutils.unpack_tuple(builder, arguments[0]))
        with builder.if_else(builder.icmp_signed("<=", product.width, _BITS(NARROW))) as branches:
            for branch, lanes in zip(branches, (NARROW, LANES), strict=True):
                with branch:
                    group = _rows_at_once(context, lanes)
                    grouped = builder.sub(product.count, builder.srem(product.count, _BITS(group)))
                    for first, end, count in (_BITS(0), grouped, group), (grouped, product.count, 1):
                        with cgutils.for_range_slice(builder, first, end, _BITS(count)) as (row, _):
                            _write_rows(builder, product, finish, row, count, lanes)
        return context.get_dummy_value()

    def typed(typing: Any, fields: Any) -> Any:
        return types.void(types.UniTuple(types.int64, len(_Product._fields))), generate

    return intrinsic(typed)


def _rectified(builder: Any, sums: Any, gate: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", sums, sums.type(None)), sums.type(None), sums)


def _gated(builder: Any, sums: Any, gate: Any) -> Any:
    lanes = sums.type.count
    is_open = builder.bitcast(_load(builder, gate, ir.IntType(lanes)), ir.VectorType(ir.IntType(1), lanes))
    return builder.select(is_open, sums, sums.type(None))


_combine, _combine_rectified, _combine_gated = map(_combination, (lambda builder, sums, gate: sums, _rectified, _gated))
#: What `combine` does with its sums.
PLAIN, RECTIFIED, GATED = range(3)


@kernel(f"void({', '.join(['i8'] * (1 + len(_Product._fields)))})")
def combine(
    finish: int,
    count: int,
    width: int,
    out: int,
    start: int,
    start_step: int,
    masks: int,
    scales: int,
    down: int,
    across: int,
    lines: int,
    gates: int,
    found: int,
) -> None:
    """A `_Product`."""
    fields = count, width, out, start, start_step, masks, scales, down, across, lines, gates, found
    if finish == PLAIN:
        _combine(fields)
    elif finish == RECTIFIED:
        _combine_rectified(fields)
    else:
        _combine_gated(fields)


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


@kernel(inline="always")
def add_products(
    count: int, width: int, out: int, masks: np.ndarray, scales: int, down: int, across: int, lines: int
) -> None:
    """A `_Product` that is added to `out`. It reads `masks[0]`, and overwrites `masks[-1]`."""
    read, unused = address_of(masks, 0), address_of(masks, len(masks) - 1)
    combine(PLAIN, count, width, out, out, LINE_BYTES, read, scales, down, across, lines, 0, unused)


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
