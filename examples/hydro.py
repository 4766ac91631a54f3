"""Six months of a power system, whose forecasts are in hydro.csv. Droughts and heat waves share one budget.

ray-stackelberg solve examples/hydro.py:Hydro --out runs/hydro
"""

from dataclasses import dataclass
from pathlib import Path

import pandas
import torch

from ray_stackelberg import Continuous, Game, Step

MONTHS = pandas.read_csv(Path(__file__).with_name("hydro.csv"), index_col="month")
LOAD, SWING, GAS = (torch.tensor(MONTHS[name].to_numpy()).float() for name in ("load", "load_swing", "gas_price"))
INFLOW = torch.tensor(MONTHS[["inflow_upper", "inflow_lower", "inflow_east"]].to_numpy()).float()

# For each reservoir: its least and greatest level, the level that is wanted at the end, and the power of its water.
LOWEST, HIGHEST, WANTED, YIELD = torch.tensor([[40, 20, 30], [300, 120, 200], [150, 60, 100], [1, 0.6, 0.9]])
COAL, SHEDDING, SHORTFALL = 30.0, 500.0, 150.0


@dataclass
class Hydro(Game):
    budget: float = 3.0  # So many whole droughts and heat waves in all.

    horizon, discount = len(MONTHS), 1.0
    state_names = ("upper", "lower", "east", "load", "budget_left")
    leader_actions = Continuous(
        6, (0, [120, 140, 90, 130, 120, 500]), names=("from_upper", "from_lower", "from_east", "coal", "gas", "shed")
    )
    follower_actions = Continuous(3, (-1, 1), names=("dry_west", "dry_east", "heat"))

    def start(self, count, generator):
        return torch.tensor([[200.0, 70, 130, LOAD[0], self.budget]]).repeat(count, 1)

    def drawn_down(self, state, plan):
        """The upper reservoir feeds the lower one."""
        upper, lower, east = (state[:, :3] - plan[:, :3]).unbind(1)
        return torch.stack([upper, lower + plan[:, 0], east], dim=1)

    def leader_constraint(self, state, plan):
        surplus = (plan[:, :3] @ YIELD + plan[:, 3:].sum(1) - state[:, 3])[:, None]
        return torch.cat([surplus, -surplus, self.drawn_down(state, plan) - LOWEST], dim=1)

    def constraint(self, state, plan, weather):
        return state[:, 4:] - weather.abs().sum(1, keepdim=True)

    def step(self, state, plan, weather, noise, round):
        inflow = INFLOW[round] * (1 - 0.6 * weather[:, [0, 0, 1]])
        water = torch.minimum(self.drawn_down(state, plan) + inflow, HIGHEST)  # The rest spills.
        month = (round + 1).clamp(max=self.horizon - 1)
        load = LOAD[month] + SWING[month] * weather[:, 2]
        cost = COAL * plan[:, 3] + GAS[round] * plan[:, 4] + SHEDDING * plan[:, 5]
        cost = cost + (round == self.horizon - 1) * SHORTFALL * (WANTED - water).relu().sum(1)
        return Step(torch.cat([water, load[:, None], self.constraint(state, plan, weather)], dim=1), cost)
