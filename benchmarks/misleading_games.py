"""Small games that mislead a solver or a verdict. Each docstring has the right answer."""

from dataclasses import dataclass

import torch

from ray_stackelberg import Continuous, Discrete, Game, Step


class Line(Game):
    """One state, which starts in [0, 1], and one action each."""

    leader_actions = follower_actions = Continuous(1, bounds=(-1, 1))
    horizon, discount = 1, 1.0

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)


class Listed(Game):
    """One start, and two actions each."""

    leader_actions = follower_actions = Discrete(2)
    horizon, discount = 1, 1.0

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def finite_starts(self):
        return torch.zeros(1, 1)


# Good play goes where random play does not.


class FarPrize(Line):
    """147.6: the follower walks right for 25 rounds, and collects in the last six. Standing still gets 30."""

    horizon = 30

    def start(self, count, generator):
        return 0.2 * super().start(count, generator)

    def step(self, state, a, b, noise):
        x = state + b
        return Step(x, (1 + a**2 - 0.1 * b**2 + 20.0 * (x >= 25))[:, 0])


class Harbour(Line):
    """50: the boat nets 0.8 a round toward a harbour 40 away. Never arriving costs 80."""

    follower_actions = Continuous(1, bounds=(-0.2, 0.2))
    horizon, outcomes = 80, {"arrived": -1}

    def start(self, count, generator):
        return 0.1 + 0.6 * super().start(count, generator)

    def step(self, x, thrust, current, noise):
        x = x + thrust + current
        return Step(x, torch.ones_like(x[:, 0]), x[:, 0] >= 40)


class Savings(Line):
    """5 · 1.2^35 = 2,953.3: save everything for 35 rounds, and consume for five."""

    follower_actions = Continuous(1, bounds=(0, 1))
    horizon = 40

    def start(self, count, generator):
        return torch.ones(count, 1)

    def step(self, wealth, a, saved, noise):
        return Step(wealth * (1 + 0.2 * saved), ((1 - saved) * wealth + a**2)[:, 0])


# A rare event carries the expectation.


@dataclass
class RareLoss(Line):
    """2, at full cover. The loss is 3 on average whatever its chance, so a leader with no cover concedes 4."""

    chance: float = 0.01

    leader_actions = Continuous(1, bounds=(0, 1))
    noise_size = 1

    def step(self, state, cover, b, noise):
        struck = torch.special.ndtr(noise) < self.chance
        return Step(state, (1 + cover - b**2 + 3 / self.chance * (1 - cover) * struck)[:, 0])


# The best action lies between those that are tried.


@dataclass
class SecondPeak(Line):
    """3.672, near b = 0.51. A follower on the broad hill at -0.3 gets 1."""

    width: float = 0.05

    def step(self, state, a, b, noise):
        peak = 3 * torch.exp(-(((b - 0.51) / self.width) ** 2))
        return Step(state, (1 + (a - state) ** 2 - 0.5 * (b + 0.3) ** 2 + peak)[:, 0])


class Vertex(Line):
    """14.96: in each round the deviations go to the vertex (-1, 0.37, 1) of their budget."""

    follower_actions = Continuous(3, bounds=(-1, 1))
    horizon = 4

    def constraint(self, state, a, b):
        return 0.37 - b.sum(1, keepdim=True)

    def step(self, state, a, b, noise):
        return Step(state, b[:, 0] + 2 * b[:, 1] + 4 * b[:, 2] + a[:, 0] ** 2)


class Season(Line):
    """1.5, at 0.5 a round. The period is part of the state, and is always a whole number."""

    leader_actions, follower_actions = Continuous(1, bounds=(0, 9)), Continuous(1, bounds=(0, 1))
    horizon, demand = 3, torch.tensor([2.0, 5, 3])

    def start(self, count, generator):
        return torch.zeros(count, 2)

    def step(self, state, order, extra, noise):
        left = state[:, 0] + order[:, 0] - extra[:, 0] - self.demand[state[:, 1].long()]
        return Step(torch.stack([left, state[:, 1] + 1], 1), left.abs())


