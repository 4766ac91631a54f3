"""The constraint's term in the Lagrangian. The follower ascends it; multipliers descend it."""

from torch import Tensor


def augmented_term(slack: Tensor, multipliers: Tensor, penalty: float) -> Tensor:
    """`-Σ (max(0, λ - ρg)² - λ²) / 2ρ` over the last axis. It is `λg - ρg²/2` where g < λ/ρ."""
    pressure = (multipliers - penalty * slack).clamp(min=0)
    return (multipliers.square() - pressure.square()).sum(-1) / (2 * penalty)


def hinge_term(slack: Tensor, multipliers: Tensor) -> Tensor:
    """`Σ λ min(g, 0)` over the last axis: the paper's form for Markov games."""
    return (multipliers * slack.clamp(max=0)).sum(-1)


def violation(slack: Tensor) -> Tensor:
    """`Σ max(-g, 0)` over the last axis."""
    return (-slack).clamp(min=0).sum(-1)
