"""A gap's summary in words, the same in the terminal and in the report. They say only what was shown."""

import math
from collections.abc import Mapping
from typing import Any

from .figures import figure, precise
from .infeasible import stuck_sentence

_HOW = {
    "exact": "computed exactly",
    "grid": "by best replies on a grid, played from {games} starts",
    "beam search": "by beam search from {games} starts",
    "training": "by the strongest of several searches from {games} starts",
    "convex": "by play against the proved bounds",
}
_ADVICE = {"exploitable": " Do not rely on them: to train for longer, resume with algorithm.target_gap."}
#: A search that finds less than this share of a planted loss has missed it.
FOUND_ENOUGH = 0.5
#: So many entries of a state are shown.
SHOWN_ENTRIES = 8


def sentences(gap: Mapping[str, Any]) -> list[str]:
    safety = [safety_sentence(gap["safety"])] if "safety" in gap else []
    lines = [
        *weak_search_sentences(gap),
        *([*safety, _worst_case(gap)] if _is_of_margin(gap) else [_worst_case(gap), *safety]),
        *baseline_sentences(gap),
        *([] if gap["gap"] is None and "hides_state" in gap else [_gap(gap)]),
        f"Verdict: {gap['verdict'].replace('_', ' ')}. {gap['reason']}{_ADVICE.get(gap['verdict'], '')}",
    ]
    if "hides_state" in gap:
        return lines
    if not gap["gap_is_bounded"] and not _is_of_margin(gap):
        lines.append(_followers_worst_case(gap))
    if "conceded_rate" in gap:
        lines.append(
            f"Against the strongest replies found, our follower wins {gap['won_rate']:.0%} of games "
            f"and our leader concedes {gap['conceded_rate']:.0%}. Only the difference counts against them, since no "
            "leader that was found saves the rest."
        )
    elif "outcome_gap" in gap:
        lines.append(f"The gap in the outcomes' mean worth is {figure(gap['outcome_gap'])}.")
    for role, key in [("leader", "leader_infeasible_rate"), ("follower", "infeasible_rate")]:
        if gap.get(key):
            lines.append(
                f"The {role} breaks its constraint in {figure(100 * gap[key])}% of the rounds that were played."
            )
    if "unsolved_rate" in gap:
        lines.append(
            f"In {figure(100 * gap['unsolved_rate'])}% of the leader's rounds, play is beyond the states that were "
            "solved. These figures are of acting there as at the nearest one. Deployed, the players raise an error."
        )
    if "no_feasible_action" in gap:
        lines.append(stuck_sentence(gap["no_feasible_action"]))
    return lines


def weak_search_sentences(gap: Mapping[str, Any]) -> list[str]:
    if (found := gap.get("planted_loss_found")) is None or found >= FOUND_ENOUGH:
        return []
    return [
        f"The search is weak on this game: it found only {max(found, 0):.0%} of a loss that was planted to test it. "
        "So the true gap may be far larger than the one below."
    ]


def baseline_sentences(gap: Mapping[str, Any]) -> list[str]:
    """Beside the controller that the run started from."""
    if (baseline := gap.get("baseline")) is None:
        return []
    sign, ours, theirs = -1 if _is_of_margin(gap) else 1, gap["worst_case"], baseline["worst_case"]
    line = (
        f"Under the same attack and from the same starts, the worst case of {baseline['name']} is "
        f"{_shown(theirs, sign)}, and ours is {_shown(ours, sign)}."
    )
    return [f"{line} Ours is {'better' if baseline['is_beaten'] else 'NO better, so keep your controller'}."]


def _is_of_margin(gap: Mapping[str, Any]) -> bool:
    return gap.get("objective") == "least_margin"


def _shown(value: float | None, sign: int = 1) -> str:
    return "not finite" if value is None else precise(sign * value)


def _gap(gap: Mapping[str, Any]) -> str:
    unit, how, share = "margin" if _is_of_margin(gap) else "return", _HOW[gap["method"]].format(**gap), ""
    if gap["value"] is not None and not _is_of_margin(gap):
        part = "against" if gap["gap_share"] is None else f"{figure(100 * gap['gap_share'])}% of"
        share = f", {part} the game's value of {_shown(gap['value'])}"
    if not gap["gap_is_bounded"]:
        return f"Best-response gap: at least {figure(gap['gap'])} in {unit}{share} (a lower bound, {how})."
    error = "" if gap["exact"] else f" ± {figure(gap['gap_error'])}"
    return f"Best-response gap: {figure(gap['gap'])}{error} in {unit}{share} ({how})."


