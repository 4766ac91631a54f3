"""Playing a batch of games in lockstep."""

import torch

from ..game import Game
from ..policies.players import Player
from .chance import keyed_chance
from .draws import Draws
from .rollout import Rollout, joined


def play(game: Game, leader: Player, follower: Player, draws: Draws, first_round: int = 0) -> Rollout:
    """Play until every game has ended or `draws` runs out. Rows come round by round, numbered from 0; the players
    are told that the first is `first_round`.

    On the CPU, finished games leave the batch. On an accelerator that would stall every round, so they
    stay, with `live` 0 and no reward. A wrapped environment's always leave, since they cannot be stepped.
    """
    game._release()
    with keyed_chance(game, "play", draws.key):
        return _play(game, leader, follower, draws, first_round)


def _play(game: Game, leader: Player, follower: Player, draws: Draws, first_round: int) -> Rollout:
    state, device = draws.start, draws.start.device
    games = torch.arange(len(state), device=device)
    alive = torch.ones(len(state), dtype=torch.bool, device=device)
    going = torch.zeros_like(games)
    noises = [draws.leader, draws.follower, draws.transition]
    played, offset, keeps_ended = [], 0, game.has_model and not state.is_cpu
    for index in range(len(draws.leader)):
        at = index - offset
        first = leader.move(state, None, noises[0][at], first_round + index)
        second = follower.move(state, first.action, noises[1][at], first_round + index)
        after, reward, outcome = game.step(state, first.action, second.action, noises[2][at])
        if outcome is not None and keeps_ended:
            reward, outcome = reward.where(alive, 0), outcome * alive
        # Round numbers are filled in at the end, all at once.
        played.append(Rollout(games, going, state, reward, going if outcome is None else outcome, alive, first, second))
        if outcome is not None and keeps_ended:
            alive = alive & (outcome == 0)
            after = after.where(alive[:, None], state)
        elif outcome is not None and outcome.any():
            keep = (outcome == 0).nonzero().squeeze(1)
            if not len(keep):
                break
            after, games, offset = after.index_select(0, keep), games.index_select(0, keep), index + 1
            alive, going = alive[: len(keep)], going[: len(keep)]
            noises = [noise[at + 1 :].index_select(1, keep) for noise in noises]
        state = after

    rollout = joined(played)
    rounds = torch.cat([torch.full_like(row.game, index) for index, row in enumerate(played)])
    return rollout._replace(round=rounds, outcome=rollout.outcome.long(), live=rollout.live.to(rollout.reward.dtype))
