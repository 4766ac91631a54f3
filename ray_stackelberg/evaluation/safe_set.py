"""The states that a run calls safe, and the filter that keeps any controller among them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..estimators.margin_learning import MOST_CORNER_ENTRIES
from ..feasibility.feasible_set import LeaderProjection
from ..policies.players import Player, kept_feasible
from ..policies.shield import MarginShield, Safety
from ..problem import ReachAvoid
from ..rollouts.draws import Draws
from ..rollouts.play import play
from ..rows import Round, rounds_of
from .matches import Holding

#: A state's margin is found by playing at most so many rounds. The critic stands for the rest.
PLAYED_ROUNDS = 40
STATES_AT_ONCE = 8192
#: A follower's set of more corners has only so many of them held.
HELD_CORNERS = 64
#: The confidence of the bound on the share that an attack wins.
CONFIDENCE = 0.95


class Calibration(NamedTuple):
    """The reserves that make up for a learned margin's error, and how they stood up on fresh starts.

    The filter keeps a margin of `filter_level`. A state is called safe if its margin is `claim_level` or more.
    Of `starts`, so many were `claimed`, and attacks of `rounds` rounds won in `lost` of those.
    """

    filter_level: float
    claim_level: float
    starts: float
    claimed: float
    lost: float
    rounds: float

    def summary(self) -> dict[str, Any]:
        from scipy.special import betaincinv

        # The upper limit of Clopper and Pearson (1934).
        bound = betaincinv(self.lost + 1, self.claimed - self.lost, CONFIDENCE) if self.claimed > self.lost else 1.0
        return {
            "safe_share": self.claimed / self.starts,
            "attack_wins_at_most": float(bound),
            "confidence": CONFIDENCE,
            **{name: round(getattr(self, name)) for name in ("starts", "claimed", "lost", "rounds")},
            "claim_level": self.claim_level,
            "filter_level": self.filter_level,
        }


@torch.no_grad()
def played_margin(safety: Safety, state: Tensor, round: Round) -> Tensor:
    """The least margin after each state, when the two players play on from it with no noise.

    An error of the critic counts in full in its value, but in play only by its effect on the actions. The follower
    also tries holding each corner of a small set, since a critic may point it at the wrong one of two dangers.
    """
    rounds = rounds_of(round, state) * (not safety.problem.is_endless)
    has_few_corners = safety.follower.space.dimensions <= MOST_CORNER_ENTRIES
    margins, followers = (
        torch.empty(len(state)),
        [safety.follower, *(holding_corners(safety) if has_few_corners else [])],
    )
    for first in rounds.unique().tolist():
        for rows in (rounds == first).nonzero().squeeze(1).split(STATES_AT_ONCE):
            margins[rows] = -torch.stack(
                [_largest_reward(safety, each, state[rows], first) for each in followers]
            ).amax(dim=0)
    return margins


def holding_corners(safety: Safety) -> list[Player]:
    """A follower for each corner of its set, or for `HELD_CORNERS` of them, that holds it for the whole game."""
    problem, space = safety.problem, safety.follower.space
    if not space.dimensions:
        return []
    count = min(2**space.dimensions, HELD_CORNERS)
    points = space.spanning(3**space.dimensions if count == 2**space.dimensions else 2 * space.dimensions + count)
    return [kept_feasible(Holding(problem, "follower", corner)) for corner in points[:count]]


def _largest_reward(safety: Safety, follower: Player, start: Tensor, first: int) -> Tensor:
    problem = safety.problem.until_arrival()
    length = int(min(problem.horizon if problem.has_target else PLAYED_ROUNDS, problem.round_limit - first))
    quiet = torch.zeros(length, len(start), problem.noise_size)
    rows = play(problem, safety.leader, follower, Draws(start, quiet, quiet, quiet), first)
    if problem.has_target:  # The whole game was played. A late arrival counts in full.
        return rows.returns(ReachAvoid(problem.target), len(start))
    largest = rows.returns(problem.objective, len(start))
    last = rows.mapped(lambda column: column[(rows.round == length - 1) & (rows.outcome == 0)])
    if first + length < problem.round_limit and len(last.game):
        later = -safety.action_margin(last.state, last.round + first, last.leader.action)
        largest[last.game] = largest[last.game].maximum(later)
    return largest


@dataclass(frozen=True)
class SafeSet:
    safety: Safety
    calibration: Calibration

    def margin(self, state: Tensor, round: Round) -> Tensor:
        """The least margin that the leader can guarantee, the state's own included. It is safe where that is >= 0."""
        later = played_margin(self.safety, state, round) - self.calibration.claim_level
        return self.safety.problem.margin_with(state, round, later)

    def summary(self) -> dict[str, Any]:
        problem = self.safety.problem
        return self.calibration.summary() | {"has_noise": problem.is_random, "has_target": problem.has_target}

    @property
    def shield(self) -> MarginShield:
        return MarginShield(self.safety, self.calibration.filter_level)

    def with_levels(self, **levels: float) -> "SafeSet":
        return replace(self, calibration=self.calibration._replace(**levels))


class SafetyFilter:
    """Moves any action into the leader's bounds, onto its constraint, and then among the safe actions."""

    def __init__(self, safe_set: SafeSet) -> None:
        self.shield = safe_set.shield
        self.projection = LeaderProjection.of(safe_set.safety.problem, self.shield.space)

    def __call__(self, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
        action = self.shield.space.project(action)
        return self.shield(state, round, action if self.projection is None else self.projection(state, round, action))
