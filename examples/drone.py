"""A drone that must stay between the floor and the ceiling for ever, whatever the wind does.

ray-stackelberg train examples/drone.py:Drone --out runs/drone
"""

import torch

from ray_stackelberg import Continuous, Game, Step

CEILING, SECONDS, GRAVITY = 3.0, 0.1, 9.81


class Drone(Game):
    horizon, discount = None, 1.0
    state_names = ("height", "climb_rate")
    leader_actions = Continuous(1, bounds=(6, 14), names=("thrust",))  # In m/s², so it hovers at 9.81.
    follower_actions = Continuous(1, bounds=(-1, 1), names=("wind",))

    def start(self, count, generator):
        return torch.rand(count, 2, generator=generator) * torch.tensor([CEILING, 8]) - torch.tensor([0, 4])

    def safety_margin(self, state):
        return torch.minimum(state[:, 0], CEILING - state[:, 0])

    def step(self, state, thrust, wind, noise):
        height, climb_rate = state[:, :1], state[:, 1:]
        acceleration = thrust + wind - GRAVITY
        height = height + SECONDS * climb_rate + SECONDS**2 / 2 * acceleration
        # With no reward, the leader only keeps its margin as large as it can.
        return Step(torch.cat([height, climb_rate + SECONDS * acceleration], dim=1), torch.zeros(len(state)))


def climb_to_the_ceiling(state):
    """A careless controller, which overshoots its target."""
    return (GRAVITY + 4 * (2.8 - state[:, :1]) - state[:, 1:]).clamp(6, 14)
