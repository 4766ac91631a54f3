"""Small games for tests, written as a user would write them."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

import torch

from ray_stackelberg import Continuous, Discrete, Game, Step


class Tiny(Game):
    """Two rounds and few enough paths to enumerate. The follower may not copy the leader's action."""

    leader_actions, follower_actions = Discrete(2), Discrete(3)
    horizon, discount = 2, 0.7
    payoff = torch.tensor([[[0.0, 2.0, -1.0], [1.0, 0.0, 3.0]], [[0.0, -2.0, 1.0], [4.0, 0.0, 0.5]]])

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def finite_starts(self):
        return torch.zeros(1, 1)

    def constraint(self, state, a, b):
        return (a != b).float()[:, None] - 1

    def step(self, state, a, b, noise):
        return Step((b == 2).float()[:, None], self.payoff[state[:, 0].long(), a, b])


class Slippery(Tiny):
    """`Tiny`, where a coin chooses the next state."""

    noise_size = 1

    def finite_noise(self):
        return torch.tensor([[-1.0], [1.0]]), torch.tensor([0.5, 0.5])

    def step(self, state, a, b, noise):
        return Step((noise > 0).float(), self.payoff[state[:, 0].long(), a, b])


@dataclass
class Line(Game):
    """One cheap continuous game that can be told to misbehave from its 30th step in training on."""

    fault: str = "none"
    marker: str = ""
    horizon: int = 2
    discount: float = 0.9

    leader_actions = follower_actions = Continuous(1)
    steps, watched_batch = 0, 17

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)

    def constraint(self, state, a, b):
        return state - a - b

    def step(self, state, a, b, noise):
        self.steps += len(state) == self.watched_batch
        reward = (a * a + b).squeeze(1)
        if self.steps >= 30 and self.fault == "raise":
            raise RuntimeError("the boiler burst")
        if self.steps >= 30 and self.fault == "nan":
            reward = reward * float("nan")
        if self.steps >= 30 and self.fault == "die" and not Path(self.marker).exists():
            Path(self.marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return Step(0.5 * state + 0.1 * a, reward)


class Biased(Game):
    """Rock, paper, scissors in which rock's win pays double: the answer is 1/4, 1/2, 1/4."""

    leader_actions = follower_actions = Discrete(3)
    horizon, discount, simultaneous = 1, 1.0, True
    payoff = torch.tensor([[0.0, 1.0, -2.0], [-1.0, 0.0, 1.0], [2.0, -1.0, 0.0]])

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def finite_starts(self):
        return torch.zeros(1, 1)

    def step(self, state, a, b, noise):
        return Step(state, self.payoff[a, b])


class Tag(Game):
    """Both move at once on a ring of four cells, and the follower is paid for each round that it is not caught."""

    leader_actions = follower_actions = Discrete(3)
    horizon, discount, simultaneous = 4, 0.9, True

    def finite_starts(self):
        return torch.tensor([[0.0, 1.0], [0.0, 2.0]])

    def start(self, count, generator):
        return self.finite_starts()[torch.randint(2, (count,), generator=generator)]

    def step(self, state, a, b, noise):
        after = (state + torch.stack([a, b], dim=1) - 1) % 4
        caught = after[:, 0] == after[:, 1]
        return Step(after, 1 - 2 * caught.float(), caught)


class Nim(Game):
    """Heaps of 3, 4 and 5. A move takes one to three stones from a heap, and whoever takes the last stone wins."""

    leader_actions = follower_actions = Discrete(9)
    horizon, discount, handles_cornered = 6, 1.0, True
    taken = torch.cat([torch.eye(3) * count for count in (1, 2, 3)])

    def start(self, count, generator):
        return self.finite_starts().repeat(count, 1)

    def finite_starts(self):
        return torch.tensor([[3.0, 4.0, 5.0]])

    def leader_mask(self, state):
        return (state[:, None] >= self.taken).all(dim=2)

    def constraint(self, state, a, b):
        return state - self.taken[a] - self.taken[b]

    def step(self, state, a, b, noise):
        left = state - self.taken[a]
        after = (left - self.taken[b]).clamp(min=0)
        led, ended = left.sum(dim=1) <= 0, after.sum(dim=1) <= 0
        return Step(after, ended.float() - 2 * led.float(), ended.long())


class Layered(torch.nn.Module):
    """A user's own network."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.first, self.norm, self.last = (
            torch.nn.Linear(inputs, 12),
            torch.nn.LayerNorm(12),
            torch.nn.Linear(12, outputs),
        )

    def forward(self, values):
        return self.last(self.norm(self.first(values)).tanh())


class Masked(torch.nn.Module):
    """A user's own network, with a bool and an integer buffer."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.first, self.last = torch.nn.Linear(inputs, 6), torch.nn.Linear(6, outputs)
        self.register_buffer("kept", torch.arange(6) != 2)
        self.register_buffer("order", torch.arange(6).flip(0))

    def forward(self, values):
        return self.last((self.first(values).tanh() * self.kept).index_select(1, self.order))
