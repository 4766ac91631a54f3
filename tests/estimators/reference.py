"""Two of the methods, written apart from the package and on a bare game.

A reward is the follower's: the leader minimises it, and the follower maximises it subject to `constraint >= 0`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ray_stackelberg import Game

# Nested policy gradient descent ascent, for real-valued actions.


class Batch(NamedTuple):
    """All the randomness of some games: `start` `[games, size]` and `noise` `[horizon, games, noise_size]`."""

    start: Tensor
    noise: Tensor


def lagrangian(
    game: Game, leader: nn.Module, follower: nn.Module, multipliers: Tensor, batch: Batch, penalty: float
) -> Tensor:
    """The augmented Lagrangian `L = E Σ_t γ^t (r_t - Σ_i (max(0, λ_i - ρ g_i)² - λ_i²) / 2ρ)`.

    Its gradient by the leader's weights includes `λ ∇g`: what the leader's move takes from the follower.
    """
    state = batch.start
    total = torch.zeros(len(state))
    is_playing = torch.ones(len(state), dtype=torch.bool)
    for round, noise in enumerate(batch.noise):
        leader_action = leader(game.observe_leader(state))
        follower_action = follower(game.observe_follower(state, leader_action))

        slack = game.constraint(state, leader_action, follower_action)
        pressure = (multipliers - penalty * slack).clamp(min=0)
        constraint_term = (multipliers**2 - pressure**2).sum(dim=1) / (2 * penalty)

        next_state, reward, outcome = game.step(state, leader_action, follower_action, noise)
        total = total + game.discount**round * is_playing * (reward + constraint_term)
        if outcome is not None:
            is_playing = is_playing & (outcome == 0)
        state = torch.where(is_playing[:, None], next_state, state)
    return total.mean()


class StepSizes(NamedTuple):
    leader: float
    follower: float
    multipliers: float


def nested_descent_ascent(
    game: Game,
    leader: nn.Module,
    follower: nn.Module,
    multipliers: nn.Parameter,
    batches: Iterator[Batch],
    step_sizes: StepSizes,
    outer_iterations: int,
    inner_iterations: int,
    penalty: float = 2.0,
    multiplier_max: float = 100.0,
) -> None:
    """Goktas, Prakash and Greenwald (NeurIPS 2023), with the augmented Lagrangian. Each step takes a fresh batch.

    repeat inner_iterations times:  y <- y + η_y ∇_y L,   λ <- clip(λ - η_λ ∇_λ L, 0, λ_max)
    then:                           x <- x - η_x ∇_x L
    """
    leader_optimizer = torch.optim.SGD(leader.parameters(), step_sizes.leader)
    follower_optimizer = torch.optim.SGD(follower.parameters(), step_sizes.follower, maximize=True)
    multiplier_optimizer = torch.optim.SGD([multipliers], step_sizes.multipliers)

    def step(*optimizers: torch.optim.Optimizer) -> None:
        for optimizer in optimizers:
            optimizer.zero_grad()
        lagrangian(game, leader, follower, multipliers, next(batches), penalty).backward()
        for optimizer in optimizers:
            optimizer.step()

    for _ in range(outer_iterations):
        for _ in range(inner_iterations):
            step(follower_optimizer, multiplier_optimizer)
            multipliers.data.clamp_(0, multiplier_max)
        step(leader_optimizer)


# Fitted minimax value iteration, for discrete actions.

#: `V(state [n, size], round [n]) -> [n]`.
Value = Callable[[Tensor, Tensor], Tensor]


def q_values(game: Game, value: Value, state: Tensor, round: Tensor) -> Tensor:
    """`Q[n, a, b] = E[r + γ V(s', t + 1)]` over the game's `finite_noise`, and -inf where b is not feasible."""
    noises, chances = game.finite_noise()
    q = torch.zeros(len(state), game.leader_actions.choices, game.follower_actions.choices)
    for a in range(q.shape[1]):
        for b in range(q.shape[2]):
            leader_action = torch.full((len(state),), a)
            follower_action = torch.full((len(state),), b)
            for noise, chance in zip(noises, chances, strict=True):
                noise = noise.expand(len(state), -1)
                next_state, reward, outcome = game.step(state, leader_action, follower_action, noise)
                goes_on = round + 1 < (game.horizon or torch.inf)
                if outcome is not None:
                    goes_on = goes_on & (outcome == 0)
                later = torch.zeros(len(state))
                later[goes_on] = value(next_state[goes_on], round[goes_on] + 1)
                q[:, a, b] += chance * (reward + game.discount * later)
            is_feasible = (game.constraint(state, leader_action, follower_action) >= 0).all(dim=1)
            q[~is_feasible, a, b] = -torch.inf
    return q


def minimax_backup(q: Tensor) -> Tensor:
    """`min_a max_b Q`, `[n]`. The follower sees the leader's move, so neither needs to mix."""
    return q.amax(dim=2).amin(dim=1)


def critic_loss(predicted: Tensor, q: Tensor) -> Tensor:
    """`(V(s, t) - min_a max_b Q)² / 2`. The target is a constant."""
    return functional.mse_loss(predicted, minimax_backup(q).detach()) / 2


def leader_loss(logits: Tensor, q: Tensor, temperature: float) -> Tensor:
    """The cross-entropy to `softmax_a(-max_b Q / temperature)`, which favours the moves that concede least."""
    conceded = q.detach().amax(dim=2)
    return functional.cross_entropy(logits, torch.softmax(-conceded / temperature, dim=1))


def follower_loss(logits: Tensor, q: Tensor, leader_action: Tensor, temperature: float) -> Tensor:
    """The cross-entropy to `softmax_b(Q[a] / temperature)`, among the feasible replies to the leader's move a."""
    replies = q.detach()[torch.arange(len(q)), leader_action]
    is_feasible = replies > -torch.inf
    log_policy = logits.masked_fill(~is_feasible, -torch.inf).log_softmax(dim=1)
    target = torch.softmax(replies / temperature, dim=1)
    return -(target * log_policy.where(is_feasible, 0)).sum(dim=1).mean()
