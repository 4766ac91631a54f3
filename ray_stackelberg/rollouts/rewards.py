"""What a game's rewards allow: whether it has any, and whether its return has a bound when it has no last round."""

import copy
import weakref

import torch

from ..policies.players import RandomPlayer, kept_feasible
from ..problem import RUNAWAY, Problem
from ..problem.objective import LargestReward
from .chance import keyed_chance
from .draws import draw, generator_for
from .measuring import GAMES, STARTS_ANYWHERE, measured_spaces, random_play
from .play import play
from .reachable import reachable_decisions

#: Rewards are looked for at so many decisions from all over the game.
DECISIONS = 4096
#: Undiscounted games with no last round must end within so many rounds of random play.
ENDING_GAMES, ENDING_ROUNDS = 64, 2000
#: A margin's usual size is at least its change over so many rounds.
USUAL_ROUNDS = 4
#: With no last round, a follower that can break the margin whenever it likes would otherwise put that off for ever.
#: Exact values in float64 need far less to break such a tie than a grid does.
LOSS_DISCOUNT, LISTED_LOSS_DISCOUNT = 1 - 1e-4, 1 - 1e-12

_pays_nothing: weakref.WeakKeyDictionary[Problem, bool] = weakref.WeakKeyDictionary()


@torch.no_grad()
def pays_nothing(problem: Problem) -> bool:
    """Whether every reward is 0, in random play and wherever else play can reach."""
    if problem not in _pays_nothing:
        with keyed_chance(problem, "rewards"):
            is_unpaid = not random_play(problem, measured_spaces(problem), GAMES).reward.any()
            if is_unpaid:
                decisions = reachable_decisions(problem, DECISIONS)
                noise = torch.randn(len(decisions.state), problem.noise_size, generator=generator_for("rewards"))
                is_unpaid = not problem.step(*decisions, noise)[1].any()
        _pays_nothing[problem] = is_unpaid
    return _pays_nothing[problem]


@torch.no_grad()
def unbounded_return_fault(problem: Problem) -> str | None:
    if not problem.is_endless or problem.discount < 1 or pays_nothing(problem):
        return None
    longer = copy.copy(problem)
    longer.horizon = ENDING_ROUNDS
    leader, follower = (kept_feasible(RandomPlayer(problem, role)) for role in ("leader", "follower"))
    rows = play(problem, leader, follower, draw(longer, ENDING_GAMES, ("ending",)))
    if (going := ENDING_GAMES - int(rows.outcome.count_nonzero())) == 0:
        return None
    return (
        f"With horizon = None and discount = {problem.discount:g} its return has no bound: {going} of {ENDING_GAMES} "
        f"random games were still going after {ENDING_ROUNDS:,} rounds. Give it a discount under 1, or a horizon."
    )


@torch.no_grad()
def margin_game(problem: Problem) -> Problem:
    """`for_safety`, as it is solved and judged. On an unstable plant a margin falls without limit, and would swamp
    every mean and every grid. So it gets a floor, from the sizes of the starts' margins and of one round's change.
    """
    safety = problem.for_safety()
    is_listed = safety.action_counts is not None and safety.finite_starts() is not None
    if safety.is_endless and not safety.has_target:
        safety.objective = LargestReward(LISTED_LOSS_DISCOUNT if is_listed else LOSS_DISCOUNT)
    elif is_listed:
        return safety
    spaces = measured_spaces(safety)
    leader, follower = (kept_feasible(RandomPlayer(safety, role, space)) for role, space in spaces.items())
    rows = play(safety, leader, follower, draw(safety, GAMES, ("runaway",), anywhere=STARTS_ANYWHERE))
    first = rows.mapped(lambda column: column[rows.round == 0])
    margin = safety.margin_with(first.state, 0, torch.tensor(-safety.objective.after_end))
    usual = max(float(margin.abs().max()), USUAL_ROUNDS * float((first.worse_margins() + margin).abs().median()))
    if usual > 0 and not (rows.worse_margins().abs() <= RUNAWAY * usual).all():
        safety.usual_margin = usual
    return safety


def contested(problem: Problem) -> Problem:
    """The game by whose return players are compared. With a safety margin and no rewards, it is that of the margin."""
    if not problem.has_margin or not pays_nothing(problem):
        return problem
    return margin_game(problem)
