"""Playing a batch of games in lockstep."""

import torch

from ..policies.players import Player
from ..problem import Problem
from .chance import keyed_chance
from .draws import Draws
from .rollout import Rollout, joined


def play(problem: Problem, leader: Player, follower: Player, draws: Draws, first_round: int = 0) -> Rollout:
    """Play until every game has ended or `draws` runs out. Rows come round by round, numbered from 0; the players
    are told that the first is `first_round`.

    On the CPU, finished games leave the batch. On an accelerator that would stall every round, so they
    stay, with `live` 0 and no reward. A wrapped environment's always leave, since they cannot be stepped.
    """
    problem.release()
    with keyed_chance(problem, "play", draws.key):
        return _play(problem, leader, follower, draws, first_round)


def _play(problem: Problem, leader: Player, follower: Player, draws: Draws, first_round: int) -> Rollout:
    state = draws.start
    games = torch.arange(len(state), device=state.device)
    is_live = torch.ones_like(games, dtype=torch.bool)
    zeros = torch.zeros_like(games)
    keeps_ended = problem.has_model and not state.is_cpu
    # `draws` is cut down whenever games leave the batch, and then begins at the round `cut_at`.
    cut_at = 0
    played: list[Rollout] = []

    for round in range(len(draws.leader)):
        now = round - cut_at
        move = leader.move(state, None, draws.leader[now], first_round + round)
        reply = follower.move(state, move.action, draws.follower[now], first_round + round)
        next_state, reward, outcome = problem.step(
            state, first_round + round, move.action, reply.action, draws.transition[now]
        )
        if outcome is not None and keeps_ended:
            reward = reward.where(is_live, 0)
            outcome = outcome * is_live
        # Round numbers are filled in at the end, all at once.
        played.append(Rollout(games, zeros, state, reward, zeros if outcome is None else outcome, is_live, move, reply))

        if outcome is not None and keeps_ended:
            is_live = is_live & (outcome == 0)
            next_state = next_state.where(is_live[:, None], state)
        elif outcome is not None and outcome.any():
            going_on = (outcome == 0).nonzero().squeeze(1)
            if not len(going_on):
                break
            next_state = next_state.index_select(0, going_on)
            games = games.index_select(0, going_on)
            is_live, zeros = is_live[: len(games)], zeros[: len(games)]
            draws = draws.rounds(slice(now + 1, None)).select(going_on)
            cut_at = round + 1
        state = next_state

    rollout = joined(played)
    rounds = torch.cat([torch.full_like(rows.game, round) for round, rows in enumerate(played)])
    return rollout._replace(round=rounds, outcome=rollout.outcome.long(), live=rollout.live.to(rollout.reward.dtype))
