"""Measuring the players of a convex plan. Their bounds are proved, and play in the game itself checks the proof."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch

from ..backup.q import Value
from ..game import Role
from ..policies.players import Player, RandomPlayer, kept_feasible
from ..rollouts.measuring import measured_spaces
from .bounds import Bound, Method
from .control_variates import returns_of
from .figures import precise
from .gap import Gap, WorstCase
from .matches import Match, best_of, evaluation_draws, meet
from .meter import GapMeter
from .plans import PlanPair
from .proved import Proved, vertex_reply
from .replies import Effort

#: A leader with a guarantee also meets a random follower, who leaves the vertices, in so many games.
RANDOM_GAMES = 16
#: The leader is slow to ask, and the proof does not rest on the search. So that gets this share of its usual work.
SEARCH_SHARE = 0.25


class PlanMeter(GapMeter):
    """From the starts that were solved, unless `games` asks for fresh ones."""

    def __init__(self, pair: PlanPair, games: int | None, seed: int, effort: Effort, tolerance: float) -> None:
        starts, self.plan = pair.tables["starts"], pair.plan
        games = None if self.plan.model.has_one_start else games
        super().__init__(pair.problem, games or len(starts), seed, effort, tolerance)
        self.draws = self.draws if games else replace(self.draws, start=starts)
        self.proved = Proved(self.plan, self.plan.bounds(self.draws.start))

    def _solve(self, known: object) -> Method:
        return "training"

    def measure(
        self, players: Mapping[Role, Player], critic: Value | None = None, helped: Callable[[], object] | None = None
    ) -> Gap:
        assert self.proved is not None
        problem, leader, (lower, upper) = self.problem, players["leader"], self.proved.bounds
        own = meet(problem, leader, players["follower"], self.draws)
        worst = best_of([own, vertex_reply(problem, self.plan, leader, self.draws, SEARCH_SHARE * self.effort.work)], 1)
        conceded, won = (float(returns_of(each).mean()) for each in (worst, own))
        if self.plan.model.has_one_start:
            random = kept_feasible(RandomPlayer(problem, "follower", measured_spaces(problem)["follower"]))
            doubt = self._fault(
                [worst, meet(problem, leader, random, evaluation_draws(problem, RANDOM_GAMES, self.seed))], upper
            )
        else:
            upper = math.inf
            doubt = (
                self._fault([worst], upper)
                or "With random starts, the leader's worst case is searched for and not proved."
            )
        if self.plan.model.has_one_start and upper == math.inf:
            doubt = "No plan was proved in the time allowed."
        short = f"Our follower got {precise(won)} in play, less than its proved bound." if won < lower else None
        leader_case = WorstCase(Bound(conceded, conceded, upper, "convex", lambda: worst, doubt), "beam search")
        follower_case = WorstCase(Bound(won, lower, won, "convex", lambda: own, short), "own player")
        return self._gap("convex", players, own, leader_case, follower_case)

    @torch.no_grad()
    def _fault(self, matches: list[Match], upper: float) -> str | None:
        for match in matches:
            if (most := float(returns_of(match).max())) > upper:
                return f"Our leader conceded {precise(most)} in play, more than its proved bound."
            rows = match.rollout
            after = self.problem.step(
                rows.state, rows.round, rows.leader.action, rows.follower.action, rows.state[:, :0]
            )[0]
            if self.plan.model.has_margin and (least := float(self.problem.margin(after, rows.round + 1).min())) < 0:
                return f"In play, the safety margin fell to {least:.3g}."
        return None
