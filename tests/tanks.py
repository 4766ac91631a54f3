"""One tank in several guises, with worst cases that are known by enumeration or in closed form."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch

from ray_stackelberg import Continuous, Game, Step


@dataclass
class Tank(Game):
    origin: float = 0.0
    horizon, discount = 10, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(-10, 10)), Continuous(1, bounds=(-0.3, 0.3))

    def start(self, count, generator):
        return torch.full((count, 1), self.origin + 1)

    def step(self, level, pump, leak, noise):
        level = level + pump + leak
        return Step(level, (level[:, 0] - self.origin) ** 2)


def worst_over_extreme_leaks(controller):
    """`controller(level, memory)` gives the pump and its next memory. For a linear one, this is the worst case."""
    level, memory, cost = np.ones(1024), None, 0.0
    for leak in 0.3 * np.array(list(itertools.product((-1, 1), repeat=10))).T:
        pump, memory = controller(level, memory)
        level = level + pump + leak
        cost = cost + level**2
    return cost.max()


class Seasons(Tank):
    """The best pump is `2 · round - level`, as far as its bounds allow."""

    horizon = 3

    def step(self, level, pump, leak, noise, round):
        return super().step(level, pump - 2.0 * round[:, None], leak, noise)


@dataclass
class Rod(Game):
    """It can be held for ever where `(growth - 1) |x| + 0.15 <= 0.5`."""

    growth: float = 1.1
    horizon: int | None = None
    discount = 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(-0.5, 0.5)), Continuous(1, bounds=(-0.15, 0.15))

    def start(self, count, generator):
        return 10 * torch.rand(count, 1, generator=generator) - 5

    def safety_margin(self, x):
        return 5 - x[:, 0].abs()

    def step(self, x, heat, draught, noise):
        return Step(self.growth * x + heat + draught, torch.zeros(len(x)))


class OneSidedRod(Rod):
    def safety_margin(self, x):
        return 5 - x[:, 0]


@dataclass
class Reservoir(Game):
    """It must end at 5 or more. It gains at most 0.8 a round against the leak, so the starts from 1.8 on can."""

    elsewhen: float = 100.0
    horizon, discount = 4, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(0, 1)), Continuous(1, bounds=(0, 0.2))

    def start(self, count, generator):
        return 4 * torch.rand(count, 1, generator=generator)

    def safety_margin(self, level, round):
        return torch.where(round == self.horizon, level[:, 0] - 5, self.elsewhen)

    def step(self, level, pump, leak, noise):
        return Step(level + pump - leak, pump[:, 0])
