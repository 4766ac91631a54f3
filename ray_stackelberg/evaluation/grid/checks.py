"""Checks of a grid that fail independently of it, and of each other.

| the grid may be wrong about | the check |
| --- | --- |
| values between its nodes | Its players play the true game, and must earn what it predicts. |
| the noise | That play is averaged by Monte Carlo with heavy tails, and not by the grid's nodes. |
| the best action | Where they played, a dense random search tries to do better. |
| the range of the states | Their play must stay inside it. |
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...game import Role
from ...rollouts.reachable import Decisions
from ..control_variates import noise_adjusted_returns, sampling_error, sum_by_game
from ..matches import Match
from .backup import Backup

#: Monte Carlo draws behind one match's mean, at an effort of 1.
MONTE_CARLO_DRAWS = 1 << 20
#: The random actions tried at a state: as many as the budget allows, within these limits.
FEWEST_PROBES, MOST_PROBES = 48, 1024
FEWEST_STATES, MOST_STATES = 48, 512
PROBE_REFINEMENTS = 6
#: So many of the actions that gained most are tried at the other states too, and by the next grid.
WINNERS = 6
#: Play has left the grid if more of the games than this do.
MOST_OUTSIDE = 0.02
#: The checks see the errors on the path that is played. As much again is allowed for those beside it.
SAFETY = 2.0
#: A float32 reward is off by up to this share of its size.
ROUNDING = 2.0**-23


@dataclass(frozen=True)
class Earned:
    """What a match earns in the true game, beside the mean over all starts that the grid `predicted`.

    `advantages` `[games]` is each game's return, adjusted for its noise, less the grid's value at its start.
    """

    match: Match
    predicted: float
    advantages: Tensor
    #: The error of `predicted` from the sample of starts, from rounding, and from the rounds that were not played.
    start_error: float

    @property
    def mean(self) -> float:
        return self.predicted + float(self.advantages.mean())

    @property
    def sampling_error(self) -> float:
        return sampling_error(self.advantages) + self.start_error

    @property
    def residual(self) -> float:
        return abs(self.mean - self.predicted)


def first_round_values(backup: Backup, start: Tensor) -> Tensor:
    return backup.value(start, torch.zeros(1, dtype=torch.long))


def earned(backup: Backup, match: Match, starts: Tensor, work: float) -> Earned:
    """`starts` is a large sample of the game's."""
    returns = noise_adjusted_returns(match, backup.q, int(min(work, 1) * MONTE_CARLO_DRAWS))
    values = first_round_values(backup, starts)
    rounding = ROUNDING * float(sum_by_game(match, match.rollout.reward.abs()).mean())
    advantages = returns - first_round_values(backup, match.draws.start)
    # Both worst cases and the value share these starts, so only a worst case's distance from the value is in doubt.
    shared = backup.value.base(starts, torch.zeros(1, dtype=torch.long)) if backup.value.base else 0
    return Earned(
        match, float(values.mean()), advantages, sampling_error(values - shared) + rounding + match.tail_error
    )


def interpolation_residual(backup: Backup, match: Match) -> float:
    """`E Σ_t γ^t (Q - V)` by the grid's own noise nodes. The rest of `Earned.residual` is due to those nodes."""
    state, round, first, second = Decisions.of(match.rollout)
    return float(sum_by_game(match, backup.q(state, round, (first, second)) - backup.value(state, round)).mean())


def share_outside(backup: Backup, match: Match) -> float:
    """Of the games, those that leave the range of the grid's states or nearly leave that of its actions."""
    rows = match.rollout
    outside = backup.value.is_outside(rows.state, rows.round) & backup.problem.is_undecided(rows.state, rows.round)
    for role, search in backup.searches.items():
        if search.actions is not None:
            outside |= search.actions.is_nearly_left(rows.moves(role).action)
    return len(rows.game[outside].unique()) / len(match.returns)


class Missed(NamedTuple):
    """What one player's search missed: the `gain` over a game, the actions that gained most, and the probe's spacing
    as a share of the action's range.
    """

    gain: float
    winners: Tensor | None = None
    spacing: float = 0.0


def missed_by_search(backup: Backup, role: Role, match: Match, budget: float, key: object, cost: int = 0) -> Missed:
    """`E Σ_t γ^t (Q of the best probe - Q of the action played)`, at states taken evenly from all rounds.

    `budget` is in transitions. `cost` is what a frozen follower's answer adds to each probe.
    """
    search, rows = backup.searches[role], match.rollout
    if search.actions is None:
        return Missed(0.0)
    cost += len(backup.quadrature.weights) if role == "follower" else backup.cost("follower")
    fewest = max(FEWEST_STATES, min(MOST_STATES, 2 * backup.problem.horizon))
    probes = int(min(MOST_PROBES * len(search.actions.scale), max(FEWEST_PROBES, budget / (cost * fewest))))
    count = int(min(len(rows.state), MOST_STATES, max(fewest, budget / (cost * probes))))
    chosen = ((torch.arange(count) + 0.5) * len(rows.state) / count).long()
    played = Decisions.of(rows).select(chosen)

    probe = search.at_random(probes, PROBE_REFINEMENTS, (key, role))
    actions, gains = _gains(replace(backup, searches={**backup.searches, role: probe}, leader_hint=None), role, played)
    # A narrow peak that was hit at one state is often there at others. So is a better point beside the action played.
    winners = actions[gains.argsort(descending=True)[:WINNERS]]
    again = replace(probe, candidates=winners, spacing=search.spacing / 2, refinements=2 * PROBE_REFINEMENTS)
    nearby = _gains(replace(backup, searches={**backup.searches, role: again}), role, played, from_played=True)[1]

    weights = (
        backup.problem.objective.weights(rows.game, rows.round, rows.outcome)[chosen]
        * len(rows.state)
        / (count * len(match.returns))
    )
    return Missed(float(weights @ gains.maximum(nearby).clamp(min=0)), winners, probe.spacing / 2)


def _gains(backup: Backup, role: Role, played: Decisions, from_played: bool = False) -> tuple[Tensor, Tensor]:
    """The best action that the backup finds at each state, and how much better it is than the one played."""
    state, round, first, second = played
    if role == "follower":
        actions, q = backup.best_reply(state, round, first, *[second] * from_played)
        return actions, (q - backup.q(state, round, (first, second))).nan_to_num(0, 0, 0)
    actions, _ = backup.best_move(state, round, *[first] * from_played)
    # A move may look better only because the follower's search failed after it, so both are answered more closely.
    if (replies := backup.searches.get("follower")) is not None:
        backup = replace(backup, searches={"follower": replies.finer(PROBE_REFINEMENTS)})
    before, after = (backup.best_reply(state, round, each, second)[1] for each in (first, actions))
    return actions, (before - after).nan_to_num(0, 0, 0)
