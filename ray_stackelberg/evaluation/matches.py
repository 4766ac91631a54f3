"""Two players, a set of games, and how those ended."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..game import Role
from ..minmax.lagrangian import violation
from ..policies.players import Move, Player
from ..problem import Problem
from ..rollouts.draws import Draws, draw
from ..rollouts.play import play
from ..rollouts.rollout import Rollout, joined
from ..rows import Round, picked
from .endless_play import play_on, tail_error

# Games played at once, which bounds the memory of a large evaluation.
GAMES_AT_ONCE = 4096


@dataclass(frozen=True)
class Match:
    """For each game: the follower's discounted return, the outcome (0 is a timeout), rounds and violation."""

    problem: Problem
    draws: Draws
    returns: Tensor
    outcomes: Tensor
    lengths: Tensor
    violations: Tensor
    rollout: Rollout

    @property
    def tail_error(self) -> float:
        """Of the mean return, from the rounds that were not played. It is 0 in a game with a last round."""
        return tail_error(self.problem, self.rollout, len(self.returns))

    def rates(self) -> dict[str, float]:
        counts = self.outcomes.bincount(minlength=len(self.problem.outcomes) + 1).double()
        return named_rates(self.problem, counts / counts.sum())

    def summary(self) -> dict[str, Any]:
        worth = outcome_worth(self.problem)[self.outcomes]
        won = worth > 0
        return {
            "games": len(self.returns),
            **self.rates(),
            "return": float(self.returns.mean()),
            "violation": float(self.violations.sum() / self.lengths.sum()),
            "rounds": float(self.lengths.mean()),
            "rounds_in_win": float(self.lengths[won].mean()) if won.any() else None,
            "rounds_in_loss": float(self.lengths[~won].mean()) if not won.all() else None,
        }

    def states(self, index: int) -> Tensor:
        """Every state of one game, the last included, `[rounds + 1, size]`."""
        chosen = self.rollout.game == index
        rows = self.rollout.mapped(lambda column: column[chosen])
        noise = self.draws.transition[len(rows.state) - 1, index][None]
        last = self.problem.step(
            rows.state[-1:], rows.round[-1:], rows.leader.action[-1:], rows.follower.action[-1:], noise
        )
        return torch.cat([rows.state, last[0]])


def outcome_names(problem: Problem) -> list[str]:
    """By outcome code."""
    return ["timeout", *problem.outcomes]


def outcome_worth(problem: Problem) -> Tensor:
    """To the follower, by outcome code."""
    return torch.tensor([0.0, *problem.outcomes.values()])


def named_rates(problem: Problem, rates: Tensor) -> dict[str, float]:
    timeout, *others = zip(outcome_names(problem), rates.tolist(), strict=True)
    return {f"{name}_rate": rate for name, rate in [*others, timeout]}


def evaluation_draws(problem: Problem, games: int, seed: int) -> Draws:
    """Games that no training run has seen, the same for every pair of players."""
    return draw(problem, games, ("evaluation", seed))


@torch.no_grad()
def play_match(problem: Problem, leader: Player, follower: Player, draws: Draws) -> Match:
    parts, kept = [], []
    at_once = len(draws) if problem.is_endless else GAMES_AT_ONCE
    for offset in range(0, len(draws), at_once):
        batch = draws.select(slice(offset, offset + at_once))
        if problem.is_endless:
            rows, draws = play_on(problem, leader, follower, batch.rounds(slice(problem.horizon)))
        else:
            rows = play(problem, leader, follower, batch)
        broken = violation(
            problem.unmasked_constraint(rows.state, rows.round, rows.leader.action, rows.follower.action)
        )
        sums = (rows.sum_by_game(values, len(batch)) for values in (rows.outcome, rows.live, broken))
        parts.append([rows.returns(problem.objective, len(batch)), *sums])
        kept.append(
            rows._replace(game=rows.game + offset, leader=Move(rows.leader.action), follower=Move(rows.follower.action))
        )
    returns, outcomes, lengths, violations = map(torch.cat, zip(*parts, strict=True))
    return Match(problem, draws, returns, outcomes, lengths, violations, joined(kept))


def meet(problem: Problem, player: Player, opponent: Player, draws: Draws) -> Match:
    """`play_match`, with the two players in either order."""
    pair: dict[Role, Player] = {player.role: player, opponent.role: opponent}
    return play_match(problem, pair["leader"], pair["follower"], draws)


def best_of(matches: Sequence[Match], sign: int) -> Match:
    """Of matches from the same starts with no chance: each game from the one in which `sign · return` is largest."""
    winner = torch.stack([(sign * each.returns).nan_to_num(-torch.inf) for each in matches]).argmax(dim=0)

    def won_rows(number: int) -> Rollout:
        is_won = winner[matches[number].rollout.game] == number
        return matches[number].rollout.mapped(lambda column: column[is_won])

    figures = zip(*((each.returns, each.outcomes, each.lengths, each.violations) for each in matches), strict=True)
    returns, outcomes, lengths, violations = (picked(torch.stack(each, dim=1), winner) for each in figures)
    rows = joined([won_rows(number) for number in range(len(matches))])
    order = rows.round.argsort(stable=True)
    return Match(
        matches[0].problem,
        matches[0].draws,
        returns,
        outcomes,
        lengths,
        violations,
        rows.mapped(lambda column: column[order]),
    )


class Planned(Player):
    """Replays searched actions, which reach it in place of noise. A listed one that is not allowed gives way to
    the first that is.
    """

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        mask = self.problem.mask(state, round, leader_action)
        if mask is None:
            return Move(noise)
        index = self.space.index(noise)
        return Move(self.space.at(index.where(picked(mask, index), mask.int().argmax(dim=1))))


class Holding(Planned):
    """Takes one action in every round."""

    def __init__(self, problem: Problem, role: Role, action: Tensor) -> None:
        super().__init__(problem, role)
        self.action = action

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return super().move(state, leader_action, self.action.expand(len(state), *self.action.shape), round)
