"""The weighted noise draws over which a backup takes its expectation."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..spaces.discrete import UNIFORM_STEP

#: Fixed nodes are the least correlated of so many random arrangements.
ARRANGEMENTS = 64
#: A game's own list of transitions stands in for random draws unless it is over so many times as long.
EXACT_COST = 4


class Quadrature(NamedTuple):
    """`E[f(noise)] ≈ Σ_k weights[k] f(noise[:, k])`. `noise` is `[1 or states, k, noise_size]`."""

    noise: Tensor
    weights: Tensor

    def to(self, like: Tensor) -> "Quadrature":
        return Quadrature(self.noise.to(like), self.weights.to(like))


def certain(noise: Tensor) -> Quadrature:
    """One transition for each row of `noise` `[states, noise_size]`."""
    return Quadrature(noise[:, None], noise.new_ones(1))


def exact_quadrature(problem: Problem) -> Quadrature | None:
    """Every transition, if the game has no noise or lists it."""
    if not problem.noise_size:
        return Quadrature(torch.zeros(1, 1, 0), torch.ones(1))
    noise, weights = problem.finite_noise()
    if noise.shape[1] != problem.noise_size:
        return None
    return Quadrature(noise[None].float(), weights.float())


def small_exact_quadrature(problem: Problem, draws: int) -> Quadrature | None:
    """Every transition, if they are few enough to stand in for so many random draws."""
    exact = exact_quadrature(problem)
    return exact if exact is not None and len(exact.weights) <= EXACT_COST * draws else None


def fixed_quadrature(problem: Problem, count: int) -> Quadrature:
    """Every transition, or else `count` nodes that stand for the normal distribution."""
    exact = exact_quadrature(problem)
    return exact or Quadrature(_normal_nodes(problem.noise_size, count)[None], torch.full((count,), 1 / count))


@cache
@torch.inference_mode(False)
def _normal_nodes(size: int, count: int) -> Tensor:
    """A Latin hypercube in antithetic pairs, `[count, size]`, scaled to a variance of 1."""
    quantiles = torch.special.ndtri((torch.arange(count // 2) + 0.5) / count)
    quantiles = quantiles / quantiles.square().mean().sqrt()

    generator = torch.Generator().manual_seed(0)
    order = torch.rand(ARRANGEMENTS, len(quantiles), size, generator=generator).argsort(dim=1)
    signs = 2 * torch.randint(2, order.shape, generator=generator) - 1
    arrangements = quantiles[order] * signs
    correlation = (arrangements.mT @ arrangements).square().sum(dim=(1, 2))
    best = arrangements[correlation.argmin()]
    return torch.cat([best, -best])


def stratified_noise(sets: int, states: int, count: int, size: int, generator: torch.Generator) -> list[Tensor]:
    """For each set: `count` normal draws a state, from as many strata, in antithetic pairs, `[states, count, size]`."""
    order, within_stratum, side = torch.rand(3, sets, states, count // 2, size, generator=generator)
    stratum = (order[:, :, :, None] > order[:, :, None]).sum(dim=3)
    half = (side - 0.5).sign() * torch.special.ndtri(((stratum + within_stratum) / count).clamp(min=UNIFORM_STEP))
    return list(torch.cat([half, -half], dim=2))
