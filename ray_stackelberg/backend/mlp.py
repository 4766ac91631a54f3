"""A `Network`'s forward pass, backward pass and draw on the CPU, each one numba call.

They equal the torch branches of `policies.mlp.Network` and `spaces.discrete.Discrete.act`. All numbers are float32.
A row's output does not depend on the rest of the batch.

Rows go through all layers a tile at a time, so that their activations stay in the cache. A tile's trace is
`values[block, row, 64]`, the hidden activations, and `masks[block, row]`, the bits of those and of the inputs that
are not zero. Blocks are numbered as `packing.plan_of` says, so the inputs' blocks of `values` are spare.
"""

import numpy as np

from .caching import kernel
from .lines import (
    LANES,
    LINE_BYTES,
    address_of,
    combine,
    combine_gated,
    combine_rectified,
    dot,
    empty_lines,
    lowest_bits,
    transpose_bits,
)
from .packing import INPUT_BLOCKS, OUTPUTS, TRACED, packed, plan_of, unpack, zero_gradient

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
        count, _, input_blocks, output_blocks, first, _, traced = plan[layer]
        for block in range(output_blocks):
            target, matrix = traced + input_blocks + block, address_of(lines, first + block * (count + 1))
            for part in range(input_blocks):
                source, down, across = _inputs_of(plan, layer, part, inputs, values)
                weights = matrix + part * LANES * LINE_BYTES
                for row in range(rows):
                    out, mask, scales = (
                        address_of(values, target) + row * LINE_BYTES,
                        masks[traced + part, row],
                        source + row * down,
                    )
                    start = out if part else matrix + count * LINE_BYTES
                    if part < input_blocks - 1:
                        combine(out, start, mask, scales, across, weights, 0)
                    else:
                        masks[target, row] = combine_rectified(out, start, mask, scales, across, weights, 0)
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
    """For `backward_tile`: adjoints laid out like a tile's values; a line of zeros and one of ones; masks."""
    constants = empty_lines(2)
    constants[0], constants[1] = 0, 1
    return empty_traces(plan, 1, TILE)[0][0], constants, np.empty(TILE, np.int64)


@kernel(
    f"void({_LINES}, {_PLAN}, {_ANY}, {_TRACE}, {_ANY}, Tuple((f4[:, :, ::1], {_LINES}, i8[::1])), {_LINES}, {_ANY})"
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
    (adjoints, constants, columns), rows, last = room, len(inputs), len(plan) - 2
    every = lowest_bits(rows)
    for layer in range(last, -1, -1):
        count, outputs, input_blocks, output_blocks, first, back, traced = plan[layer]
        if len(gradient) and layer == last:
            for column in range(outputs):
                scales = address_of(delta, 0) + column * delta.strides[1]
                for part in range(input_blocks):
                    out = address_of(gradient, first + part * outputs + column)
                    combine(out, out, every, scales, delta.strides[0], address_of(values, traced + part), 0)
                total = np.float32(0)
                for row in range(rows):
                    total += delta[row, column]
                gradient[first + input_blocks * outputs + column // LANES, column % LANES] += total
        elif len(gradient):
            for part in range(input_blocks):
                for row in range(TILE):
                    columns[row] = masks[traced + part, row] if row < rows else 0
                transpose_bits(columns)
                source, down, across = _inputs_of(plan, layer, part, inputs, values)
                for block in range(output_blocks):
                    matrix, later = (
                        address_of(gradient, first + block * (count + 1)),
                        address_of(adjoints, traced + input_blocks + block),
                    )
                    for k in range(min(LANES, count - part * LANES)):
                        out = matrix + (part * LANES + k) * LINE_BYTES
                        combine(out, out, columns[k], source + k * across, down, later, 0)
                    if part == 0:
                        combine(
                            matrix + count * LINE_BYTES,
                            matrix + count * LINE_BYTES,
                            every,
                            address_of(constants, 1),
                            0,
                            later,
                            0,
                        )
        for block in range(input_blocks if layer else 0):
            for part in range(output_blocks):
                source, down, across = address_of(adjoints, 0), LINE_BYTES, 4
                if layer == last:
                    down, across = delta.strides
                    source = address_of(delta, 0) + part * LANES * across
                else:
                    source = address_of(adjoints, traced + input_blocks + part)
                weights, mask = (
                    address_of(lines, back + block * outputs + part * LANES),
                    lowest_bits(outputs - part * LANES),
                )
                for row in range(rows):
                    if layer < last:
                        mask = masks[traced + input_blocks + part, row]
                    out, gate = address_of(adjoints, traced + block) + row * LINE_BYTES, masks[traced + block, row]
                    combine_gated(
                        out, out if part else address_of(constants, 0), mask, source + row * down, across, weights, gate
                    )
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
    """The traces are for one tile, or for all."""
    outputs = np.empty((len(inputs), plan[-2, OUTPUTS]), np.float32)
    for first in range(0, len(inputs), TILE):
        rows, tile = slice(first, first + TILE), min(first // TILE, len(values) - 1)
        forward_tile(lines, plan, inputs[rows], values[tile], masks[tile], outputs[rows])
    return outputs


@kernel()
def network_forward(weights: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, keep: bool) -> tuple[np.ndarray, ...]:
    """The outputs, and if `keep` the traces that `network_backward` reads."""
    plan = plan_of(sizes)
    values, masks = empty_traces(plan, -(-len(inputs) // TILE) if keep else 1, TILE)
    return outputs_of(packed(weights, plan, np.bool_(False)), plan, inputs, values, masks), values, masks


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
