"""The gap between the two players' worst cases, and the verdict that it supports."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, action_counts, is_random, other
from ..policies.backup import Value
from ..policies.players import Player, kept_feasible
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import generator_for
from ..rollouts.examples import trace_if_declared
from ..rollouts.measuring import measured_spaces, random_play
from .beam import NARROW_BEAM, beam_reply
from .exact import FiniteGame, TooLarge, exact_reply, exact_value, is_finite
from .grid import GridSolution, suits_grid
from .guided import without_luck
from .infeasible import infeasibility
from .matches import Match, evaluation_draws, meet, named_rates, outcome_names, outcome_worth
from .replies import Effort, cost_of, critic_reply, grid_reply, planned_reply, sign_of, trained_replies

Method = Literal["exact", "grid", "beam search", "training"]
Verdict = Literal["near_equilibrium", "exploitable", "unknown"]
#: The effort behind a score in mid-run.
QUICK = Effort(NARROW_BEAM, 100, 0.1)
#: A gap counts as small up to this share of what is at stake.
TOLERANCE = 0.05
#: A grid whose own error is over this share of what is at stake is not trusted alone.
GRID_TRUST = 0.25
#: A beam's budget at an effort of 1, in evaluations of a network.
BEAM_WORK = 60_000_000
STARTS: dict[Method, int] = {"exact": 200, "grid": 1000, "beam search": 200, "training": 200}
#: Against a follower that is slow to ask, a grid's replies are played from fewer starts.
PLAYED_WORK, FEWEST_GRID_STARTS = 300_000, 200
#: Against a player that searches this many rounds or more, a beam is slow. It keeps its width, and has fewer starts.
DEEP_SEARCH, DEEP_SEARCH_STARTS = 3, 30
#: An environment that is slow to step gets only as many starts as make about this many rounds.
ROUNDS = 8000


class WorstCase:
    """One player against the strongest reply found, by `search`. `match` plays that reply when it is first wanted.

    `returns` is from each start. On a grid, `conceded` is the value against the best reply, and `expected` its mean.
    """

    def __init__(
        self, returns: Tensor, play: Callable[[], Match], search: str, rates: dict[str, float] | None = None
    ) -> None:
        self.returns, self.value, self.search = returns.double(), float(returns.double().mean()), search
        self._play, self._rates = play, rates
        self.expected: float | None = None
        self.conceded: Value | None = None

    @cached_property
    def match(self) -> Match:
        return self._play()

    @property
    def rates(self) -> dict[str, float]:
        return self._rates or self.match.rates()


@dataclass(frozen=True)
class Gap:
    """`stake` is what the gap is held against: see `GapMeter.stake`. `function` is the game's V, if a grid found it."""

    game: Game
    method: Method
    games: int
    leader: WorstCase
    follower: WorstCase
    stake: float
    game_value: float | None = None
    function: Value | None = None
    feasibility: dict[str, Any] = field(default_factory=dict)

    @property
    def value(self) -> float:
        """`max_y f(x, y) - min_x f(x, y)`: zero exactly at an equilibrium."""
        return max(self.leader.value - self.follower.value, 0.0) if math.isfinite(self.leader.value) else math.inf

    @property
    def error(self) -> float:
        """Two standard errors over the starts, and on a grid how far its reckoning is from its replies' play."""
        differences = self.leader.returns - self.follower.returns
        error = 2 * float(differences.std()) / len(differences) ** 0.5 if len(differences) > 1 else 0.0
        if self.leader.expected is not None and self.follower.expected is not None:
            error += abs(self.leader.expected - self.follower.expected - self.value)
        return error

    @property
    def verdict(self) -> Verdict:
        """A lower bound can show only that a pair is exploitable."""
        limit = TOLERANCE * self.stake
        sample = self.leader.returns - self.follower.returns
        proven = self.value - (2 * float(sample.std()) / len(sample) ** 0.5 if len(sample) > 1 else 0.0)
        if not proven <= limit:
            return "exploitable"
        sound = self.method in ("exact", "grid") and not self.feasibility.get("infeasible_rate")
        return "near_equilibrium" if sound and self.value + self.error <= limit else "unknown"

    def summary(self) -> dict[str, Any]:
        worth = dict(zip(outcome_names(self.game), outcome_worth(self.game).tolist(), strict=True))
        wins = [f"{name}_rate" for name, value in worth.items() if value > 0]
        known = self.game_value is not None and abs(self.game_value) > 1e-6 * self.stake
        summary = {
            "games": self.games,
            "method": self.method,
            "exact": self.method == "exact",
            "gap": self.value,
            "gap_error": self.error,
            "value": self.game_value,
            "gap_share": self.value / abs(self.game_value) if known and self.game_value else None,
            "tolerance": TOLERANCE * self.stake,
            "verdict": self.verdict,
            **self.feasibility,
            **self.follower.rates,
            "follower_worst_case": {"return": self.follower.value, **self.follower.rates},
            "leader_worst_case": {"return": self.leader.value, **self.leader.rates},
            "searches": {"against_follower": self.follower.search, "against_leader": self.leader.search},
        }
        if wins:
            summary["won_rate"] = sum(self.follower.rates[name] for name in wins)
            summary["conceded_rate"] = sum(self.leader.rates[name] for name in wins)
        if any(worth.values()):
            summary["outcome_gap"] = sum(
                value * (self.leader.rates[f"{name}_rate"] - self.follower.rates[f"{name}_rate"])
                for name, value in worth.items()
            )
        return summary


