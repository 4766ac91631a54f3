"""`attack`: the worst case of a player that the user already has."""

import os
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..backup.q import Value
from ..config.settings import Settings
from ..errors import InputError, nearest
from ..evaluation.bounds import error_of
from ..evaluation.control_variates import returns_of, sampling_error
from ..evaluation.figures import figure, precise
from ..evaluation.gap import WorstCase
from ..evaluation.matches import Match, evaluation_draws
from ..evaluation.meter import GapMeter
from ..evaluation.replies import Effort
from ..evaluation.scenario import scenario_of
from ..game import Role, other
from ..policies.players import IdlePlayer, Player, scripted_names, scripted_player
from ..problem import Problem
from ..rollouts.draws import Draws
from ..rollouts.examples import fastest
from ..rollouts.rewards import pays_nothing
from ..runs.folder import holds_run
from ..training.memory import refuse_many_games
from .controllers import Controller, function_named, onnx_function
from .opening import guest_player, open_pair
from .visiting import Visitor

if TYPE_CHECKING:
    import pandas

EFFORT = Effort()
_SEARCHES = {
    "exact": "by dynamic programming over every state",
    "grid": "by backward induction on a grid",
    "beam search": "by beam search",
    "training": "by the strongest of several searches",
}


@dataclass(frozen=True)
class Attack:
    """What `attack` found. `worst_case` is the mean return over the starts, against the strongest reply found.

    `bound` says what that is of the true worst case: `exact`; an `estimate` within `error`; or a `lower` or an `upper`
    bound, whose `error` is that of sampling the noise. With a safety margin, `least_margin` is the mean of the least
    that an attack on the margin leaves, and `unsafe_rate` the share of starts where that is under 0.
    """

    role: Role
    worst_case: float
    bound: str
    error: float
    method: str
    games: int
    least_margin: float | None
    unsafe_rate: float | None
    notes: list[str]
    _match: Match = field(repr=False)
    _problem: Problem = field(repr=False)

    def scenario(self) -> "pandas.DataFrame":
        """A row for each round of each game: `game`, `round`, the named states and actions, and `reward`."""
        return scenario_of(self._match, self._problem)

    @property
    def worst_game(self) -> int:
        """The `game` of the scenario that is worst for the player."""
        return int((self._match.returns * (1 if self.role == "leader" else -1)).argmax())

    def summary(self) -> dict[str, Any]:
        """What `ray-stackelberg attack --json` prints."""
        rates = self._match.rates() if self._problem.may_end_early else {}
        return {name: value for name, value in vars(self).items() if not name.startswith("_")} | rates

    def __str__(self) -> str:
        what = "mean return" if self._match.problem.objective.is_sum else "mean of minus the least margin"
        kind = {
            "exact": "It is exact",
            "estimate": f"It is within {figure(self.error)} of the true worst case on these starts",
            "lower": "It is a lower bound, so a stronger reply may exist. It was found",
            "upper": "It is an upper bound, so a stronger reply may exist. It was found",
        }[self.bound]
        lines = [
            f"The {self.role}'s worst case: {precise(self.worst_case)}, the {what} over {self.games:,} starts.",
            f"{kind}{',' * (self.bound in ('exact', 'estimate'))} {_SEARCHES[self.method]}.",
        ]
        if self._problem.simulator is not None:
            lines[0] += f" The leader's own return is then {precise(-self.worst_case)}."
        if self.least_margin is not None:
            lines.append(
                f"An attack on the safety margin breaks it from {self.unsafe_rate:.1%} of starts, and leaves a least "
                f"margin of {precise(self.least_margin)} on average."
            )
        return "\n".join(lines)


def _entrant(problem: Problem, role: Role, given: Any) -> tuple[Player, Player | None, Value | None]:
    """The player; and for a run's, its opponent and its critic, from which the search begins."""
    if callable(given) or hasattr(given, "predict"):
        return Controller(problem, role, given), None, None
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{role} = {given!r} is no player. Give a function, a run folder or an ONNX file.")
    name = os.fspath(given)
    if name in scripted_names(problem, role):
        return scripted_player(problem, role, name), None, None
    if name.endswith(".onnx"):
        return Controller(problem, role, onnx_function(Path(name))), None, None
    if holds_run(name):
        pair = open_pair(name)
        player, is_same_game = guest_player(pair, role, problem, name), pair.problem.round_limit == problem.round_limit
        if not problem.has_model:
            return player, None, None
        fits = is_same_game and pair.problem.follower_actions == problem.follower_actions
        partner = Visitor(problem, pair.player(other(role))) if fits else None
        return Visitor(problem, player), partner, pair.critic() if fits else None
    if ":" in name:
        return Controller(problem, role, function_named(name)), None, None
    raise InputError(
        f"{role} = {name!r} is no run folder, no ONNX file and no 'file.py:function'. As a scripted {role}: "
        + nearest(name, scripted_names(problem, role))
    )


def attack_on(problem: Problem, role: Role, given: Any, games: int | None, seed: int) -> Attack:
    if games is not None and (not isinstance(games, int) or games < 1):
        raise InputError(f"games = {games!r} is no count. Give a whole number, 1 or more.")
    refuse_many_games(problem, games or 1, "games")
    player, partner, critic = _entrant(problem, role, given)
    fast, notes = fastest(problem), []

    def attacked(arena: Problem, critic: Value | None) -> WorstCase:
        meter = GapMeter(arena, Settings(), games, seed, EFFORT)
        if meter.finite is not None and games is None:
            meter.draws = _from_starts(arena, meter.finite.states[meter.finite.starts], seed)
        solution = meter.solution and meter.solution.player(other(role))
        start = partner or (solution if role == "leader" else None) or IdlePlayer(arena, other(role))
        return meter.worst_case(player, start, critic, trains=True)

    least_margin = unsafe_rate = None
    if problem.has_margin:
        case = attacked(fast.for_safety(), None)
        margins = (-case.match.returns).minimum(problem.margin(case.match.draws.start, 0))
        least_margin, unsafe_rate = float(margins.mean()), float((margins < 0).double().mean())
    if not problem.has_margin or not pays_nothing(problem):
        case = attacked(fast.shielded(None) if problem.has_margin else fast, critic)
        if problem.has_margin and role == "follower":
            notes.append("The leader that replies ignores the safety margin, so a safe one may do less well.")

    match, method = case.match, case.bound.kind
    worst_case, error = case.value, error_of(case.bound)
    if method != "exact" and not problem.is_random:  # The figure is then that of the scenario itself.
        worst_case = float(returns_of(match).mean())
    bound = "exact" if method == "exact" else "lower" if role == "leader" else "upper"
    if method == "grid" and case.bound.doubt is None:
        bound = "estimate"
    elif method != "exact":
        error = sampling_error(returns_of(match)) if problem.is_random else 0.0

    notes += player.notes if isinstance(player, Controller) else []
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return Attack(
        role, worst_case, bound, error, method, len(match.returns), least_margin, unsafe_rate, notes, match, problem
    )


def _from_starts(problem: Problem, starts: Tensor, seed: int) -> Draws:
    return replace(evaluation_draws(problem, len(starts), seed), start=starts)