def _worst_case(gap: Mapping[str, Any]) -> str:
    """The leader's, beside its worst start, the game's value and the worst cases of its scripted leaders."""
    sign = -1 if _is_of_margin(gap) else 1
    side = "" if gap["gap_is_bounded"] else "at most " if sign < 0 else "at least "
    what = "a mean least margin" if sign < 0 else "a mean return"
    starts = "the starts that can be kept safe" if "safety" in gap and sign > 0 else "the starts"
    line = f"Leader's worst case: {what} of {side}{_shown(gap['worst_case'], sign)} over {starts}"
    line += f", and {worst_start_phrase(gap['worst_start'], sign)}.{floor_sentence(gap)}"
    if gap["method"] == "convex" and gap["gap_is_bounded"]:
        line += f" No follower can get more than {_shown(gap['upper'])} against it."
    if "lower" in gap:
        line += f" {proved_sentence(gap['lower'], gap['upper'])}"
    elif gap["value"] is not None:
        error = "" if gap["exact"] else f" ± {figure(gap['value_error'])}"
        who = "a leader that saw the whole state could" if "hides_state" in gap else "any leader can"
        line += f" The best mean that {who} guarantee is {_shown(gap['value'], sign)}{error}."
    others = [
        f"that of {name} is {side}{_shown(value, sign)}" for name, value in gap.get("scripted_leaders", {}).items()
    ]
    return f"{line} For comparison, {' and '.join(others)}." if others else line


def proved_sentence(lower: float, upper: float | None, starts: str = "these starts") -> str:
    is_open = upper is None or upper == math.inf
    span = f"at least {lower:.7g}" if is_open else f"between {lower:.7g} and {upper:.7g}"
    return f"The game is convex, and its value from {starts} is proved to be {span}."


def worst_start_phrase(worst: Mapping[str, Any], sign: int = 1) -> str:
    where = "in the worst game played" if worst["is_one_game"] else "from the worst start"
    if worst["state"] is not None and len(worst["state"]) <= SHOWN_ENTRIES:
        where += f", {'from ' * worst['is_one_game']}[{', '.join(f'{each:.4g}' for each in worst['state'])}]"
    return f"{_shown(worst['return'], sign)} {where}"


def floor_sentence(result: Mapping[str, Any]) -> str:
    """To follow a mean of least margins."""
    floor = result.get("margin_floor")
    return "" if floor is None else f" The margin can fall without limit, so any under {precise(floor)} counts as that."


def safety_sentence(safety: Mapping[str, Any]) -> str:
    savable = safety.get("savable_share")
    can_be = "" if savable is None else f", and about {savable:.1%} can be"
    name, word = ("Reach-avoid set", "won") if safety.get("has_target") else ("Safe set", "safe")
    if not safety["claimed"]:
        advice = " The leader is never sure to make target_margin() >= 0 in time. Widen the target, or add rounds."
        return f"{name}: none of {safety['starts']:,} fresh starts is called {word}{can_be}.{advice * (word == 'won')}"
    line = (
        f"{name}: {safety['safe_share']:.1%} of {safety['starts']:,} fresh starts are called {word}{can_be}. "
        f"Attacks of {safety['rounds']} rounds won {safety['lost']} of those {safety['claimed']:,}, "
        f"so they win at most {safety['attack_wins_at_most']:.2%}, with {safety['confidence']:.0%} confidence."
    )
    if safety.get("has_noise"):
        line += " That counts the game's own noise over those rounds. Longer play, or rarer noise, may lose more."
    return line


def _followers_worst_case(gap: Mapping[str, Any]) -> str:
    """Each worst case is only what a search found, so the two do not enclose the game's value."""
    line = f"Follower's worst case: a mean return of at most {_shown(gap['follower_worst_case']['return'])}."
    if gap["value"] is None and "lower" not in gap:
        line += " A stronger reply to either player may exist, so the game's value is not known."
    if (found := gap.get("planted_loss_found")) is not None and found >= FOUND_ENOUGH:
        line += f" Of a loss that was planted in the leader, the search found {found:.0%}."
    return line
