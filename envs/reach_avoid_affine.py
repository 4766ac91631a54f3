"""Reach-avoid with affine dynamics: the paper's convex-concave case.

State: leader x, y, follower x, y. Each player moves by `speed` times an action in the unit ball.
"""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ray_stackelberg.game import Continuous, Discount, Game, Opponent, Step


def length(vector: Tensor) -> Tensor:
    """The Euclidean norm, with a finite gradient at zero."""
    return (vector.square().sum(dim=1) + 1e-12).sqrt()


@dataclass
class ReachAvoidAffine(Game):
    """Points that move freely; the nearer the leader comes, the shorter the follower's step must be."""

    speed: PositiveFloat = 0.25
    capture_radius: NonNegativeFloat = 0.3
    target: tuple[float, float] = (0.0, -3.0)
    target_radius: PositiveFloat = 1.0
    leader_start: tuple[float, float] = (0.0, -2.0)
    follower_start_x: tuple[float, float] = (-3.0, 3.0)
    follower_start_y: tuple[float, float] = (0.0, 3.0)
    horizon: PositiveInt = 40
    discount: Discount = 0.95

    state_names = ("leader_x", "leader_y", "follower_x", "follower_y")
    leader_actions = Continuous(2, radius=1.0, names=("leader_dx", "leader_dy"))
    follower_actions = Continuous(2, radius=1.0, names=("follower_dx", "follower_dy"))
    outcomes = MappingProxyType({"reach": 1.0, "capture": 0.0})
    return_scale = 50.0

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        state = torch.tensor([*self.leader_start, 0.0, 0.0]).repeat(count, 1)
        state[:, 2].uniform_(*sorted(self.follower_start_x), generator=generator)
        state[:, 3].uniform_(*sorted(self.follower_start_y), generator=generator)
        return state

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        """`exp(d) - 1 - ‖displacement‖`, where d is the distance from the avoid set once the leader moved."""
        apart = length(state[:, :2].add(leader_action, alpha=self.speed) - state[:, 2:])
        clearance = (apart - self.capture_radius).clamp(0, 10)
        return (clearance.expm1() - self.speed * length(follower_action))[:, None]

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        """The constraint does not exclude a collision, so that is an outcome too.

        It strands the follower, which pays for its distance as if it stayed there for a whole game.
        """
        after = state.add(torch.cat([leader_action, follower_action], dim=1), alpha=self.speed)
        remaining = length(after[:, 2:] - after.new_tensor(self.target)) - self.target_radius
        collided = length((after[:, :2] - after[:, 2:]).detach()) < self.capture_radius
        stranded = sum(self.discount**later for later in range(1, self.horizon))
        reward = -remaining.clamp(min=0).square() * (1 + stranded * collided)
        return Step(after, reward, (remaining <= 0).long().masked_fill(collided, 2))

    def chase(self, state: Tensor) -> Tensor:
        offset = state[:, 2:] - state[:, :2]
        return offset / length(offset).clamp(min=self.speed)[:, None]

    def seek_goal(self, state: Tensor, leader_action: Tensor) -> Tensor:
        """Straight for the target, as fast as the constraint allows."""
        offset = state.new_tensor(self.target) - state[:, 2:]
        room = self.constraint(state, leader_action, torch.zeros_like(offset))
        return offset / length(offset)[:, None] * (room / self.speed).clamp(0, 1)

    def opponents(self) -> dict[str, Opponent]:
        return {
            "chaser": Opponent("leader", self.chase, reference=True),
            "goal_seeker": Opponent("follower", self.seek_goal, reference=True),
        }

    def start_position(self, state: Tensor) -> Tensor:
        return state[:, 2:]

    def draw(self, state: list[float]) -> list[dict[str, Any]]:
        return [
            {"polygon": [[-4, -4], [4, -4], [4, 4], [-4, 4]], "role": "arena"},
            {"circle": [*self.target, self.target_radius], "role": "target"},
            {"circle": [*state[:2], self.capture_radius], "role": "danger"},
            {"circle": [*state[:2], 0.1], "role": "leader"},
            {"circle": [*state[2:], 0.1], "role": "follower"},
        ]
