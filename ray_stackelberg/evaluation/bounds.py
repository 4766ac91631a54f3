"""Bounds on the two worst cases and on the game's value, and the verdict as a pure function of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from .control_variates import sampling_error
from .figures import figure
from .matches import Match

Method = Literal["exact", "grid", "beam search", "training", "convex"]
Verdict = Literal["near_equilibrium", "exploitable", "unknown"]
#: Bounds hold at 95%, so they may cross by this share of the tolerance before they count as disagreeing.
SLACK = 0.1
#: Two sums of the same numbers may differ by this share.
FLOAT64_ROUNDING = 1e-14


@dataclass(frozen=True)
class Bound:
    """`lower <= truth <= upper` for one expected return. An end that the method `kind` cannot give is infinite.

    `play` gives the games that show the `estimate`. `doubt` is a sentence on why the bound cannot be relied on to
    call players good; what was really played stands all the same. `spacing` is how far apart the actions lay that
    were tried, as a share of their range, and 0 if all were.
    """

    estimate: float
    lower: float
    upper: float
    kind: Method
    play: Callable[[], Match] | None = None
    doubt: str | None = None
    spacing: float = 0.0

    @staticmethod
    def missing(kind: Method, why: str) -> "Bound":
        return Bound(math.nan, -math.inf, math.inf, kind, doubt=why)


class Decision(NamedTuple):
    verdict: Verdict
    reason: str


def searched_bound(
    returns: Tensor, own_returns: Tensor, sign: int, kind: Method, play: Callable[[], Match] | None, tail_error: float
) -> Bound:
    """A reply that was played bounds a worst case from one side. `sign` is 1 if the reply maximises, and else -1.

    The error is of its gain over the run's own player, since the starts are the same for both worst cases.
    """
    estimate, error = float(returns.mean()), sampling_error(returns - own_returns) + tail_error
    lower, upper = (estimate - error, math.inf) if sign > 0 else (-math.inf, estimate + error)
    return Bound(estimate, lower, upper, kind, play, f"Replies by {kind} bound the gap only from below.")


def gap_of(leader: Bound, follower: Bound) -> Bound:
    """The leader's worst case less the follower's. It is never negative."""
    estimate = leader.estimate - follower.estimate
    if not math.isfinite(estimate):
        return Bound(math.inf, math.inf, math.inf, leader.kind)
    estimate = estimate if estimate > FLOAT64_ROUNDING * abs(leader.estimate) else 0.0
    lower, upper = max(0.0, leader.lower - follower.upper), max(0.0, leader.upper - follower.lower)
    if lower == upper:
        lower = upper = estimate
    return Bound(estimate, lower, upper, leader.kind, spacing=max(leader.spacing, follower.spacing))


def error_of(bound: Bound) -> float:
    """The distance from the estimate to the further of the ends that it has."""
    ends = [end for end in (bound.lower, bound.upper) if math.isfinite(end)]
    return max((abs(end - bound.estimate) for end in ends), default=0.0)


def decide(leader: Bound, follower: Bound, value: Bound | None, tolerance: float, infeasible: bool = False) -> Decision:
    """The verdict on the worst cases of a `leader` and a `follower`. `value` is None for a game that need have none.

    `exploitable` rests on games that were played, so nothing overrules it. `near_equilibrium` rests on upper bounds,
    so it needs every check to agree.
    """
    gap, allowed = gap_of(leader, follower), figure(tolerance)
    if gap.lower > tolerance:
        gain = figure(gap.estimate) if math.isfinite(gap.estimate) else "without bound"
        how = "The best replies gain" if gap.kind == "exact" else "Replies that were played gain"
        return Decision("exploitable", f"{how} {gain} against these players together; the tolerance is {allowed}.")
    if infeasible:
        return Decision("unknown", "A player breaks its constraint, so these players are no solution of the game.")
    doubts = [each.doubt for each in (value, leader, follower) if each is not None and each.doubt]
    if doubts:
        return Decision("unknown", f"No reply found is sure to gain over {allowed}, but one may exist. {doubts[0]}")
    if disagreement := _disagreement(leader, follower, value, SLACK * tolerance):
        return Decision("unknown", f"The checks disagree: {disagreement}, by more than their errors allow.")
    if not gap.upper <= tolerance:
        span = f"between {figure(gap.lower)} and {figure(gap.upper)}"
        span = span if math.isfinite(gap.upper) else f"{figure(gap.lower)} or more"
        return Decision("unknown", f"The gap is {span}, which may or may not be within the tolerance of {allowed}.")
    if gap.kind == "convex":
        return Decision("near_equilibrium", f"The gap is proved to be at most {figure(gap.upper)}.")
    tried = f"actions {gap.spacing:.2g} of their range apart and refining the best" if gap.spacing else "every action"
    where = "at every state" if gap.kind == "exact" else "on a grid of states"
    return Decision("near_equilibrium", f"No reply found gains over {allowed}, trying {tried} {where}.")


def heeding_outcomes(decision: Decision, gap: float, error: float, tolerance: float) -> Decision:
    """`gap` is in the outcomes' mean worth, as a share of the range of their worths. `error` is that of sampling it."""
    how = f"{gap:.0%} of the range from the worst outcome to the best; the tolerance is {tolerance:.0%}."
    if gap - error > tolerance:
        return Decision("exploitable", f"Replies that were played change how the games end, by {how}")
    if gap > tolerance and decision.verdict == "near_equilibrium":
        return Decision("unknown", f"In too few games to be sure, replies change how they end by {how}")
    return decision


def heeding_safety(decision: Decision, missed_share: float | None, lost: int, tolerance: float) -> Decision:
    """`missed_share` is of the starts that can be saved: those that are not called safe. `lost` counts those that are
    called safe, and that an attack won. `tolerance` is a share.
    """
    if missed_share is not None and missed_share > tolerance:
        return Decision(
            "exploitable", f"Of the starts that can be kept safe, this leader is not sure of {missed_share:.1%}."
        )
    if lost and decision.verdict == "near_equilibrium":
        return Decision("unknown", f"An attack won from {lost} of the starts that are called safe.")
    return decision


def _disagreement(leader: Bound, follower: Bound, value: Bound | None, slack: float) -> str | None:
    """Where `follower's worst case <= value <= leader's worst case` fails."""
    chain = [("the follower's worst case", follower), ("the game's value", value), ("the leader's worst case", leader)]
    known = [(name, bound) for name, bound in chain if bound is not None]
    for at, (name, smaller) in enumerate(known):
        for other_name, larger in known[at + 1 :]:
            if not smaller.lower <= larger.upper + slack:
                return f"{name} of {smaller.estimate:.6g} is above {other_name} of {larger.estimate:.6g}"
    return None
