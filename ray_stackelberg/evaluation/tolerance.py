"""The scale that a gap is held against. A constant added to every reward does not change it.

The value's own size will not do, since such a constant makes it as large as one likes.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..backup.quadrature import Quadrature
from ..game import ROLES, Role
from ..policies.players import RandomPlayer, kept_feasible
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.measuring import ENVIRONMENT_GAMES, GAMES, SETTLING_ROUNDS, random_play, unless_far_too_large
from ..rollouts.reachable import Decisions
from ..rows import repeated
from ..spaces import ActionSpace
from .control_variates import returns_of
from .matches import Match, Planned

#: The decisions at which a random move is tried, and the share of those moves that counts at the least.
MISTAKES, FEWEST_MISTAKES = 1024, 0.05
#: Past so many transitions, the rewards that were paid stand in for their expectations.
MOST_TRANSITIONS = 2_000_000
#: A scale under this share of the value is rounding. It is then the range of random play's returns, over the second.
ROUNDING, RANGE_IN_SCALES = 1e-9, 100


@torch.no_grad()
def reward_scale(
    best_play: Match, spaces: Mapping[Role, ActionSpace], quadrature: Quadrature, value: float | None = None
) -> float:
    """`max(H · min(m - low, high - m), √L · mistake)`, where `H = Σ_t γ^t`, and L is that sum until a game ends.

    `m` is the mean expected reward of a round in best play. `low` and `high` are the least and the greatest, in best
    play or after one move that favours its mover. So the first term is the size of the value, measured from the nearer
    of the two. The second serves games whose rewards hardly vary: `mistake` is what a random move usually changes a
    round's reward by. `value` is the mean return over all starts, where it is known.
    """
    problem, rows = best_play.problem, best_play.rollout
    if not problem.objective.is_sum:
        return margin_scale(problem, spaces)
    rounds = float(problem.objective.unit_returns(problem.horizon)[0])
    decisions = Decisions.of(rows)
    resteps = problem.has_model and not problem.hidden_chance
    affordable = len(rows.state) * len(quadrature.weights) <= MOST_TRANSITIONS
    rewards = _expected_reward(problem, decisions, quadrature) if resteps and affordable else rows.reward.double()
    rewards = rewards.where(rewards.isfinite(), rewards[rewards.isfinite()].median().nan_to_num(0))
    mean = (float(returns_of(best_play, rewards).mean()) if value is None else value) / rounds
    length, ended_early = rounds, best_play.outcomes != 0 if problem.is_endless else best_play.lengths < problem.horizon
    if ended_early.any():  # A game that has ended pays 0 in its remaining rounds, and nobody can err in them.
        length = float(returns_of(best_play, torch.ones_like(rewards)).mean())
        rewards = torch.cat([rewards, rewards.new_zeros(1)])
    low, high, mistakes = float(rewards.min()), float(rewards.max()), []
    for role in ROLES if resteps else ():
        deviated, change = _random_moves(problem, decisions, role, spaces[role], quadrature)
        if len(change):
            mistakes.append(float(change.median()))
            low = min(low, float(deviated.min())) if role == "leader" else low
            high = max(high, float(deviated.max())) if role == "follower" else high
    scale = max(rounds * min(mean - low, high - mean), length**0.5 * min(mistakes, default=0.0))
    if scale > ROUNDING * rounds * abs(mean):
        return scale
    # No one move shows in a reward, as where the leader can always prevent the only loss.
    games = GAMES if problem.has_model else ENVIRONMENT_GAMES
    returns = random_play(problem, spaces, games).returns(problem.objective, games).double().nan_to_num(0, 0, 0)
    return float((returns - rounds * mean).abs().max()) / RANGE_IN_SCALES


def margin_scale(problem: Problem, spaces: Mapping[Role, ActionSpace]) -> float:
    """In the game of the safety margin: the range of the middle 80% of margins early in random play."""
    rows = random_play(problem, spaces, GAMES)
    margins = rows.worse_margins()[(rows.round < SETTLING_ROUNDS) & rows.worse_margins().isfinite()].double()
    scale = float(margins.quantile(0.9) - margins.quantile(0.1)) or float(margins.abs().max())
    return unless_far_too_large(scale, rows, problem)


def _expected_reward(problem: Problem, decisions: Decisions, quadrature: Quadrature) -> Tensor:
    count, weights = len(quadrature.weights), quadrature.weights.double()
    state, round, first, second = (repeated(column, count) for column in decisions)
    reward = problem.step(state, round, first, second, quadrature.noise[0].repeat(len(decisions.state), 1))[1]
    return reward.double().view(-1, count) @ (weights / weights.sum())


def _random_moves(
    problem: Problem, best: Decisions, role: Role, space: ActionSpace, quadrature: Quadrature
) -> tuple[Tensor, Tensor]:
    """For those of a player's random moves that change the expected reward: that reward, and the size of the change.

    Only moves count that keep the state within best play's range, so that loose bounds do not make it large.
    """
    generator = generator_for("mistakes", role)
    width = best.state.amax(dim=0) - best.state.amin(dim=0)
    best = best.select(torch.randint(len(best.state), (MISTAKES,), generator=generator))
    state, round, first, second = best
    random = RandomPlayer(problem, role, space).move(
        state, None if role == "leader" else first, space.noise((MISTAKES,), generator), round
    )
    first, second = (random.action, second) if role == "leader" else (first, random.action)
    second = kept_feasible(Planned(problem, "follower")).move(state, first, second, round).action
    mistaken = Decisions(state, round, first, second)

    reward = _expected_reward(problem, mistaken, quadrature)
    change = (reward - _expected_reward(problem, best, quadrature)).abs()
    quiet = state.new_zeros(MISTAKES, problem.noise_size)
    shift = problem.step(state, round, first, second, quiet)[0] - problem.step(state, round, *best[2:], quiet)[0]
    distance = (shift.abs() / width)[:, width > 0].amax(dim=1) if (width > 0).any() else torch.zeros(MISTAKES)
    counts = change.isfinite() & (change > 0) & distance.isfinite()
    if counts.any():
        counts &= distance <= max(1.0, float(distance[counts].quantile(FEWEST_MISTAKES)))
    return reward[counts], change[counts]
