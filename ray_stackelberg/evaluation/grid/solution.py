"""A game's value by backward induction on a grid, with an error from checks that do not share its blind spots.

The grid of each round spans all states that can be reached by then. Each pass puts more nodes where the last one's
players went, and spends more on whatever its checks faulted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...backup.q import Value
from ...backup.quadrature import Quadrature, exact_quadrature
from ...errors import TooLarge
from ...feasibility.feasible_set import FeasibleSet
from ...game import ROLES, Role
from ...policies.players import Move, Player, RandomPlayer, kept_feasible
from ...problem import Problem
from ...rollouts.draws import draw, generator_for
from ...rollouts.listing import listing_fault
from ...rollouts.measuring import measured_spaces, random_play
from ...rollouts.rare_events import fitted_quadrature, next_reward
from ...rollouts.reachable import Decisions, Explorer
from ...rollouts.rollout import Rollout
from ...rows import Round
from ...spaces import ActionSpace
from ..bounds import Bound
from ..figures import figure
from ..matches import Match, play_match
from ..tolerance import reward_scale
from .backup import Backup, GreedyPlayer, usual_sweeps
from .checks import (
    MOST_OUTSIDE,
    SAFETY,
    Earned,
    Missed,
    earned,
    interpolation_residual,
    missed_by_search,
    share_outside,
)
from .resolution import COARSEST, Part, Resolution
from .search import Search
from .values import GridValue, extents_of, node_total, states_by_round

MAX_DIMENSIONS, MAX_ACTION_DIMENSIONS = 3, 6
#: Transitions in the main pass, at an effort of 1.
BUDGET = 50_000_000
#: Each pass's share of that. The first only shows where play goes. The last two run only while the error is too large.
PILOT, PASSES, FURTHER_PASSES = 1 / 30, (1 / 6, 1), (3, 6)
#: Coarse searches are so cheap that only this bounds the nodes of all rounds, and with them the size of a run folder.
MOST_NODES = 5_000_000
#: A faulted part gets this many times its share in the next pass.
EMPHASIS = 3
#: The share of a pass's budget for probing each player's actions.
PROBE_SHARE = 0.08
#: Searching in vain for a feasible action costs as much as so many transitions.
INFEASIBLE_COST = 100
#: So does keeping one of the leader's candidates safe.
SHIELD_COST = 60
#: So does moving one of the follower's, of several entries, onto one constraint and onto several at once.
SINGLE_COST, JOINT_COST = 10, 40
#: The starts that the value is averaged over, at an effort of 1 and at the least.
VALUED_STARTS, FEWEST_STARTS = 400_000, 40_000
#: The share of nodes that follows play: random play in the pilot, and then the last pass's.
PILOT_FOCUS, FOCUS = 0.4, 0.7
#: The chance of a random move in the play that places nodes, which shows the states beside the best path.
EPSILON = 0.1
#: How many usual sizes an action with no bounds is searched to, by the state's dimensions; and the factor it grows by.
REACH, REACH_GROWTH = {1: 1000.0, 2: 100.0, 3: 10.0}, 30.0
#: A grid whose error is over this share of the game's scale gives no value.
TRUST = 0.25
#: No further pass would bring an error of this share under it.
HOPELESS = 1.0
#: An error under this share of the value itself still gives a value, though none that a verdict could rest on.
NEGLIGIBLE = 0.01
#: A game has no grid if the coarsest one costs over so many transitions. However few its nodes, a round costs so many.
MOST_TRANSITIONS, ROUND_COST = 200_000_000, 200_000


def suits_grid(problem: Problem) -> bool:
    if not problem.has_model or problem.hidden_chance:
        return False
    action_dimensions = sum(problem.actions(role).dimensions for role in ROLES)
    return problem.start(1, generator_for(0)).shape[1] <= MAX_DIMENSIONS and action_dimensions <= MAX_ACTION_DIMENSIONS


def _refuse_over(limit: float, cost: float, problem: Problem) -> None:
    if cost > limit:
        raise TooLarge(f"{problem.name} is too large for a grid: the coarsest costs as much as {cost:.0e} transitions.")


class EpsilonGreedy(Player):
    """Moves at random with probability `EPSILON`."""

    def __init__(self, player: Player, space: ActionSpace) -> None:
        super().__init__(player.problem, player.role)
        self.player, self.random = player, kept_feasible(RandomPlayer(player.problem, player.role, space))

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        action = self.player.act(state, leader_action, round).clone()
        explores = torch.rand(len(state), generator=generator_for("explore", self.role, round)) < EPSILON
        action[explores] = self.random.move(state, leader_action, noise, round).action[explores]
        return Move(action)


@dataclass(frozen=True)
class Checked:
    """What the checks found in one pass. `change` is how far the earned value moved since the pass before."""

    earned: Earned
    interpolation: float
    missed: dict[Role, Missed]
    outside: float
    change: float

    @property
    def parts(self) -> dict[Part, float]:
        noise = self.earned.mean - self.earned.predicted - self.interpolation
        return {
            "nodes": max(abs(self.interpolation), self.change),
            "noise": abs(noise),
            "leader": self.missed["leader"].gain,
            "follower": self.missed["follower"].gain,
        }

    def unexplained(self, later_value: float) -> float:
        """How far the next pass's value lies from this one's, beyond what these checks account for."""
        known = self.earned.sampling_error + sum(each.gain for each in self.missed.values())
        return max(0.0, abs(later_value - self.earned.mean) - known)

    @property
    def error(self) -> float:
        found = self.earned.residual + sum(each.gain for each in self.missed.values())
        error = SAFETY * found + self.change + self.earned.sampling_error
        return error if math.isfinite(error) else math.inf


class GridSolution:
    """`value` is what the solution's own players earn from the starts, and `function` is V.

    `work` scales the budget. With a `work` of 1 or more, further passes are made while the `error` is over the share
    `target` of the game's `scale`. It raises `TooLarge` if no grid costs under `limit` transitions.
    """

    @torch.no_grad()
    def __init__(
        self, problem: Problem, work: float = 1.0, target: float = 0.01, limit: float = MOST_TRANSITIONS
    ) -> None:
        _refuse_over(limit, ROUND_COST * problem.horizon, problem)
        self.problem = problem
        self.work, self.spaces = work, measured_spaces(problem)
        self.starts = problem.start(max(FEWEST_STARTS, int(min(work, 1) * VALUED_STARTS)), generator_for("grid"))
        self.explorer = Explorer(problem, self.spaces, REACH[self.starts.shape[1]])
        self.projection = FeasibleSet.of(problem, self.spaces["follower"])
        self.resolution, self.winners = Resolution(), dict[Role, Tensor]()
        self.listed = exact_quadrature(problem) if not problem.noise_size or listing_fault(problem) is None else None
        # Play that ran away, or was cut short, still says where the later rounds' states usually are.
        random = random_play(problem, self.spaces, 256, "grid")
        self.played, self.decisions = [random], Decisions.of(random)
        self._explore()
        _refuse_over(max(work, 1) * limit, self._cost(Resolution(COARSEST)), problem)
        usual = [torch.cat([states, self.starts[:64]]) for states in states_by_round(problem, [random])]
        if problem.has_target:  # The quickest way is most often bang-bang, and a pilot of few nodes misses the target.
            self.resolution = replace(self.resolution, coarse=self._may_be_coarse)
        self._solve(PILOT, usual, PILOT_FOCUS, next_reward(problem, self.spaces))

        if not problem.objective.is_sum and not problem.has_target:
            # A safe set is calibrated by attacks, whatever its grid may miss.
            self.resolution = replace(self.resolution, coarse=self._bang_bang_players(target))

        checked = None
        for number, share in enumerate([*PASSES, *FURTHER_PASSES] if work >= 1 else PASSES[-1:]):
            if checked is not None:
                settled = not self._leaves(checked) and not target * self.scale < checked.error < HOPELESS * self.scale
                if number >= len(PASSES) and (settled or problem.has_target):
                    break
                self._heed(checked, target * self.scale)
                if self.resolution.coarse and self.function.size > MOST_NODES / 2 and not self._leaves(checked):
                    break
            self._follow_play(number, checked)
            self._solve(share, states_by_round(problem, self.played), FOCUS, self.function)
            checked = self._check(share, number, checked)
            self.scale = reward_scale(checked.earned.match, self.spaces, self.backup.quadrature, checked.earned.mean)
        assert checked is not None
        self.checked, self.value, self.error = checked, checked.earned.mean, checked.error

    @property
    def function(self) -> GridValue:
        return self.backup.value

    def player(self, role: Role) -> Player:
        return GreedyPlayer(self.backup, role)

    def leader_action_nearby(self, state: Tensor, round: Tensor) -> Tensor:
        """The best action at each state's nearest node."""
        return self.moves[self.function.own_round(round), self.function.nearest(state, round)]

    def games_within(self, share: float) -> int:
        """How many games the solution's leader can play on this share of the budget."""
        return max(48, min(512, int(share * self.work * BUDGET / (self.problem.horizon * self.backup.cost("leader")))))

    def _explore(self, known: Sequence[Rollout] = ()) -> None:
        also = states_by_round(self.problem, known, self.problem.horizon) if known else ()
        self.reachable = self.explorer.reachable(self.starts, also)
        self.anywhere = self.explorer.decisions(self.reachable, 128)
        if self.problem.is_endless:
            self.reachable = [torch.cat(self.reachable)]
        self.extents = extents_of(self.reachable)

    @cached_property
    def infeasible_share(self) -> float:
        """Of random decisions, those at which the follower has no feasible action."""
        return 1 - float(self.projection.project(*self.anywhere).feasible.float().mean()) if self.projection else 0.0

    @cached_property
    def projection_cost(self) -> float:
        """For one of the follower's candidates, in transitions."""
        if self.projection is None:
            return 0.0
        candidates = self.spaces["follower"].spanning(len(self.anywhere.state))
        action = candidates[torch.arange(len(self.anywhere.state)) % len(candidates)]
        slack = self.problem.constraint(*self.anywhere[:3], action)
        each = 0 if action.shape[1] == 1 else SINGLE_COST if slack.shape[1] == 1 else JOINT_COST
        return each * float((slack < 0).any(dim=1).float().mean())

    def searches_at(self, resolution: Resolution) -> dict[Role, Search]:
        return {
            role: resolution.search(role, space, self.explorer.reach).including(self.winners.get(role))
            for role, space in self.spaces.items()
        }

    def _cost(self, resolution: Resolution) -> float:
        draws = len(self.listed.weights) if self.listed else resolution.noise_nodes(self.problem.noise_size)
        nodes = node_total(self.extents, resolution.nodes(self.starts.shape[1]))
        if resolution.coarse and nodes > MOST_NODES:
            return math.inf
        nodes *= usual_sweeps(self.problem)
        # Playing it costs as much as so many nodes, which matters where a game has few.
        played = 48 * self.problem.horizon
        pairs = math.prod(search.cost for search in self.searches_at(resolution).values())
        shielding = SHIELD_COST * self.searches_at(resolution)["leader"].cost if self.problem.shield else 0
        each_pair = draws + self.projection_cost + INFEASIBLE_COST * self.infeasible_share
        return (nodes + played) * (pairs * each_pair + shielding)

    def quadrature_for(self, decisions: Decisions, later: Value | None = None, finer: float = 1.0) -> Quadrature:
        """Noise nodes that suit these decisions, and random ones at any state. `later` is V, by default."""
        if self.listed is not None:
            return self.listed
        decisions = decisions.sample(384, generator_for("decisions")).joined(self.anywhere)
        count = self.resolution.emphasised(["noise"], finer).noise_nodes(self.problem.noise_size)
        return fitted_quadrature(self.problem, decisions, later or self.function, count)

    def _solve(self, share: float, played: Sequence[Tensor], focus: float, later: Value) -> None:
        self.resolution = self.resolution.within(share * self.work * BUDGET, self._cost)
        value = GridValue(
            self.extents,
            played,
            self.resolution.nodes(self.starts.shape[1]),
            focus,
            is_stationary=self.problem.is_endless,
        )
        if self.problem.is_endless:  # The fixed point is sought from the last pass's.
            value.assign(0, later(value.states(0), torch.zeros(value.size, dtype=torch.long)).double())
        searches = self.searches_at(self.resolution)
        self.backup = Backup(
            self.problem,
            value,
            self.quadrature_for(self.decisions, later),
            searches,
            self.projection,
            leader_projection=self.explorer.leader_projection,
            projection_cost=round(self.projection_cost),
        )
        self.moves = self.backup.induce()

    def _follow_play(self, number: int, checked: Checked | None) -> None:
        """Sees where the last pass's players go, and grows the range if that is beyond it."""
        leader, follower = (EpsilonGreedy(self.player(role), self.spaces[role]) for role in ROLES)
        draws = draw(self.problem, self.games_within(0.02), ("follow", number))
        match = play_match(self.problem.until_arrival(), leader, follower, draws)
        matches = [match, *([checked.earned.match] if checked else [])]
        self.played, self.decisions = [each.rollout for each in matches], Decisions.of(match.rollout)
        if any(self._needs_more_reach(each) for each in matches[1:]):
            self.explorer.reach *= REACH_GROWTH
        if any(share_outside(self.backup, each) for each in matches):
            self._explore(self.played)

    def _needs_more_reach(self, match: Match) -> bool:
        return any(
            search.actions is not None and bool(search.actions.is_nearly_left(match.rollout.moves(role).action).any())
            for role, search in self.backup.searches.items()
        )

    def _check(self, share: float, number: int, before: Checked | None) -> Checked:
        draws = draw(self.problem, self.games_within(0.08 * share), ("check", number))
        match = play_match(self.problem.until_arrival(), self.player("leader"), self.player("follower"), draws)
        found = earned(self.backup, match, self.starts, share * self.work)
        budget = PROBE_SHARE * share * self.work * BUDGET
        missed = {role: missed_by_search(self.backup, role, match, budget, number) for role in ROLES}
        change = before.unexplained(found.mean) if before else 0.0
        residual = interpolation_residual(self.backup, match)
        return Checked(found, residual, missed, share_outside(self.backup, match), change)

    @property
    def _may_be_coarse(self) -> frozenset[Role]:
        return frozenset(role for role, space in self.spaces.items() if 0 < space.dimensions <= 3 and space.is_bounded)

    def _bang_bang_players(self, target: float) -> frozenset[Role]:
        """Those for whom a dense search finds next to nothing that a coarse one misses, where the two of them play.

        Each later pass checks that again.
        """
        if not (roles := self._may_be_coarse):
            return roles
        backup = replace(self.backup, searches=self.searches_at(replace(self.resolution, coarse=roles)))
        leader, follower = (GreedyPlayer(backup, role) for role in ROLES)
        match = play_match(self.problem, leader, follower, draw(self.problem, self.games_within(0.01), ("coarse",)))
        allowed = target * reward_scale(match, self.spaces, backup.quadrature)
        budget = PROBE_SHARE * PASSES[0] * self.work * BUDGET
        missed = {role: missed_by_search(backup, role, match, budget, "coarse") for role in roles}
        return frozenset(role for role in roles if missed[role].gain < allowed / SAFETY)

    def _heed(self, checked: Checked, allowed: float) -> None:
        """Gives the next pass more of what has the largest errors, and the actions that its probes found."""
        largest = max(checked.parts.values())
        faulted = [part for part, error in checked.parts.items() if error > max(allowed / 8, largest / 3)]
        self.resolution = self.resolution.emphasised(faulted, EMPHASIS)
        for role, missed in checked.missed.items():
            if role in faulted and missed.winners is not None:
                self.winners[role] = torch.cat([self.winners.get(role, missed.winners[:0]), missed.winners]).unique(
                    dim=0
                )

    @staticmethod
    def _leaves(checked: Checked) -> bool:
        return checked.outside > MOST_OUTSIDE

    @property
    def why_no_value(self) -> str | None:
        """Why the grid gives no value, if it does not."""
        if self._leaves(self.checked):
            return (
                f"Best play keeps leaving the grid's range of states or actions, in {self.checked.outside:.0%} of "
                "games, so the value may have no bound."
            )
        return None if self.error <= NEGLIGIBLE * abs(self.value) else self._coarseness

    @property
    def _coarseness(self) -> str | None:
        if not self.error <= TRUST * self.scale + self.checked.earned.start_error:
            value, error = figure(self.value), figure(self.error)
            return f"The grid is too coarse for this game: its value of {value} may be off by {error}."
        return None

    def bound(self, tolerance: float) -> Bound:
        """On the game's value. `tolerance` is in the units of the return."""
        found = self.checked.earned
        bound = Bound(self.value, self.value - self.error, self.value + self.error, "grid", lambda: found.match)
        if found.residual <= tolerance + found.sampling_error:
            return replace(bound, doubt=self._coarseness)
        return replace(
            bound,
            doubt=f"The grid predicts a value of {figure(found.predicted)}, but its own players earn "
            f"{figure(found.mean)} in the true game.",
        )
