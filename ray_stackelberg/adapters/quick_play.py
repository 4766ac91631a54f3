"""Training games in a Gymnasium environment, played in NumPy. A test holds them equal to `play`.

With a handful of games in a batch, torch's cost for each operation is several times that of the environment.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..policies.inputs import Chain, Standardise
from ..policies.mlp import Network
from ..policies.players import Move, NetworkPlayer, Player
from ..problem.simulator import DisturbedSimulator
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import Draws
from ..rollouts.rollout import Rollout

#: Steps states in place by the disturbed actions and the follower's own. Gives the rewards, and which games ended.
Advance = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Mover:
    """A drawing `NetworkPlayer` over listed actions or [-1, 1]^n."""

    def __init__(self, player: NetworkPlayer, noise: torch.Tensor) -> None:
        policy = player.policy
        self.layers = [(matrix.numpy(), bias.numpy()) for matrix, bias in policy.network.layers()]
        self.has_tanh = isinstance(policy.network, Network) and policy.network.has_tanh
        self.noise, self.is_discrete = noise.numpy(), bool(player.space.choices)
        self.units = [[part.numpy() for part in each.units] for each in policy.inputs.transforms]  # type: ignore[attr-defined]
        self.deviation, self.clips = np.asarray(policy.deviation, np.float32), policy.direct

    @staticmethod
    def stands_for(player: Player) -> bool:
        if type(player) is not NetworkPlayer or not player.stochastic:
            return False
        policy, space = player.policy, player.space
        inputs = policy.inputs
        plain = isinstance(inputs, Chain) and all(isinstance(each, Standardise) for each in inputs.transforms)
        return plain and type(policy.network) is Network and space.is_standard()

    def __call__(self, seen: np.ndarray, round: int, games: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The actions, the network's inputs, and the noise."""
        for centre, scale in self.units:
            seen = (seen - centre) / scale
        output, noise = seen, self.noise[round].take(games, axis=0)
        for matrix, bias in self.layers[:-1]:
            output = output @ matrix + bias
            output = np.tanh(output) if self.has_tanh else np.maximum(output, 0)
        output = output @ self.layers[-1][0] + self.layers[-1][1]
        if not self.is_discrete:
            point = output + self.deviation * noise
            return point.clip(-1, 1) if self.clips else np.tanh(point), seen, noise
        cumulative = np.exp(output - output.max(axis=1, keepdims=True)).cumsum(axis=1)
        return (cumulative[:, :-1] <= noise[:, None] * cumulative[:, -1:]).sum(axis=1), seen, noise


def play_in_numpy(
    game: DisturbedSimulator, advance: Advance, players: Sequence[Player], draws: Draws
) -> Rollout | None:
    """None for players that need torch."""
    if not draws.start.is_cpu or not all(map(_Mover.stands_for, players)):
        return None
    leader, follower = map(_Mover, players, (draws.leader, draws.follower))  # type: ignore[arg-type]
    one_hot, games, rows = np.eye(game.leader_actions.choices, dtype=np.float32), np.arange(len(draws)), []
    replaced = (torch.special.ndtr(draws.transition[..., 0]) < game.disturbance).numpy()
    problem = players[0].problem
    problem.release()
    with keyed_chance(problem, "play", draws.key):
        state, seen = draws.start.numpy(), problem.observe(draws.start, 0).numpy()
        for round in range(len(draws.leader)):
            first = leader(seen, round, games)
            second = follower(np.concatenate([seen, one_hot[first[0]] if one_hot.size else first[0]], 1), round, games)
            if game.adversary is not None:
                action = first[0]
            elif one_hot.size:
                action = np.where(replaced[round].take(games), second[0], first[0])
            else:
                action = first[0] + game.disturbance * second[0]
            after = state.copy()
            reward, ended = advance(after, action, second[0])
            rows.append((games, np.full(len(games), round), state, reward, ended, *first, *second))
            state, games = (after[~ended], games[~ended]) if ended.any() else (after, games)
            seen = state[:, 3:]
            if not len(games):
                break
    columns = [torch.from_numpy(np.concatenate(column)) for column in zip(*rows, strict=True)]
    moves = (
        Move(action, inputs, None, noise if action.is_floating_point() else None)
        for action, inputs, noise in (columns[5:8], columns[8:])
    )
    return Rollout._make([*columns[:4], columns[4].long(), torch.ones_like(columns[3]), *moves, None])
