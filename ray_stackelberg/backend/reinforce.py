"""REINFORCE for discrete actions on the CPU, fused. Equals the torch path of `estimators.reinforce`.

Rows lie game by game, and all are of live games. A mask with no rows allows every action.
"""

import numpy as np

from .caching import kernel
from .mlp import TILE, backward_room, backward_tile, empty_traces, network_backward, network_forward, outputs_of
from .packing import packed, plan_of, unpack, zero_gradient


@kernel()
def discounted_sums(
    reward: np.ndarray, value: np.ndarray, goes_on: np.ndarray, discount: float, decay: float
) -> np.ndarray:
    sums, later, following = np.empty_like(reward), 0.0, 0.0
    for row in range(len(reward) - 1, -1, -1):
        ahead = discount * (following + decay * later) if goes_on[row] else 0.0
        sums[row] = later = reward[row] + ahead - value[row]
        following = value[row]
    return sums


@kernel()
def acted(mask: np.ndarray, rows: int) -> np.ndarray:
    """Whether each row has a feasible action. An empty mask allows everything."""
    out = np.ones(rows, np.bool_)
    for row in range(len(mask)):
        found = False
        for action in range(mask.shape[1]):
            found |= mask[row, action]
        out[row] = found
    return out


@kernel()
def discounted_total(reward: np.ndarray, rounds: np.ndarray, discount: float) -> float:
    total, weight = 0.0, 1.0
    for row in range(len(reward)):
        weight = weight * discount if rounds[row] else 1.0
        total += weight * reward[row]
    return total


@kernel()
def scaled_rewards(
    reward: np.ndarray, rounds: np.ndarray, baseline: np.ndarray, scale: float, discount: float
) -> np.ndarray:
    """Equals `Model.scaled_rewards`."""
    scaled = np.empty_like(reward)
    for row in range(len(reward)):
        later = baseline[rounds[row] + 1] if row + 1 < len(reward) and rounds[row + 1] else 0.0
        scaled[row] = (reward[row] + discount * later - baseline[rounds[row]]) / scale
    return scaled


@kernel()
def critic_pass(
    weights: np.ndarray,
    sizes: np.ndarray,
    observations: np.ndarray,
    reward: np.ndarray,
    rounds: np.ndarray,
    discount: float,
    decay: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The advantages, and the critic's direction of descent."""
    values, hidden, masks = network_forward(weights, sizes, observations, np.bool_(True))
    goes_on = np.zeros(len(reward), np.float32)
    for row in range(1, len(reward)):
        goes_on[row - 1] = rounds[row] > 0
    advantage = discounted_sums(reward, values.reshape(-1), goes_on, discount, decay)
    return advantage, network_backward(weights, sizes, observations, hidden, masks, (-advantage).reshape(-1, 1))


@kernel()
def policy_pass(
    weights: np.ndarray,
    sizes: np.ndarray,
    observations: np.ndarray,
    mask: np.ndarray,
    actions: np.ndarray,
    gains: np.ndarray,
    rounds: np.ndarray,
    discount: float,
    entropy: float,
) -> np.ndarray:
    """`-∇ Σ_i γ^t (gains_i log π(a_i) + entropy · H)`. Each tile goes forward and back while in the cache."""
    plan = plan_of(sizes)
    lines, gradient, room = packed(weights, plan, np.bool_(True)), zero_gradient(plan), backward_room(plan)
    hidden, masks = empty_traces(plan, 1, TILE)
    policy, weight = np.empty(sizes[-1]), 1.0
    for first in range(0, len(observations), TILE):
        inputs = observations[first : first + TILE]
        logits = outputs_of(lines, plan, inputs, hidden, masks)
        for slot in range(len(inputs)):
            row, peak, total, mean = first + slot, -np.inf, 0.0, 0.0
            weight = weight * discount if rounds[row] else 1.0
            for action in range(len(policy)):
                if len(mask) == 0 or mask[row, action]:
                    peak = max(peak, logits[slot, action])
            for action in range(len(policy)):
                allowed = len(mask) == 0 or mask[row, action]
                policy[action] = np.exp(np.float32(logits[slot, action] - peak)) if allowed else 0.0
                total += policy[action]
                mean += policy[action] * logits[slot, action]
            for action in range(len(policy)):
                slope = 0.0  # A cornered player took no action.
                if total != 0:
                    chance, excess = policy[action] / total, logits[slot, action] - mean / total
                    slope = gains[row] * ((action == actions[row]) - chance) - entropy * chance * excess
                logits[slot, action] = -weight * slope
        backward_tile(lines, plan, inputs, hidden[0], masks[0], logits, room, gradient, inputs[:0])
    return unpack(gradient, plan, np.empty_like(weights))
