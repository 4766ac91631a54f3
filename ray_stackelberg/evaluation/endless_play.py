"""Playing a game with no last round: until the rounds to come no longer count, or are like the ones before them."""

from dataclasses import replace

import torch
from torch import Tensor

from ..policies.players import Move, Player
from ..problem import Problem
from ..rollouts.draws import Draws, draw
from ..rollouts.play import play
from ..rollouts.rollout import Rollout, joined

#: Play is stationary once no mean moves by over so many standard errors, plus this share of its spread.
STANDARD_ERRORS, DRIFT = 3.5, 0.002
#: No further leg begins after so many evaluations of a network. `tail_error` then answers for the rest.
MOST_EVALUATIONS = 40_000_000


def play_on(problem: Problem, leader: Player, follower: Player, draws: Draws) -> tuple[Rollout, Draws]:
    """The rows, and the draws of all rounds. Each further leg doubles the length of play."""
    rows = _actions_only(play(problem, leader, follower, draws))
    affordable = MOST_EVALUATIONS / (len(draws) * (2 + leader.leaves + follower.leaves))
    while (played := len(draws.leader)) < min(problem.longest_play, affordable) and not is_stationary(rows):
        last = rows.mapped(lambda column, kept=(rows.round == played - 1) & (rows.outcome == 0): column[kept])  # type: ignore[misc]
        if not len(last.game):
            break
        legs = [
            draw(problem, len(draws), ("leg", draws.key, first))
            for first in range(played, min(2 * played, problem.longest_play), problem.horizon)
        ]
        more = _one_after_another(legs)
        noise = draws.transition[-1, last.game]
        start = problem.step(last.state, last.round, last.leader.action, last.follower.action, noise)[0]
        leg = _actions_only(play(problem, leader, follower, replace(more.select(last.game), start=start), played))
        rows = joined([rows, leg._replace(game=last.game[leg.game], round=leg.round + played)])
        draws = _one_after_another([draws, more])
    return rows, draws


def _actions_only(rows: Rollout) -> Rollout:
    return rows._replace(leader=Move(rows.leader.action), follower=Move(rows.follower.action))


def _one_after_another(parts: list[Draws]) -> Draws:
    leader, follower, transition = map(torch.cat, zip(*(part.tensors()[1:] for part in parts), strict=True))
    return replace(parts[0], leader=leader, follower=follower, transition=transition)


def _drift(rows: Rollout, values: Tensor) -> Tensor:
    """For each game that lasted: the mean of `values` `[rows, k]` in the last quarter of play, less that before it."""
    played, games = int(rows.round.max()) + 1, int(rows.game.max()) + 1
    quarter = max(1, played // 4)
    sign = (rows.round >= played - quarter) * 2.0 - (rows.round >= played - 2 * quarter) * 1.0
    change = torch.zeros(games, values.shape[1], dtype=torch.float64)
    change.index_add_(0, rows.game, sign[:, None] * values.double() / quarter)
    return change[rows.game[(rows.round == played - 1) & (rows.outcome == 0)]]


def is_stationary(rows: Rollout) -> bool:
    """Whether no game has ended in the second half of play, and the reward and the states have stopped drifting."""
    if (rows.outcome[2 * rows.round > rows.round.max()] != 0).any():
        return False
    values = torch.cat([rows.reward[:, None], rows.state], dim=1).double()
    values = torch.cat([values, (values - values.mean(dim=0)).abs()], dim=1)
    if not values.isfinite().all() or not len(drift := _drift(rows, values)):
        return True  # Further rounds would tell no more.
    error = drift.std(dim=0, correction=0) / len(drift) ** 0.5
    return bool((drift.mean(dim=0).abs() <= STANDARD_ERRORS * error + DRIFT * values.std(dim=0)).all())


def tail_error(problem: Problem, rows: Rollout, games: int) -> float:
    """How far the rounds that were not played may move a mean return: their weight, times a bound on their reward.

    After stationary play, that is the drift which is left. Otherwise it is the whole range of the rewards.
    """
    if not problem.is_endless or not problem.objective.is_sum:
        return 0.0
    drift = _drift(rows, rows.reward[:, None])
    if not len(drift):
        return 0.0
    reward = rows.reward.double()
    uncertainty = drift.mean().abs() if is_stationary(rows) else reward.max().clamp(min=0) - reward.min().clamp(max=0)
    if problem.discount == 1:
        return torch.inf if rows.reward[2 * rows.round > rows.round.max()].any() else 0.0
    weight = problem.discount ** (int(rows.round.max()) + 1) / (1 - problem.discount)
    return float(weight * uncertainty) * len(drift) / games
