"""Playing a batch of games in lockstep."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine import has_static_shapes, scan
from ..policies.players import Move, Player
from ..problem import Problem
from ..rows import Round
from .chance import keyed_chance
from .draws import Draws
from .rollout import Rollout, joined


def play(
    problem: Problem,
    leader: Player,
    follower: Player,
    draws: Draws,
    first_round: int | Tensor = 0,
    length: Tensor | None = None,
    weights: Sequence[Tensor] = (),
) -> Rollout:
    """Play until every game has ended, `draws` runs out, or `length` rounds are over.

    Rows come round by round, numbered from 0; the players are told that the first is `first_round`. Finished games
    leave the batch. Where shapes must be static they stay, with `live` 0 and no reward. In a compiled program,
    gradients reach only the draws and the `weights`.
    """
    problem.release()
    with keyed_chance(problem, "play", draws.key):
        if problem.has_model and has_static_shapes(draws.start):
            return _play_in_lockstep(problem, leader, follower, draws, first_round, length, weights)
        draws = draws if length is None else draws.rounds(slice(int(length)))
        return _play_until_ended(problem, leader, follower, draws, int(first_round))


def _one_round(
    problem: Problem, leader: Player, follower: Player, state: Tensor, round: Round, noises: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Tensor | None, tuple[Move, Move, Tensor | None]]:
    """The transition, and the last fields of a `Rollout`."""
    move = leader.move(state, None, noises[0], round)
    reply = follower.move(state, move.action, noises[1], round)
    next_state, reward, outcome = problem.step(state, round, move.action, reply.action, noises[2])
    return next_state, reward, outcome, (move, reply, problem.objective.shortfall(next_state, round + 1))


def _play_in_lockstep(
    problem: Problem,
    leader: Player,
    follower: Player,
    draws: Draws,
    first_round: int | Tensor,
    length: Tensor | None,
    weights: Sequence[Tensor],
) -> Rollout:
    games = torch.arange(len(draws), device=draws.start.device)

    def step(carry: tuple[Tensor, Tensor], given: tuple[Tensor, ...]) -> tuple[tuple[Tensor, Tensor], Rollout]:
        (state, is_live), round = carry, given[0].expand_as(games)
        next_state, reward, outcome, moves = _one_round(
            problem, leader, follower, state, round + first_round, given[1:]
        )
        if outcome is None and length is None:
            return (next_state, is_live), Rollout(games, round, state, reward, torch.zeros_like(games), is_live, *moves)
        outcome = torch.zeros_like(games) if outcome is None else outcome.long() * is_live
        goes_on = is_live & (outcome == 0) if length is None else is_live & (outcome == 0) & (round + 1 < length)
        rows = Rollout(games, round, state, reward.where(is_live, 0), outcome, is_live, *moves)
        return (next_state.where(goes_on[:, None], state), goes_on), rows

    rounds = torch.arange(len(draws.leader), device=games.device)
    first = draws.start, torch.ones_like(games, dtype=torch.bool)
    rollout = scan(step, first, (rounds, *draws.tensors()[1:]), weights)[1].mapped(lambda column: column.flatten(0, 1))
    return rollout._replace(live=rollout.live.to(rollout.reward.dtype))


def _play_until_ended(problem: Problem, leader: Player, follower: Player, draws: Draws, first_round: int) -> Rollout:
    state, noises = draws.start, draws.tensors()[1:]
    games = torch.arange(len(state), device=state.device)
    zeros, ones = torch.zeros_like(games), torch.ones(len(games), device=state.device)
    played: list[Rollout] = []
    for round in range(len(draws.leader)):
        drawn = [each[round] if len(games) == len(draws) else each[round].index_select(0, games) for each in noises]
        next_state, reward, outcome, moves = _one_round(problem, leader, follower, state, first_round + round, drawn)
        played.append(Rollout(games, zeros + round, state, reward, zeros if outcome is None else outcome, ones, *moves))
        state = next_state
        if outcome is not None and outcome.any():
            going_on = (outcome == 0).nonzero().squeeze(1)
            if not len(going_on):
                break
            state, games = state.index_select(0, going_on), games.index_select(0, going_on)
            zeros, ones = zeros[: len(games)], ones[: len(games)]
    rollout = joined(played)
    return rollout._replace(outcome=rollout.outcome.long(), live=rollout.live.to(rollout.reward.dtype))
