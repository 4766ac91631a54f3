"""Expectations over a game's normal noise in which rare events count.

A few fixed nodes never reach an event of chance 1 in 1,000, and in several dimensions no fixed rule knows where to
look. So a large sample with heavy tails is reduced to a few weighted nodes, by what each draw does in this game.
"""

import heapq
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backup.q import Value
from ..backup.quadrature import Quadrature, exact_quadrature, fixed_quadrature
from ..game import Role
from ..policies.players import RandomPlayer, kept_feasible
from ..problem import Problem
from ..rows import repeated
from ..spaces import ActionSpace
from .draws import generator_for
from .reachable import Decisions

#: The sample's wide half is made for events this many standard deviations out. No draw goes past `FURTHEST`.
TAIL, FURTHEST = 3.0, 6.0
#: The draws that nodes are fitted to, for one noise dimension and for more.
SAMPLE, WIDE_SAMPLE = 1 << 15, 1 << 17
#: `SCREENED` decisions are tried on `SCREENING_DRAWS` draws, to find the `PROBES` that the whole sample is tried on.
SCREENED, SCREENING_DRAWS, PROBES = 512, 512, 24
#: Plain nodes will not do once they miss an expectation by this share of how much it differs between decisions.
MISSED_SHARE = 0.05
#: A draw of less weight is so far out that all such together have a chance under 1e-6.
NEGLIGIBLE_WEIGHT = 1e-6
#: How firmly the nodes' weights are held to their clusters' masses.
RIDGE = 0.01


