"""A gap's summary in words, the same in the terminal and in the report."""

from collections.abc import Mapping
from typing import Any

from .infeasible import stuck_sentence

_HOW = {
    "exact": "computed exactly",
    "grid": "by best replies on a grid, played from {games} starts",
    "beam search": "a lower bound, by beam search from {games} starts",
    "training": "a lower bound, by the strongest of several searches from {games} starts",
}
_MEANING = {
    "near_equilibrium": "near equilibrium. No reply gains over {tolerance} against these two players together.",
    "exploitable": "exploitable. Do not rely on these players: train for longer, or sweep the step sizes.",
    "unknown": "unknown. No reply was shown to gain over {tolerance}, but a stronger one may exist.",
}


def figure(value: float | None) -> str:
    if value is None:
        return "not finite"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def sentences(gap: Mapping[str, Any]) -> list[str]:
    bound = "" if gap["method"] in ("exact", "grid") else "at least "
    error = "" if gap["exact"] else f" ± {figure(gap['gap_error'])}"
    share = ""
    if gap["value"] is not None:
        part = "against" if gap["gap_share"] is None else f"{figure(100 * gap['gap_share'])}% of"
        share = f", {part} the game's value of {figure(gap['value'])}"
    how = _HOW[gap["method"]].format(**gap)
    lines = [
        f"Best-response gap: {bound}{figure(gap['gap'])}{error} in return{share} ({how}).",
        f"Verdict: {_MEANING[gap['verdict']].format(tolerance=figure(gap['tolerance']))}",
    ]
    if "conceded_rate" in gap:
        lines.append(
            f"Against the strongest replies found, our follower wins {gap['won_rate']:.0%} of games "
            f"and our leader concedes {gap['conceded_rate']:.0%}."
        )
    elif "outcome_gap" in gap:
        lines.append(f"The gap in the outcomes' worth is {figure(gap['outcome_gap'])}.")
    if "no_feasible_action" in gap:
        lines.append(stuck_sentence(gap["no_feasible_action"]))
    elif gap.get("infeasible_rate"):
        lines.append(
            f"As deployed, the follower breaks its constraint in {gap['infeasible_rate']:.1%} of rounds; the gap is "
            "that of the same follower made feasible. A new run deploys it so."
        )
    return lines