def can_beam(game: Game) -> bool:
    return action_counts(game) is not None and game.has_model and not is_random(game)


class GapMeter:
    """Measures pairs of players in one game on fixed starts. `settings` guide replies that are trained."""

    def __init__(self, game: Game, settings: Settings, games: int | None, seed: int, effort: Effort) -> None:
        self.game, self.settings, self.seed, self.effort = game, settings, seed, effort
        self.finite: FiniteGame | None = None
        self.solution: GridSolution | None = None
        self.known: tuple[float, float] | None = None
        trace_if_declared(game)
        with keyed_chance(game, "meter"):
            self.range = self._range_of_returns()
            self.method = self._choose_method()
        self.given_games = games
        self.draws = evaluation_draws(
            game, games or min(STARTS[self.method], max(16, int(ROUNDS // getattr(game, "usual_rounds", 1)))), seed
        )

    def _range_of_returns(self) -> float:
        games = 256 if self.game.has_model else 16
        returns = random_play(self.game, measured_spaces(self.game), games).returns(self.game.discount, games)
        return float((returns.max() - returns.min()).nan_to_num(0)) or math.inf

    def _choose_method(self) -> Method:
        game = self.game
        try:
            if is_finite(game):
                self.finite = FiniteGame(game)
                values = exact_value(self.finite)
                self.known = float(values.mean()), float(values.std(correction=0))
                return "exact"
        except TooLarge:
            pass
        if suits_grid(game):
            solution = GridSolution(game, self.effort.work)
            if solution.error <= GRID_TRUST * self.stake(solution.value, solution.spread):
                self.solution = solution
                self.known = None if game.simultaneous else (solution.value, solution.spread)
                return "grid"
        return "beam search" if can_beam(game) else "training"

    def stake(self, value: float, spread: float) -> float:
        """The value's size, or where that is near 0 the spread of returns. A constant added to every reward would
        make any gap look small, so it is at most the range of returns in random play. Where both are 0, it is a
        hundredth of that range.
        """
        size = max(abs(value), spread)
        if 1000 * size < self.range < math.inf:  # The value is 0 but for rounding.
            return self.range / 100
        return min(size, self.range)

    def measure(self, players: Mapping[Role, Player], critic: Value | None = None) -> Gap:
        """`critic`, an estimate of the game's value, gives the searches one more guide."""
        with keyed_chance(self.game, "gap", self.seed):
            return self._measure(players, critic)

    def _measure(self, deployed: Mapping[Role, Player], critic: Value | None) -> Gap:
        game, method = self.game, self.method
        players = {role: kept_feasible(player) for role, player in deployed.items()}
        if method != "exact" and any(player.stochastic for player in players.values()):
            method = "training"
        draws = self.draws
        if method == "grid" and self.given_games is None:
            affordable = PLAYED_WORK // (
                game.horizon * cost_of(players["follower"]) * players["follower"].space.outputs
            )
            draws = draws.select(slice(max(FEWEST_GRID_STARTS, affordable)))
        deep = any(getattr(player, "depth", 0) >= DEEP_SEARCH for player in deployed.values())
        if method == "beam search" and self.given_games is None and deep:
            draws = draws.select(slice(DEEP_SEARCH_STARTS))
        own = meet(game, players["leader"], players["follower"], draws)
        leader, follower = (
            self._worst_case(method, players[role], players[other(role)], own, critic) for role in ROLES
        )
        if len(draws) > 1 and leader.conceded and follower.conceded:
            self._correct_for_starts(leader, follower, draws.start)
        value, spread = self.known or ((leader.value + follower.value) / 2, 0.0)
        if self.known is None or game.simultaneous or (is_random(game) and abs(value) < spread + self.range / 100):
            spread = max(spread, float(own.returns.std(correction=0).nan_to_num(0)))
        stake = self.stake(value, spread)
        feasibility = (
            infeasibility(game, deployed["follower"], [own, follower.match])
            if method != "exact" and not game.follower_actions.choices
            else {}
        )
        games = len(self.finite.starts) if self.finite else len(draws)
        function = self.solution.function if self.solution else None
        return Gap(game, method, games, leader, follower, stake, self.known and self.known[0], function, feasibility)

    def _correct_for_starts(self, leader: WorstCase, follower: WorstCase, start: Tensor) -> None:
        """The grid knows how the played starts differ from all starts. That is taken out, if it steadies the gap."""
        many, shifts = self.game.start(50_000, generator_for("starts")), []
        for case in (leader, follower):
            assert case.conceded is not None
            here, everywhere = (
                case.conceded(each, torch.zeros(len(each), dtype=torch.long)).double() for each in (start, many)
            )
            shifts.append((everywhere.mean() - here, float(everywhere.mean())))
        differences = leader.returns - follower.returns
        if (differences + shifts[0][0] - shifts[1][0]).std() < differences.std() / 2:
            for case, (shift, expected) in zip((leader, follower), shifts, strict=True):
                case.returns, case.expected = case.returns + shift, expected
                case.value = float(case.returns.mean())

    def _worst_case(
        self, method: Method, player: Player, partner: Player, own: Match, critic: Value | None
    ) -> WorstCase:
        game, draws, effort, sign = self.game, own.draws, self.effort, sign_of(partner.role)
        if self.finite is not None:
            value, rates, match = exact_reply(self.finite, player, draws)
            return WorstCase(
                torch.tensor([value], dtype=torch.float64), lambda: match, "exact", named_rates(game, rates)
            )

        found, conceded = [("own player", own)], None
        if method == "grid" and self.solution is not None:
            reply, conceded = grid_reply(self.solution, player, partner, effort.work)
            found.append(("grid", meet(game, player, reply, draws)))
        if method == "training":
            replies = list(trained_replies(game, self.settings, player, effort, self.seed))
            if critic is not None and not player.stochastic and not game.simultaneous:
                replies.append(("critic", critic_reply(game, player, partner, critic)))
            if is_random(game) or player.stochastic:  # The luckiest of many would look stronger than it is.
                trial = evaluation_draws(game, len(draws), self.seed - 1000)
                replies = sorted(replies, key=lambda each: _mean(sign * meet(game, player, each[1], trial).returns))[
                    -1:
                ]
            found += [(name, meet(game, player, reply, draws)) for name, reply in replies]

        guide = conceded or critic
        cases = [
            WorstCase(match.returns if guide is None else without_luck(match, guide), lambda match=match: match, name)  # type: ignore[misc]
            for name, match in found
        ]
        best = max(cases, key=lambda case: _mean(sign * case.returns))
        if game.has_model and not (is_random(game) or player.stochastic):
            # Without chance, each start may have a reply of its own.
            if can_beam(game):
                widths = sorted({min(NARROW_BEAM, effort.width), min(8 * NARROW_BEAM, effort.width), effort.width})
                budget = effort.work * BEAM_WORK / cost_of(player)
                returns, replay = beam_reply(game, player, draws, widths[: 1 if method == "grid" else 3], guide, budget)
                cases.append(best := WorstCase(returns, replay, "beam search"))
            elif method == "training":
                planned = planned_reply(game, player, [match for _, match in found], effort.work)
                cases.append(WorstCase(planned.returns, lambda: planned, "planning"))
                best = max(cases, key=lambda case: _mean(sign * case.returns))
            each = torch.stack([(sign * case.returns).nan_to_num(-math.inf) for case in cases]).amax(dim=0)
            best = WorstCase(sign * each, best._play, best.search)
        if conceded is not None:
            best.conceded = conceded
            best.expected = float(conceded(draws.start, torch.zeros(len(draws), dtype=torch.long)).double().mean())
        return best


def _mean(gains: Tensor) -> float:
    return float(gains.double().mean().nan_to_num(-math.inf))
