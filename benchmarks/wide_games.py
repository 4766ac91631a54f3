"""Games of four to twelve states, too wide for a grid, whose answers `wide_solvers.py` finds by other means."""

from dataclasses import dataclass
from types import MappingProxyType

import torch

from ray_stackelberg import Continuous, Game, Opponent, Step


def uniform(count, generator, low, high):
    low, high = torch.as_tensor(low), torch.as_tensor(high)
    return low + (high - low) * torch.rand(count, len(low), generator=generator)


@dataclass
class Warehouses(Game):
    """Stock on display draws demand, in each of several shops. The books hold running totals over the shops."""

    shops: int = 4
    horizon: int = 12
    discount: float = 0.95

    def __post_init__(self):
        self.leader_actions = Continuous(self.shops, bounds=(0, 30))
        self.follower_actions = Continuous(self.shops, bounds=(0, 40))
        self.shortage = torch.linspace(2, 6, self.shops)
        self.totals = torch.ones(self.shops, self.shops).triu()
        self.parts = self.totals.inverse()

    def start(self, count, generator):
        return uniform(count, generator, [-5.0] * self.shops, [40.0] * self.shops) @ self.totals

    def constraint(self, books, order, demand):
        return torch.cat([demand - 5, 10 + 0.3 * ((books @ self.parts).relu() + order) - demand], dim=1)

    def step(self, books, order, demand, noise):
        stock = (books @ self.parts + order - demand).clamp(-30, 70)
        return Step(stock @ self.totals, (0.2 * order + 0.5 * stock.relu() + self.shortage * (-stock).relu()).sum(1))


@dataclass
class Masses(Game):
    """Three masses on springs between two walls. Motors act on the outer two, and a gust on the middle one."""

    horizon: int = 10
    discount: float = 1.0

    leader_actions = Continuous(2, bounds=(-1, 1))
    follower_actions = Continuous(1, bounds=(-0.4, 0.4))

    def __post_init__(self):
        rates = torch.zeros(9, 9)  # Positions, speeds, the two motors and the gust.
        rates[:3, 3:6] = torch.eye(3)
        rates[3:6, :3] = torch.tensor([[-2.0, 1, 0], [1, -2, 1], [0, 1, -2]])
        rates[3, 6] = rates[5, 7] = rates[4, 8] = 1
        self.motion = torch.matrix_exp(0.5 * rates)[:6].T.contiguous()

    def start(self, count, generator):
        return uniform(count, generator, [-1.0] * 6, [1.0] * 6)

    def step(self, state, motors, gust, noise):
        state = torch.cat([state, motors, gust], dim=1) @ self.motion
        return Step(state, state.abs().sum(1) + 0.2 * motors.abs().sum(1))


@dataclass
class Saturated(Game):
    """A linear-quadratic game whose actuators have limits that good play never meets."""

    states: int = 12
    horizon: int = 25
    discount: float = 0.95

    leader_actions = Continuous(3, bounds=(-8, 8))
    follower_actions = Continuous(3, bounds=(-8, 8))

    def __post_init__(self):
        generator = torch.Generator().manual_seed(8)
        self.A = 0.9 * torch.linalg.qr(torch.randn(self.states, self.states, generator=generator))[0]
        self.B, self.C = (size * torch.randn(self.states, 3, generator=generator) for size in (0.4, 0.04))

    def start(self, count, generator):
        return torch.randn(count, self.states, generator=generator)

    def step(self, state, a, b, noise):
        cost = state.square().sum(1) + a.square().sum(1) - b.square().sum(1)
        return Step(state @ self.A.T + a @ self.B.T + b @ self.C.T, cost)


@dataclass
class Budgets(Game):
    """The convex-concave `budget` game in several goods at once, with each limit shared between neighbours."""

    goods: int = 6
    horizon: int = 20
    discount: float = 0.8

    def __post_init__(self):
        self.leader_actions = Continuous(self.goods, bounds=(-3, 3))
        self.follower_actions = Continuous(self.goods, bounds=(-8, 8))
        self.noise_size = self.goods
        self.uses = torch.eye(self.goods) + 0.4 * torch.eye(self.goods).roll(1, 1)
        self.effect = torch.linspace(-0.3, 0.4, self.goods)

    def start(self, count, generator):
        return uniform(count, generator, [-1.0] * self.goods, [1.0] * self.goods)

    def constraint(self, state, a, b):
        return state - a - b @ self.uses

    def step(self, state, a, b, noise):
        used = b @ self.uses
        return Step(0.5 * state + self.effect * a + 0.1 * used + 0.2 * noise, (a.square() + used).sum(1))


def pd(state):
    """A two-gain controller for `Drone`."""
    return (-2.0 * state[:, :2] - 1.5 * state[:, 2:]).clamp(-3, 3)


