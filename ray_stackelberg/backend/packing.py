"""A network's weights as lines of 64, with its hidden layers padded by zeros to whole blocks of 64 units.

    a hidden layer   for each block of its units: a line for each input, then the biases
    the last layer   for each block of its inputs: a line for each output; then the biases, end to end
    for going back   each hidden layer after the first again, laid out like the last

A gradient is laid out like the first two. A plan has a row for each layer, with the columns named here.
"""

import numpy as np

from .caching import kernel
from .simd import LANES, empty_lines

#: Its true sizes; its blocks of each; its first line, forward and back; and its inputs' first block in a trace.
INPUTS, OUTPUTS, INPUT_BLOCKS, OUTPUT_BLOCKS, FORWARD, BACK, TRACED = range(7)


@kernel()
def plan_of(sizes: np.ndarray) -> np.ndarray:
    """A last row holds the ends: of the forward lines, of all lines, and of the trace."""
    if len(sizes) < 3:  # The last layer would read activations that nothing wrote.
        raise ValueError("The compiled passes need a hidden layer.")
    layers, blocks = len(sizes) - 1, (sizes + LANES - 1) // LANES
    plan = np.zeros((layers + 1, 7), np.int64)
    line = 0
    for layer in range(layers):
        row = plan[layer]
        row[INPUTS], row[OUTPUTS], row[FORWARD] = sizes[layer], sizes[layer + 1], line
        row[INPUT_BLOCKS], row[OUTPUT_BLOCKS] = blocks[layer], blocks[layer + 1]
        plan[layer + 1, TRACED] = row[TRACED] + blocks[layer]
        if layer < layers - 1:
            line += blocks[layer + 1] * (sizes[layer] + 1)
        else:
            line += blocks[layer] * sizes[layer + 1] + blocks[layer + 1]
    plan[layers, FORWARD], plan[layers - 1, BACK] = line, plan[layers - 1, FORWARD]
    for layer in range(1, layers - 1):
        plan[layer, BACK] = line
        line += blocks[layer] * sizes[layer + 1]
    plan[layers, BACK] = line
    return plan


@kernel()
def copy_line(lines: np.ndarray, at: int, flat: np.ndarray, first: int, step: int, count: int, outward: bool) -> None:
    """Between line `at` and up to 64 entries of `flat`, `step` apart."""
    line, start, stride, count = np.uint64(at), np.uint64(first), np.uint64(step), min(count, LANES)
    if outward:
        for lane in range(np.uint64(count)):
            flat[start + lane * stride] = lines[line, lane]
    else:
        for lane in range(np.uint64(count)):
            lines[line, lane] = flat[start + lane * stride]
        for lane in range(count, LANES):
            lines[line, lane] = 0


@kernel()
def _carry(lines: np.ndarray, flat: np.ndarray, plan: np.ndarray, outward: bool) -> None:
    """Between the two layouts, as far as `lines` reaches."""
    first, last = 0, len(plan) - 2
    for layer in range(last + 1):
        inputs, outputs, input_blocks, output_blocks, forward, back, _ = plan[layer]
        for block in range(output_blocks):
            start, count = first + block * LANES, outputs - block * LANES
            if layer == last:
                copy_line(
                    lines, forward + input_blocks * outputs + block, flat, start + inputs * outputs, 1, count, outward
                )
            else:
                for k in range(inputs + 1):
                    copy_line(lines, forward + block * (inputs + 1) + k, flat, start + k * outputs, 1, count, outward)
        if layer and back < len(lines):
            for block in range(input_blocks):
                start, count = first + block * LANES * outputs, inputs - block * LANES
                for k in range(outputs):
                    copy_line(lines, back + block * outputs + k, flat, start + k, outputs, count, outward)
        first += (inputs + 1) * outputs


@kernel()
def packed(weights: np.ndarray, plan: np.ndarray, for_going_back: bool) -> np.ndarray:
    lines = empty_lines(plan[-1, BACK if for_going_back else FORWARD])
    _carry(lines, weights, plan, np.bool_(False))
    return lines


@kernel()
def zero_gradient(plan: np.ndarray) -> np.ndarray:
    lines = empty_lines(plan[-1, FORWARD])
    lines.fill(0)
    return lines


@kernel()
def unpack(gradient: np.ndarray, plan: np.ndarray, flat: np.ndarray) -> np.ndarray:
    _carry(gradient, flat, plan, np.bool_(True))
    return flat
