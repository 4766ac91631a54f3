"""Playing a batch of games in lockstep."""

import torch
from torch import Tensor

from ..game import Game
from ..policies.players import Player
from .draws import Draws

#: Columns with a row for each round played: `game`, `round`, `state`, `reward`, `outcome`, `live`, and for
#: each role its `_action` and whichever of `_observation`, `_mask` and `_jitter` the player gave.
Rows = dict[str, Tensor]


def play_round(
    game: Game,
    leader: Player,
    follower: Player,
    state: Tensor,
    leader_noise: Tensor,
    follower_noise: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Rows]:
    """The next states, and this round's rows."""
    first = leader.move(state, None, leader_noise)
    second = follower.move(state, first.action, follower_noise)
    after, reward, outcome = game.step(state, first.action, second.action, noise)
    columns = {
        "state": state,
        "reward": reward,
        "outcome": outcome,
        "leader_action": first.action,
        "leader_observation": first.observation,
        "leader_mask": first.mask,
        "leader_jitter": first.jitter,
        "follower_action": second.action,
        "follower_observation": second.observation,
        "follower_mask": second.mask,
        "follower_jitter": second.jitter,
    }
    return after, {name: column for name, column in columns.items() if column is not None}


def play(game: Game, leader: Player, follower: Player, draws: Draws) -> Rows:
    """Play until every game has ended or `draws` runs out. Rows come round by round.

    On the CPU, finished games leave the batch. On an accelerator that would stall every round, so they
    stay, with `live` 0 and no reward.
    """
    state, device = draws.start, draws.start.device
    games = torch.arange(len(state), device=device)
    alive = torch.ones(len(state), dtype=torch.bool, device=device)
    noises = (draws.leader, draws.follower, draws.transition)
    played, offset = [], 0
    for index in range(len(draws.leader)):
        at = index - offset
        after, row = play_round(game, leader, follower, state, noises[0][at], noises[1][at], noises[2][at])
        row["game"] = games
        played.append(row)
        if "outcome" in row and not state.is_cpu:
            row.update(live=alive, reward=row["reward"].where(alive, 0), outcome=row["outcome"] * alive)
            alive = alive & (row["outcome"] == 0)
            after = after.where(alive[:, None], state)
        elif "outcome" in row and row["outcome"].any():
            keep = (row["outcome"] == 0).nonzero().squeeze(1)
            if not len(keep):
                break
            after, games, offset = after.index_select(0, keep), games.index_select(0, keep), index + 1
            noises = tuple(noise[at + 1 :].index_select(1, keep) for noise in noises)  # type: ignore[assignment]
        state = after

    rows = {name: torch.cat([row[name] for row in played]) for name in played[0]}
    rows["round"] = torch.repeat_interleave(torch.tensor([len(row["game"]) for row in played])).to(device)
    rows["outcome"] = rows["outcome"].long() if "outcome" in rows else torch.zeros_like(rows["game"])
    rows["live"] = rows["live"].float() if "live" in rows else torch.ones_like(rows["reward"])
    return rows


def game_by_game(rows: Rows) -> Rows:
    """The same rows, with each game's rounds together and in order."""
    order = rows["game"].argsort(stable=True)
    return {name: column.index_select(0, order) for name, column in rows.items()}


def discounts(rows: Rows, discount: float) -> Tensor:
    """γ^t for each row, and 0 for rows of finished games."""
    return rows["live"] * discount ** rows["round"].to(rows["live"].dtype)


def sum_by_game(rows: Rows, values: Tensor, games: int) -> Tensor:
    return values.new_zeros(games).index_add_(0, rows["game"], values)
