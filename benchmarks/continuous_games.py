"""Small games as a control engineer would type them: natural units, no scaling, no tuning.

The defaults of the minimax estimator were set on the first four, before the others were run.
"""

from dataclasses import dataclass

import torch

from ray_stackelberg import Continuous, Game, Step


def uniform(count, generator, low, high):
    low, high = torch.tensor(low), torch.tensor(high)
    return low + (high - low) * torch.rand(count, len(low), generator=generator)


@dataclass
class Inventory(Game):
    """Stock on display draws demand. The worst demand jumps between the two ends of its range."""

    horizon: int = 12
    discount: float = 0.95

    leader_actions = Continuous(1, bounds=(0, 30))
    follower_actions = Continuous(1, bounds=(0, 40))
    noise_size = 1

    def start(self, count, generator):
        return uniform(count, generator, [-5.0], [40.0])

    def constraint(self, stock, order, demand):
        return torch.cat([demand - 5, 10 + 0.3 * (stock.relu() + order) - demand], dim=1)

    def step(self, stock, order, demand, noise):
        stock = (stock + order - demand + noise).clamp(-30, 70)
        return Step(stock, (0.2 * order + 0.5 * stock.relu() + 4 * (-stock).relu())[:, 0])


@dataclass
class Reservoir(Game):
    """Hold a level of 60. The more is released, the less certain the net inflow."""

    horizon: int = 24
    discount: float = 1.0

    leader_actions = Continuous(1, bounds=(0, 25))
    follower_actions = Continuous(1, bounds=(0, 30))

    def start(self, count, generator):
        return uniform(count, generator, [20.0], [90.0])

    def constraint(self, level, release, inflow):
        return 2 + 0.2 * release - (inflow - 10).abs()

    def step(self, level, release, inflow, noise):
        level = (level - release + inflow).clamp(0, 100)
        return Step(level, (((level - 60) / 10) ** 2 + 0.02 * (release - 12) ** 2)[:, 0])


@dataclass
class Fishery(Game):
    """Poachers hide in the legal fleet. The best quota depends on the seasons left."""

    horizon: int = 8
    discount: float = 1.0

    leader_actions = Continuous(1, bounds=(0, 0.8))
    follower_actions = Continuous(1, bounds=(0, 0.5))

    def start(self, count, generator):
        return uniform(count, generator, [200.0], [900.0])

    def constraint(self, tonnes, quota, poached):
        return 0.02 + 0.15 * quota - poached

    def step(self, tonnes, quota, poached, noise):
        left = tonnes * (1 - quota) * (1 - poached)
        return Step(left + 0.7 * left * (1 - left / 1000), (-tonnes * quota * (1 - 0.4 * quota))[:, 0])


@dataclass
class Pendulum(Game):
    """Swing up with a weak motor whose error grows with its torque. The angle is 0 at the top."""

    horizon: int = 40
    discount: float = 0.97

    leader_actions = Continuous(1, bounds=(-4, 4))
    follower_actions = Continuous(1, bounds=(-1, 1))

    def start(self, count, generator):
        return uniform(count, generator, [-3.14, -1.0], [3.14, 1.0])

    def constraint(self, state, torque, error):
        return 0.2 + 0.1 * torque.abs() - error.abs()

    def step(self, state, torque, error, noise):
        speed = (state[:, 1:] + 0.1 * (9.8 * state[:, :1].sin() + torque + error)).clamp(-8, 8)
        angle = (state[:, :1] + 0.1 * speed + torch.pi) % (2 * torch.pi) - torch.pi
        return Step(torch.cat([angle, speed], dim=1), (angle**2 + 0.1 * speed**2 + 0.01 * torque**2)[:, 0])


@dataclass
class Battery(Game):
    """Two follower dimensions: a surge in load and a surge in price share one budget, which trading widens."""

    horizon: int = 16
    discount: float = 0.97
    leader_actions = Continuous(1, bounds=(-200, 400))
    follower_actions = Continuous(2, bounds=([-100, -0.1], [100, 0.1]))

    def start(self, count, generator):
        return uniform(count, generator, [50.0], [950.0])

    def constraint(self, charge, bought, surge):
        return 0.5 + bought.abs() / 800 - (surge[:, :1] / 100).abs() - (surge[:, 1:] / 0.1).abs()

    def step(self, charge, bought, surge, noise):
        wanted = charge + bought - 150 - surge[:, :1]
        cost = bought * (0.2 + surge[:, 1:]) + 2e-4 * bought**2 + 1.5 * (-wanted).relu()
        return Step(wanted.clamp(0, 1000), cost[:, 0])


@dataclass
class Furnace(Game):
    """A constraint that is not convex: the draught is either strong or nearly off, and never in between."""

    horizon: int = 15
    discount: float = 0.95
    leader_actions = Continuous(1, bounds=(0, 5000))
    follower_actions = Continuous(1, bounds=(0, 60))
    noise_size = 1

    def start(self, count, generator):
        return uniform(count, generator, [800.0], [1200.0])

    def constraint(self, kelvin, watts, draught):
        return torch.cat([(draught - 25).abs() - 15, 42 + watts / 400 - draught], dim=1)

    def step(self, kelvin, watts, draught, noise):
        kelvin = kelvin + 0.04 * watts - 0.08 * (kelvin - 300) - draught + 3 * noise
        return Step(kelvin, ((kelvin - 1000).abs() + 0.004 * watts)[:, 0])


@dataclass
class Lander(Game):
    """Early endings: touching down costs by the speed, and every round in the air costs fuel."""

    horizon: int = 25
    discount: float = 1.0
    leader_actions = Continuous(1, bounds=(0, 6))
    follower_actions = Continuous(1, bounds=(-1, 1))

    def start(self, count, generator):
        return uniform(count, generator, [10.0, -6.0], [60.0, 0.0])

    def constraint(self, state, thrust, gust):
        return 0.1 + 0.05 * thrust - gust.abs()

    def step(self, state, thrust, gust, noise):
        speed = (state[:, 1:] + thrust - 3 + gust).clamp(-20, 5)
        height = (state[:, :1] + speed).clamp(max=80)
        down = height[:, 0] <= 0
        cost = 2 + 0.2 * thrust[:, 0] + down * 0.5 * speed[:, 0] ** 2
        return Step(torch.cat([height.relu(), speed], dim=1), cost, down)


@dataclass
class Treasury(Game):
    """Unbounded actions, in dollars: a transfer against a withdrawal that the transfer emboldens."""

    horizon: int = 12
    discount: float = 0.9
    leader_actions = follower_actions = Continuous(1)

    def start(self, count, generator):
        return uniform(count, generator, [1e6], [9e6])

    def constraint(self, balance, transfer, withdrawal):
        return 4e5 + 0.1 * transfer.abs() - withdrawal.abs()

    def step(self, balance, transfer, withdrawal, noise):
        balance = 1.02 * balance + transfer - withdrawal
        return Step(balance, (2e-9 * (balance - 5e6) ** 2 + 4e-9 * transfer**2)[:, 0])
