"""A complete game: a thermostat against a draught that a warm room drives.

The leader heats or cools. The follower is the disturbance, whose strength the heating limits:
|b| <= 0.3 + 0.2 a². The follower's reward is the leader's cost.

    ray-stackelberg check examples/thermostat.py:Thermostat
    ray-stackelberg train examples/thermostat.yaml
"""

from dataclasses import dataclass

import torch

from ray_stackelberg import Continuous, Game, Step


@dataclass
class Thermostat(Game):
    insulation: float = 0.9  # These fields are the config's `game.params`.
    fuel_price: float = 0.5
    horizon: int = 20
    discount: float = 0.9

    state_names = ("error",)
    leader_actions = Continuous(1, bounds=(-2, 2), names=("heat",))
    follower_actions = Continuous(1, bounds=(-1, 1), names=("draught",))
    noise_size = 1

    def start(self, count, generator):
        """The state is the temperature's error, [batch, 1]."""
        return 2 * torch.randn(count, 1, generator=generator)

    def constraint(self, state, heat, draught):
        """Two constraints, [batch, 2]; the draught is feasible where both are >= 0."""
        limit = 0.3 + 0.2 * heat**2
        return torch.cat([limit - draught, limit + draught], dim=1)

    def step(self, state, heat, draught, noise):
        error = self.insulation * state + heat + draught + 0.05 * noise
        return Step(error, (error**2 + self.fuel_price * heat**2).squeeze(1))
