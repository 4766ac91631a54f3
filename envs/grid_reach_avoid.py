"""Reach-avoid on a small grid, which can be solved exactly.

State: leader column, row, follower column, row. Actions 0 to 4: stay, left, right, down, up; a wall stops
a move. The follower must reach the middle of the bottom row, and may not end near the leader.
"""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Annotated, Any

import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor

from ray_stackelberg.game import Discount, Discrete, Game, Opponent, Step

MOVES = torch.tensor([[0.0, 0.0], [-1.0, 0.0], [1.0, 0.0], [0.0, -1.0], [0.0, 1.0]])


@dataclass
class GridReachAvoid(Game):
    """Reach-avoid on a small grid; reward +1 for reaching, -1 for being cornered; solved exactly."""

    size: Annotated[int, Field(ge=3, le=16)] = 5
    capture_radius: NonNegativeInt = 1
    horizon: PositiveInt = 20
    discount: Discount = 0.9

    state_names = ("leader_x", "leader_y", "follower_x", "follower_y")
    leader_actions, follower_actions = Discrete(5, names=("leader_move",)), Discrete(5, names=("follower_move",))
    outcomes = MappingProxyType({"reach": 1.0, "capture": 0.0})
    handles_cornered = traceable = True
    return_range = (-1.0, 1.0)

    def __post_init__(self) -> None:
        self._moves, self._target = MOVES, torch.tensor([float(self.size // 2), 0.0])
        states = torch.cartesian_prod(*[torch.arange(float(self.size))] * 4)
        self._starts = states[(self._slack(states) >= 0) & (self._remaining(states[:, 2:]) > 0)]
        if not len(self._starts):
            raise ValueError(f"capture_radius = {self.capture_radius} covers the whole grid. Use less.")

    def finite_starts(self) -> Tensor:
        return self._starts

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return self._starts[torch.randint(len(self._starts), (count,), generator=generator)]

    def _move(self, cell: Tensor, action: Tensor) -> Tensor:
        return (cell + self._moves.to(cell)[action]).clamp(0, self.size - 1)

    def _after(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        return torch.cat([self._move(state[:, :2], leader_action), self._move(state[:, 2:], follower_action)], 1)

    def _slack(self, state: Tensor) -> Tensor:
        return (state[:, :2] - state[:, 2:]).abs().sum(dim=1) - self.capture_radius - 1

    def _remaining(self, cell: Tensor) -> Tensor:
        return (cell - self._target.to(cell)).abs().sum(dim=-1)

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        """The players end more than `capture_radius` steps apart."""
        return self._slack(self._after(state, leader_action, follower_action))[:, None]

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        after = self._after(state, leader_action, follower_action)
        captured, reached = self._slack(after) < 0, self._remaining(after[:, 2:]) == 0
        return Step(after, reached.to(state.dtype).masked_fill(captured, -1), reached.long().masked_fill(captured, 2))

    def observe_leader(self, state: Tensor) -> Tensor:
        """Each coordinate one-hot, and the offset between the players."""
        cells = state[:, :, None] == torch.arange(self.size, device=state.device)
        return torch.cat([cells.flatten(1).to(state.dtype), (state[:, :2] - state[:, 2:]) / 2], dim=1)

    def observe_follower(self, state: Tensor, leader_action: Tensor) -> Tensor:
        return self.observe_leader(torch.cat([self._move(state[:, :2], leader_action), state[:, 2:]], dim=1))

    def _options(self, cell: Tensor) -> Tensor:
        return self._move(cell[:, None], torch.arange(5, device=cell.device))

    def chase(self, state: Tensor) -> Tensor:
        return (self._options(state[:, :2]) - state[:, None, 2:]).square().sum(dim=2).argmin(dim=1)

    def seek_goal(self, state: Tensor, leader_action: Tensor) -> Tensor:
        mask = self.follower_mask(state, leader_action)
        assert mask is not None
        return self._remaining(self._options(state[:, 2:])).where(mask, torch.inf).argmin(dim=1)

    def opponents(self) -> dict[str, Opponent]:
        return {
            "chaser": Opponent("leader", self.chase, reference=True),
            "goal_seeker": Opponent("follower", self.seek_goal, reference=True),
        }

    def start_position(self, state: Tensor) -> Tensor:
        """The follower's cell, and within it a miniature of the leader's."""
        return state[:, 2:] + 0.8 * ((state[:, :2] + 0.5) / self.size - 0.5)

    def draw(self, state: list[float]) -> list[dict[str, Any]]:
        low, high, reach = -0.5, self.size - 0.5, self.capture_radius + 0.5
        x, y = state[:2]
        return [
            {"polygon": [[low, low], [high, low], [high, high], [low, high]], "role": "arena"},
            {"circle": [self.size // 2, 0, 0.5], "role": "target"},
            {"polygon": [[x - reach, y], [x, y - reach], [x + reach, y], [x, y + reach]], "role": "danger"},
            {"circle": [x, y, 0.25], "role": "leader"},
            {"circle": [*state[2:], 0.25], "role": "follower"},
        ]
