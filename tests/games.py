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
    """One cheap continuous game that can be told to misbehave from its 30th step on."""

    fault: str = "none"
    marker: str = ""
    horizon: int = 2
    discount: float = 0.9

    leader_actions = follower_actions = Continuous(1)
    steps = 0

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)

    def constraint(self, state, a, b):
        return state - a - b

    def step(self, state, a, b, noise):
        self.steps += 1
        reward = (a * a + b).squeeze(1)
        if self.steps >= 30 and self.fault == "raise":
            raise RuntimeError("the boiler burst")
        if self.steps >= 30 and self.fault == "nan":
            reward = reward * float("nan")
        if self.steps >= 30 and self.fault == "die" and not Path(self.marker).exists():
            Path(self.marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return Step(0.5 * state + 0.1 * a, reward)