class Sample(NamedTuple):
    """`noise` `[count, size]` and float64 `weights` `[count]`, such that `E[f] ≈ mean(weights · f(noise))`."""

    noise: Tensor
    weights: Tensor


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def tail_sample(size: int, count: int, key: object) -> Sample:
    """Importance sampling from `q = (N(0, I) + N(0, s² I)) / 2`, with `s² = 1 + TAIL² / size`; weights `N(0, I) / q`.

    A Sobol point z gives the four draws ±z and ±s z. So each run of 4 · 2^k draws is a balanced sample by itself.
    """
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=generator_for("tails", key).initial_seed() % 2**31)
    normal = torch.special.ndtri(engine.draw(count // 4, dtype=torch.float64).clamp(1e-12, 1 - 1e-12))
    variance = 1 + TAIL**2 / size
    noise = (normal[:, None] * torch.tensor([1, -1, variance**0.5, -(variance**0.5)])[:, None]).flatten(0, 1)
    wide_to_normal = (noise.square().sum(dim=1) * (1 - 1 / variance) / 2).exp() / variance ** (size / 2)
    return Sample(noise.clamp(-FURTHEST, FURTHEST).float(), 2 / (1 + wide_to_normal))


def next_reward(problem: Problem, spaces: Mapping[Role, ActionSpace]) -> Value:
    """Stands in for V before there is one: the reward of a round of middling actions with no noise."""
    leader, follower = (kept_feasible(RandomPlayer(problem, role, space)) for role, space in spaces.items())

    def reward(state: Tensor, round: Tensor) -> Tensor:
        middling = [0 * space.noise((len(state),), generator_for(0)) for space in spaces.values()]
        first = leader.move(state, None, middling[0], round).action
        second = follower.move(state, first, middling[1], round).action
        return problem.step(state, round, first, second, state.new_zeros(len(state), problem.noise_size))[1]

    return reward


def _effects(problem: Problem, decisions: Decisions, noise: Tensor, later: Value) -> Tensor:
    """`r + γ later(s')`, r, whether the game ends, and each entry of s'; `[decisions, draws, 3 + size]`."""
    state, round, first, second = (repeated(column, len(noise)) for column in decisions)
    after, reward, outcome = problem.step(state, round, first, second, noise.repeat(len(decisions.state), 1))
    ended = torch.zeros_like(round, dtype=torch.bool) if outcome is None else outcome != 0
    goes_on = ~ended & (round + 1 < problem.round_limit)
    next_value = torch.full_like(reward, problem.objective.after_end)
    if goes_on.any():
        next_value[goes_on] = later(after[goes_on], round[goes_on] + 1).float()
    next_value = problem.objective.onward(next_value, problem.objective.shortfall(after, round + 1))
    payoff = problem.objective.backup(reward, next_value)
    effects = torch.cat([torch.stack([payoff, reward, ended.float()], dim=1), after], dim=1)
    return effects.nan_to_num(0, 0, 0).unflatten(0, (-1, len(noise)))


@torch.no_grad()
def has_rare_events(problem: Problem, decisions: Decisions, later: Value, plain_nodes: int) -> bool:
    """Whether `fixed_chance(game, plain_nodes)` misses a part of an expectation that matters."""
    if exact_quadrature(problem) is not None:
        return False
    decisions, plain = decisions.sample(SCREENED // 2, generator_for("rare")), fixed_quadrature(problem, plain_nodes)
    noise, weights = tail_sample(problem.noise_size, 4 * SCREENING_DRAWS, "screen")
    estimate = plain.weights @ _effects(problem, decisions, plain.noise[0], later)
    missed = (weights / len(weights)).float() @ (_effects(problem, decisions, noise, later) - estimate[:, None])
    spread = (estimate - estimate.median(dim=0).values).abs().mean(dim=0)
    rounding = 1e-5 * estimate.abs().amax(dim=0)
    return bool((missed.abs().amax(dim=0) > MISSED_SHARE * spread + rounding).any())


@torch.no_grad()
def fitted_quadrature(problem: Problem, decisions: Decisions, later: Value, count: int) -> Quadrature:
    """`count` weighted nodes that have the normal distribution's effects at decisions like these.

    The sample is clustered by its effects, and each cluster's most central draw is a node. The clusters' masses are
    then adjusted, so that the nodes also give each effect its mean, and the noise its mean and variance.
    """
    size = problem.noise_size
    noise, weights = tail_sample(size, SAMPLE if size == 1 else WIDE_SAMPLE, "fit")
    counts = weights > NEGLIGIBLE_WEIGHT
    noise, weights = noise[counts], (weights / weights.sum()).float()[counts]
    effects = _standardised(_probed_effects(problem, decisions, noise, later), weights)
    # The noise itself counts a little, in case it matters only at decisions that were not probed.
    features = torch.cat([effects, noise * (0.02 * max(1, effects.shape[1]) / size) ** 0.5], dim=1)
    clusters = _clusters(features, weights, count)
    nodes = torch.stack(
        [rows[_centred(features[rows], weights[rows]).square().sum(dim=1).argmin()] for rows in clusters]
    )
    masses = torch.stack([weights[rows].double().sum() for rows in clusters]).numpy()

    means = torch.cat([effects[nodes], noise[nodes], noise[nodes].square() - 1], dim=1).double().numpy()
    return Quadrature(noise[nodes][None], torch.from_numpy(_calibrated(masses, means)).float())


def _calibrated(masses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weights w >= 0 that minimise `‖wᵀ values‖² + RIDGE · Σ (w - masses)² / masses` and sum to 1."""
    from scipy.optimize import nnls

    root, insistence = np.sqrt(masses), 100.0  # Solved for w / root, since the masses span many orders of magnitude.
    matrix = np.vstack([values.T * root, insistence * root, RIDGE**0.5 * np.eye(len(root))])
    target = np.concatenate([np.zeros(values.shape[1]), [insistence], RIDGE**0.5 * root])
    weights = root * nnls(matrix, target, maxiter=100 * len(root))[0]
    return weights / weights.sum()


def _probed_effects(problem: Problem, decisions: Decisions, noise: Tensor, later: Value) -> Tensor:
    """`[draws, effects]`. Half of the probes are taken at random, and half where the payoff varies most."""
    decisions = decisions.sample(SCREENED, generator_for("probes"))
    screening, weights = tail_sample(problem.noise_size, SCREENING_DRAWS, "screen")
    payoff = _effects(problem, decisions, screening, later)[:, :, 0].t()
    variance = weights.float() @ _centred(payoff, weights.float()).square()
    # Probes spread over the upper quarter differ more from each other than the very top ones do.
    upper = variance.argsort(descending=True)[: max(1, len(variance) // 4)]
    ranks = (torch.linspace(0, 1, PROBES // 2) ** 2 * (len(upper) - 1)).long()
    probes = torch.cat([upper[ranks], torch.arange(min(len(variance), PROBES // 2))]).unique()
    effects = [_effects(problem, decisions.select(probe[None]), noise, later)[0] for probe in probes]
    # The payoff is what must be right. A few probes' other effects guard against a poor `later`.
    return torch.cat([each if number % 6 == 0 else each[:, :1] for number, each in enumerate(effects)], dim=1)


def _centred(values: Tensor, weights: Tensor) -> Tensor:
    values = values - values[0]  # A large constant would cost the mean its digits.
    return values - weights @ values / weights.sum()


def _standardised(effects: Tensor, weights: Tensor) -> Tensor:
    """Each column with mean 0 and variance 1. Those that vary by rounding alone are dropped."""
    centred = _centred(effects, weights)
    deviation = (weights @ centred.square()).sqrt()
    varies = deviation > 1e-6 * effects[0].abs() + 1e-20
    # What happens only beyond the tails that count is not blown up to the size of what happens within them.
    return (centred / deviation.maximum(centred.abs().amax(dim=0) / 100))[:, varies]


def _clusters(features: Tensor, weights: Tensor, count: int) -> list[Tensor]:
    """Bisecting k-means: the cluster with the largest weighted squared error is split, until there are `count`."""

    def entry(rows: Tensor) -> tuple[float, int, Tensor]:
        error = weights[rows] @ _centred(features[rows], weights[rows]).square().sum(dim=1)
        return -float(error), int(rows[0]), rows

    heap = [entry(torch.arange(len(features)))]
    while len(heap) < count and heap[0][0] < 0:
        rows = heapq.heappop(heap)[2]
        for half in _halves(_centred(features[rows], weights[rows]), weights[rows]):
            heapq.heappush(heap, entry(rows[half]))
    return [rows for _, _, rows in sorted(heap, key=lambda each: each[1])]


def _halves(centred: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The cut across the principal axis that leaves the least squared error along it."""
    covariance = centred.t() @ (centred * (weights / weights.max())[:, None])
    along = (centred @ torch.linalg.eigh(covariance.double()).eigenvectors[:, -1].float()).numpy()
    order = along.argsort()
    sums = np.stack([np.ones_like(along), along])[:, order] * weights.double().numpy()[order]
    (mass_below, below), (mass_above, above) = sums.cumsum(axis=1)[:, :-1], sums[:, ::-1].cumsum(axis=1)[:, -2::-1]
    cut = 1 + int((mass_below * mass_above * (below / mass_below - above / mass_above) ** 2).argmax())
    return torch.from_numpy(order[:cut]), torch.from_numpy(order[cut:])
