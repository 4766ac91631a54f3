"""`play` for two networks that draw listed actions, as one compiled loop."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ... import backend
from ...backend.compiling import is_compiled
from ...backend.fusing import RowLoop
from ...backend.graph import Untraceable
from ...policies.mlp import Network
from ...policies.players import Move, NetworkPlayer, Player
from ...problem import Problem
from ..draws import Draws
from ..examples import random_rows
from ..rollout import Rollout

#: Gives the rows game by game, or None where the game would raise.
CompiledPlay = Callable[[Draws], Rollout | None]


@torch.no_grad()
def compiled_play(problem: Problem, players: Sequence[Player]) -> CompiledPlay | None:
    """None unless the game compiles, and both players are networks of our own on the CPU."""
    policies = [player.policy for player in players if isinstance(player, NetworkPlayer) and player.problem is problem]
    networks = [each.network for each in policies if isinstance(each.network, Network) and each.space.plain_logits]
    if len(networks) < 2 or not all(each.runs_compiled(each.weights) for each in networks) or not is_compiled(problem):
        return None
    if "step" in problem.timed_methods:  # The kernel hands `step` no round.
        return None
    state, rounds, first, second, noise = random_rows(problem)
    masked = [problem.mask(state, rounds) is not None, problem.mask(state, rounds, first) is not None]

    def sight(state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What the moving player's network is given, and its mask."""
        policy = policies[0 if leader_action is None else 1]
        mask = problem.mask(state, round, leader_action)
        if mask is None:
            mask = state.new_ones(len(state), policy.space.outputs).bool()
        return policy.inputs(problem.observe(state, round, leader_action), round), mask

    def step(state: Tensor, *others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        after, reward, outcome = problem.step(state, 0, *others)
        return after, reward, torch.zeros_like(others[0]) if outcome is None else outcome.long()

    try:
        loops = [
            RowLoop(sight, (state, rounds), is_ours=True),
            RowLoop(sight, (state, rounds, first), is_ours=True),
            RowLoop(step, (state, first, second, noise), is_ours=True),
        ]
    except Untraceable:
        return None
    # The kernel checks no bounds.
    wanted: list[list[tuple[tuple[int, ...], torch.dtype]]]
    wanted = [[((1, each.sizes[0]), torch.float32), ((1, each.sizes[-1]), torch.bool)] for each in networks]
    wanted.append([((1, state.shape[1]), torch.float32), ((1,), torch.float32), ((1,), torch.int64)])
    if [loop.outputs for loop in loops] != wanted:
        return None
    addresses = np.array([each.loop.address for each in loops])

    def play(draws: Draws) -> Rollout | None:
        start, *uniform, transition = (each.contiguous().numpy() for each in draws.tensors())
        if start.shape[1:] != state.shape[1:] or start.dtype != np.float32:
            return None
        arrays, sizes = tuple(each.array for each in networks), tuple(each.size_array for each in networks)
        fault, rows, *moves = backend.play_listed(addresses, start, arrays, sizes, tuple(uniform), transition)[:4]
        leader, follower = (
            Move._make([*map(torch.from_numpy, move[: 2 + has_mask]), None, None, None][:5])
            for move, has_mask in zip(moves, masked, strict=True)
        )
        return (
            None if fault else Rollout._make([*map(torch.from_numpy, rows), torch.ones(len(rows[0])), leader, follower])
        )

    return play
