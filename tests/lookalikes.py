"""Games that are convex in an unusual way, and games that only look it. Each changes one thing in `Depot`."""

from dataclasses import dataclass

import numpy as np
import torch

from ray_stackelberg import Continuous, Game, Step


@dataclass
class Depot(Game):
    """Its last two states are idle, so that no grid can solve it."""

    horizon: int = 3
    discount: float = 0.9
    state_names = ("stock", "budget", "idle_1", "idle_2")
    leader_actions = Continuous(1, bounds=(0, 12))
    follower_actions = Continuous(1, bounds=(-1, 1))
    first = 2.0, 2.0, 0.0, 0.0

    def start(self, count, generator):
        return torch.tensor([self.first]).repeat(count, 1)

    def constraint(self, state, order, surprise):
        return state[:, 1:2] - surprise.abs()

    def cost(self, left, order):
        return order + left.relu() + 4 * (-left).relu()

    def kept(self, left):
        return left

    def budget_after(self, state, surprise):
        return state[:, 1] - surprise[:, 0].abs()

    def step(self, state, order, surprise, noise):
        left = state[:, 0] + order[:, 0] - 6 - 3 * surprise[:, 0]
        after = torch.stack([self.kept(left), self.budget_after(state, surprise), state[:, 2], state[:, 3]], dim=1)
        return Step(after, self.cost(left, order[:, 0]))


def changed(**members):
    return type("Changed", (Depot,), members)()


def _written_into(self, left, order):
    parts = left.new_zeros(len(left), 3)
    parts[:, 0], parts[:, 1] = order, left.clamp(min=0)
    parts[:, 2] -= left
    parts[:, 2].relu_()
    return parts @ torch.tensor([1.0, 1, 4])


#: `Depot`'s own cost, as people write it.
SAME_COSTS = {
    "where": lambda self, left, order: order + torch.where(left > 0, left, -4 * left),
    "mask": lambda self, left, order: order + left - 5 * left * (left < 0).float(),
    "maximum": lambda self, left, order: order + torch.maximum(left, -4 * left),
    "amax": lambda self, left, order: order + torch.stack([left, -4 * left, 0 * left], dim=1).amax(dim=1),
    "max": lambda self, left, order: order + torch.stack([left, -4 * left]).max(dim=0).values,
    "norm": lambda self, left, order: order + 2.5 * left[:, None].norm(p=1, dim=1) - 1.5 * left,
    "a bend that another outweighs": lambda self, left, order: (
        order + 6 * left.relu() - 4 * left - (-left).relu() - left
    ),
    "a clamp to the bounds": lambda self, left, order: order.clamp(0, 12) + 2.5 * left.abs() - 3 * left / 2,
    "writes": _written_into,
}

#: Each with words that its refusal must have.
NOT_CONVEX = {
    "rebate": ({"cost": lambda self, left, order: order - 0.3 * (order - 8).relu() + left.abs()}, "reward.*by relu"),
    "far rebate": ({"cost": lambda self, left, order: order + left.abs() - (left - 1e4).relu()}, "reward.*by relu"),
    "fixed cost": ({"cost": lambda self, left, order: 5 * (order > 0) + left.abs()}, "jump"),
    "small jump": ({"cost": lambda self, left, order: torch.where(left > 0, left + 0.01, -left)}, "jump"),
    "capped cost": ({"cost": lambda self, left, order: left.abs().clamp(max=5)}, "reward.*by clamp"),
    "square": ({"cost": lambda self, left, order: left * left}, "multiplies"),
    "whole orders": ({"cost": lambda self, left, order: order.long() + left.abs()}, "whole number"),
    "position": ({"cost": lambda self, left, order: torch.stack([left, order]).max(dim=0).indices.float()}, "jump"),
    "numpy": ({"cost": lambda self, left, order: torch.from_numpy(np.abs(left.numpy()))}, "numpy"),
    "spill of what costs": ({"kept": lambda self, left: left.clamp(max=3)}, "next stock bends down.*by clamp"),
    "lost sales": ({"kept": lambda self, left: left.relu()}, "next stock bends up.*by relu"),
    "moved set": ({"constraint": lambda self, s, order, b: 1 - order / 20 - b.abs()}, "the leader's action"),
    "set of the stock": ({"constraint": lambda self, s, order, b: s[:, :1] + 50 - b.abs()}, "depends on stock"),
    "set with a hole": ({"constraint": lambda self, s, order, b: b.abs() - 0.5}, "set is not convex"),
    "free spending": ({"budget_after": lambda self, s, b: s[:, 1] - 0.5 * b[:, 0].abs()}, "budget - spending"),
    "growing budget": ({"budget_after": lambda self, s, b: 1.1 * s[:, 1] - b[:, 0].abs()}, "its own spending"),
    "odd budget": ({"first": (2.0, 1.37, 0.0, 0.0)}, "starts at 1.37.*whole"),
    "either or": ({"leader_constraint": lambda self, s, order: (order - 6).abs() - 2}, "not concave, by abs"),
}


class Rebate(Depot):
    def cost(self, left, order):
        return order - 0.3 * (order - 8).relu() + left.abs()


@dataclass
class Floor(Depot):
    """The stock must never run out."""

    most: float = 12.0

    def leader_constraint(self, state, order):
        return self.most - order

    def safety_margin(self, state):
        return state[:, 0]
