"""A turn-based environment as a `Game`, its action masks serving as the constraint."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..errors import InputError
from ..game import ROLES, Continuous, Discrete, Game, Role, Step
from ..policies.players import RandomPlayer
from ..rollouts.draws import draw
from ..rollouts.play import play
from .sessions import Session

MASK = "action_mask"
TRIAL_GAMES = 8


class Seat:
    """Translates one agent's observations and actions."""

    def __init__(self, agent: Any, observations: Any, actions: Any) -> None:
        self.agent, self.native = agent, actions
        if isinstance(observations, spaces.Dict):
            observations = spaces.Dict({key: part for key, part in observations.items() if key != MASK})
        self.observations, self.size = observations, spaces.flatdim(observations)
        self.actions: Discrete | Continuous
        if isinstance(actions, spaces.Discrete):
            self.actions = Discrete(int(actions.n))
        elif isinstance(actions, spaces.Box):
            self.actions = Continuous(spaces.flatdim(actions), (-1.0, 1.0) if actions.is_bounded() else None)
        else:
            raise InputError(f"Agent {agent!r} acts in {actions}. Use a Discrete or a Box action space.")

    def encode(self, observation: Any, info: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The flat observation, and the mask."""
        mask = observation[MASK] if isinstance(observation, Mapping) and MASK in observation else info.get(MASK)
        return np.asarray(spaces.flatten(self.observations, observation)), self.everything() if mask is None else mask

    def everything(self) -> np.ndarray:
        return np.ones(self.actions.count if isinstance(self.actions, Discrete) else 1, bool)

    def decode(self, action: Any) -> Any:
        native = self.native
        if isinstance(native, spaces.Discrete):
            return int(action + native.start)
        values = np.reshape(action, native.shape)
        if native.is_bounded():
            values = native.low + (values + 1) / 2 * (native.high - native.low)
        return values.clip(native.low, native.high).astype(native.dtype)


@dataclass
class _Table:
    """A game in progress."""

    session: Session
    round: int = 0
    leader_moved: bool = False
    reward: float = 0.0
    totals: tuple[float, float] = (0.0, 0.0)
    seen: tuple[np.ndarray, np.ndarray] | None = None


class EnvironmentGame(Game):
    """The agent that moves first leads. A player whose turn it is not has an empty mask, and passes.

    A state is only a ticket (two random numbers and the round) for a running copy of the environment, so
    each state can be stepped once.
    """

    outcomes = MappingProxyType({"follower_win": 1.0, "leader_win": -1.0, "draw": 0.0})
    has_model = differentiable = False
    handles_cornered = True

    def __init__(self, new_session: Callable[[], Session], horizon: int = 200, discount: float = 1.0) -> None:
        self.new_session, self.horizon, self.discount = new_session, horizon, discount
        session = new_session()
        session.reset(0)
        agents = sorted(session.agents, key=lambda agent: agent != session.mover)
        self.seats = {role: Seat(agent, *session.spaces(agent)) for role, agent in zip(ROLES, agents, strict=True)}
        self.leader_actions, self.follower_actions = (seat.actions for seat in self.seats.values())
        self._idle, self._tables = [session], dict[tuple[float, float], _Table]()
        # Random games show rewards that are not zero-sum, or moves made at once, before any training.
        play(
            self,
            RandomPlayer(self, "leader"),
            RandomPlayer(self, "follower"),
            draw(self, TRIAL_GAMES, ("trial",)),
        )

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([torch.randint(1 << 24, (count, 2), generator=generator), torch.zeros(count, 1)], dim=1)

    def _open(self, state: Tensor, leader_action: Tensor | None = None) -> list[_Table]:
        tables = []
        for first, second, round_ in state.tolist():
            table = self._tables.get((first, second))
            if table is None or table.round != round_:
                session = table.session if table else self._idle.pop() if self._idle else self.new_session()
                session.reset(int(first))
                table = self._tables[first, second] = _Table(session)
            tables.append(table)
        if leader_action is not None:
            for table, action in zip(tables, leader_action.tolist(), strict=True):
                if not table.leader_moved:
                    self._move(table, "leader", action)
                    table.leader_moved = True
        return tables

    def _see(self, table: _Table, role: Role) -> tuple[np.ndarray, np.ndarray]:
        seat = self.seats[role]
        if table.session.mover != seat.agent:
            return np.zeros(seat.size), ~seat.everything()
        if table.seen is None:
            table.seen = seat.encode(*table.session.observe())
        return table.seen

    def _move(self, table: _Table, role: Role, action: Any) -> None:
        seat = self.seats[role]
        if table.session.mover != seat.agent:
            return
        if isinstance(action, int) and not (mask := self._see(table, role)[1])[action]:
            action = int(np.argmax(mask))  # Only a probe of shapes moves without looking at the mask.
        rewards = table.session.step(seat.decode(action))
        gains = [float(rewards.get(each.agent, 0.0)) for each in self.seats.values()]
        table.reward, table.seen = table.reward + gains[1], None
        table.totals = (table.totals[0] + gains[0], table.totals[1] + gains[1])

    def _gather(self, state: Tensor, leader_action: Tensor | None, part: int, dtype: type) -> Tensor:
        role: Role = "leader" if leader_action is None else "follower"
        rows = [self._see(table, role)[part] for table in self._open(state, leader_action)]
        return torch.from_numpy(np.array(rows, dtype)).to(state.device)

    def observe_leader(self, state: Tensor) -> Tensor:
        return self._gather(state, None, 0, np.float32)

    def observe_follower(self, state: Tensor, leader_action: Tensor) -> Tensor:
        return self._gather(state, leader_action, 0, np.float32)

    def leader_mask(self, state: Tensor) -> Tensor:
        return self._gather(state, None, 1, bool)

    def follower_mask(self, state: Tensor, leader_action: Tensor) -> Tensor:
        return self._gather(state, leader_action, 1, bool)

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        rewards, outcomes = [], []
        tables = self._open(state, leader_action)
        for table, action, ticket in zip(tables, follower_action.tolist(), state.tolist(), strict=True):
            self._move(table, "follower", action)
            over, (led, followed) = table.session.mover is None, table.totals
            rewards.append(table.reward)
            outcomes.append(0 if not over else 1 if followed > 0 else 2 if followed < 0 else 3)
            table.round, table.leader_moved, table.reward = table.round + 1, False, 0.0
            if over or table.round == self.horizon:
                self._idle.append(self._tables.pop((ticket[0], ticket[1])).session)
                if abs(led + followed) > 1e-4 * max(1.0, abs(led)):
                    raise InputError(
                        f"This environment is not zero-sum: one game paid {led:g} and {followed:g}. "
                        "Give each player the other's loss."
                    )
        after = state + state.new_tensor([0, 0, 1])
        return Step(after, state.new_tensor(rewards), torch.tensor(outcomes, device=state.device))
