"""Linear plants with Gaussian noise and a weak follower, and the Kalman filter with Riccati's gains for each."""

from dataclasses import dataclass

import numpy as np
import torch

from ray_stackelberg import Continuous, Game, Step

#: Seeds from this one on were kept out of tuning.
KEPT_OUT = 100


@dataclass
class LinearPlant(Game):
    """By the seed: two to four states, one or two sensors, and a spectral radius of 0.9 to 1.1."""

    seed: int = 0
    horizon: int = 30
    discount: float = 1.0

    leader_actions, follower_actions = Continuous(1), Continuous(1, bounds=(-0.01, 0.01))

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        size, sensors = [(4, 1), (2, 1), (4, 1), (3, 2)][self.seed % 4]
        motion = np.eye(size) + 0.4 * random.normal(size=(size, size))
        motion *= [1.1, 1.05, 0.9, 1.0, 1.03][self.seed % 5] / abs(np.linalg.eigvals(motion)).max()
        matrices = motion, random.normal(size=(size, 1)), random.normal(size=(sensors, size))
        self.A, self.B, self.C = (torch.tensor(each, dtype=torch.float32) for each in matrices)
        self.noise_size, self.measurement_noise_size = size, sensors
        self.process_noise, self.sensor_noise, self.price = 0.1, [0.1, 0.3, 0.03][self.seed % 3], 0.1

    def start(self, count, generator):
        return torch.randn(count, len(self.A), generator=generator)

    def measure(self, state, noise):
        return state @ self.C.T + self.sensor_noise * noise

    def step(self, state, push, upset, noise):
        after = state @ self.A.T + (push + upset) @ self.B.T + self.process_noise * noise
        return Step(after, after.square().sum(dim=1) + self.price * push[:, 0] ** 2)


def kalman_with_riccati(game):
    """The best controller when the follower is idle. Both gains vary with the round."""
    A, B, C = (each.double() for each in (game.A, game.B, game.C))
    identity, ahead, feedback, filters = torch.eye(len(A)).double(), 0, [], []
    covariance = identity
    for _ in range(game.horizon):
        cost = identity + ahead
        feedback.insert(0, torch.linalg.solve(game.price + B.T @ cost @ B, B.T @ cost @ A))
        ahead = A.T @ cost @ (A - B @ feedback[0])
        filters.append(covariance @ C.T @ (C @ covariance @ C.T + game.sensor_noise**2 * torch.eye(len(C))).inverse())
        covariance = A @ (identity - filters[-1] @ C) @ covariance @ A.T + game.process_noise**2 * identity

    def control(measurement, memory=None, round=0):
        guess = torch.zeros(len(measurement), len(A)).double() if memory is None else memory
        guess = guess + (measurement - guess @ C.T) @ filters[round].T
        push = -guess @ feedback[round].T
        return push.float(), guess @ A.T + push @ B.T

    return control


@torch.no_grad()
def mean_cost(game, control, upset=0.0, count=20_000):
    """Of `control(measurement, memory, round)`, against a follower that holds one action."""
    generator, memory, total = torch.Generator().manual_seed(1), None, 0
    state = game.start(count, generator)
    held = torch.as_tensor(upset).float().expand(count, game.follower_actions.size)
    for round in range(game.horizon):
        sizes = game.measurement_noise_size, game.noise_size
        sensor_noise, noise = (torch.randn(count, size, generator=generator) for size in sizes)
        action, memory = control(game.measure(state, sensor_noise), memory, round)
        timed = [torch.full((count,), round)] * ("round" in game.step.__code__.co_varnames)
        state, cost, _ = game.step(state, action, held, noise, *timed)
        total = total + cost
    return total
