"""`play` for two networks that draw listed actions, as one compiled loop."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..game import Game
from ..kernels.compiling import compiles
from ..kernels.fusing import RowLoop
from ..kernels.graph import Untraceable
from ..policies.mlp import Network
from ..policies.players import Move, NetworkPlayer, Player
from .draws import Draws
from .examples import random_rows
from .rollout import Rollout

#: Gives the rows game by game, or None where the game would raise.
CompiledPlay = Callable[[Draws], Rollout | None]


@torch.no_grad()
def compiled_play(game: Game, players: Sequence[Player]) -> CompiledPlay | None:
    """None unless the game compiles, and both players are networks of our own on the CPU."""
    policies = [player.policy for player in players if isinstance(player, NetworkPlayer) and player.game is game]
    networks = [each.network for each in policies if isinstance(each.network, Network) and each.space.plain_logits]
    if len(networks) < 2 or not all(each.runs_compiled(each.weights) for each in networks) or not compiles(game):
        return None
    state, first, second, noise = random_rows(game)
    masked = [players[0].mask(state, None) is not None, players[1].mask(state, first) is not None]

    def sight(state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> tuple[Tensor, Tensor]:
        who = leader_action is not None
        mask, everything = (
            players[who].mask(state, leader_action),
            state.new_ones(len(state), players[who].space.choices).bool(),
        )
        return policies[who].inputs(
            players[who].observe(state, leader_action), round
        ), everything if mask is None else mask

    def step(*arguments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        after, reward, outcome = game.step(*arguments)
        return after, reward, torch.zeros_like(arguments[1]) if outcome is None else outcome.long()

    rounds = torch.arange(len(state)) % game.horizon
    try:
        loops = [
            RowLoop(sight, (state, rounds)),
            RowLoop(sight, (state, rounds, first)),
            RowLoop(step, (state, first, second, noise)),
        ]
    except Untraceable:
        return None
    # The kernel checks no bounds.
    wanted: list[list[tuple[tuple[int, ...], torch.dtype]]]
    wanted = [[((1, each.sizes[0]), torch.float32), ((1, each.sizes[-1]), torch.bool)] for each in networks]
    wanted.append([((1, state.shape[1]), torch.float32), ((1,), torch.float32), ((1,), torch.int64)])
    if [loop.outputs for loop in loops] != wanted:
        return None
    from ..kernels.rounds import play_listed

    addresses = np.array([each.loop.address for each in loops])

    def play(draws: Draws) -> Rollout | None:
        start, *uniform, transition = (each.contiguous().numpy() for each in draws.tensors())
        if start.shape[1:] != state.shape[1:] or start.dtype != np.float32:
            return None
        arrays, sizes = tuple(each.array for each in networks), tuple(each.size_array for each in networks)
        fault, rows, *moves = play_listed(addresses, start, arrays, sizes, tuple(uniform), transition)[:4]
        leader, follower = (
            Move._make([*map(torch.from_numpy, move[: 2 + has_mask]), None, None, None][:5])
            for move, has_mask in zip(moves, masked, strict=True)
        )
        return (
            None if fault else Rollout._make([*map(torch.from_numpy, rows), torch.ones(len(rows[0])), leader, follower])
        )

    return play
