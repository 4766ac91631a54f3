"""Where a player breaks its constraint, and whether it could have kept it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..feasibility.feasible_set import FeasibleSet
from ..policies.players import Player
from ..problem import Problem
from ..rollouts.measuring import measured_spaces
from ..rows import repeated
from .matches import Match

# A set as thin as an equality can be met only to rounding: this share of g's range over the actions.
ROUNDING = 1e-5
MOST_ROWS = 20_000


@torch.no_grad()
def breaks(problem: Problem, state: Tensor, round: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Bool `[n]`."""
    slack = problem.constraint(state, round, first, second)
    broken = ~(slack >= 0).all(dim=1)
    if broken.any():
        some = measured_spaces(problem)["follower"].spanning(9)
        states, rounds, firsts = (repeated(part[broken], len(some)) for part in (state, round, first))
        across = problem.constraint(states, rounds, firsts, some.repeat(int(broken.sum()), 1)).unflatten(
            0, (-1, len(some))
        )
        room = ROUNDING * (across.amax(dim=1) - across.amin(dim=1)).nan_to_num(0)
        broken[broken.clone()] = ~(slack[broken] >= -room).all(dim=1)
    return broken


@torch.no_grad()
def stuck_example(
    problem: Problem, state: Tensor, round: Tensor, first: Tensor, second: Tensor
) -> dict[str, Any] | None:
    """A state and a move of the leader after which no feasible action is found, even starting from `second`."""
    if not problem.needs_projection or problem.handles_cornered:
        return None
    stuck = breaks(
        problem,
        state,
        round,
        first,
        FeasibleSet(problem, measured_spaces(problem)["follower"]).project(state, round, first, second).action,
    )
    return {"state": state[stuck][0].tolist(), "leader_action": first[stuck][0].tolist()} if stuck.any() else None


@torch.no_grad()
def leader_breaks(problem: Problem, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
    """Bool `[n]`."""
    slack, some = problem.leader_constraint(state, round, action), measured_spaces(problem)["leader"].spanning(9)
    across = problem.leader_constraint(
        repeated(state, len(some)), repeated(round, len(some)), some.repeat(len(state), *[1] * (some.dim() - 1))
    )
    across = across.unflatten(0, (-1, len(some)))
    room = ROUNDING * (across.amax(dim=1) - across.amin(dim=1)).nan_to_num(0) * (not problem.is_masked("leader"))
    return ~(slack >= -room).all(dim=1)


def leader_infeasibility(problem: Problem, matches: Sequence[Match]) -> dict[str, Any]:
    """A deployed leader breaks its constraint only where no action was found that keeps it."""
    rows = [(each.rollout.state, each.rollout.round, each.rollout.leader.action) for each in matches]
    state, round, action = (torch.cat(column) for column in zip(*rows, strict=True))
    broken = leader_breaks(problem, state, round, action)
    example = {"no_feasible_action": {"state": state[broken][0].tolist()}} if broken.any() else {}
    return {"leader_infeasible_rate": float(broken.double().mean()), **example}


def stuck_sentence(example: dict[str, Any]) -> str:
    if "leader_action" not in example:
        return (
            f"The leader has no feasible action at state {example['state']}. Loosen leader_constraint(), or end the "
            "game before that state in step()."
        )
    return (
        f"The follower has no feasible action at state {example['state']} after the leader's "
        f"{example['leader_action']}. Loosen the constraint, or end the game there in step() and set "
        "`handles_cornered = True`."
    )


@torch.no_grad()
def infeasibility(problem: Problem, follower: Player, matches: Sequence[Match]) -> dict[str, Any]:
    """`infeasible_rate`, the share of these matches' rounds in which the deployed follower breaks the constraint;
    and `no_feasible_action`, an example, if that is the game's doing.
    """
    if not problem.needs_projection:
        return {}
    rows = [
        (each.rollout.state, each.rollout.leader.action, each.rollout.round, each.rollout.follower.action)
        for each in matches
    ]
    state, first, round, second = (torch.cat(column) for column in zip(*rows, strict=True))
    if follower.projection is None and not follower.stochastic:  # The matches played it made feasible.
        state, first, round = (part[:: -(-len(state) // MOST_ROWS)] for part in (state, first, round))
        second = follower.act(state, first, round)
    broken = breaks(problem, state, round, first, second)
    if problem.handles_cornered and follower.projection is not None:
        return {"infeasible_rate": 0.0}
    example = (
        stuck_example(problem, state[broken], round[broken], first[broken], second[broken]) if broken.any() else None
    )
    return {"infeasible_rate": float(broken.double().mean()), **({"no_feasible_action": example} if example else {})}
