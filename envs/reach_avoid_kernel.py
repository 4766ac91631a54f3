"""The Dubins game's rollout by its compiled kernel. A test holds it to `reach_avoid.py`."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ray_stackelberg.kernels.dubins import Rules, play_cars
from ray_stackelberg.policies.mlp import Network
from ray_stackelberg.rollouts.draws import Draws

if TYPE_CHECKING:
    from .reach_avoid import ReachAvoid


def roll_out(game: "ReachAvoid", leader: Network, follower: Network, draws: Draws) -> dict[str, Tensor]:
    """The rows of `rollouts.play`, game by game."""
    numbers = (
        game.arena, game.speed, game.turn, game.capture_radius, *game.target, game.target_radius,
        game.reach_bonus, game.capture_penalty,
    )  # fmt: skip
    switches = (
        game.simultaneous, game.variant == "pursuit_evasion", game.reward == "distance", game.features == "paper"
    )  # fmt: skip
    state, reward, observation, action, mask, labels = play_cars(
        Rules._make([*map(float, numbers), *switches]),
        draws.start.numpy(),
        (leader.array, follower.array),
        (leader.size_array, follower.size_array),
        (draws.leader.contiguous().numpy(), draws.follower.contiguous().numpy()),
    )
    columns = {
        "game": labels[0],
        "round": labels[1],
        "outcome": labels[2],
        "state": state,
        "reward": reward,
        "live": np.ones_like(reward),
        "leader_observation": observation[0],
        "leader_action": action[0],
        "follower_observation": observation[1],
        "follower_action": action[1],
    }
    if not game.simultaneous:
        columns["follower_mask"] = mask
    order = np.argsort(labels[0], kind="stable")
    return {name: torch.from_numpy(column.take(order, axis=0)) for name, column in columns.items()}
