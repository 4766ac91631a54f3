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

    `goes_on[i]` is 1 where row i + 1 is the next round of the same game. The sum runs as a scan of
    log2(horizon) doubling steps, which suits any device.
    """
    total = reward + discount * goes_on * value.roll(-1) - value
    carry = goes_on * (discount * gae_lambda)
    reach = 1
    while reach < len(total) and (not carry.is_cpu or carry.any()):
        total = total.addcmul(carry, total.roll(-reach))
        carry = carry * carry.roll(-reach)
        reach *= 2
    return total


def standardise(values: Tensor, weights: Tensor, total: Total) -> Tensor:
    """Zero mean and unit variance over the rows of weight 1, on all learners together."""
    weighted = values * weights
    count, first, second = total(torch.stack([weights.sum(), weighted.sum(), weighted.dot(values)]))
    mean = first / count.clamp(min=1)
    return (values - mean) / (second / count.clamp(min=1) - mean.square()).clamp(min=1e-12).sqrt()


def categorical_gradient(
    network: Network, observation: Tensor, mask: Tensor | None, gains: Tensor, weights: Tensor, entropy: float
) -> Tensor:
    """`∇ Σ_i w_i (Σ_a gains_ia log π(a | o_i) + entropy · H(π(· | o_i)))`, for gains `[rows, actions]`."""
    trace = network.trace(observation)
    # Actions first: torch's softmax and sums are far faster along a long axis than a short one.
    log_policy = masked(trace.output, mask).t().contiguous().log_softmax(dim=0)
    policy = log_policy.exp()
    pull = gains.t()
    if entropy:
        pull = pull.addcmul(policy, log_policy, value=-entropy)
    return network.gradient(trace, ((pull - policy * pull.sum(dim=0)) * weights).t())


def gaussian_gradient(
    network: Network, observation: Tensor, jitter: Tensor, spread: float, gains: Tensor
) -> Tensor:
    """`∇ Σ_i gains_i log N(mean(o_i) + spread · jitter_i; mean(o_i), spread²)`."""
    return network.gradient(network.trace(observation), jitter * (gains / spread)[:, None])
