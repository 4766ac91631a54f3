"""Reach-avoid games of 4 to 8 states whose winning starts have a closed form. None was tuned on."""

from dataclasses import dataclass

import torch

from ray_stackelberg import Continuous, Game, Step


@dataclass
class Docking(Game):
    """Carts run toward a wall at 0, and all must have stopped within the horizon. A gust works against each brake."""

    carts: int = 2
    horizon: int = 12
    discount: float = 1.0

    def __post_init__(self):
        self.leader_actions = Continuous(self.carts, bounds=(-1, 1))
        self.follower_actions = Continuous(self.carts, bounds=(-0.3, 0.3))

    def start(self, count, generator):
        place, speed = torch.rand(2, count, self.carts, generator=generator)
        return torch.cat([-0.3 - 3 * place, 1.9 * speed], dim=1)

    def safety_margin(self, state):
        return -state[:, : self.carts].amax(dim=1)

    def target_margin(self, state):
        return -state[:, self.carts :].amax(dim=1)

    def step(self, state, brake, gust, noise):
        speed = state[:, self.carts :] + 0.2 * (brake + gust)
        return Step(torch.cat([state[:, : self.carts] + 0.2 * speed, speed], dim=1), torch.zeros(len(state)))

    def can_be_won(self, state):
        """Full brakes and full gusts are best in every state."""
        place, speed = state.split(self.carts, dim=1)
        speeds = speed[:, :, None] - 0.14 * torch.arange(1, self.horizon + 1)
        return ((speeds[:, :, -1] <= 0) & (place + 0.2 * speeds.relu().sum(dim=2) <= 0)).all(dim=1)

    def worst_reply(self, state, brake):
        return torch.full_like(brake, 0.3)


@dataclass
class Homing(Game):
    """A point must enter a box around the origin. Each axis has a drift away from it, and a wall beyond its start."""

    axes: int = 5
    horizon: int = 10
    discount: float = 1.0

    def __post_init__(self):
        self.leader_actions = Continuous(self.axes, bounds=(-1, 1))
        self.follower_actions = Continuous(self.axes, bounds=(-0.3, 0.3))

    def start(self, count, generator):
        return 1.3 * (2 * torch.rand(count, self.axes, generator=generator) - 1)

    def safety_margin(self, state):
        return 1.5 - state.abs().amax(dim=1)

    def target_margin(self, state):
        return 0.3 - state.abs().amax(dim=1)

    def step(self, state, push, gust, noise):
        return Step(1.07 * state + 0.2 * (push + gust), torch.zeros(len(state)))

    def can_be_won(self, state):
        """On each axis the distance falls at best as `d' = 1.07 d - 0.14`, whose fixed point is 2."""
        return 2 - (2 - state.abs().amax(dim=1)) * 1.07**self.horizon <= 0.3

    def worst_reply(self, state, push):
        return 0.3 * (1.07 * state + 0.2 * push).sign()


def is_won(game, leader, state):
    """Against the game's `worst_reply`."""
    is_safe, has_won = game.safety_margin(state) >= 0, torch.zeros(len(state), dtype=torch.bool)
    for round in range(game.horizon + 1):
        is_safe &= game.safety_margin(state) >= 0
        has_won |= is_safe & (game.target_margin(state) >= 0)
        if round < game.horizon:
            action = leader(state, round)
            state = game.step(state, action, game.worst_reply(state, action), None).state
    return has_won
