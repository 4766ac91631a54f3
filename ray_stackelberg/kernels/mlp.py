"""A `Network`'s forward pass, backward pass and draw on the CPU, each one numba call.

They equal the torch branches of `policies.mlp.Network` and `spaces.discrete.Discrete.act`.
All arrays are float32. `weights` and `sizes` are the network's own.
"""

import numpy as np

from .caching import kernel
from .products import LANES, add_product, padded

# Rows taken through all layers together, so that their activations stay in the cache.
TILE = 64


@kernel()
def _layer(weights: np.ndarray, sizes: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
    offset = 0
    for earlier in range(index):
        offset += (sizes[earlier] + 1) * sizes[earlier + 1]
    block = weights[offset : offset + (sizes[index] + 1) * sizes[index + 1]].reshape(-1, sizes[index + 1])
    return block[:-1], block[-1]


@kernel()
def _apply(weights: np.ndarray, sizes: np.ndarray, index: int, values: np.ndarray, out: np.ndarray) -> None:
    matrix, bias = _layer(weights, sizes, index)
    for row in range(len(out)):
        for column in range(len(bias)):
            out[row, column] = bias[column]
    add_product(values, matrix, out)
    if index < len(sizes) - 2:
        flat = out.reshape(-1)
        for at in range(len(flat)):
            flat[at] = np.float32(0) if flat[at] < 0 else flat[at]


@kernel()
def _activations(sizes: np.ndarray, store: np.ndarray, index: int) -> np.ndarray:
    """Layer `index`'s outputs for one tile, within that tile's part of a trace."""
    rows, before = len(store), sizes[1 : index + 1].sum()
    return store.reshape(-1)[rows * before : rows * (before + sizes[index + 1])].reshape(rows, -1)


@kernel()
def forward(weights: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, keep: bool) -> tuple[np.ndarray, np.ndarray]:
    """The outputs, and if `keep` the hidden activations in the layout that `backward` reads."""
    last = len(sizes) - 2
    outputs = np.empty((len(inputs), sizes[-1]), np.float32)
    trace = np.empty((len(inputs) if keep else TILE, sizes[1:-1].sum()), np.float32)
    for first in range(0, len(inputs), TILE):
        values = inputs[first : first + TILE]
        store = trace[first : first + TILE] if keep else trace[: len(values)]
        for index in range(last + 1):
            out = outputs[first : first + TILE] if index == last else _activations(sizes, store, index)
            _apply(weights, sizes, index, values, out)
            values = out
    return outputs, trace


@kernel()
def transposes(weights: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(_layer(weights, sizes, index)[0].T) for index in range(len(sizes) - 1)]


@kernel()
def _add_layer_gradient(layer: tuple[np.ndarray, np.ndarray], values: np.ndarray, delta: np.ndarray) -> None:
    matrix, bias = layer
    if len(bias) < LANES:  # A narrow layer is wide when transposed, and needs no transposed activations.
        flipped = np.zeros((len(bias), len(matrix)), np.float32)
        add_product(padded(delta.T), values, flipped)
        for row in range(len(matrix)):
            for column in range(len(bias)):
                matrix[row, column] += flipped[column, row]
    else:
        add_product(padded(values.T), delta, matrix)
    for row in range(len(delta)):
        for column in range(len(bias)):
            bias[column] += delta[row, column]


@kernel()
def add_tile_gradient(
    gradient: np.ndarray,
    transposed: list[np.ndarray],
    sizes: np.ndarray,
    inputs: np.ndarray,
    store: np.ndarray,
    delta: np.ndarray,
) -> np.ndarray:
    """The backward pass of one tile, whose trace is `store` and whose output gradient is `delta`. Returns the
    gradient by the first layer's outputs. With an empty `gradient`, that is all it does.
    """
    for index in range(len(sizes) - 2, -1, -1):
        values = _activations(sizes, store, index - 1) if index else inputs
        if len(gradient):
            _add_layer_gradient(_layer(gradient, sizes, index), values, delta)
        if index:
            earlier = np.zeros_like(values)
            add_product(delta, transposed[index], earlier)
            flat, gate = earlier.reshape(-1), values.reshape(-1)
            for at in range(len(flat)):
                flat[at] = flat[at] if gate[at] > 0 else np.float32(0)
            delta = earlier
    return delta


@kernel()
def backward(
    weights: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, trace: np.ndarray, output_gradient: np.ndarray
) -> np.ndarray:
    """`∇_weights Σ output · output_gradient`."""
    gradient, transposed = np.zeros_like(weights), transposes(weights, sizes)
    for first in range(0, len(inputs), TILE):
        tile = slice(first, first + TILE)
        add_tile_gradient(gradient, transposed, sizes, inputs[tile], trace[tile], output_gradient[tile])
    return gradient


@kernel()
def choose_actions(
    weights: np.ndarray, sizes: np.ndarray, observations: np.ndarray, mask: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Draw from the masked softmax by inverting its distribution function. No feasible action gives 0.

    `observations` is `[batch, sizes[0]]`, `mask` bool `[batch, sizes[-1]]`, `uniform` `[batch]`.
    """
    values = forward(weights, sizes, np.ascontiguousarray(observations), np.bool_(False))[0]
    actions = np.zeros(len(values), np.int64)
    for row in range(len(values)):
        peak, total = -np.inf, 0.0
        for action in range(sizes[-1]):
            if mask[row, action]:
                peak = max(peak, values[row, action])
        for action in range(sizes[-1]):
            values[row, action] = np.exp(values[row, action] - peak) if mask[row, action] else 0.0
            total += values[row, action]
        remaining = uniform[row] * total
        for action in range(sizes[-1]):
            if mask[row, action]:
                actions[row] = action
                remaining -= values[row, action]
                if remaining < 0:
                    break
    return actions
