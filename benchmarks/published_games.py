"""Problems whose answers others have published or computed. docs/results.md gives each answer and its source."""

import math
from dataclasses import dataclass

import torch

from ray_stackelberg import Continuous, Game, Step


def uniform(count, generator, low, high):
    low, high = torch.as_tensor(low), torch.as_tensor(high)
    return low + (high - low) * torch.rand(count, len(low), generator=generator)


@dataclass
class Air3D(Game):
    """An aircraft keeps 5 units from another that tries to hit it. The state is the other's pose, seen from ours."""

    horizon: int = 28
    discount: float = 1.0

    state_names = ("ahead", "left", "heading")
    leader_actions = Continuous(1, bounds=(-1, 1), names=("our_turn",))
    follower_actions = Continuous(1, bounds=(-1, 1), names=("their_turn",))

    def start(self, count, generator):
        return uniform(count, generator, [-6.0, -10.0, 0.0], [20.0, 10.0, 2 * math.pi])

    def safety_margin(self, state):
        return state[:, :2].norm(dim=1) - 5

    def step(self, state, ours, theirs, noise):
        def rates(state):
            x, y, heading = state.split(1, dim=1)
            return torch.cat([5 * heading.cos() - 5 + ours * y, 5 * heading.sin() - ours * x, theirs - ours], dim=1)

        state = state + 0.1 * rates(state + 0.05 * rates(state))
        return Step(torch.cat([state[:, :2], state[:, 2:] % (2 * math.pi)], dim=1), torch.zeros_like(state[:, 0]))


@dataclass
class Braking(Game):
    """A cart between two walls, for ever. It is safe exactly where braking hard against the wind stops it in time."""

    horizon: None = None
    discount: float = 1.0

    state_names = ("place", "speed")
    leader_actions = Continuous(1, bounds=(-1, 1), names=("thrust",))
    follower_actions = Continuous(1, bounds=(-0.3, 0.3), names=("wind",))

    def start(self, count, generator):
        return uniform(count, generator, [-1.0, -2.0], [1.0, 2.0])

    def safety_margin(self, state):
        return 1 - state[:, 0].abs()

    def step(self, state, thrust, wind, noise):
        place, speed, push = state[:, :1], state[:, 1:], thrust + wind
        after = torch.cat([place + 0.1 * speed + 0.005 * push, speed + 0.1 * push], dim=1)
        return Step(after, torch.zeros_like(state[:, 0]))

    def stops_at(self, state):
        return state[:, :1] + state[:, 1:] * state[:, 1:].abs() / 1.4

    def is_safe(self, state):
        return (self.safety_margin(state) >= 0) & (self.stops_at(state).abs() <= 1).all(dim=1)


@dataclass
class Factories(Game):
    """Three factories feed one warehouse through a year of seasonal demand. Its stock must stay in [500, 2000]."""

    uncertainty: float = 0.2
    horizon: int = 24
    discount: float = 1.0

    state_names = ("stock",)
    leader_actions = Continuous(3, bounds=(0, 567), names=("cheap", "middling", "dear"))
    follower_actions = Continuous(1, bounds=(-1, 1), names=("surprise",))

    def start(self, count, generator):
        return torch.full((count, 1), 500.0)

    def safety_margin(self, stock):
        return torch.minimum(stock - 500, 2000 - stock)[:, 0]

    def step(self, stock, made, surprise, noise, round):
        season = 1 + 0.5 * torch.sin(math.pi * round / 12)[:, None]
        demand = 1000 * season * (1 + self.uncertainty * surprise)
        cost = season * made * torch.tensor([1.0, 1.5, 2.0]).to(made)
        return Step(stock + made.sum(1, keepdim=True) - demand, cost.sum(1))


@dataclass
class Subscribers(Game):
    """One state, which nobody steers, drives all the others. Only the last state is paid for."""

    size: int = 50
    coupling: float = 20.0
    horizon: int = 20
    discount: float = 1.0

    def __post_init__(self):
        self.leader_actions = Continuous(self.size - 1, bounds=(-0.5, 0.5))
        self.follower_actions = Continuous(self.size - 1, bounds=(-0.3, 0.3))

    def start(self, count, generator):
        return uniform(count, generator, [-1.0] * self.size, [1.0] * self.size)

    def step(self, state, control, upset, noise, round):
        source, rest = state[:, :1], state[:, 1:]
        rest = rest + 0.05 * (-source - (0.5 + self.coupling * source**2) * rest + 0.4 * control + 0.1 * upset)
        source = 0.975 * source
        cost = 0.5 * (source**2 + rest**2 - 0.25**2).sum(1)
        return Step(torch.cat([source, rest], dim=1), cost * (round == self.horizon - 1))


@dataclass
class Carts(Game):
    """Three of `Braking`'s carts, of different strengths, seen through sensors that blend them."""

    horizon: None = None
    discount: float = 1.0

    leader_actions = Continuous(3, bounds=([-1, -1.5, -0.8], [1, 1.5, 0.8]))
    follower_actions = Continuous(3, bounds=(-0.3, 0.3))
    blend = torch.eye(6) + 0.4 * torch.eye(6).roll(1, 1)
    unblend = blend.inverse()

    def start(self, count, generator):
        return uniform(count, generator, [-1.0] * 3 + [-1.5] * 3, [1.0] * 3 + [1.5] * 3) @ self.blend

    def safety_margin(self, sensors):
        return 1 - (sensors @ self.unblend)[:, :3].abs().amax(dim=1)

    def step(self, sensors, thrust, wind, noise):
        place, speed = (sensors @ self.unblend).split(3, dim=1)
        after = torch.cat([place + 0.1 * speed + 0.005 * (thrust + wind), speed + 0.1 * (thrust + wind)], dim=1)
        return Step(after @ self.blend, torch.zeros_like(place[:, 0]))

    def stops_at(self, sensors):
        place, speed = (sensors @ self.unblend).split(3, dim=1)
        return place + speed * speed.abs() / (2 * (self.leader_actions.box()[1] - 0.3))

    is_safe = Braking.is_safe


class Rovers(Carts):
    """Other strengths, and sensors in mixed units. It was kept out of all tuning."""

    leader_actions = Continuous(3, bounds=([-2, -0.7, -1.2], [2, 0.7, 1.2]))
    blend = torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(3)))[0] * torch.logspace(-1, 2, 6)
    unblend = blend.inverse()
