"""`attack`: the worst case of a player that the user already has."""

import copy
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..backup.q import Value
from ..errors import InputError, nearest
from ..evaluation.bounds import Bound, error_of
from ..evaluation.control_variates import returns_of, sampling_error
from ..evaluation.figures import figure, precise
from ..evaluation.gap import WorstCase
from ..evaluation.matches import Match, evaluation_draws
from ..evaluation.meter import GapMeter
from ..evaluation.replies import Effort
from ..evaluation.scenario import scenario_of
from ..evaluation.solving import IS_SEARCHING, kept_safe, solution_of
from ..evaluation.verdict import floor_sentence, proved_sentence, worst_start_phrase
from ..game import Role, other
from ..policies.players import IdlePlayer, Player, scripted_names, scripted_player
from ..problem import Problem
from ..rollouts.draws import Draws, generator_for
from ..rollouts.rewards import margin_game, pays_nothing
from ..runs.folder import holds_run
from ..training.memory import refuse_many_games
from ..training.players import PlayerPair
from .attack_watch import AttackWatch
from .controller_checks import check_in_match, check_in_trial_play, left_unchanged
from .controllers import Controller, function_named
from .foreign_models import OnnxModel
from .players import guest_player, open_pair
from .transfer import Visitor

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
    that an attack on the margin leaves, and `unsafe_rate` the share of starts where that is under 0. A margin
    under `margin_floor` counts as that. In a convex game, `lower` and `upper` are proved bounds on the game's value.
    """

    role: Role
    worst_case: float
    bound: str
    error: float
    method: str
    games: int
    least_margin: float | None
    unsafe_rate: float | None
    margin_floor: float | None
    worst_start: dict[str, Any]
    notes: list[str]
    lower: float | None
    upper: float | None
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
            f"The {self.role}'s worst case: {precise(self.worst_case)}, the {what} over {self.games:,} starts, and "
            f"{worst_start_phrase(self.worst_start)}.",
            f"{kind}{',' * (self.bound in ('exact', 'estimate'))} {_SEARCHES[self.method]}.",
        ]
        if self._problem.simulator is not None:
            lines[0] += f" The leader's own return is then {precise(-self.worst_case)}."
        if self.lower is not None:
            lines.append(proved_sentence(self.lower, self.upper))
        if self.least_margin is not None:
            lines.insert(
                0,
                f"An attack on the {'margins wins' if self._problem.has_target else 'safety margin breaks it'} from "
                f"{self.unsafe_rate:.1%} of starts, and leaves a least "
                f"margin of {precise(self.least_margin)} on average.{floor_sentence(vars(self))}",
            )
        return "\n".join(lines)


def _own_controller(problem: Problem, role: Role, given: Any) -> Any:
    """The function or the model that is given or named; None for a run or a scripted player."""
    if callable(given) or hasattr(given, "predict"):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{role} = {given!r} is no player. Give a function, a run folder or an ONNX file.")
    name = os.fspath(given)
    if name.endswith(".onnx"):
        return OnnxModel(name, Path(name), problem, role)
    if name in scripted_names(problem, role) or holds_run(name):
        return None
    if ":" in name:
        return function_named(name)
    raise InputError(
        f"{role} = {name!r} is no run folder, no ONNX file and no 'file.py:function'. As a scripted {role}: "
        + nearest(name, scripted_names(problem, role))
    )


def _saved_player(
    problem: Problem, role: Role, pair: PlayerPair, name: str
) -> tuple[Player, Player | None, Value | None]:
    """A run's player; and its opponent and its critic, from which the search begins."""
    player, is_same_game = guest_player(pair, role, problem, name), pair.problem.round_limit == problem.round_limit
    if not problem.has_model:
        return player, None, None
    fits = is_same_game and pair.problem.follower_actions == problem.follower_actions
    partner = Visitor(problem, pair.player(other(role))) if fits else None
    return Visitor(problem, player), partner, pair.critic() if fits else None


def attack_on(problem: Problem, role: Role, given: Any, games: int | None, seed: int, watch: AttackWatch) -> Attack:
    if games is not None and (not isinstance(games, int) or games < 1):
        raise InputError(f"games = {games!r} is no count. Give a whole number, 1 or more.")
    refuse_many_games(problem, games or 1, "games")
    if (function := _own_controller(problem, role, given)) is None:
        name = os.fspath(given)
        if name in scripted_names(problem, role):
            return _attack(problem, problem, scripted_player(problem, role, name), None, None, games, seed, watch)
        pair = open_pair(name)
        found = _attack(problem, problem, *_saved_player(problem, role, pair, name), games, seed, watch)
        rows = found._match.rollout
        if not problem.is_random:  # A figure must not rest on states at which the deployed player raises.
            pair.check_known(rows.state, rows.round.clamp(max=pair.problem.horizon - 1))
        return found
    with left_unchanged(function):
        controller = Controller(problem, role, function)
        with _searching():
            check_in_trial_play(controller)
        arena = copy.copy(controller.problem)
        # Its chances are not known, so no figure can be exact.
        arena.hidden_chance |= controller.stochastic
        return _attack(problem, arena, controller, None, None, games, seed, watch)