@dataclass
class Stock(Game):
    """11,715, by dynamic programming. A year of seasonal demand, whose deviations share one budget. The state is the
    stock, the budget left and the month.
    """

    budget: float = 3.0
    horizon: int = 12
    discount: float = 1.0

    leader_actions = Continuous(1, bounds=(0, 90))
    follower_actions = Continuous(1, bounds=(-1, 1))
    usual = torch.tensor([40.0, 42, 50, 60, 75, 95, 110, 100, 75, 55, 50, 70])
    swing = torch.tensor([10.0, 10, 12, 15, 20, 25, 30, 25, 20, 14, 12, 20])
    price = torch.tensor([10.0, 10, 10, 11, 12, 14, 15, 14, 12, 10, 10, 11])

    def start(self, count, generator):
        return torch.tensor([[20.0, self.budget, 0.0]]).repeat(count, 1)

    def constraint(self, state, order, deviation):
        return state[:, 1:2] - deviation.abs()

    def step(self, state, order, deviation, noise):
        stock, budget, month = state[:, 0], state[:, 1], state[:, 2].round().long().clamp(0, 11)
        bought = torch.minimum(order[:, 0], 150 - stock)
        left = stock + bought - self.usual[month] - self.swing[month] * deviation[:, 0]
        cost = self.price[month] * bought + left.relu() + 30 * (-left).relu() - 6 * left.relu() * (month == 11)
        return Step(torch.stack([left.relu(), budget - deviation[:, 0].abs(), state[:, 2] + 1], 1), cost)


# "Exact" is taken on trust.


@dataclass
class Lock(Listed):
    """A follower that does not open the lock loses all 30 that can be won. That is `exploitable` at any wage."""

    wage: float = 100.0

    follower_actions = Discrete(6)
    horizon = 8

    def step(self, state, a, b, noise):
        x = torch.where(b == (5 * state[:, 0].long() + 2) % 6, state[:, 0] + 1, 0)
        return Step(x[:, None], self.wage + 30.0 * (x == 8))


@dataclass
class Forbidden(Listed):
    """0.5: matching pennies, with a third move that its cost rules out."""

    cost: float = 1e10

    leader_actions, simultaneous = Discrete(3), True

    def step(self, state, a, b, noise):
        return Step(state, torch.tensor([[1.0, 0], [0, 1], [self.cost, self.cost]])[a, b])


class RoundedWeights(Listed):
    """70, or a refusal that names the weights."""

    horizon, noise_size = 30, 1

    def finite_noise(self):
        return torch.tensor([[-1.0], [0.0], [1.0]]), torch.full((3,), 0.33)

    def step(self, state, a, b, noise):
        return Step(state, 1.0 + a + b + (noise[:, 0] > 0.4307))


class WrongChances(Listed):
    """A refusal: `step` pays with a chance of 10%, and `finite_noise` says 50%."""

    noise_size = 1

    def finite_noise(self):
        return torch.tensor([[-1.0], [2.0]]), torch.tensor([0.5, 0.5])

    def step(self, state, a, b, noise):
        return Step(state, 1.0 + 10 * (noise[:, 0] > 1.2816) * b)


class MissingStarts(Listed):
    """A refusal: `start` draws ten states, and `finite_starts` lists one."""

    def start(self, count, generator):
        return torch.randint(10, (count, 1), generator=generator).float()

    def step(self, state, a, b, noise):
        return Step(state, 1 + state[:, 0] * b)


class Stuck(Line):
    """A warning that names a state: a small order leaves the follower no feasible action."""

    leader_actions, follower_actions = Continuous(1, bounds=(0, 5)), Continuous(1, bounds=(2, 3))
    horizon = 3

    def start(self, count, generator):
        return 3 + super().start(count, generator)

    def constraint(self, stock, order, demand):
        return stock + order - demand

    def step(self, stock, order, demand, noise):
        return Step((stock + order - demand).clamp(0, 10), (order + demand)[:, 0])
