"""A frozen player's worst case on a grid, bounded from both sides.

What the player concedes, W, is held as the game's value V plus a correction. The correction is small and smooth for a
good player, so it needs far fewer nodes than V does, and the player is asked far fewer times.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...game import Role, other
from ...policies.players import Player
from ...rollouts.draws import draw
from ...rollouts.reachable import Decisions
from ..bounds import Bound
from ..matches import Match, meet
from ..replies import cost_of, sign_of
from .backup import Backup, GreedyPlayer, usual_sweeps
from .checks import MOST_OUTSIDE, SAFETY, Earned, earned, first_round_values, missed_by_search, share_outside
from .search import Search
from .solution import FOCUS, EpsilonGreedy, GridSolution
from .values import GridValue, extents_of, node_total, states_by_round

#: Evaluations of a network behind a reply's grid, at an effort of 1; and the transitions that cost as much as one.
BUDGET, TRANSITIONS_PER_EVALUATION = 8_000_000, 8
#: Each of the leader's candidates needs the frozen follower's answer, so they are few. The solution's own is one.
LEADER_CANDIDATES, LEADER_REFINEMENTS = {1: 11, 2: 25}, 3
#: While this share of the budget allows, nodes and candidates are multiplied so, to find narrower weaknesses.
SPARE_SHARE, FINER = 0.7, [(1, 1), (1, 2), (2, 2), (2, 4), (4, 4), (4, 8)]
#: A reply is played at far fewer states than its grid has nodes, so it can afford to refine further.
PLAYED_REFINEMENTS = 3
#: The checks have a finite resolution too, for which this share of the tolerance is allowed.
UNRESOLVED = 0.01
PROBE_SHARE, SCOUTING_GAMES, QUICK_SCOUTING_GAMES = 0.1, 96, 24


class GridReply:
    """The best reply to `player`. `own` is its match with `partner`, on the games that the reply is played on."""

    @torch.no_grad()
    def __init__(self, solution: GridSolution, player: Player, partner: Player, own: Match, work: float) -> None:
        self.solution, self.player, self.partner, self.own, self.work = solution, player, partner, own, work
        self.role: Role = other(player.role)
        problem, search = solution.problem, self._search(1)
        backup = replace(solution.backup, searches={self.role: search}, frozen={player.role: player})
        if self.role == "leader" and search.actions is not None:
            backup = replace(backup, leader_hint=solution.leader_action_nearby)

        # A reply that looks one round ahead with V shows roughly where the best one goes.
        scout = EpsilonGreedy(GreedyPlayer(backup, self.role), solution.spaces[self.role])
        scouts = SCOUTING_GAMES if work >= 1 else QUICK_SCOUTING_GAMES
        scouted = meet(problem, player, scout, draw(problem, scouts, ("reply",))).rollout
        if work > 1:
            backup = replace(backup, quadrature=solution.quadrature_for(Decisions.of(scouted), finer=work))
        played = states_by_round(problem, [scouted, own.rollout])
        extents = extents_of([torch.cat(pair) for pair in zip(solution.reachable, played, strict=True)])
        count = int(solution.function.counts.max())
        while count > 4 and node_total(extents, count) * self._cost(backup) > work * BUDGET:
            count = int(0.95 * count)
        grid = partial(
            GridValue,
            extents,
            states_by_round(problem, [scouted]),
            focus=FOCUS,
            base=solution.function,
            is_stationary=problem.is_endless,
        )
        self.backup = replace(backup, value=grid(count))
        for nodes, candidates in FINER:
            rows = node_total(extents, nodes * count) + len(own.rollout.state) // usual_sweeps(problem)
            finer = replace(backup, searches={self.role: self._search(candidates)})
            if (rows + solution.function.size) * self._cost(finer) > SPARE_SHARE * work * BUDGET:
                break
            finer = replace(finer, value=grid(nodes * count, refines_base=True))
            if finer.value.size * self._cost(finer) <= work * BUDGET:
                self.backup = finer
        self.backup.induce()

    @property
    def conceded(self) -> GridValue:
        return self.backup.value

    def _search(self, factor: int) -> Search:
        """With about `factor` times the usual candidates."""
        solution, space = self.solution, self.solution.spaces[self.role]
        if self.role == "follower" or not space.dimensions:
            return solution.searches_at(solution.resolution.emphasised([self.role], factor))[self.role]
        count = round(factor * LEADER_CANDIDATES.get(space.outputs, 32) * max(1, self.work)) | 1
        search = Search.on_lattice(space, solution.explorer.reach, count, LEADER_REFINEMENTS + (self.work > 1))
        return search.including(solution.winners.get("leader"))

    def _cost(self, backup: Backup) -> float:
        """Of one node, in evaluations of a network."""
        answers = backup.searches["leader"].cost if self.role == "leader" else 1
        each = answers * cost_of(self.player) + backup.cost(self.role) / TRANSITIONS_PER_EVALUATION
        return each * usual_sweeps(backup.problem)

    @torch.no_grad()
    def bound(
        self, tolerance: float, others: Sequence[tuple[str, Tensor, Callable[[], Match]]] = ()
    ) -> tuple[Bound, str]:
        """The player's worst case, and the search that found it. `others` are more replies in a game without noise:
        a name, the return from each start, and the play.

        One end is what was played. The other adds all that the checks found the grid to miss.
        """
        solution, problem, sign, draws = self.solution, self.solution.problem, sign_of(self.role), self.own.draws
        finer = replace(self.backup, searches={self.role: self.backup.searches[self.role].finer(PLAYED_REFINEMENTS)})
        match = meet(problem, self.player, GreedyPlayer(finer, self.role, self.partner), draws)
        some = draws.select(slice(solution.games_within(0.02)))
        matches = {
            "own player": self.own,
            "grid": match,
            "the solution's player": meet(problem, self.player, solution.player(self.role), some),
        }
        found = {name: earned(self.backup, each, solution.starts, self.work) for name, each in matches.items()}
        plays: dict[str, Callable[[], Match]] = {name: (lambda each=each: each) for name, each in matches.items()}  # type: ignore[misc]
        for name, returns, play in others:
            advantages = returns.double() - first_round_values(self.backup, draws.start)
            found[name], plays[name] = replace(found["grid"], advantages=advantages), play

        def sure_gain(name: str) -> float:
            gain = sign * found[name].mean - found[name].sampling_error
            return gain if gain == gain else float(torch.tensor(sign * found[name].mean).nan_to_num(-torch.inf))

        # On a tie the last stands: a search's play says more than the run's own.
        search = max(reversed([name for name in found if name != "the solution's player"]), key=sure_gain)
        search = max(search, "the solution's player", key=sure_gain)
        best = found[search] if problem.is_random else _best_from_each_start(list(found.values()), sign)

        extra_cost = TRANSITIONS_PER_EVALUATION * cost_of(self.player) if self.role == "leader" else 0
        budget = PROBE_SHARE * self.work * BUDGET * TRANSITIONS_PER_EVALUATION
        missed = missed_by_search(finer, self.role, match, budget, "reply", extra_cost)
        lower, upper = ends_of(best, found["grid"], missed.gain, sign, tolerance)
        doubt = None
        if share_outside(self.backup, match) > MOST_OUTSIDE:
            doubt = f"The best reply to the {self.player.role} leaves the grid's range of states or actions."
        return Bound(best.mean, lower, upper, "grid", plays[search], doubt, missed.spacing), search


def ends_of(best: Earned, on_grid: Earned, missed_gain: float, sign: int, tolerance: float) -> tuple[float, float]:
    """A worst case's lower and upper bound, from the `best` reply that was played and from the grid's own."""
    # What a reply earned beyond the prediction is in the estimate already, so it counts once.
    surplus, shortfall = sign * (best.mean - best.predicted), sign * (best.predicted - on_grid.mean)
    unseen = max(surplus, SAFETY * shortfall) + SAFETY * missed_gain + UNRESOLVED * tolerance
    played, possible = best.mean - sign * best.sampling_error, best.mean + sign * (best.sampling_error + unseen)
    return (played, possible) if sign > 0 else (possible, played)


def _best_from_each_start(replies: Sequence[Earned], sign: int) -> Earned:
    """Without chance, each start may have a reply of its own. Some were played from the first few starts only."""
    gains = [(sign * each.advantages).nan_to_num(-torch.inf, torch.inf) for each in replies]
    padded = torch.nn.utils.rnn.pad_sequence(gains, batch_first=True, padding_value=-torch.inf)
    return replace(replies[0], advantages=sign * padded.amax(dim=0))
