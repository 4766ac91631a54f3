"""Estimates of a match's mean return that are steadier than its games' returns, and as unbiased."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backup.quadrature import Quadrature, certain
from ..rollouts.rare_events import tail_sample
from ..rollouts.reachable import Decisions
from ..rows import repeated
from .matches import Match

#: `E[r + γV(s')]` for `(state, round, (leader's action, follower's action), quadrature)`.
QFunction = Callable[[Tensor, Tensor, tuple[Tensor, Tensor], Quadrature], Tensor]
FEWEST_DRAWS, DRAWS_AT_ONCE = 16, 1 << 17
#: A standard error times this is the half-width of a 95% interval.
STANDARD_ERRORS = 2.0
BATCHES = 32


def sum_by_game(match: Match, values: Tensor) -> Tensor:
    """`Σ_t γ^t values` for each game, in float64, so that a large constant in the rewards costs no digits."""
    rows = match.rollout
    discounts = rows.live.double() * match.problem.objective.weights(rows.game, rows.round, rows.outcome)
    return rows.sum_by_game(discounts * values.double(), len(match.returns))


def returns_of(match: Match, reward: Tensor | None = None) -> Tensor:
    """Each game's return, in float64 likewise. `reward` stands in for the rewards that were paid."""
    rows = match.rollout
    reward = rows.reward if reward is None else reward
    return match.problem.objective.returns(reward.double(), rows, len(match.returns))


def sampling_error(sample: Tensor) -> float:
    """Of the sample's mean, by batch means. Neighbouring games share balanced draws, whose errors cancel in a batch."""
    sample = sample.double()
    if len(sample) >= 2 * BATCHES:
        sample = torch.stack([batch.mean() for batch in sample.tensor_split(BATCHES)])
    return STANDARD_ERRORS * float(sample.std()) / len(sample) ** 0.5 if len(sample) > 1 else 0.0


@torch.no_grad()
def noise_adjusted_returns(match: Match, q: QFunction, draws: int = 0) -> Tensor:
    """For each game, its return plus `Σ_t γ^t (E_z Q_t(z) - Q_t(z_t))`, with `Q_t(z) = r + γV(s')` under noise z.

    The two terms cancel on average, whatever V is. The expectation is by Monte Carlo with heavy tails, about
    `draws` in all. So an event that is too rare to occur in the match still counts, by a sample that no grid saw.
    """
    problem, rows = match.problem, match.rollout
    if not problem.noise_size or problem.hidden_chance or not problem.objective.is_sum:
        return returns_of(match)
    decisions, count = Decisions.of(rows), len(rows.state)
    each = 1 << max(FEWEST_DRAWS, draws // count).bit_length() - 1
    sample = tail_sample(problem.noise_size, 1 << (count * each - 1).bit_length(), "check")

    def payoffs(chosen: Decisions, noise: Tensor) -> Tensor:
        state, round, first, second = (repeated(column, noise.shape[1]) for column in chosen)
        return q(state, round, (first, second), certain(noise.flatten(0, 1))).double().view(noise.shape[:2])

    noise, weights = (part[: count * each].unflatten(0, (count, each)) for part in sample)
    expected = []
    for batch in torch.arange(count).split(max(1, DRAWS_AT_ONCE // each)):
        drawn = payoffs(decisions.select(batch), noise[batch])
        # The weights have a mean of 1 only on average, so they multiply differences from the payoff of no noise.
        usual = payoffs(decisions.select(batch), torch.zeros_like(noise[batch, :1]))
        expected.append(usual[:, 0] + (weights[batch] * (drawn - usual).nan_to_num(0, 0, 0)).mean(dim=1))
    played = payoffs(decisions, match.draws.transition[rows.round, rows.game][:, None])[:, 0]
    return returns_of(match) + sum_by_game(match, (torch.cat(expected) - played).nan_to_num(0, 0, 0))
