"""The game's own backup, `min_a max_{b feasible} (r + γV)`, and players that search with it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..game import Game, Role, action_counts
from .network import Network
from .players import Move, Player

Value = Callable[[Tensor], Tensor]
# Rows evaluated at once: few enough that a layer's activations stay in the cache.
CHUNK = 4096


class Table(NamedTuple):
    """`payoff[n, a, b] = r + γV(s')`, with the pairs that may be played, `allowed[n, a, b]`."""

    payoff: Tensor
    allowed: Tensor
    legal: Tensor

    def replies(self) -> Tensor:
        """`max_{b feasible} payoff`, `[n, a]`."""
        return self.payoff.where(self.allowed, -math.inf).amax(dim=2)

    def value(self, tremble: float = 0.0) -> Tensor:
        """`min_a max_b payoff`, `[n]`. With probability `tremble` the leader moves at random instead."""
        replies = self.replies()
        best = replies.where(self.legal, math.inf).amin(dim=1)
        if not tremble:
            return best
        return best.lerp(replies.where(self.legal, 0).sum(dim=1) / self.legal.sum(dim=1), tremble)


def playable(mask: Tensor | None, rows: int, count: int, device: torch.device) -> Tensor:
    """The actions that can occur: the feasible ones, or action 0 for a cornered player."""
    if mask is None:
        return torch.ones(rows, count, dtype=torch.bool, device=device)
    return torch.cat([mask[:, :1] | ~mask.any(dim=1, keepdim=True), mask[:, 1:]], dim=1)


def reply_payoffs(
    game: Game, state: Tensor, leader_action: Tensor, value: Value, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`r + γ value(s')` for each follower action, and which can be played; both `[n, count]`.

    `value` sees only unfinished states. Without `noise`, transitions take their median.
    """
    counts = action_counts(game)
    assert counts is not None
    rows, count = state.shape[0], counts[1]
    allowed = playable(game.follower_mask(state, leader_action), rows, count, state.device)
    noise = state.new_zeros(rows, game.noise_size) if noise is None else noise
    after, reward, outcome = game.step(
        state.repeat_interleave(count, dim=0),
        leader_action.repeat_interleave(count),
        torch.arange(count, device=state.device).repeat(rows),
        noise.repeat_interleave(count, dim=0),
    )
    open_ = allowed.flatten() if outcome is None else allowed.flatten() & (outcome == 0)
    if state.is_cpu:
        future = torch.zeros_like(reward)
        for index in open_.nonzero().squeeze(1).split(CHUNK):
            if len(index):
                future[index] = value(after[index])
    else:  # Selecting rows would stall an accelerator.
        future = value(after).where(open_, 0)
    return reward.add(future, alpha=game.discount).view(rows, count), allowed


def payoff_table(game: Game, state: Tensor, value: Value, noise: Tensor | None = None) -> Table:
    counts = action_counts(game)
    assert counts is not None
    rows, count = state.shape[0], counts[0]
    payoff, allowed = reply_payoffs(
        game,
        state.repeat_interleave(count, dim=0),
        torch.arange(count, device=state.device).repeat(rows),
        value,
        None if noise is None else noise.repeat_interleave(count, dim=0),
    )
    legal = playable(game.leader_mask(state), rows, count, state.device)
    return Table(payoff.view(rows, *counts), allowed.view(rows, *counts), legal)


def critic_value(game: Game, critic: Network) -> Value:
    """The minimax critic as V(state). Within a known range of returns, its output is a logit."""

    def value(state: Tensor) -> Tensor:
        output = critic(game.observe_leader(state)).squeeze(1)
        if game.return_range is None:
            return output * game.return_scale
        low, high = game.return_range
        return low + (high - low) * output.sigmoid()

    return value


class LookaheadPlayer(Player):
    """Searches `depth` rounds over feasible actions, with the minimax critic at the leaves."""

    def __init__(self, game: Game, role: Role, critic: Network, depth: int, tremble: float) -> None:
        super().__init__(game, role)
        self.critic, self.depth, self.tremble = critic, depth, tremble

    def value(self, depth: int) -> Value:
        if depth == 0:
            return critic_value(self.game, self.critic)
        return lambda state: payoff_table(self.game, state, self.value(depth - 1)).value(self.tremble)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        future = self.value(self.depth - 1)
        if leader_action is None:
            table = payoff_table(self.game, state, future)
            return Move(table.replies().where(table.legal, math.inf).argmin(dim=1))
        payoff, allowed = reply_payoffs(self.game, state, leader_action, future)
        return Move(payoff.where(allowed, -math.inf).argmax(dim=1))
