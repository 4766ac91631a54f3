"""The score-function gradient, from rows that lie game by game."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..policies.network import Network
from ..policies.players import masked

#: Sums a tensor over all learners.
Total = Callable[[Tensor], Tensor]


def advantages(reward: Tensor, value: Tensor, goes_on: Tensor, discount: float, gae_lambda: float) -> Tensor:
    """`A_t = Σ_k (γλ)^k δ_{t+k}` with `δ_t = r_t + γV_{t+1} - V_t`; λ = 1 gives `return - V`.

    `goes_on[i]` is 1 where row i + 1 is the next round of the same game.
    """
    if reward.is_cpu:
        from .compiled import discounted_sums

        return torch.from_numpy(discounted_sums(reward.numpy(), value.numpy(), goes_on.numpy(), discount, gae_lambda))
    return scanned_advantages(reward, value, goes_on, discount, gae_lambda)


def scanned_advantages(reward: Tensor, value: Tensor, goes_on: Tensor, discount: float, gae_lambda: float) -> Tensor:
    """`advantages` in log2(rows) doubling steps, which suits an accelerator."""
    total = reward + discount * goes_on * value.roll(-1) - value
    carry = goes_on * (discount * gae_lambda)
    for power in range(len(total).bit_length()):
        total = total.addcmul(carry, total.roll(-(2**power)))
        carry = carry * carry.roll(-(2**power))
    return total


def standardise(values: Tensor, weights: Tensor, total: Total) -> Tensor:
    """Zero mean and unit variance over the rows of weight 1, on all learners together."""
    weighted = values * weights
    sums = total(torch.stack([weights.sum(), weighted.sum(), weighted.dot(values)]))
    mean, square = sums[1:] / sums[0].clamp(min=1)
    return (values - mean) * (square - mean * mean).clamp(min=1e-12).rsqrt()


def categorical_gradient(
    network: Network, observation: Tensor, mask: Tensor | None, gains: Tensor, weights: Tensor, entropy: float
) -> Tensor:
    """`∇ Σ_i w_i (Σ_a gains_ia log π(a | o_i) + entropy · H(π(· | o_i)))`, for gains `[rows, actions]`."""
    trace = network.trace(observation)
    log_policy = masked(trace.output, mask).log_softmax(dim=1)
    policy = log_policy.exp()
    pull = gains - entropy * policy * log_policy
    return network.gradient(trace, (pull - policy * pull.sum(dim=1, keepdim=True)) * weights[:, None])


def gaussian_gradient(network: Network, observation: Tensor, jitter: Tensor, spread: float, gains: Tensor) -> Tensor:
    """`∇ Σ_i gains_i log N(mean(o_i) + spread · jitter_i; mean(o_i), spread²)`."""
    return network.gradient(network.trace(observation), jitter * (gains / spread)[:, None])
