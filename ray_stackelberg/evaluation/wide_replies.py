"""The replies that bound a worst case in a wide game with gradients, and a test of the search that finds them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.q import Value
from ..config.settings import Settings
from ..policies.players import Player
from ..problem import Problem
from ..rollouts.draws import Draws, generator_for
from ..rollouts.good_play import good_play
from ..rollouts.gradients import has_useful_gradients
from ..rollouts.measuring import measured_spaces
from ..spaces import ActionSpace
from ..training.players import PlayerPair
from ..training.trainer import Trainer
from .beam import beam_reply
from .matches import Match, best_of, meet
from .planning import Planner
from .proposals import vertices_near
from .replies import Effort, mean_gain

#: At an effort of 1: the gradient steps through whole games, for about so many rounds in all and within the limits.
PLANNED_ROUNDS, FEWEST_STEPS, MOST_STEPS = 1200, 20, 80
#: In a long game they are fewer still, so as to play no more rounds than this.
MOST_ROUNDS = 6000
#: At an effort of 1: the beam's width, for about so many nodes in all and up to a limit.
BEAM_NODES, WIDEST_BEAM = 60_000, 16
#: The search is tested from so many of the starts, where its leader is off by about this much in its action's units.
SPOILED_STARTS, SPOIL = 32, 0.05
#: Keeps the seed of a fresh pair apart from those of runs.
RIVAL_SEED = 104_729


class Replies(NamedTuple):
    """Matches by the name of their search. `found_share` is what `WideReplies` says of the test of its search."""

    matches: list[tuple[str, Match]]
    found_share: float | None = None


def can_plan(problem: Problem) -> bool:
    is_smooth = problem.has_model and problem.differentiable and problem.is_continuous and not problem.hidden_chance
    return is_smooth and not problem.simultaneous and has_useful_gradients(problem)


class WideReplies:
    """Without chance, the search for a better leader is also started from a leader that is spoiled on purpose.

    What that one loses against the unspoiled one is known, so the share of it that the search wins back tells how much
    of a real loss it would find.
    """

    def __init__(self, problem: Problem, effort: Effort, seed: int) -> None:
        self.problem = problem
        self.effort = effort
        self.seed = seed
        steps = min(MOST_STEPS, max(FEWEST_STEPS, PLANNED_ROUNDS / problem.horizon))
        self.steps = math.ceil(effort.work * min(steps, MOST_ROUNDS / problem.horizon))
        #: Those of the `rivals`, if another process has trained them.
        self.rival_weights: Mapping[str, Tensor] | None = None

    @cached_property
    def _leader_space(self) -> ActionSpace:
        return good_play(self.problem).leader_space

    @cached_property
    def rivals(self) -> PlayerPair | None:
        """A pair that is trained afresh, and so shares no flaw with the run's own. None if that diverges."""
        iterations = 2 * self.effort.steps
        settings = Settings(
            gradient="descent_ascent", outer_iterations=iterations, decay_iterations=iterations, worst_sequences=False
        )
        trainer = Trainer(self.problem, settings, self.seed + RIVAL_SEED)
        if self.rival_weights is not None:
            for name, network in trainer.vectors.items():
                network.weights.data.copy_(self.rival_weights[name])
            return trainer.pair
        try:
            return trainer.train().pair
        except FloatingPointError:
            return None

    def against(self, player: Player, partner: Player, own: Match, critic: Value | None, trains: bool) -> Replies:
        """`partner` is the run's own player of the other role, and `own` their match. `trains` adds the `rivals`."""
        problem, draws, planner = self.problem, own.draws, self._planner(player)
        starts = [("own player", partner, own)]
        if trains and self.rivals is not None:
            rival = self.rivals.player(partner.role)
            starts.append(("training", rival, meet(problem, player, rival, draws)))
        _, base, match = max(starts, key=lambda each: mean_gain(planner.sign * each[2].returns))
        matches = [(name, each) for name, _, each in starts[1:]]

        if problem.is_random or problem.is_endless:
            corrected = planner.corrected_policy(base, match, self.steps)
            return Replies([*matches, ("gradients", meet(problem, player, corrected, draws))])
        planned, found_share = self._planned_leader(planner, base, draws)
        return Replies([*matches, ("planning", planned)], found_share)

    def plans_against(
        self, leader: Player, partner: Player, matches: Sequence[Match], critic: Value | None
    ) -> Iterator[tuple[str, Match]]:
        """Ever better plans for the follower, in a game without chance. They start from the `matches` so far."""
        problem, draws, planner = self.problem, matches[0].draws, self._planner(leader)
        if critic is not None:
            width = min(WIDEST_BEAM, max(2, int(self.effort.work * BEAM_NODES / (len(draws) * problem.horizon))))
            guided = beam_reply(
                problem, leader, draws, vertices_near(partner, planner.feasible), [width], critic
            ).play()
            matches = [*matches, guided]
            yield "beam search", guided
        for found in planner.ascended_plans(matches, self.steps):
            yield "planning", found
        yield "planning", planner.polished_plan(best_of([*matches, found], planner.sign), self.steps // 2 + 1)

    def _planner(self, player: Player) -> Planner:
        spaces = measured_spaces(self.problem)
        return Planner(
            self.problem, player, spaces | {"leader": self._leader_space} if player.role == "follower" else spaces
        )

    def _planned_leader(self, planner: Planner, base: Player, draws: Draws) -> tuple[Match, float | None]:
        """The spoiled games are played in the same batch as the others."""
        games, spoiled = len(draws), min(SPOILED_STARTS, len(draws))
        offsets = torch.zeros(self.problem.horizon, games + spoiled, planner.space.dimensions)
        offsets[:, games:] = SPOIL * torch.randn(spoiled, offsets.shape[2], generator=generator_for("spoil"))
        both = draws.select(torch.cat([torch.arange(games), torch.arange(spoiled)]))
        actions, before, after = planner.polished_policy(base, both, self.steps, offsets)

        lost = (before[:spoiled] - before[games:]).clamp(min=0)
        won_back = (after[games:] - before[games:]).minimum(lost)
        share = float(won_back.sum() / lost.sum())
        return planner.replayed(actions[:, :games], draws), share if math.isfinite(share) else None
