"""A budget that the leader's spending takes from the follower: a coupled game with a closed-form answer."""

from dataclasses import dataclass

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from ray_stackelberg.game import Continuous, Discount, Game, Opponent, Step


@dataclass
class Budget(Game):
    """Reward a² + b under the coupled constraint a + b <= s; solved in closed form."""

    discount: Discount = 0.8
    persistence: float = 0.5
    leader_effect: float = 0.4
    follower_effect: float = 0.1
    noise: NonNegativeFloat = 0.2
    horizon: PositiveInt | None = 30

    state_names = ("budget",)
    leader_actions, follower_actions = Continuous(1, names=("spent",)), Continuous(1, names=("taken",))
    noise_size = 1

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return 2 * torch.rand(count, 1, generator=generator) - 1

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        return state - leader_action - follower_action

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        after = (
            (self.persistence * state)
            .add(leader_action, alpha=self.leader_effect)
            .add(follower_action, alpha=self.follower_effect)
            .add(noise, alpha=self.noise)
        )
        return Step(after, follower_action.addcmul(leader_action, leader_action).squeeze(1))

    def opponents(self) -> dict[str, Opponent]:
        return {
            "idle": Opponent("leader", torch.zeros_like, reference=True),
            "spender": Opponent("follower", lambda state, leader_action: state - leader_action, reference=True),
        }

    def equilibrium(self) -> tuple[float, float]:
        """The leader's action a* and the multiplier λ* for an endless game. The follower plays s - a*."""
        slope = 1 / (1 - self.discount * (self.persistence + self.follower_effect))
        action = (1 - self.discount * slope * (self.leader_effect - self.follower_effect)) / 2
        return action, 1 + self.discount * slope * self.follower_effect
