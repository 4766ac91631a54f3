"""A `Network`'s forward pass, backward pass and draw on the CPU, each one numba call.

They equal the torch branches of `policies.mlp.Network` and `spaces.discrete.Discrete.act`. All numbers are float32.
A row's output does not depend on the rest of the batch.

Rows go through all layers a tile at a time, so that their activations stay in the cache. A tile's trace is
`values[block, row, 64]`, the hidden activations, and `masks[block, row]`, the bits of those and of the inputs that
are not zero. Blocks are numbered as `packing.plan_of` says, so the inputs' blocks of `values` are spare.
"""

import numpy as np

from .caching import kernel
from .packing import INPUT_BLOCKS, OUTPUTS, TRACED, packed, plan_of, unpack, zero_gradient
from .simd import (
    GATED,
    LANES,
    LINE_BYTES,
    PLAIN,
    RECTIFIED,
    add_products,
    address_of,
    combine,
    dot,
    empty_lines,
    lowest_bits,
    transpose_bits,
)

TILE = 64
# Inputs and outputs may have any strides, which one compiled form serves.
_LINES, _PLAN, _ANY, _TRACE = "f4[:, ::1]", "i8[:, ::1]", "f4[:, :]", "f4[:, :, ::1], i8[:, ::1]"


@kernel()
def empty_traces(plan: np.ndarray, tiles: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """`values` and `masks` for each of some tiles."""
    blocks = plan[-1, TRACED]
    values = empty_lines(tiles * blocks * rows).reshape(tiles, blocks, rows, LANES)
    return values, np.empty((tiles, blocks, rows), np.int64)


@kernel(inline="always")
def _inputs_of(
    plan: np.ndarray, layer: int, block: int, inputs: np.ndarray, values: np.ndarray
) -> tuple[int, int, int]:
    """The address of one block of a layer's inputs, and the steps to the next row and to the next entry."""
    if layer:
        return address_of(values, plan[layer, TRACED] + block), LINE_BYTES, 4
    return address_of(inputs, 0) + block * LANES * inputs.strides[1], inputs.strides[0], inputs.strides[1]


@kernel(f"void({_LINES}, {_PLAN}, {_ANY}, {_TRACE}, {_ANY})")
def forward_tile(
    lines: np.ndarray, plan: np.ndarray, inputs: np.ndarray, values: np.ndarray, masks: np.ndarray, outputs: np.ndarray
) -> None:
    rows, last = len(inputs), len(plan) - 2
    for block in range(plan[0, INPUT_BLOCKS]):
        width = min(LANES, inputs.shape[1] - block * LANES)
        for row in range(rows):
            mask = lowest_bits(width)
            if inputs.shape[1] > LANES // 2:  # Many inputs are most often a board, and mostly zeros.
                for k in range(width):
                    mask ^= np.int64(inputs[row, block * LANES + k] == 0) << k
            masks[block, row] = mask
    for layer in range(last):
        count, units, input_blocks, output_blocks, first, _, traced = plan[layer]
        for block in range(output_blocks):
            target, matrix = traced + input_blocks + block, address_of(lines, first + block * (count + 1))
            out, found, width = address_of(values, target), address_of(masks, target), units - block * LANES
            for part in range(input_blocks):
                start, step = (out, LINE_BYTES) if part else (matrix + count * LINE_BYTES, 0)
                source, down, across = _inputs_of(plan, layer, part, inputs, values)
                weights, read = matrix + part * LANES * LINE_BYTES, address_of(masks, traced + part)
                finish = RECTIFIED if part == input_blocks - 1 else PLAIN
                combine(finish, rows, width, out, start, step, read, source, down, across, weights, 0, found)
    _, count, input_blocks, _, first, _, traced = plan[last]
    for column in range(count):
        bias = lines[first + input_blocks * count + column // LANES, column % LANES]
        for row in range(rows):
            total = bias
            for part in range(input_blocks):
                total += dot(
                    address_of(values, traced + part) + row * LINE_BYTES,
                    address_of(lines, first + part * count + column),
                )
            outputs[row, column] = total


@kernel()
def backward_room(plan: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `backward_tile`: adjoints laid out like values; a line of zeros and one of ones; two sets of masks."""
    constants = empty_lines(2)
    constants[0], constants[1] = 0, 1
    return empty_traces(plan, 1, TILE)[0][0], constants, np.empty((2, TILE), np.int64)


@kernel()
def _add_last_layer(
    gradient: np.ndarray, plan: np.ndarray, values: np.ndarray, delta: np.ndarray, spare_masks: np.ndarray
) -> None:
    _, outputs, input_blocks, _, first, _, traced = plan[-2]
    spare_masks[0], (across, down) = lowest_bits(len(delta)), delta.strides
    for column in range(0, outputs, TILE):
        count, scales = min(TILE, outputs - column), address_of(delta, 0) + column * down
        for part in range(input_blocks):
            out, source = address_of(gradient, first + part * outputs + column), address_of(values, traced + part)
            add_products(count, LANES, out, spare_masks, scales, down, across, source)
    for column in range(outputs):
        total = np.float32(0)
        for row in range(len(delta)):
            total += delta[row, column]
        gradient[first + input_blocks * outputs + column // LANES, column % LANES] += total


@kernel()
def _add_hidden_layer(
    gradient: np.ndarray,
    plan: np.ndarray,
    layer: int,
    inputs: np.ndarray,
    values: np.ndarray,
    masks: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    (adjoints, constants, spare_masks), rows = room, len(inputs)
    count, _, input_blocks, output_blocks, first, _, traced = plan[layer]
    for part in range(input_blocks + 1):
        if part < input_blocks:
            for row in range(TILE):
                spare_masks[0, row] = masks[traced + part, row] if row < rows else 0
            transpose_bits(spare_masks[0])
            (source, across, down), line = _inputs_of(plan, layer, part, inputs, values), part * LANES
        else:  # The bias is the weight of an input that is 1 in every row.
            spare_masks[0, 0], source, across, down, line = lowest_bits(rows), address_of(constants, 1), 0, 0, count
        for block in range(output_blocks):
            out, later = address_of(gradient, first + block * (count + 1) + line), traced + input_blocks + block
            sources = max(1, min(LANES, count - line))
            add_products(sources, LANES, out, spare_masks, source, down, across, address_of(adjoints, later))


@kernel(
    f"void({_LINES}, {_PLAN}, {_ANY}, {_TRACE}, {_ANY}, Tuple((f4[:, :, ::1], {_LINES}, i8[:, ::1])), {_LINES}, {_ANY})"
)
def backward_tile(
    lines: np.ndarray,
    plan: np.ndarray,
    inputs: np.ndarray,
    values: np.ndarray,
    masks: np.ndarray,
    delta: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    gradient: np.ndarray,
    input_gradient: np.ndarray,
) -> None:
    """From `delta`, the gradient by the outputs: adds to the packed `gradient`, and sets `input_gradient`. Either is
    skipped if it is empty, and `values` is read only for the first.
    """
    (adjoints, constants, spare_masks), rows, last = room, len(inputs), len(plan) - 2
    for layer in range(last, -1, -1):
        if len(gradient) and layer == last:
            _add_last_layer(gradient, plan, values, delta, spare_masks)
        elif len(gradient):
            _add_hidden_layer(gradient, plan, layer, inputs, values, masks, room)
        _, outputs, input_blocks, output_blocks, _, back, traced = plan[layer]
        for part in range(output_blocks if layer else 0):
            later = traced + input_blocks + part
            if layer == last:
                (down, across), read = delta.strides, address_of(spare_masks, 0)
                source, spare_masks[0] = (
                    address_of(delta, 0) + part * LANES * across,
                    lowest_bits(outputs - part * LANES),
                )
            else:
                source, down, across, read = address_of(adjoints, later), LINE_BYTES, 4, address_of(masks, later)
            for block in range(input_blocks):
                out, gates = address_of(adjoints, traced + block), address_of(masks, traced + block)
                start, step = (out, LINE_BYTES) if part else (address_of(constants, 0), 0)
                weights, unused = address_of(lines, back + block * outputs + part * LANES), address_of(spare_masks, 1)
                combine(GATED, rows, LANES, out, start, step, read, source, down, across, weights, gates, unused)
    count, _, input_blocks, output_blocks, _, _, _ = plan[0]
    for column in range(input_gradient.shape[1]):
        for row in range(len(input_gradient)):
            total = np.float32(0)
            for block in range(output_blocks):
                total += dot(
                    address_of(adjoints, input_blocks + block) + row * LINE_BYTES,
                    address_of(lines, block * (count + 1) + column),
                )
            input_gradient[row, column] = total


@kernel()
def outputs_of(
    lines: np.ndarray, plan: np.ndarray, inputs: np.ndarray, values: np.ndarray, masks: np.ndarray
) -> np.ndarray:
    outputs = np.empty((len(inputs), plan[-2, OUTPUTS]), np.float32)
    _fill_outputs(lines, plan, inputs, values, masks, outputs)
    return outputs


@kernel()
def _fill_outputs(
    lines: np.ndarray, plan: np.ndarray, inputs: np.ndarray, values: np.ndarray, masks: np.ndarray, outputs: np.ndarray
) -> None:
    """The traces are for one tile, or for all."""
    for first in range(0, len(inputs), TILE):
        rows, tile = slice(first, first + TILE), min(first // TILE, len(values) - 1)
        forward_tile(lines, plan, inputs[rows], values[tile], masks[tile], outputs[rows])


@kernel()
def network_forward(weights: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, keep: bool) -> tuple[np.ndarray, ...]:
    """The outputs, and if `keep` the traces that `network_backward` reads."""
    plan = plan_of(sizes)
    values, masks = empty_traces(plan, -(-len(inputs) // TILE) if keep else 1, TILE)
    return outputs_of(packed(weights, plan, np.bool_(False)), plan, inputs, values, masks), values, masks


@kernel()
def write_outputs(weights: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """`network_forward` with no trace."""
    plan = plan_of(sizes)
    values, masks = empty_traces(plan, 1, TILE)
    _fill_outputs(packed(weights, plan, np.bool_(False)), plan, inputs, values, masks, outputs)


@kernel()
def network_backward(
    weights: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, values: np.ndarray, masks: np.ndarray, delta: np.ndarray
) -> np.ndarray:
    """`∇_weights Σ output · delta`."""
    plan = plan_of(sizes)
    lines, gradient, room = packed(weights, plan, np.bool_(True)), zero_gradient(plan), backward_room(plan)
    for tile in range(len(values)):
        rows = slice(tile * TILE, (tile + 1) * TILE)
        backward_tile(lines, plan, inputs[rows], values[tile], masks[tile], delta[rows], room, gradient, inputs[:0])
    return unpack(gradient, plan, np.empty_like(weights))


@kernel()
def draw_actions(logits: np.ndarray, mask: np.ndarray, uniform: np.ndarray, actions: np.ndarray) -> None:
    """Draw from the masked softmax by inverting its distribution function. No feasible action gives 0.

    `logits` `[batch, choices]` is overwritten; `mask` is bool and of that shape, `uniform` and `actions` `[batch]`.
    """
    for row in range(len(logits)):
        peak, total = np.float32(-np.inf), 0.0
        for action in range(logits.shape[1]):
            peak = max(peak, logits[row, action] if mask[row, action] else peak)
        for action in range(logits.shape[1]):
            logits[row, action] = np.exp(logits[row, action] - peak) if mask[row, action] else 0.0
            total += logits[row, action]
        remaining, chosen = uniform[row] * total, 0
        for action in range(logits.shape[1]):
            chosen = action if mask[row, action] & (remaining >= 0) else chosen
            remaining -= logits[row, action]
        actions[row] = chosen


@kernel()
def choose_actions(
    weights: np.ndarray, sizes: np.ndarray, observations: np.ndarray, mask: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    actions = np.empty(len(observations), np.int64)
    draw_actions(network_forward(weights, sizes, observations, np.bool_(False))[0], mask, uniform, actions)
    return actions
