"""A `SkipNetwork`'s passes on the CPU, each one numba call. They equal its torch form. All numbers are float32.

Its units are cut into blocks of up to 64, with the inputs' first and the outputs' last. An *edge* is the matrix from
one block to another, and edges are in the order of their targets. Rows go through a tile at a time, as in `mlp.py`.
A tile's trace is `values[block, row, 64]`, and `masks[block, row]`, the bits of the units that may not be zero.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from .caching import kernel
from .packing import copy_line
from .simd import (
    GATED,
    LANES,
    LINE_BYTES,
    PLAIN,
    RECTIFIED,
    add_products,
    address_of,
    combine,
    empty_lines,
    lowest_bits,
    transpose_bits,
)

TILE = 64
#: An edge's blocks and their widths; where its matrix and its bias begin in the flat weights, and the step from one of
#: its rows to the next; its first line when packed; and its kind. Only the first edge into a block has a bias.
SOURCE, TARGET, SOURCES, TARGETS, MATRIX, BIAS, STEP, LINE, KIND = range(9)
#: An edge into ReLUs `RECTIFIES` if it is their last. One that `SQUARES` has no weights.
ADDS, RECTIFIES, SQUARES = range(3)
NO_BIAS = -1
_LINES, _EDGES, _VALUES, _MASKS, _ANY = "f4[:, ::1]", "i8[:, ::1]", "f4[:, :, ::1]", "i8[:, ::1]", "f4[:, :]"


@cache
def skip_edges(inputs: int, hidden: tuple[int, ...], squares: int, outputs: int) -> np.ndarray:
    """`outputs` counts those of every head."""
    widths: list[int] = []
    edges: list[list[int]] = []
    first_weight = 0

    def new_blocks(count: int) -> list[int]:
        added = [min(LANES, count - at) for at in range(0, count, LANES)]
        widths.extend(added)
        return list(range(len(widths) - len(added), len(widths)))

    def connect(sources: Sequence[int], rectified: Sequence[int], linear: Sequence[int]) -> None:
        nonlocal first_weight
        targets = [*rectified, *linear]
        rows, columns = (np.cumsum([0, *(widths[block] for block in side)]) for side in (sources, targets))
        for target, column in zip(targets, columns, strict=False):
            for source, row in zip(sources, rows, strict=False):
                matrix, bias = (first_weight + each * columns[-1] + column for each in (row, rows[-1]))
                kind = RECTIFIES if target in rectified and source == sources[-1] else ADDS
                bias = bias if source == sources[0] else NO_BIAS
                line = len(edges) * (LANES + 1)
                edges.append([source, target, widths[source], widths[target], matrix, bias, columns[-1], line, kind])
        first_weight += (rows[-1] + 1) * columns[-1]

    given, relus, roots = new_blocks(inputs), new_blocks(sum(hidden[:1])), new_blocks(squares)
    connect(given, relus, roots)
    squared = new_blocks(squares)
    edges += [[root, each, 0, 0, 0, NO_BIAS, 0, 0, SQUARES] for root, each in zip(roots, squared, strict=True)]
    read = relus + squared
    for width in hidden[1:]:
        relus = new_blocks(width)
        connect(read, relus, [])
        read = relus
    connect(given + squared + relus, [], new_blocks(outputs))
    return np.array(edges, np.int64)


@kernel(f"void({_LINES}, f4[::1], {_EDGES}, b1)")
def _carry(lines: np.ndarray, flat: np.ndarray, edges: np.ndarray, outward: bool) -> None:
    """Between the flat weights and, for each edge, a line for each of its sources and one for its bias."""
    for edge in edges:
        for k in range(edge[SOURCES]):
            copy_line(lines, edge[LINE] + k, flat, edge[MATRIX] + k * edge[STEP], np.int64(1), edge[TARGETS], outward)
        if edge[BIAS] != NO_BIAS:
            copy_line(lines, edge[LINE] + LANES, flat, edge[BIAS], np.int64(1), edge[TARGETS], outward)


@kernel()
def _room(edges: np.ndarray) -> np.ndarray:
    """For the packed weights. The last line is of zeros."""
    lines = empty_lines(len(edges) * (LANES + 1) + 1)
    lines[-1] = 0
    return lines


@kernel()
def _packed(weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    lines = _room(edges)
    _carry(lines, weights, edges, False)
    return lines


@kernel()
def _transposed(weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each edge, a line for each of its targets."""
    lines = _room(edges)
    for edge in edges:
        for k in range(edge[TARGETS]):
            copy_line(lines, edge[LINE] + k, weights, edge[MATRIX] + k, edge[STEP], edge[SOURCES], np.bool_(False))
    return lines


