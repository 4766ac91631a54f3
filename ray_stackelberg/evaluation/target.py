"""How far a measured gap is from `algorithm.target_gap`."""

import math
from collections.abc import Mapping
from typing import Any

from ..config.sections import Config
from ..errors import InputError
from ..game import ROLES
from ..training.players import frozen_source

#: A value near 0 says nothing of a game's size, so the gap is never held against less than this share of its scale.
SMALLEST_SHARE = 0.1


def relative_gap(gap: Mapping[str, Any], tolerance_share: float) -> float:
    """`gap / min(scale, max(|value|, scale / 10))`, from a gap's JSON, where `tolerance = tolerance_share · scale`.

    Players that break a constraint meet no target. Starts that could be saved and are not count as a gap does, and so
    does the gap in outcomes.
    """
    is_infeasible = gap.get("infeasible_rate") or gap.get("leader_infeasible_rate")
    if is_infeasible or gap["gap"] is None or not math.isfinite(gap["gap"]):
        return math.inf
    scale, value = gap["tolerance"] / tolerance_share, gap["worst_case"] if gap["value"] is None else gap["value"]
    size = min(scale, max(abs(value), SMALLEST_SHARE * scale))
    share = 0.0 if gap["gap"] <= 0 else gap["gap"] / size if size > 0 else math.inf
    return max(share, gap.get("safety", {}).get("missed_share") or 0.0, gap.get("outcome_gap_share", 0.0))


def refuse_unsupported_target(config: Config) -> None:
    space = config.sweep.space if config.sweep else {}
    if config.algorithm.target_gap is None and "algorithm.target_gap" not in space:
        return
    if config.sweep and config.sweep.scheduler != "none":
        raise InputError(
            f"algorithm.target_gap and sweep.scheduler = {config.sweep.scheduler!r} would both decide when a trial "
            "ends. Unset one."
        )
    if frozen := [role for role in ROLES if frozen_source(config.algorithm, role) is not None]:
        raise InputError(
            f"algorithm.target_gap needs both players to learn, and algorithm.frozen_{frozen[0]} is set. Unset one."
        )
