"""One step of Adam. Equals the torch branch of `training.optimizer.Optimizer.descend`."""

import numpy as np

from .caching import kernel


@kernel(fastmath={"contract", "reassoc"}, error_model="numpy")
def adam_step(
    weights: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    betas: tuple[float, float],
    rate: float,
    epsilon: float,
) -> None:
    first, second, step, floor = (
        np.float32(1 - betas[0]),
        np.float32(1 - betas[1]),
        np.float32(rate),
        np.float32(epsilon),
    )
    for at in range(len(weights)):
        # A dead unit's moments would decay into denormal numbers, on which some processors are very slow.
        moved = mean[at] + first * (gradient[at] - mean[at])
        mean[at] = np.float32(0) if abs(moved) < np.float32(1e-30) else moved
        moved = square[at] + second * (gradient[at] * gradient[at] - square[at])
        square[at] = np.float32(0) if moved < np.float32(1e-30) else moved
        weights[at] -= step * mean[at] / (np.sqrt(square[at]) + floor)
