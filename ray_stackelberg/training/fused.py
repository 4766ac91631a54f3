"""Fast paths on the CPU, through numba: of `gradients.py` for discrete actions, the sampler's totals and Adam."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ..game import ROLES, Role
from ..rollouts import compiled
from ..rollouts.play import Rows
from ..rollouts.reinforce import Total
from .model import Networks
from .settings import Settings

_NO_MASK = np.ones((0, 0), bool)


def totals(rows: Rows, games: int, discount: float) -> dict[str, Tensor | float]:
    reward = rows["reward"].numpy()
    masks = (rows[f"{role}_mask"].numpy() if f"{role}_mask" in rows else _NO_MASK for role in ROLES)
    return {
        "games": games,
        "rounds": len(reward),
        "moves": sum(np.count_nonzero(compiled.acted(mask, len(reward))) for mask in masks),
        "return": compiled.discounted_total(reward, rows["round"].numpy(), float(discount)),
    }


def descent_directions(
    networks: Networks,
    settings: Settings,
    discount: float,
    scale: float,
    players: tuple[Role, ...],
    rows: Rows,
    total: Total,
) -> dict[str, Tensor]:
    arrays = {name: np.ascontiguousarray(column.numpy()) for name, column in rows.items()}
    reward, rounds, directions = arrays["reward"] / np.float32(scale), arrays["round"], {}
    for role in players:
        critic, viewer = ("critic", "leader") if settings.critic == "shared" else (f"{role}_critic", role)
        if critic not in directions:
            network, seen = networks[critic], arrays[f"{viewer}_observation"]
            advantage, directions[critic] = compiled.critic_pass(
                network.array, network.size_array, seen, reward, rounds, discount, float(settings.gae_lambda)
            )
        mask, network = arrays.get(f"{role}_mask", _NO_MASK), networks[role]
        gains = advantage if role == "follower" else -advantage
        if settings.normalize_advantages:
            counted = gains[compiled.acted(mask, len(gains))].astype(np.float64)
            count, first, second = total(
                torch.from_numpy(np.array([len(counted), counted.sum(), counted @ counted]))
            ).tolist()
            mean = first / max(count, 1)
            gains = (gains - mean) / max(second / max(count, 1) - mean * mean, 1e-12) ** 0.5
        played = arrays[f"{role}_observation"], mask, arrays[f"{role}_action"]
        directions[role] = compiled.policy_pass(
            network.array, network.size_array, *played, gains, rounds, discount, float(settings.entropy)
        )
    return {name: torch.from_numpy(direction) for name, direction in directions.items()}


@njit(cache=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def adam_step(
    weights: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    betas: tuple[float, float],
    rate: float,
    epsilon: float,
) -> None:
    first, second, step, floor = (
        np.float32(1 - betas[0]),
        np.float32(1 - betas[1]),
        np.float32(rate),
        np.float32(epsilon),
    )
    for at in range(len(weights)):
        # A dead unit's moments would decay into denormal numbers, on which some processors are very slow.
        moved = mean[at] + first * (gradient[at] - mean[at])
        mean[at] = np.float32(0) if abs(moved) < np.float32(1e-30) else moved
        moved = square[at] + second * (gradient[at] * gradient[at] - square[at])
        square[at] = np.float32(0) if moved < np.float32(1e-30) else moved
        weights[at] -= step * mean[at] / (np.sqrt(square[at]) + floor)
