"""In a game without chance, each start's own sequence of actions, by random local search. It needs no gradient."""

import torch
from torch import Tensor

from ..game import other
from ..policies.players import Player, kept_feasible
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.measuring import measured_spaces
from ..spaces import ActionSpace
from .matches import Match, Planned, meet
from .replies import cost_of, sign_of

#: The budget at an effort of 1, in evaluations of a critic or a network.
WORK = 10_000_000
#: The changes of each plan that one pass tries, and the most passes.
MUTANTS, MOST_PASSES = 8, 60
#: It stops once so many passes have gained under this share of the returns' spread over the plans.
IDLE_PASSES, NO_GAIN = 4, 1e-4


@torch.no_grad()
def searched_reply(problem: Problem, player: Player, matches: list[Match], work: float) -> Match:
    """Each start's search begins at the best of `matches` there.

    That plan is often a local maximum, and a network may do worse far from it, such as between the vertices of the
    follower's set. So the games that repeat a start begin at random plans, and all of them get the best that any finds.
    """
    role, draws, generator = other(player.role), matches[0].draws, generator_for("planning")
    space, sign, count, horizon = measured_spaces(problem)[role], sign_of(role), len(draws), problem.horizon
    passes = min(MOST_PASSES, int(work * WORK / (count * MUTANTS * horizon * (4 + cost_of(player)))))
    spanning, planner = space.spanning(9 * space.outputs), kept_feasible(Planned(problem, role))
    plans, gains = _random_plans(space, spanning, horizon, count, generator), torch.full((count,), -torch.inf)
    games, start_of_game = torch.arange(count), draws.start.unique(dim=0, return_inverse=True)[1]

    def keep_best(tried: Tensor, returns: Tensor) -> None:
        gain, copy = (sign * returns).nan_to_num(-torch.inf).view(-1, count).max(dim=0)
        better = gain > gains
        plans[:, better], gains[better] = tried[:, (copy * count + games)[better]], gain[better]

    def best_of_each_start() -> Tensor:
        """For each game, the game with the same start whose plan gains most."""
        order = gains.argsort(stable=True)
        return order[torch.zeros_like(games).scatter_reduce(0, start_of_game[order], games, "amax")[start_of_game]]

    for match in matches:
        played = plans.clone()
        played[match.rollout.round, match.rollout.game] = match.rollout.moves(role).action
        keep_best(played, match.returns)
    is_repeat = best_of_each_start() != games
    plans[:, is_repeat] = _random_plans(space, spanning, horizon, int(is_repeat.sum()), generator)
    gains[is_repeat] = -torch.inf

    many, means = draws.select(games.repeat(MUTANTS)), [float(gains.mean())]
    while len(means) <= passes:
        changed = _mutated(plans[:, games.repeat(MUTANTS)], space, spanning, generator)
        keep_best(changed, meet(problem, planner, player, many.with_noise(role, changed)).returns)
        means.append(float(gains.mean()))
        if len(means) > IDLE_PASSES and means[-1] - means[-1 - IDLE_PASSES] <= NO_GAIN * float(gains.std(correction=0)):
            break
    return meet(problem, planner, player, draws.with_noise(role, plans[:, best_of_each_start()]))


def _random_plans(space: ActionSpace, spanning: Tensor, horizon: int, count: int, generator: torch.Generator) -> Tensor:
    """Each leaves its own share of its real entries at 0, or a budget would be gone in the first rounds."""
    if not space.dimensions:
        return spanning[torch.randint(len(spanning), (horizon, count), generator=generator)]
    points, idling = torch.rand(2, horizon, count, space.dimensions, generator=generator)
    is_used = idling < torch.rand(count, 1, generator=generator)
    return space.project((space.units.centre + space.units.scale * (3 * points - 1.5)) * is_used)


def _mutated(plans: Tensor, space: ActionSpace, spanning: Tensor, generator: torch.Generator) -> Tensor:
    """A stretch of rounds is shifted as one, shifted round by round, or held at one of the set's extremes."""
    horizon, count = plans.shape[:2]
    where, length, kind, size = torch.rand(4, count, generator=generator)
    first, rounds = (where**2 * horizon).long(), torch.arange(horizon)[:, None]
    in_stretch = (rounds >= first) & (rounds <= first + horizon**length - 1)
    changed = spanning[(torch.rand(count, generator=generator) ** 2 * len(spanning)).long()].expand_as(plans)
    if space.dimensions:
        steps = torch.randn(plans.shape, generator=generator) * space.units.scale * 0.01 ** size[:, None]
        steps = steps.where(kind[:, None] < 0.3, steps[:1])
        changed = space.project(plans + steps).where(kind[:, None] < 0.6, changed)
    return changed.where(in_stretch.view(horizon, count, *[1] * (plans.dim() - 2)), plans)
