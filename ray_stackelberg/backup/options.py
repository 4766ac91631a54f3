"""The actions that a player chooses among in a backup: all discrete ones, or some real-valued candidates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..problem import Problem
from ..rows import aligned


def playable(mask: Tensor | None, rows: int, count: int, device: torch.device) -> Tensor:
    """The actions that can occur: the feasible ones, or the first for a cornered player."""
    if mask is None:
        return torch.ones(rows, count, dtype=torch.bool, device=device)
    return torch.cat([mask[:, :1] | ~mask.any(dim=1, keepdim=True), mask[:, 1:]], dim=1)


class Options(NamedTuple):
    """A player's candidates at each state, `[n, count, ...]`, and bool `[n, count]`: those that it may play."""

    actions: Tensor
    allowed: Tensor


def _all_actions(problem: Problem, state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> Options:
    """The leader's discrete actions under their mask; or given its action, the follower's."""
    space = problem.actions("leader" if leader_action is None else "follower")
    rows = state.shape[0]
    mask = problem.mask(state, round, leader_action)
    every = space.at(torch.arange(space.choices, device=state.device))
    return Options(every.expand(rows, *every.shape), playable(mask, rows, space.choices, state.device))


def leader_options(
    problem: Problem,
    state: Tensor,
    round: Tensor,
    candidates: Tensor | None = None,
    projection: LeaderProjection | None = None,
) -> Options:
    """All discrete actions under their mask, or `candidates` as `projection` moves them."""
    if problem.is_masked("leader"):
        return _all_actions(problem, state, round)
    assert candidates is not None
    if projection is not None:
        candidates = projection(state, round, candidates.flatten(0, 1)).view(-1, *candidates.shape[1:])
    return Options(candidates, playable(None, state.shape[0], candidates.shape[1], state.device))


def follower_options(
    problem: Problem,
    state: Tensor,
    round: Tensor,
    leader_action: Tensor,
    candidates: Tensor | None = None,
    projection: FeasibleSet | None = None,
) -> Options:
    """All discrete actions under their mask, or `candidates` as `projection` moves them."""
    if problem.is_masked("follower"):
        return _all_actions(problem, *aligned(state, round, leader_action))
    assert candidates is not None
    count = candidates.shape[1]
    if projection is None:
        return Options(candidates, playable(None, state.shape[0], count, state.device))
    moved, feasible = projection.project(state, round, leader_action, candidates.flatten(0, 1))
    return Options(
        moved.view(-1, *candidates.shape[1:]), playable(feasible.view(-1, count), state.shape[0], count, state.device)
    )


def only(action: Tensor) -> Options:
    """The one option of a player whose action is given."""
    return Options(action[:, None], playable(None, action.shape[0], 1, action.device))
