"""Games and environments as people write them."""

import gymnasium
import numpy as np
import torch

from ray_stackelberg import Continuous, Discrete, Game, Step


class Cart(Game):
    leader_actions = follower_actions = Continuous(1, bounds=(-1, 1))
    horizon, discount = 30, 1.0

    def start(self, count, generator):
        return 0.1 * torch.randn(count, 2, generator=generator)

    def limit(self, speed):
        return speed.clamp(-1.5, 1.5)

    def step(self, state, a, b, noise):
        speed = self.limit(state[:, 1] + 0.1 * a[:, 0] + 0.01 * b[:, 0])
        place = state[:, 0] + 0.1 * speed
        return Step(torch.stack([place, speed], 1), (place - 6) ** 2)


class BranchesOnValues(Cart):
    def limit(self, speed):
        return speed.clamp(-1.5, 1.5) if (speed.abs() > 1.5).any() else speed


class UsesNumpyPi(Cart):
    def limit(self, speed):
        return speed.clamp(-np.pi / 2, np.pi / 2)


class CountsRows(Cart):
    def observe_leader(self, state):
        return state.view(len(state), 2)


class HasNoAdversary(Cart):
    adversary = None

    def constraint(self, state, a, b):
        return 0.1 - b.abs()


class MasksReals(Cart):
    def leader_mask(self, state):
        return state[:, :1] > 0


class Lots(Cart):
    differentiable = False

    def step(self, state, a, b, noise):
        return Step(state, b[:, 0] // 0.1)


class StopsDead(Game):
    leader_actions = follower_actions = Continuous(2, bounds=(-1, 1))
    horizon, discount = 30, 1.0

    def start(self, count, generator):
        return 0.1 * torch.randn(count, 4, generator=generator)

    def observe_leader(self, state):
        return torch.cat([state, torch.atan2(state[:, 3:], state[:, 2:3]).cos()], 1)

    def step(self, state, a, b, noise):
        speed = (state[:, 2:] + 0.1 * a + 0.01 * b) * (state[:, :1] < 2)
        place = state[:, :2] + 0.1 * speed
        return Step(torch.cat([place, speed], 1), (place[:, 0] - 3) ** 2)


class SpendsBudget(Game):
    leader_actions = follower_actions = Continuous(1, bounds=(-1, 1))
    horizon, discount = 6, 1.0

    def start(self, count, generator):
        return torch.full((count, 1), 2.0)

    def constraint(self, budget, a, b):
        return budget - b.abs()

    def step(self, budget, a, b, noise):
        return Step(budget - b.abs(), ((a - b) ** 2)[:, 0])


class Tariff(Game):
    """The value is 80.5. The state is the hour, and the charge held."""

    leader_actions, follower_actions = Continuous(1, bounds=(-1, 1)), Continuous(1, bounds=(1, 1.5))
    horizon, discount = 24, 1.0
    price = torch.tensor([1.0, 1, 1, 1, 1, 2, 4, 6, 5, 3, 2, 2, 2, 2, 2, 3, 5, 8, 9, 7, 4, 3, 2, 1])

    def start(self, count, generator):
        return torch.zeros(count, 2)

    def observe_leader(self, state):
        return torch.cat([state, self.price[state[:, :1].long()]], dim=1)

    def step(self, state, charge, load, noise):
        hour, held = state.unbind(1)
        after = (held + charge[:, 0]).clamp(0, 4)
        return Step(torch.stack([hour + 1, after], dim=1), self.price[hour.long()] * (load[:, 0] + after - held))


class Tank(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.steps = self.np_random.uniform(-3, 3, 1), 0
        return self.level, {}

    def reward(self):
        return -float(abs(self.level[0]))

    def step(self, action):
        self.level, self.steps = self.level + action, self.steps + 1
        return self.level, self.reward(), False, self.steps >= 20, {}


class ArrayReward(Tank):
    def reward(self):
        return -abs(self.level)


class ByteReward(Tank):
    def reward(self):
        return np.uint8(abs(self.level[0]) < 1)


class OldReset(Tank):
    def reset(self):
        return super().reset()[0]


def Normalized():
    return gymnasium.wrappers.NormalizeObservation(Tank())


class Strict(Game):
    """The state is the hour and a place. Every method raises at a state after the last round, or after an ending."""

    leader_actions = follower_actions = Discrete(2)
    horizon, discount, traceable = 4, 1.0, False

    def refuse_if_over(self, state):
        assert (state[:, 0] < self.horizon).all() and (state[:, 1] < 3).all(), (
            f"called after the end, at {state.amax(0)}"
        )

    def start(self, count, generator):
        return torch.zeros(count, 2)

    def observe_leader(self, state):
        self.refuse_if_over(state)
        return state

    def constraint(self, state, a, b):
        self.refuse_if_over(state)
        return torch.ones_like(state[:, :1])

    def step(self, state, a, b, noise):
        self.refuse_if_over(state)
        a, b = (each.reshape(len(state)).float() for each in (a, b))
        after = state + torch.stack([torch.ones_like(b), (b > 0.5).float()], dim=1)
        return Step(after, (a - b) ** 2 + state[:, 0] * a, after[:, 1] >= 3)


class StrictListed(Strict):
    def finite_starts(self):
        return torch.zeros(1, 2)


class StrictReals(Strict):
    leader_actions = follower_actions = Continuous(1, bounds=(0, 1))


class Detached(Cart):
    def limit(self, speed):
        return speed.detach()


class NoConstraints(Cart):
    def constraint(self, state, a, b):
        return state[:, :0]


class NamedLikeAnEnvironment(Cart):
    usual_rounds = takes_turns = at_strength = cut_short = quick_play = faults = refusals = "its own"
