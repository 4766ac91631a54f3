"""A year's purchasing plan against seasonal demand, whose deviations from the forecast share one budget.

ray-stackelberg solve examples/stock.py:Stock --out runs/stock
"""

from dataclasses import dataclass

import torch

from ray_stackelberg import Continuous, Game, Opponent, Step

FORECAST = torch.tensor([40.0, 42, 50, 60, 75, 95, 110, 100, 75, 55, 50, 70])
SWING = torch.tensor([10.0, 10, 12, 15, 20, 25, 30, 25, 20, 14, 12, 20])
PRICE = torch.tensor([10.0, 10, 10, 11, 12, 14, 15, 14, 12, 10, 10, 11])
HOLDING, SHORTAGE, SALVAGE = 1.0, 30.0, 6.0


@dataclass
class Stock(Game):
    budget: float = 3.0  # Over the year, demand deviates by at most so many whole swings.
    warehouse: float = 150.0

    horizon, discount = 12, 1.0
    state_names = ("stock", "budget_left")
    leader_actions = Continuous(1, bounds=(0, 90), names=("order",))
    follower_actions = Continuous(1, bounds=(-1, 1), names=("deviation",))

    def start(self, count, generator):
        return torch.tensor([[20.0, self.budget]]).repeat(count, 1)

    def leader_constraint(self, state, order):
        return self.warehouse - state[:, :1] - order

    def constraint(self, state, order, deviation):
        return state[:, 1:] - deviation.abs()

    def step(self, state, order, deviation, noise, round):
        left = state[:, 0] + order[:, 0] - FORECAST[round] - SWING[round] * deviation[:, 0]
        kept, short = left.relu(), (-left).relu()
        cost = PRICE[round] * order[:, 0] + HOLDING * kept + SHORTAGE * short - SALVAGE * kept * (round == 11)
        return Step(torch.stack([kept, state[:, 1] - deviation[:, 0].abs()], dim=1), cost)

    def opponents(self):
        return {"order_the_forecast": Opponent("leader", order_the_forecast)}


def order_the_forecast(state, round):
    return (FORECAST[round] - state[:, 0]).clamp(0, 90)[:, None]
