"""Measuring a pair's gap by the strongest method that the game allows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..backup.q import Value, action_values
from ..backup.quadrature import fixed_quadrature
from ..config.sections import DEFAULT_TOLERANCE
from ..config.settings import Settings
from ..convex.players import PlanLeader, PlanValue
from ..errors import TooLarge
from ..estimators.resolution import resolve
from ..estimators.traits import hides_state
from ..game import Role, other
from ..policies.players import Player, kept_feasible
from ..problem import Problem
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import Draws
from ..rollouts.listing import listing_fault
from ..rollouts.measuring import measured_spaces
from .beam import NARROW_BEAM, BeamReply, beam_reply
from .bounds import Bound, Method, error_of, searched_bound
from .control_variates import noise_adjusted_returns, returns_of
from .exact import exact_reply, solved
from .finite import FiniteGame, is_finite
from .gap import Gap, WorstCase
from .grid.replies import GridReply
from .grid.solution import GridSolution, suits_grid
from .helper import Groundwork
from .infeasible import infeasibility, leader_infeasibility
from .local_search import searched_reply
from .matches import Match, best_of, evaluation_draws, meet, named_rates
from .proposals import MOST_CORNERS, corners, listed_actions
from .proved import Proved, convex_model, proved_value, vertex_reply
from .replies import (
    NOISE_NODES,
    Effort,
    cost_of,
    critic_reply,
    held_reply,
    mean_gain,
    sign_of,
    trained_replies,
)
from .tolerance import reward_scale
from .wide_replies import WideReplies, can_plan

#: The effort behind a score in mid-run.
QUICK = Effort(NARROW_BEAM, 100, 0.1)
#: A beam's budget at an effort of 1, in evaluations of a network.
BEAM_WORK = 60_000_000
#: Where that budget is too small for every action at each node, at least so many are tried.
FEWEST_BRANCHES = 16
#: The same budget for a beam over the corners of the follower's set.
CORNER_WORK = 8_000_000
STARTS: dict[Method, int] = {"exact": 200, "grid": 1000, "beam search": 200, "training": 200}
#: Against a follower that is slow to ask, a grid's replies are played from fewer starts.
PLAYED_WORK, FEWEST_GRID_STARTS = 150_000, 200
#: So are those of a grid whose own search is slow. This is in transitions.
PLAYED_TRANSITIONS = 20_000_000
#: Against a player that searches this many rounds or more, a beam is slow. It keeps its width, and has fewer starts.
DEEP_SEARCH, DEEP_SEARCH_STARTS = 3, 30
#: An environment that is slow to step gets only as many starts as make about this many rounds.
ROUNDS = 8000
#: A grid is refined until its value's error is under this share of the tolerance.
VALUE_ERROR_SHARE = 0.4
#: Where a gap under this share of the tolerance is `unknown`, the replies are found again with so much more work.
PROMISING, SECOND_EFFORT = 0.7, 4
#: An exact gap may be this share of the value by rounding alone.
ROUNDING = 1e-9


def can_beam(problem: Problem) -> bool:
    return problem.action_counts is not None and problem.has_model and not (problem.is_random or problem.is_endless)


def usual_starts(problem: Problem, method: Method) -> int:
    return min(STARTS[method], max(16, int(ROUNDS // problem.simulated_rounds)))


def is_one_sided(problem: Problem) -> bool:
    """Whether the leader sees too little for a search among leaders, which all see the state, to say anything."""
    return problem.sensors is not None or (problem.is_continuous and hides_state(problem))


def corner_reply(
    problem: Problem, leader: Player, draws: Draws, critic: Value | None, work: float
) -> tuple[Match, bool]:
    """The best play found from each start, and whether every sequence of corners was tried."""
    nodes = max(1, work * CORNER_WORK / (cost_of(leader) * len(draws) * problem.horizon))
    proposals = corners(problem, affordable=(2 * nodes) ** (1 / max(1, problem.horizon - 1)))
    count = proposals.branches
    is_exhaustive = (problem.horizon - 1) * math.log(count) <= math.log(2 * nodes) and count < MOST_CORNERS
    width = count ** (problem.horizon - 1) if is_exhaustive else max(1, int(nodes // count))
    return beam_reply(problem, leader, draws, proposals, [width], critic).play(), is_exhaustive


class GapMeter:
    """Measures pairs of players in one game on fixed starts.

    It never asks how the players were trained. `tolerance` is a share of the game's `reward_scale`.
    `known` is its solution, if that has been found already.
    """

    def __init__(
        self,
        problem: Problem,
        games: int | None,
        seed: int,
        effort: Effort,
        tolerance: float = DEFAULT_TOLERANCE,
        known: FiniteGame | GridSolution | None = None,
    ) -> None:
        problem = problem.with_open_memory()
        self.problem, self.seed, self.effort, self.tolerance = problem, seed, effort, tolerance
        #: It is shown the games of each search as soon as they are played.
        self.watch: Callable[[Match], None] = lambda _: None
        self.finite: FiniteGame | None = None
        self.solution: GridSolution | None = None
        #: A grid that is too coarse to give the value still gives fair players.
        self.any_solution: GridSolution | None = None
        self.value: Bound | None = None
        #: Known where the game was solved. Elsewhere each pair's own play gives it.
        self.scale: float | None = None
        with keyed_chance(problem, "meter"):
            self.method = self._solve(known)
        self.given_games = games
        self.draws = evaluation_draws(problem, games or usual_starts(problem, self.method), seed)

    def _solve(self, known: FiniteGame | GridSolution | None) -> Method:
        problem = self.problem
        try:
            if is_finite(problem) and listing_fault(problem) is None:
                self.finite = known if isinstance(known, FiniteGame) else FiniteGame(problem)
                best = solved(self.finite)
                play = partial(meet, problem, best.leader, best.follower, evaluation_draws(problem, STARTS["exact"], 0))
                self.value, self.scale = Bound(best.value, best.value, best.value, "exact", play), self._scale(play())
                return "exact"
        except TooLarge:
            pass
        if solution := known if isinstance(known, GridSolution) else self._grid():
            self.any_solution = solution
            if solution.why_no_value is None:
                self.solution, self.scale = solution, solution.scale
                # Where both move at once, V is only what a leader that showed its move would concede.
                self.value = None if problem.simultaneous else solution.bound(self.tolerance * solution.scale)
                return "grid"
            self.value = Bound.missing("grid", solution.why_no_value)
        return "beam search" if can_beam(problem) else "training"

    def _grid(self) -> GridSolution | None:
        if not suits_grid(self.problem):
            return None
        try:
            return GridSolution(self.problem, self.effort.work, VALUE_ERROR_SHARE * self.tolerance)
        except TooLarge as error:
            self.value = Bound.missing("grid", str(error))
            return None

    def _scale(self, play: Match) -> float:
        return reward_scale(play, measured_spaces(self.problem), fixed_quadrature(self.problem, NOISE_NODES))

    def groundwork(self) -> Groundwork:
        needs_rivals = self.method == "training" and self._suits_descent_ascent
        rivals = self._wide.rivals if needs_rivals and self._wide is not None else None
        weights = None if rivals is None else {name: each.weights.data for name, each in rivals.vectors.items()}
        return Groundwork(self.any_solution, weights, self.proved)

    def take(self, groundwork: Groundwork) -> None:
        if groundwork.rivals is not None and self._wide is not None:
            self._wide.rival_weights = groundwork.rivals
        if groundwork.proved is not None:
            self.proved = groundwork.proved

    @cached_property
    def proved(self) -> Proved | None:
        """Of a convex game, in a full measure. A grid gives the value over random starts more closely."""
        if self.effort.work < 1 or (model := convex_model(self.problem)) is None:
            return None
        return proved_value(model, self.draws.start) if self.method == "training" or model.has_one_start else None

    def measure(
        self,
        players: Mapping[Role, Player],
        critic: Value | None = None,
        helped: Callable[[], WorstCase | None] | None = None,
    ) -> Gap:
        """`critic`, an estimate of the game's value, gives the searches one more guide.

        `helped` gives the follower's `first_worst_case`, if another process has found it.
        """
        with keyed_chance(self.problem, "gap", self.seed):
            method, feasible, own = self._self_play(players)
            cases: dict[Role, WorstCase] = {"leader": self._worst_case_of("leader", method, feasible, own, critic)}
            cases["follower"] = (helped and helped()) or self._worst_case_of("follower", method, feasible, own, critic)
            gap = self._gap(method, players, own, cases["leader"], cases["follower"])
            promising = gap.verdict == "unknown" and gap.value < PROMISING * gap.tolerance
            settled = gap.is_infeasible or (self.value and self.value.doubt)
            if method != "grid" or not promising or settled or self.effort.work < 1:
                return gap
            for role, case in cases.items():  # Those behind most of the error are found again, with more work.
                if not (error_of(case.bound) < gap.error / 4 and case.bound.doubt is None):
                    work = SECOND_EFFORT * self.effort.work
                    cases[role] = self._on_grid(work, feasible[role], feasible[other(role)], own)
            return self._gap(method, players, own, cases["leader"], cases["follower"])

    def first_worst_case(self, role: Role, players: Mapping[Role, Player], critic: Value | None) -> WorstCase:
        """As `measure` first finds it, with its games played already."""
        found = self._worst_case_of(role, *self._self_play(players), critic)
        return replace(found, bound=replace(found.bound, play=partial(_given, found.match)))

    def _self_play(self, deployed: Mapping[Role, Player]) -> tuple[Method, dict[Role, Player], Match]:
        """The method that suits these players, the players kept feasible, and their match."""
        players = {role: kept_feasible(player) for role, player in deployed.items()}
        is_stochastic = any(player.stochastic for player in players.values())
        method = "training" if is_stochastic and self.method != "exact" else self.method
        draws = self._draws_for(method, deployed)
        return method, players, meet(self.problem, players["leader"], players["follower"], draws)

    def _worst_case_of(
        self, role: Role, method: Method, players: Mapping[Role, Player], own: Match, critic: Value | None
    ) -> WorstCase:
        arguments = players[role], players[other(role)], own
        if role == "follower" and method == "training" and self._is_one_sided:
            returns = returns_of(own)
            return WorstCase(searched_bound(returns, returns, -1, method, partial(_given, own), 0), "own player")
        if method == "grid":
            return self._on_grid(self.effort.work, *arguments)
        return self._exact(*arguments) if method == "exact" else self._searched(method, critic, *arguments)

    def _gap(
        self, method: Method, deployed: Mapping[Role, Player], own: Match, leader: WorstCase, follower: WorstCase
    ) -> Gap:
        problem = self.problem
        tolerance = self.tolerance * (self._scale(own) if self.scale is None else self.scale)
        if method == "exact":
            tolerance = max(tolerance, ROUNDING * min(abs(leader.value), abs(follower.value)))
        feasibility = {}
        if method != "exact" and problem.needs_projection:
            feasibility = infeasibility(problem, deployed["follower"], [own, follower.match])
        if problem.has_leader_constraint:
            feasibility |= leader_infeasibility(problem, [own, leader.match])
        games = len(self.finite.starts) if self.finite else len(own.draws)
        function = self.solution.function if self.solution else None
        value, bounds = self.value, self.proved and self.proved.bounds
        if bounds and math.isfinite(bounds.upper):
            # The upper bound closes last. While the two are far apart, their middle says nothing of the value.
            middle = (bounds.lower + bounds.upper) / 2 if bounds.upper - bounds.lower <= tolerance else math.nan
            value = Bound(middle, *bounds, "convex", doubt=value.doubt if value else None)
        found = problem, method, games, leader, follower, value, tolerance, function, feasibility
        return Gap(*found, self.tolerance, bounds, self._is_one_sided)

    @cached_property
    def _is_one_sided(self) -> bool:
        return is_one_sided(self.problem)

    def worst_case(self, player: Player, partner: Player, critic: Value | None, trains: bool) -> WorstCase:
        """Of one player by itself. `partner` is a reply to begin from. `trains` allows replies that are trained."""
        player, partner = kept_feasible(player), kept_feasible(partner)
        method = "training" if player.stochastic and self.method != "exact" else self.method
        with keyed_chance(self.problem, "worst case", self.seed):
            own = meet(
                self.problem, player, partner, self._draws_for(method, {each.role: each for each in (player, partner)})
            )
            if method == "exact":
                return self._exact(player, partner, own, by_outcome=False)
            if method == "grid":
                return self._on_grid(self.effort.work, player, partner, own)
            return self._searched(method, critic, player, partner, own, trains)

    def _draws_for(self, method: Method, players: Mapping[Role, Player]) -> Draws:
        if self.given_games is None and method == "grid" and self.solution is not None:
            each = self.problem.horizon * cost_of(players["follower"]) * players["follower"].space.outputs
            searched = self.problem.horizon * self.solution.backup.cost("follower")
            affordable = min(PLAYED_WORK // each, PLAYED_TRANSITIONS // searched)
            return self.draws.select(slice(max(FEWEST_GRID_STARTS, affordable)))
        deep = any(player.depth >= DEEP_SEARCH for player in players.values())
        if self.given_games is None and method == "beam search" and deep:
            return self.draws.select(slice(DEEP_SEARCH_STARTS))
        return self.draws

    def _exact(self, player: Player, partner: Player, own: Match, by_outcome: bool = True) -> WorstCase:
        assert self.finite is not None
        values, rates, match = exact_reply(self.finite, player, own.draws, by_outcome)
        value, by_start = float(values.mean()), (self.finite.states[self.finite.starts], values)
        named = None if rates is None else named_rates(self.problem, rates)
        return WorstCase(Bound(value, value, value, "exact", lambda: match), "exact", None, named, by_start=by_start)

    def _beam(self, player: Player, draws: Draws, guide: Value | None, widths: int) -> BeamReply:
        widest, budget = self.effort.width, self.effort.work * BEAM_WORK / cost_of(player)
        tried = sorted({min(NARROW_BEAM, widest), min(8 * NARROW_BEAM, widest), widest})[:widths]
        branches = max(FEWEST_BRANCHES, int(budget / (len(draws) * self.problem.horizon * tried[0])))
        proposals = listed_actions(self.problem, other(player.role), branches)
        return beam_reply(self.problem, player, draws, proposals, tried, guide, budget, by_outcome=True)

    def _on_grid(self, work: float, player: Player, partner: Player, own: Match) -> WorstCase:
        assert self.solution is not None
        reply = GridReply(self.solution, player, partner, own, work)
        beam = [("beam search", *self._beam(player, own.draws, reply.conceded, 1))] if can_beam(self.problem) else []
        return WorstCase(*reply.bound(self.tolerance * self.solution.scale, beam), reply.conceded)

    @cached_property
    def _suits_descent_ascent(self) -> bool:
        return self.problem.objective.is_sum and resolve(Settings(), self.problem).spec.gradient == "descent_ascent"

    @cached_property
    def _wide(self) -> WideReplies | None:
        return WideReplies(self.problem, self.effort, self.seed) if can_plan(self.problem) else None

    def _searched(
        self, method: Method, critic: Value | None, player: Player, partner: Player, own: Match, trains: bool = True
    ) -> WorstCase:
        """A bound from one side, on the starts that were played."""
        problem, draws, sign = self.problem, own.draws, sign_of(partner.role)
        matches = [("own player", own)]
        per_start = problem.has_model and not (problem.is_random or player.stochastic)
        has_plans = per_start and method == "training" and not (can_beam(problem) or problem.is_endless)
        is_smooth = method == "training" and not (player.stochastic or partner.stochastic) and self._wide is not None
        # A reply that is trained against the player is weaker than a plan for each start, and slow against a search.
        plans_alone = is_smooth and (
            (has_plans and partner.role == "follower")
            or (self._suits_descent_ascent and (has_plans or player.leaves > 0))
        )
        trains, found_share = trains and problem.objective.is_sum, None

        def add(name: str, match: Match) -> None:
            matches.append((name, match))
            self.watch(match)

        if method == "training" and partner.role == "follower" and problem.has_model:
            add("held actions", held_reply(problem, player, draws))
        # No reply is trained against a margin. A plan that breaks it within one leg of play has broken it for good.
        needs_plans = not problem.objective.is_sum and method == "training"
        # With noise, a plan is found without it and replayed with it.
        needs_plans |= method == "training" and is_smooth and not problem.is_endless
        if (has_plans or needs_plans) and partner.role == "follower":
            leg = problem.cut_short(problem.horizon) if problem.is_endless else problem
            planned_draws = draws.rounds(slice(leg.horizon))
            guide = PlanValue(self.proved.plan) if self.proved else critic
            at_corners, is_exhaustive = corner_reply(leg, player, planned_draws, guide, self.effort.work)
            add("beam search", at_corners)
            trains = trains and (plans_alone or not is_exhaustive or problem.is_random)
        if has_plans and self.proved and problem.needs_projection and partner.role == "follower":
            add("beam search", vertex_reply(problem, self.proved.plan, player, draws, self.effort.work))
        if has_plans and self.proved and self.proved.plan.model.has_one_start and partner.role == "leader":
            add("convex plan", meet(problem, player, kept_feasible(PlanLeader(self.proved.plan, True)), draws))
        if method == "training" and not plans_alone:
            for each in self._trained(player, partner, draws, critic, trains):
                add(*each)
        if is_smooth and self._wide is not None and has_plans and partner.role == "follower":
            for each in self._wide.plans_against(player, partner, [match for _, match in matches], critic):
                add(*each)
        elif is_smooth and self._wide is not None:
            trains = trains and self._suits_descent_ascent
            planned_matches, found_share = self._wide.against(player, partner, own, critic, trains)
            for each in planned_matches:
                add(*each)

        def steadied(match: Match) -> Tensor:
            if critic is None:
                return returns_of(match)
            return noise_adjusted_returns(match, partial(action_values, problem, critic))

        found = [(name, steadied(match), partial(_given, match)) for name, match in matches]
        if has_plans and not (is_smooth and player.leaves):  # It needs no gradient, which a relay does not have.
            planned = searched_reply(problem, player, [match for _, match in matches], self.effort.work)
            found.append(("planning", steadied(planned), partial(_given, planned)))
        search, returns, play = max(found, key=lambda each: mean_gain(sign * each[1]))
        if per_start and can_beam(problem):
            search, (returns, play) = "beam search", self._beam(player, draws, critic, 3)  # type: ignore[assignment]
        if has_plans:
            play = partial(_given, best_of([each() for _, _, each in found], sign))
        if per_start:  # Without chance, each start may have a reply of its own.
            gains = [(sign * each.double()).nan_to_num(-math.inf) for each in (returns, *(each[1] for each in found))]
            returns = sign * torch.stack(gains).amax(dim=0)

        bound = searched_bound(returns, found[0][1], sign, method, play, play().tail_error if problem.is_endless else 0)
        return WorstCase(bound, search, found_share=found_share)

    def _trained(
        self, player: Player, partner: Player, draws: Draws, critic: Value | None, trains: bool
    ) -> list[tuple[str, Match]]:
        problem, sign = self.problem, sign_of(partner.role)
        replies = list(trained_replies(problem, player, self.effort, self.seed)) if trains else []
        if critic is not None and not player.stochastic and not problem.simultaneous:
            replies.append(("critic", critic_reply(problem, player, partner, critic)))
        if problem.is_random or player.stochastic:  # The best of many noisy estimates would look stronger than it is.
            trial = evaluation_draws(problem, len(draws), self.seed - 1000)
            replies = sorted(replies, key=lambda each: mean_gain(sign * meet(problem, player, each[1], trial).returns))[
                -1:
            ]
        return [(name, meet(problem, player, reply, draws)) for name, reply in replies]


def _given(match: Match) -> Match:
    return match
