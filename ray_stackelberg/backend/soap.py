"""One step of SOAP for all of a network's layers. Equals the torch branch of `training.soap.Rotation.step`."""

import numpy as np

from .caching import kernel


@kernel(fastmath={"contract"}, error_model="numpy")
def _blend(total: np.ndarray, keep: float, term: np.ndarray, weight: float) -> None:
    """`total = keep · total + weight · term`."""
    for at in range(len(total)):
        total[at] = np.float32(keep) * total[at] + np.float32(weight) * term[at]


@kernel(fastmath={"contract"}, error_model="numpy")
def _adam_direction(
    turned: np.ndarray, mean: np.ndarray, square: np.ndarray, betas: tuple[float, float], epsilon: float
) -> None:
    """Updates the moments, and overwrites the gradient `turned` with the direction."""
    first, second, floor = np.float32(1 - betas[0]), np.float32(1 - betas[1]), np.float32(epsilon)
    for at in range(len(turned)):
        mean[at] += first * (turned[at] - mean[at])
        square[at] = np.float32(betas[1]) * square[at] + second * turned[at] * turned[at]
        turned[at] = mean[at] / (np.sqrt(square[at]) + floor)


@kernel()
def soap_step(
    shapes: np.ndarray,
    state: np.ndarray,
    weights: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    betas: tuple[float, float],
    rate: float,
    epsilon: float,
) -> None:
    """`shapes` is `[layers, 2]`, and the other arrays are flat."""
    first = left = 0
    room = np.empty(2 * shapes.max() ** 2, np.float32)
    for rows, columns in shapes:
        layer, right = slice(first, first + rows * columns), left + 2 * rows**2
        g = gradient[layer].reshape(rows, columns)
        u = state[left + rows**2 : right].reshape(rows, rows)
        v = state[right + columns**2 : right + 2 * columns**2].reshape(columns, columns)
        np.dot(g, g.T, room[: rows**2].reshape(rows, rows))
        _blend(state[left : left + rows**2], betas[1], room, 1 - betas[1])
        np.dot(g.T, g, room[: columns**2].reshape(columns, columns))
        _blend(state[right : right + columns**2], betas[1], room, 1 - betas[1])

        turned, halfway = room[: g.size].reshape(rows, columns), room[g.size : 2 * g.size].reshape(rows, columns)
        np.dot(np.dot(u.T, g, halfway), v, turned)
        _adam_direction(room[: g.size], mean[layer], square[layer], betas, epsilon)
        np.dot(np.dot(u, turned, halfway), v.T, turned)
        _blend(weights[layer], 1.0, room, -rate)
        first, left = first + g.size, right + 2 * columns**2
