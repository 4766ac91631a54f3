"""Small games that take the round, go on for ever, constrain their leader or have a safety margin."""

from dataclasses import dataclass
from types import MappingProxyType

import torch

from ray_stackelberg import Continuous, Discrete, Game, Step


class Prices(Game):
    """The best purchase is the round's own target, up to a limit that the stock and the round set."""

    horizon, discount = 4, 1.0
    state_names = ("stock",)
    leader_actions = Continuous(1, bounds=(0, 10), names=("bought",))
    follower_actions = Continuous(1, bounds=(0, 5), names=("surcharge",))
    target, limit, cap = torch.tensor([2.0, 9, 1, 6]), torch.tensor([8.0, 5, 8, 4]), torch.tensor([1.0, 4, 2, 3])

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)

    def leader_constraint(self, stock, bought, round):
        return self.limit[round, None] - stock - bought

    def constraint(self, stock, bought, surcharge, *, round):
        return self.cap[round, None] - surcharge

    def step(self, stock, bought, surcharge, noise, round):
        return Step(stock, ((bought - self.target[round, None]).square() + surcharge)[:, 0])

    #: `E (4 + s)² + E (2 + s)²`, and the caps.
    value = (16 + 4 + 1 / 3) + (4 + 2 + 1 / 3) + 10


class OnlySeasons(Prices):
    leader_constraint = None


class Shares(Game):
    """Four shares that may sum to at most the round's budget. The cost wants each to be 1."""

    horizon, discount = 3, 1.0
    leader_actions, follower_actions = Continuous(4, bounds=(0, 2)), Continuous(1, bounds=(-1, 1))

    def start(self, count, generator):
        return torch.rand(count, 4, generator=generator)

    def leader_constraint(self, state, a, round):
        return 1 + round[:, None] - a.sum(1, keepdim=True)

    def step(self, state, a, b, noise):
        return Step(state, (a - 1).square().sum(1) + 0.1 * b[:, 0])


class NoWayOut(Prices):
    limit = torch.tensor([8.0, 5, -1, 4])


class Timetable(Game):
    """Finite. The leader may not take the round's own number, and the follower may take up to it."""

    horizon, discount = 3, 1.0
    leader_actions, follower_actions = Discrete(3), Discrete(3)

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def finite_starts(self):
        return torch.zeros(1, 1)

    def leader_constraint(self, state, a, round):
        return (a != round).float()[:, None] - 0.5

    def constraint(self, state, a, b, round):
        return (round - b).float()[:, None]

    def step(self, state, a, b, noise, round):
        return Step(state, 10.0 * a + b * torch.tensor([1.0, 2, 3])[round])

    value = 10 + 2 + 6


@dataclass
class Ladder(Game):
    """Finite, with no last round. Each rung costs 30 to climb, and the top saves 1 in every round for ever."""

    discount: float = 0.999
    horizon = None
    leader_actions, follower_actions = Discrete(2), Discrete(2)

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def finite_starts(self):
        return torch.zeros(1, 1)

    def step(self, rung, climbs, toll, noise):
        return Step((rung + climbs[:, None]).clamp(max=9), 30.0 * climbs + (rung[:, 0] < 9) + 0.5 * toll)

    def value(self):
        climbing = 31 * (1 - self.discount**9) / (1 - self.discount)
        return min(climbing, 1 / (1 - self.discount)) + 0.5 / (1 - self.discount)


@dataclass
class Decay(Game):
    """With no last round. The state fades so slowly that a game of 200 rounds sees a third of its return."""

    discount: float = 0.999
    horizon = None
    leader_actions = follower_actions = Continuous(1, bounds=(0, 1))

    def start(self, count, generator):
        return 1 + torch.rand(count, 1, generator=generator)

    def step(self, state, a, b, noise):
        return Step(0.999 * state, (state + (a - 0.3).square() + 0.1 * b)[:, 0])

    def value(self):
        return 1.5 / (1 - 0.999 * self.discount) + 0.1 / (1 - self.discount)


class Corridor(Game):
    """Finite. The wind blows one cell, and the leader moves one, or in the last two cells none. Cell 6 is a cliff."""

    horizon, discount = 5, 1.0
    leader_actions, follower_actions = Discrete(3), Discrete(2)

    def start(self, count, generator):
        return torch.randint(6, (count, 1), generator=generator).float()

    def finite_starts(self):
        return torch.arange(6.0)[:, None]

    def safety_margin(self, cell):
        return 5.5 - cell[:, 0]

    def step(self, cell, move, wind, noise):
        after = (cell + (move[:, None] - 1) * (cell < 4) + wind[:, None]).clamp(0, 6)
        return Step(after, self.reward(cell[:, 0], move))

    def reward(self, cell, move):
        return 0 * cell


class PaidCorridor(Corridor):
    """Going left costs 1, which is the only safe move in cell 3 while over two rounds are left."""

    def reward(self, cell, move):
        return 1.0 * (move == 0)


class Tank(Game):
    """Filling costs, and the level must stay at 1 or more against a drain of up to 0.5. So the leader fills to 1.5."""

    horizon, discount = 3, 1.0
    state_names = ("level",)
    leader_actions = Continuous(1, bounds=(0, 1), names=("fill",))
    follower_actions = Continuous(1, bounds=(0, 0.5), names=("drain",))

    def start(self, count, generator):
        return 2 * torch.rand(count, 1, generator=generator)

    def safety_margin(self, level):
        return level[:, 0] - 1

    def step(self, level, fill, drain, noise):
        return Step(level + fill - drain, fill[:, 0])

    #: From the safe starts, uniform in [1, 2], the level must end at 1.
    value = 1.0


class Wall(Game):
    """Two pushes and no reward. An action is safe where `x + a₀ + 2 a₁ + 0.2 <= 1`."""

    horizon, discount = 2, 1.0
    state_names = ("x",)
    leader_actions, follower_actions = Continuous(2, bounds=(-1, 1)), Continuous(1, bounds=(-0.2, 0.2))

    def start(self, count, generator):
        return 3 * torch.rand(count, 1, generator=generator) - 1.5

    def safety_margin(self, x):
        return 1 - x[:, 0]

    def step(self, x, a, b, noise):
        return Step(x + a[:, :1] + 2 * a[:, 1:] + b, 0 * x[:, 0])


class OwnNames(Game):
    """Uses the optional members' names for other things."""

    horizon, discount = 2, 1.0
    leader_actions = follower_actions = Continuous(1, bounds=(-1, 1))
    safety_margin, state_names = 0.25, {"far": 1}

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)

    def leader_constraint(self):
        return 3

    def step(self, state, a, b, noise, round=False):
        return Step(state, (a.square() + (b.round() if round else b) + self.safety_margin)[:, 0])


class WrongNames(OnlySeasons):
    state_names = ("stock", "backlog")


class WideMargin(Wall):
    def safety_margin(self, x):
        return 1 - x


class EndlessSeasons(OnlySeasons):
    horizon, discount = None, 0.9


class EndlessTank(Tank):
    horizon, discount = None, 0.9


class Queue(Game):
    """Each round costs 1, and hurrying up to 1.2 more. It is over within five rounds, whatever the horizon."""

    horizon, discount = 400, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(0, 2)), Continuous(1, bounds=(0, 0.5))
    outcomes = MappingProxyType({"done": 0.0})

    def start(self, count, generator):
        return 1 + torch.rand(count, 1, generator=generator)

    def step(self, left, hurry, delay, noise):
        left = left - 1 - hurry + delay
        return Step(left, (1 + 0.3 * hurry**2 + delay)[:, 0], left[:, 0] <= 0)
