"""The CPU forms of `reinforce.py`'s row-by-row arithmetic. In torch each is a dozen tiny operations."""

import numpy as np
from numba import njit


@njit(cache=True)
def discounted_sums(
    reward: np.ndarray, value: np.ndarray, goes_on: np.ndarray, discount: float, decay: float
) -> np.ndarray:
    sums, later, following = np.empty_like(reward), 0.0, 0.0
    for row in range(len(reward) - 1, -1, -1):
        ahead = discount * (following + decay * later) if goes_on[row] else 0.0
        sums[row] = later = reward[row] + ahead - value[row]
        following = value[row]
    return sums


@njit(cache=True)
def logit_gradient(logits: np.ndarray, gains: np.ndarray, weights: np.ndarray, entropy: float) -> np.ndarray:
    gradient = np.empty_like(logits)
    policy = np.empty(logits.shape[1], logits.dtype)
    for row in range(len(logits)):
        peak, total, pulls = -np.inf, 0.0, 0.0
        for action in range(len(policy)):
            peak = max(peak, logits[row, action])
        for action in range(len(policy)):
            policy[action] = np.exp(np.float32(logits[row, action] - peak))
            total += policy[action]
        shift = peak + np.log(total) if entropy else 0.0
        for action in range(len(policy)):
            policy[action] /= total
            gradient[row, action] = gains[row, action] - entropy * policy[action] * (logits[row, action] - shift)
            pulls += gradient[row, action]
        for action in range(len(policy)):
            gradient[row, action] = (gradient[row, action] - policy[action] * pulls) * weights[row]
    return gradient
