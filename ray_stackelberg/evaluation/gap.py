"""The gap between the two players' worst cases, and the verdict that it supports, as they are reported."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..backup.q import Value
from ..problem import Problem
from .bounds import Bound, Decision, Method, Verdict, decide, error_of, gap_of
from .matches import Match, outcome_names, outcome_worth


@dataclass(frozen=True)
class WorstCase:
    """One player against the strongest reply found, by `search`.

    On a grid, `conceded` is the value function against that reply. `exact_rates` are over all starts.
    """

    bound: Bound
    search: str
    conceded: Value | None = None
    exact_rates: dict[str, float] | None = None
    #: Of a loss that was planted to test the search, the share that it found.
    found_share: float | None = None

    @property
    def value(self) -> float:
        return self.bound.estimate

    @cached_property
    def match(self) -> Match:
        assert self.bound.play is not None
        return self.bound.play()

    @property
    def rates(self) -> dict[str, float]:
        return self.exact_rates or self.match.rates()


@dataclass(frozen=True)
class Gap:
    """`tolerance` is in the units of the return. `function` is the game's V, if a grid found it."""

    problem: Problem
    method: Method
    games: int
    leader: WorstCase
    follower: WorstCase
    game_value: Bound | None
    tolerance: float
    function: Value | None = None
    feasibility: dict[str, Any] = field(default_factory=dict)

    @property
    def is_infeasible(self) -> bool:
        return bool(self.feasibility.get("infeasible_rate") or self.feasibility.get("leader_infeasible_rate"))

    @cached_property
    def bound(self) -> Bound:
        return gap_of(self.leader.bound, self.follower.bound)

    @property
    def value(self) -> float:
        """`max_y f(x, y) - min_x f(x, y)`: zero exactly at an equilibrium."""
        return self.bound.estimate

    @property
    def error(self) -> float:
        return error_of(self.bound)

    @cached_property
    def decision(self) -> Decision:
        return decide(self.leader.bound, self.follower.bound, self.game_value, self.tolerance, self.is_infeasible)

    @property
    def verdict(self) -> Verdict:
        return self.decision.verdict

    def summary(self) -> dict[str, Any]:
        worth = dict(zip(outcome_names(self.problem), outcome_worth(self.problem).tolist(), strict=True))
        wins = [f"{name}_rate" for name, value in worth.items() if value > 0]
        value = self.game_value if self.game_value and math.isfinite(self.game_value.estimate) else None
        has_size = value is not None and abs(value.estimate) > max(error_of(value), 1e-5 * self.tolerance)
        summary = {
            "games": self.games,
            "method": self.method,
            "exact": self.method == "exact",
            "worst_case": self.leader.value,
            "gap": self.value,
            "gap_error": self.error,
            "value": value and value.estimate,
            "value_error": value and error_of(value),
            "gap_share": self.value / abs(value.estimate) if value and has_size else None,
            "tolerance": self.tolerance,
            "verdict": self.verdict,
            "reason": self.decision.reason,
            **self.feasibility,
            **self.follower.rates,
            "follower_worst_case": {"return": self.follower.value, **self.follower.rates},
            "leader_worst_case": {"return": self.leader.value, **self.leader.rates},
            "searches": {"against_follower": self.follower.search, "against_leader": self.leader.search},
        }
        if not self.problem.objective.is_sum:
            summary["objective"] = "least_margin"
        elif self.problem.is_endless:
            summary["tail_error"] = (
                0.0 if self.method == "exact" else self.leader.match.tail_error + self.follower.match.tail_error
            )
        if self.follower.found_share is not None:
            summary["planted_loss_found"] = self.follower.found_share
        if wins:
            summary["won_rate"] = sum(self.follower.rates[name] for name in wins)
            summary["conceded_rate"] = sum(self.leader.rates[name] for name in wins)
        if any(worth.values()):
            summary["outcome_gap"] = sum(
                value * (self.leader.rates[f"{name}_rate"] - self.follower.rates[f"{name}_rate"])
                for name, value in worth.items()
            )
        return summary