@kernel()
def _traces(edges: np.ndarray, tiles: int) -> tuple[np.ndarray, np.ndarray]:
    blocks = edges[-1, TARGET] + 1
    values = empty_lines(tiles * blocks * TILE).reshape(tiles, blocks, TILE, LANES)
    return values, np.empty((tiles, blocks, TILE), np.int64)


@kernel(inline="always")
def _place(column: int, first_block: int = 0) -> tuple[np.uint64, np.uint64]:
    """Its block and lane. They are unsigned, so that no index is checked."""
    return np.uint64(first_block + column // LANES), np.uint64(column % LANES)


@kernel(f"void({_ANY}, i8, {_VALUES}, {_MASKS})")
def _set_inputs(inputs: np.ndarray, width: int, values: np.ndarray, masks: np.ndarray) -> None:
    """Those of the `width` inputs that are not given count as zero."""
    for first in range(0, width, LANES):
        masks[first // LANES] = lowest_bits(max(0, inputs.shape[1] - first))
    for column in range(width):
        block, lane = _place(column)
        for row in range(len(inputs)):
            values[block, row, lane] = inputs[row, column] if column < inputs.shape[1] else 0


@kernel(f"void(i8, f4, {_LINES}, {_LINES}, i8[::1], {_LINES}, i8[::1])")
def _multiply(
    rows: int,
    factor: float,
    first: np.ndarray,
    second: np.ndarray,
    masks: np.ndarray,
    out: np.ndarray,
    found: np.ndarray,
) -> None:
    """A square, or its derivative. `masks` are those of `second`."""
    for row in range(rows):
        found[row] = masks[row]
        for lane in range(LANES):
            out[row, lane] = factor * first[row, lane] * second[row, lane]


@kernel(f"void({_LINES}, {_EDGES}, i8, {_VALUES}, {_MASKS})")
def _forward(lines: np.ndarray, edges: np.ndarray, rows: int, values: np.ndarray, masks: np.ndarray) -> None:
    for source, target, _, width, _, bias, _, line, kind in edges:
        if kind == SQUARES:
            _multiply(rows, 1, values[source], values[source], masks[source], values[target], masks[target])
            continue
        scales, out, matrix = address_of(values, source), address_of(values, target), address_of(lines, line)
        start, step = (out, LINE_BYTES) if bias == NO_BIAS else (matrix + LANES * LINE_BYTES, 0)
        finish, read = RECTIFIED if kind == RECTIFIES else PLAIN, address_of(masks, source)
        combine(
            finish, rows, width, out, start, step, read, scales, LINE_BYTES, 4, matrix, 0, address_of(masks, target)
        )


@kernel(f"void({_LINES}, {_EDGES}, i8, {_VALUES}, {_MASKS}, {_VALUES}, {_MASKS})")
def _tangent(
    lines: np.ndarray,
    edges: np.ndarray,
    rows: int,
    values: np.ndarray,
    masks: np.ndarray,
    tangents: np.ndarray,
    tangent_masks: np.ndarray,
) -> None:
    """Each unit's derivative along the direction that the inputs' `tangents` hold."""
    for source, target, _, width, _, bias, _, line, kind in edges:
        if kind == SQUARES:
            given = values[source], tangents[source], tangent_masks[source]
            _multiply(rows, 2, *given, tangents[target], tangent_masks[target])
            continue
        scales, out, matrix = address_of(tangents, source), address_of(tangents, target), address_of(lines, line)
        start, step = (out, LINE_BYTES) if bias == NO_BIAS else (address_of(lines, len(lines) - 1), 0)
        read, found = address_of(tangent_masks, source), address_of(tangent_masks, target)
        finish, gates = GATED if kind == RECTIFIES else PLAIN, address_of(masks, target)
        combine(finish, rows, width, out, start, step, read, scales, LINE_BYTES, 4, matrix, gates, found)


@kernel(f"void({_LINES}, {_EDGES}, {_ANY}, {_ANY}, {_VALUES}, {_MASKS}, {_VALUES}, {_MASKS}, b1)")
def _backward(
    transposed: np.ndarray,
    edges: np.ndarray,
    clock: np.ndarray,
    by_output: np.ndarray,
    values: np.ndarray,
    masks: np.ndarray,
    adjoints: np.ndarray,
    adjoint_masks: np.ndarray,
    to_inputs: bool,
) -> None:
    """Sets the gradient by each unit, before its ReLU."""
    (rows, size), heads = by_output.shape, 1 + clock.shape[1]
    first_output = len(values) - (heads * size + LANES - 1) // LANES
    for block in range(first_output, len(values)):
        adjoints[block] = 0
        adjoint_masks[block] = lowest_bits(heads * size - (block - first_output) * LANES)
    for column in range(heads * size):
        (block, lane), head = _place(column, first_output), column // size
        for row in range(rows):
            adjoints[block, row, lane] = by_output[row, column % size] * (clock[row, head - 1] if head else 1)

    is_rectified, is_begun = np.zeros(len(values), np.bool_), np.zeros(len(values), np.bool_)
    for edge in edges:
        is_rectified[edge[TARGET]] = edge[KIND] == RECTIFIES
    for source, target, width, _, _, _, _, line, kind in edges[::-1]:
        if source < edges[0, TARGET] and not to_inputs:
            continue
        if kind == SQUARES:
            given = values[source], adjoints[target], adjoint_masks[target]
            _multiply(rows, 2, *given, adjoints[source], adjoint_masks[source])
            continue
        scales, out, matrix = address_of(adjoints, target), address_of(adjoints, source), address_of(transposed, line)
        start, step = (out, LINE_BYTES) if is_begun[source] else (address_of(transposed, len(transposed) - 1), 0)
        read, found = address_of(adjoint_masks, target), address_of(adjoint_masks, source)
        finish, gates = GATED if is_rectified[source] else PLAIN, address_of(masks, source)
        combine(finish, rows, width, out, start, step, read, scales, LINE_BYTES, 4, matrix, gates, found)
        is_begun[source] = True


@kernel(f"void({_LINES}, {_EDGES}, i8, {_VALUES}, {_MASKS}, {_VALUES}, b1)")
def _accumulate(
    gradient: np.ndarray,
    edges: np.ndarray,
    rows: int,
    values: np.ndarray,
    masks: np.ndarray,
    adjoints: np.ndarray,
    with_biases: bool,
) -> None:
    """Adds each source's value times each target's adjoint, summed over the rows, to the packed `gradient`."""
    by_unit = np.zeros((len(masks) + 1, TILE), np.int64)
    for block in range(len(masks)):
        for row in range(rows):
            by_unit[block, row] = masks[block, row]
        transpose_bits(by_unit[block])
    for source, target, sources, width, _, bias, _, line, _ in edges:
        out, scales, later = address_of(gradient, line), address_of(values, source), address_of(adjoints, target)
        add_products(sources, width, out, by_unit[source:], scales, 4, LINE_BYTES, later)
        for row in range(rows if with_biases and bias != NO_BIAS else 0):
            for lane in range(LANES):
                gradient[line + LANES, lane] += adjoints[target, row, lane]


@kernel()
def skip_forward(
    weights: np.ndarray, edges: np.ndarray, inputs: np.ndarray, size: int, clocks: int, keep: bool
) -> tuple[np.ndarray, ...]:
    """The `size` outputs, and if `keep` the traces of all tiles. The last `clocks` inputs each weigh a head."""
    lines, outputs = _packed(weights, edges), np.zeros((len(inputs), size), np.float32)
    values, masks = _traces(edges, -(-len(inputs) // TILE) if keep else 1)
    first_output = values.shape[1] - ((1 + clocks) * size + LANES - 1) // LANES
    for first in range(0, len(inputs), TILE):
        given, tile = inputs[first : first + TILE], first // TILE if keep else 0
        _set_inputs(given, inputs.shape[1], values[tile], masks[tile])
        _forward(lines, edges, len(given), values[tile], masks[tile])
        for column in range((1 + clocks) * size):
            (block, lane), head = _place(column, first_output), column // size
            for row in range(len(given)):
                weight = given[row, head - 1 - clocks] if head else np.float32(1)
                outputs[first + row, column % size] += weight * values[tile, block, row, lane]
    return outputs, values, masks


@kernel()
def skip_by_inputs(
    weights: np.ndarray,
    edges: np.ndarray,
    inputs: np.ndarray,
    clocks: int,
    values: np.ndarray,
    masks: np.ndarray,
    by_output: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Writes `∇_inputs Σ output · by_output`."""
    transposed, size = _transposed(weights, edges), by_output.shape[1]
    adjoints, adjoint_masks = _traces(edges, np.int64(1))
    first_clock = inputs.shape[1] - clocks
    first_output = values.shape[1] - ((1 + clocks) * size + LANES - 1) // LANES
    for tile in range(len(values)):
        rows = slice(tile * TILE, (tile + 1) * TILE)
        clock, given, found = inputs[rows, first_clock:], by_output[rows], gradient[rows]
        _backward(transposed, edges, clock, given, values[tile], masks[tile], adjoints[0], adjoint_masks[0], True)
        for column in range(inputs.shape[1]):
            block, lane = _place(column)
            for row in range(len(found)):
                found[row, column] = adjoints[0, block, row, lane]
        for column in range(size, (1 + clocks) * size):
            block, lane = _place(column, first_output)
            for row in range(len(found)):
                found[row, first_clock + column // size - 1] += (
                    given[row, column % size] * values[tile, block, row, lane]
                )


@kernel()
def skip_by_weights(
    weights: np.ndarray,
    edges: np.ndarray,
    inputs: np.ndarray,
    clocks: int,
    values: np.ndarray,
    masks: np.ndarray,
    by_output: np.ndarray,
    by_slope: np.ndarray,
    flat: np.ndarray,
) -> None:
    """Writes `∇_weights Σ (output · by_output + slope · by_slope)`. An empty `by_slope` skips the second term.

    That term is the output's derivative along `by_slope`. It is linear in each matrix, through the output's own
    adjoints; and a square's slope also changes with its root.
    """
    lines, transposed, gradient = _packed(weights, edges), _transposed(weights, edges), _room(edges)
    gradient.fill(0)
    spare, spare_masks = _traces(edges, np.int64(2))
    adjoints, adjoint_masks, tangents, tangent_masks = spare[0], spare_masks[0], spare[1], spare_masks[1]
    squaring, ones = [edge for edge in edges if edge[KIND] == SQUARES], np.ones((TILE, 1), np.float32)
    for tile in range(len(values)):
        rows = slice(tile * TILE, (tile + 1) * TILE)
        clock, value, mask = inputs[rows, inputs.shape[1] - clocks :], values[tile], masks[tile]
        count = len(clock)
        if len(by_slope):
            _set_inputs(by_slope[rows], inputs.shape[1], tangents, tangent_masks)
            _tangent(lines, edges, count, value, mask, tangents, tangent_masks)
            _backward(transposed, edges, clock, ones[:count], value, mask, adjoints, adjoint_masks, False)
            _accumulate(gradient, edges, count, tangents, tangent_masks, adjoints, False)
            for edge in squaring:
                for row in range(count):
                    for lane in range(LANES):
                        tangents[edge[SOURCE], row, lane] *= np.float32(2) * adjoints[edge[TARGET], row, lane]
        _backward(transposed, edges, clock, by_output[rows], value, mask, adjoints, adjoint_masks, False)
        for edge in squaring:
            for row in range(count if len(by_slope) else 0):
                for lane in range(LANES):
                    adjoints[edge[SOURCE], row, lane] += tangents[edge[SOURCE], row, lane]
        _accumulate(gradient, edges, count, value, mask, adjoints, True)
    _carry(gradient, flat, edges, True)
