"""The gap between the two players' worst cases, and the verdict that it supports, as they are reported."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from ..backup.q import Value
from ..config.sections import DEFAULT_TOLERANCE
from ..convex.plan import Bounds
from ..game import Role
from ..problem import Problem
from .bounds import Bound, Decision, Method, Verdict, decide, error_of, gap_of, heeding_outcomes
from .control_variates import returns_of, sampling_error
from .matches import Match, outcome_names, outcome_worth

HIDDEN_STATE = (
    "The leader does not see the whole state, so the game may have no equilibrium in pure strategies. "
    "Go by its worst case."
)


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
    #: Where they are known exactly: all starts, and the return from each.
    by_start: tuple[Tensor, Tensor] | None = None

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

    def worst_start(self, role: Role, mean: float) -> dict[str, Any]:
        """The start that is worst for `role`, and the return from it, which is never better than their `mean`.

        With chance, that is the return of one game unless the game was solved exactly.
        """
        problem, sign = self.match.problem, 1 if role == "leader" else -1
        starts, returns = self.by_start or (self.match.draws.start, returns_of(self.match))
        worst = int((sign * returns).nan_to_num(math.inf).argmax())
        return {
            "state": problem.own_state(starts)[worst].tolist() if problem.has_model else None,
            "return": sign * max(sign * float(returns[worst]), sign * mean),
            "is_one_game": self.by_start is None and (problem.is_random or not problem.has_model),
        }


@dataclass(frozen=True)
class Gap:
    """`tolerance` is in the units of the return, and is `tolerance_share` of the game's scale.

    `function` is the game's V, if a grid found it.
    """

    problem: Problem
    method: Method
    games: int
    leader: WorstCase
    follower: WorstCase
    game_value: Bound | None
    tolerance: float
    function: Value | None = None
    feasibility: dict[str, Any] = field(default_factory=dict)
    tolerance_share: float = DEFAULT_TOLERANCE
    #: On the value of a convex game, from the same starts.
    proved: Bounds | None = None
    #: Whether the leader sees less than the searches for a better leader do.
    hides_state: bool = False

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
        decision = decide(self.leader.bound, self.follower.bound, self.game_value, self.tolerance, self.is_infeasible)
        if self.hides_state and decision.verdict != "near_equilibrium":
            return Decision("unknown", HIDDEN_STATE)
        if not self._outcome_range:
            return decision
        gap, error = (each / self._outcome_range for each in (self.outcome_gap, self._outcome_error))
        return heeding_outcomes(decision, gap, error, self.tolerance_share)

    @property
    def _outcome_range(self) -> float:
        worth = outcome_worth(self.problem)
        return float(worth.max() - worth.min())

    @property
    def outcome_gap(self) -> float:
        """The mean worth of the outcomes that the leader concedes, less that of those that the follower gets."""
        worth = zip(outcome_names(self.problem), outcome_worth(self.problem).tolist(), strict=True)
        return sum(
            value * (self.leader.rates[f"{name}_rate"] - self.follower.rates[f"{name}_rate"]) for name, value in worth
        )

    @property
    def _outcome_error(self) -> float:
        if self.leader.exact_rates:
            return 0.0
        conceded, won = (outcome_worth(self.problem)[each.match.outcomes] for each in (self.leader, self.follower))
        shared = min(len(conceded), len(won))  # Both were played from the same starts, in order.
        return sampling_error(conceded[:shared] - won[:shared])

    @property
    def is_bounded(self) -> bool:
        """Whether the error holds on both sides. Otherwise the gap is only known to be at least what was found."""
        return math.isfinite(self.bound.upper) and not (self.leader.bound.doubt or self.follower.bound.doubt)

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
            "worst_start": self.leader.worst_start("leader", self.leader.value),
            "gap": self.value,
            "gap_is_bounded": self.is_bounded,
            "gap_error": self.error,
            "value": value and value.estimate,
            "value_error": value and error_of(value),
            "gap_share": self.value / abs(value.estimate) if value and has_size else None,
            "tolerance": self.tolerance,
            "verdict": self.verdict,
            "reason": self.decision.reason,
            **(self.proved._asdict() if self.proved else {}),
            **self.feasibility,
            **self.follower.rates,
            "follower_worst_case": {"return": self.follower.value, **self.follower.rates},
            "leader_worst_case": {"return": self.leader.value, **self.leader.rates},
            "searches": {"against_follower": self.follower.search, "against_leader": self.leader.search},
        }
        if not self.problem.objective.is_sum:
            summary |= {"objective": "least_margin", "margin_floor": self.problem.margin_floor}
        elif self.problem.is_endless:
            summary["tail_error"] = (
                0.0 if self.method == "exact" else self.leader.match.tail_error + self.follower.match.tail_error
            )
        if self.follower.found_share is not None:
            summary["planted_loss_found"] = self.follower.found_share
        if wins:
            summary["won_rate"] = sum(self.follower.rates[name] for name in wins)
            summary["conceded_rate"] = sum(self.leader.rates[name] for name in wins)
        if self._outcome_range:
            summary |= {"outcome_gap": self.outcome_gap, "outcome_gap_share": self.outcome_gap / self._outcome_range}
        if self.hides_state and self.verdict != "near_equilibrium":
            summary |= {"hides_state": True, "gap": None, "gap_error": None, "gap_share": None}
        return summary