@dataclass
class Drone(Game):
    """It hovers in a room of 4 m by 4 m, in a bounded wind. About a quarter of the starts cannot be saved."""

    horizon: int = 40
    discount: float = 0.98

    leader_actions = Continuous(2, bounds=(-3, 3))
    follower_actions = Continuous(2, bounds=(-1, 1))
    outcomes = MappingProxyType({"crash": 1})

    def start(self, count, generator):
        return (2 * torch.rand(count, 4, generator=generator) - 1) * torch.tensor([2, 2, 2.5, 2.5])

    def step(self, state, thrust, wind, noise):
        push = thrust + wind
        place = state[:, :2] + 0.1 * state[:, 2:] + 0.005 * push
        crashed = (place.abs() > 2).any(1)
        cost = 0.1 * (place.square().sum(1) + 0.05 * thrust.square().sum(1)) + 100.0 * crashed
        return Step(torch.cat([place, state[:, 2:] + 0.1 * push], 1), cost, crashed)

    def opponents(self):
        return {"pd": Opponent("leader", pd)}


@dataclass
class Ovens(Game):
    """Each oven loses heat through a door, by a curved limit on how far it opens. Sensors blend the ovens."""

    ovens: int = 5
    horizon: int = 15
    discount: float = 0.97

    def __post_init__(self):
        self.leader_actions = Continuous(self.ovens, bounds=(0, 60))
        self.follower_actions = Continuous(self.ovens, bounds=(-30, 30))
        self.wanted = torch.linspace(180, 260, self.ovens)
        self.blend = torch.eye(self.ovens) + 0.6 * torch.eye(self.ovens).roll(1, 1)
        self.unblend = self.blend.inverse()

    def start(self, count, generator):
        return uniform(count, generator, self.wanted - 60, self.wanted + 40) @ self.blend

    def limit(self, heat):
        return 25 + 2 * heat

    def parts(self, temperature, heat, draught):
        after = (0.9 * temperature + heat - draught).clamp(0, 400)
        return after, 0.01 * (after - self.wanted).square() + 0.05 * heat

    def constraint(self, sensors, heat, draught):
        return self.limit(heat) - draught.square()

    def step(self, sensors, heat, draught, noise):
        after, cost = self.parts(sensors @ self.unblend, heat, draught)
        return Step(after @ self.blend, cost.sum(1))


class Quadratic(Game):
    """Linear dynamics and a quadratic cost, with limits that good play never meets."""

    discount = 0.97

    def start(self, count, generator):
        return torch.randn(count, len(self.A), generator=generator) * self.spread

    def step(self, state, a, b, noise):
        return Step(
            state @ self.A.T + a @ self.B.T + b @ self.C.T,
            state.square().sum(1) + a.square().sum(1) - b.square().sum(1),
        )


class Chain(Quadratic):
    """Five integrators in a chain, pushed at one end."""

    horizon, spread = 30, 0.5
    leader_actions, follower_actions = Continuous(1, bounds=(-25, 25)), Continuous(1, bounds=(-4, 4))
    A = torch.eye(5) + 0.3 * torch.ones(4).diag(1)
    B, C = torch.eye(5)[:, 4:] * 0.5, torch.eye(5)[:, 4:] * 0.05


class Delayed(Quadratic):
    """Two tanks, whose inflows arrive three rounds after they are ordered."""

    horizon, spread = 20, 1.0
    leader_actions, follower_actions = Continuous(2, bounds=(-8, 8)), Continuous(2, bounds=(-3, 3))
    A = torch.ones(6).diag(2) + torch.block_diag(torch.tensor([[0.95, 0.1], [-0.1, 1.0]]), torch.zeros(6, 6))
    B, C = torch.eye(8)[:, 6:], 0.08 * torch.eye(8)[:, :2]


# The games below were kept out of all tuning.


class Arm(Quadratic):
    """Three integrators behind a delay of three rounds, with limits a hundred times too wide."""

    horizon, spread = 25, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(-200, 200)), Continuous(1, bounds=(-20, 20))
    A = torch.tensor([1.0, 1, 1, 0, 0, 0]).diag() + torch.tensor([0.2, 0.2, 0.5, 1, 1]).diag(1)
    B, C = torch.eye(6)[:, 5:], 0.04 * torch.eye(6)[:, 2:3]


class Rotors(Quadratic):
    """Four coupled, unstable oscillators, seen by sensors that blend them."""

    horizon, spread = 20, 2.0
    leader_actions, follower_actions = Continuous(4, bounds=(-30, 30)), Continuous(2, bounds=(-6, 6))
    blend = torch.eye(8) + 0.5 * torch.eye(8).roll(3, 1)
    spin = torch.kron(torch.eye(4), torch.tensor([[1.0, 0.35], [-0.35, 1.0]])) + 0.05 * torch.eye(8).roll(2, 1)
    A, B, C = blend @ spin @ blend.inverse(), blend[:, 1::2], 0.06 * blend[:, :4:2]


@dataclass
class Kilns(Ovens):
    """Seven of them, whose doors open less the more they are heated."""

    ovens: int = 7
    horizon: int = 12

    def limit(self, heat):
        return 150 / (1 + 0.03 * heat)