@contextmanager
def _searching() -> Iterator[None]:
    token = IS_SEARCHING.set(True)
    try:
        yield
    finally:
        IS_SEARCHING.reset(token)


def _attack(
    problem: Problem,
    arena: Problem,
    player: Player,
    partner: Player | None,
    critic: Value | None,
    games: int | None,
    seed: int,
    watch: AttackWatch,
) -> Attack:
    """`arena` is the `problem` as it is searched. Its states may end with the player's memory."""
    role, notes, proved = player.role, dict[str, None](), dict[str, Any](lower=None, upper=None)

    def searched(game: Problem, critic: Value | None) -> WorstCase:
        meter = GapMeter(game, games, seed, EFFORT)
        meter.watch = watch.take
        if meter.finite is not None and games is None:
            meter.draws = _from_starts(game, meter.finite.states[meter.finite.starts], seed)
        solution = meter.solution and meter.solution.player(other(role))
        start = partner or (solution if role == "leader" else None) or IdlePlayer(game, other(role))
        case = meter.worst_case(player, start, critic, trains=True)
        _ = case.match
        proved.update(meter.proved.bounds._asdict() if meter.proved else {})
        return case

    def attacked(game: Problem, critic: Value | None) -> WorstCase:
        with _searching():
            case = watch.until_stopped(game, player, games, seed, lambda timed: searched(timed, critic))
        match = case.match
        if isinstance(player, Controller):
            check_in_match(player, match)
            notes.update(player.notes)
        return case

    least_margin = unsafe_rate = floor = None
    if problem.has_margin:
        with _searching():
            of_margin = margin_game(arena)
        case, floor = attacked(of_margin, None), of_margin.margin_floor
        margins = arena.margin_with(case.match.draws.start, 0, -case.match.returns)
        least_margin, unsafe_rate = float(margins.mean()), float((margins < 0).double().mean())
    if not problem.has_margin:
        case = attacked(arena, critic)
    elif not pays_nothing(problem):
        case = attacked(arena.shielded(None) if role == "leader" else _with_safe_leader(arena), critic)

    match, method = case.match, case.bound.kind
    # Without chance, the figure is that of the scenario itself.
    worst_case = case.value if method == "exact" or arena.is_random else float(returns_of(match).mean())
    bound, error = claim_of(case.bound, role, returns_of(match) if arena.is_random or not arena.has_model else None)
    worst_start, size = case.worst_start(role, worst_case), problem.start(1, generator_for(0)).shape[1]
    own_size = problem.own_state(problem.start(1, generator_for(0))).shape[1]
    worst_start["state"] = worst_start["state"] and worst_start["state"][:own_size]
    match = replace(match, rollout=match.rollout._replace(state=match.rollout.state[:, :size]))
    watch.finish()
    notes |= dict.fromkeys(filter(None, [watch.stop_note]))
    for note in notes:
        warnings.warn(note, stacklevel=4)
    safety = least_margin, unsafe_rate, floor
    return Attack(
        *(role, worst_case, bound, error, method, len(match.returns), *safety, worst_start, list(notes)),
        **proved,
        _match=match,
        _problem=problem,
    )


def claim_of(bound: Bound, role: Role, sampled_returns: Tensor | None) -> tuple[str, float]:
    """`Attack.bound` and `Attack.error`. `sampled_returns` is None where the games had no chance."""
    if bound.kind == "exact":
        return "exact", 0.0
    if bound.kind == "grid" and bound.doubt is None:
        return "estimate", error_of(bound)
    return "lower" if role == "leader" else "upper", 0.0 if sampled_returns is None else sampling_error(sampled_returns)


def _with_safe_leader(problem: Problem) -> Problem:
    """A leader that ignored the margin would do better against a follower than any that is allowed."""
    try:
        return kept_safe(problem, solution_of(margin_game(problem)))
    except InputError as error:
        raise InputError(f"A follower's worst case is against leaders that keep the safety margin. {error}") from None


def _from_starts(problem: Problem, starts: Tensor, seed: int) -> Draws:
    return replace(evaluation_draws(problem, len(starts), seed), start=starts)
