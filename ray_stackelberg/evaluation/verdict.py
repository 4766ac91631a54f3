"""A gap's summary in words, the same in the terminal and in the report."""

import math
from collections.abc import Mapping
from typing import Any

from .figures import figure, precise
from .infeasible import stuck_sentence

_HOW = {
    "exact": "computed exactly",
    "grid": "by best replies on a grid, played from {games} starts",
    "beam search": "a lower bound, by beam search from {games} starts",
    "training": "a lower bound, by the strongest of several searches from {games} starts",
}
_ADVICE = {"exploitable": " Do not rely on them: to train for longer, resume with algorithm.target_gap."}


def sentences(gap: Mapping[str, Any]) -> list[str]:
    bound = "" if gap["method"] in ("exact", "grid") else "at least "
    error = "" if gap["exact"] else f" ± {figure(gap['gap_error'])}"
    share = ""
    if gap["value"] is not None and not _is_of_margin(gap):
        part = "against" if gap["gap_share"] is None else f"{figure(100 * gap['gap_share'])}% of"
        share = f", {part} the game's value of {figure(gap['value'])}"
    how = _HOW[gap["method"]].format(**gap)
    unit = "margin" if _is_of_margin(gap) else "return"
    lines = [
        *_worst_case(gap),
        *([safety_sentence(gap["safety"])] if "safety" in gap else []),
        f"Best-response gap: {bound}{figure(gap['gap'])}{error} in {unit}{share} ({how}).",
        f"Verdict: {gap['verdict'].replace('_', ' ')}. {gap['reason']}{_ADVICE.get(gap['verdict'], '')}",
    ]
    if bound and "leader_worst_case" in gap and not _is_of_margin(gap):
        lines.append(_each_player(gap))
    if "conceded_rate" in gap:
        lines.append(
            f"Against the strongest replies found, our follower wins {gap['won_rate']:.0%} of games "
            f"and our leader concedes {gap['conceded_rate']:.0%}. Only the difference counts against them, since no "
            "leader that was found saves the rest."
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


def _is_of_margin(gap: Mapping[str, Any]) -> bool:
    return gap.get("objective") == "least_margin"


def _worst_case(gap: Mapping[str, Any]) -> list[str]:
    """The leader's, beside the game's value and the worst cases of its scripted leaders."""
    if "worst_case" not in gap:
        return []
    sign = -1 if _is_of_margin(gap) else 1

    def shown(value: float | None) -> str:
        return "not finite" if value is None else precise(sign * value)

    side = "" if gap["method"] in ("exact", "grid") else "at most " if sign < 0 else "at least "
    what = "a mean least margin" if sign < 0 else "a mean return"
    starts = ", from the starts that can be kept safe" if "safety" in gap and sign > 0 else ""
    line = f"Leader's worst case: {what} of {side}{shown(gap['worst_case'])}{starts}."
    if gap["value"] is not None:
        about = "" if gap["exact"] else "about "
        line += f" The best that any leader can guarantee is {about}{shown(gap['value'])}."
    others = [f"that of {name} is {side}{shown(value)}" for name, value in gap.get("scripted_leaders", {}).items()]
    return [f"{line} For comparison, {' and '.join(others)}." if others else line]


def safety_sentence(safety: Mapping[str, Any]) -> str:
    if not safety["claimed"]:
        return f"Safe set: none of {safety['starts']:,} fresh starts is called safe."
    savable = safety.get("savable_share")
    line = (
        f"Safe set: {safety['safe_share']:.1%} of starts are called safe"
        f"{'' if savable is None else f', and about {savable:.1%} can be'}. Attacks of {safety['rounds']} rounds won "
        f"{safety['lost']} of {safety['claimed']:,} fresh ones, so they win at most "
        f"{safety['attack_wins_at_most']:.2%}, with {safety['confidence']:.0%} confidence."
    )
    if safety.get("has_noise"):
        line += " That counts the game's own noise over those rounds. Longer play, or rarer noise, may lose more."
    return line


def _each_player(gap: Mapping[str, Any]) -> str:
    """Where nothing bounds the game's value, each player's worst case is all that is known of it."""
    leader, follower = (gap[f"{role}_worst_case"]["return"] for role in ("leader", "follower"))
    if leader is None or follower is None or not math.isfinite(leader - follower):
        return "A reply was found that gains without bound."
    is_share_telling = abs(leader - follower) < abs(leader)
    apart = f", {figure(100 * (leader - follower) / abs(leader))}% less" if is_share_telling else ""
    line = (
        f"The leader's worst case found is {leader:.4g}, and the follower's {follower:.4g}{apart}. Unless a stronger "
        "reply exists, the game's value lies between them."
    )
    if "planted_loss_found" in gap:
        line += f" Of a loss that was planted in the leader, the search found {gap['planted_loss_found']:.0%}."
    return line
