"""A two-player environment as a `Game`, its action masks serving as the constraint."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..errors import InputError
from ..game import ROLES, Role, Step
from ..policies.players import NetworkPlayer, Player, RandomPlayer
from ..problem import Problem
from ..rollouts.draws import draw
from ..rollouts.play import play
from ..rows import Round
from ..spaces.native import translate
from ..training.memory import refuse_large_game
from .sessions import Session
from .wrapped import Ticket, WrappedGame, as_number

MASK = "action_mask"
TRIAL_GAMES, MOST_TRIALS = 8, 4


class Seat:
    """Translates one agent's observations and actions."""

    def __init__(self, agent: Any, observations: Any, actions: Any) -> None:
        if isinstance(observations, spaces.Dict):
            observations = spaces.Dict({key: part for key, part in observations.items() if key != MASK})
        self.agent, self.observations, self.size = agent, observations, spaces.flatdim(observations)
        self.native, self.masks_by_info = actions, False
        self.actions, self.decode, self.encode_actions, self.decode_in_torch = translate(actions, f"Agent {agent!r}")
        self.everything = np.ones(self.actions.choices or 1, bool)

    def encode(self, observation: Any, info: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The flat observation, and the mask."""
        mask = observation[MASK] if isinstance(observation, Mapping) and MASK in observation else info.get(MASK)
        self.masks_by_info |= mask is not None and mask is info.get(MASK)
        if isinstance(mask, tuple):  # Gymnasium's form for MultiDiscrete: a mask for each entry.
            mask = np.logical_and.reduce(np.meshgrid(*mask, indexing="ij")).flatten()
        return np.asarray(spaces.flatten(self.observations, observation)), self.everything if mask is None else mask


@dataclass
class _Table:
    """A game in progress."""

    session: Session
    round: int = 0
    leader_moved: bool = False
    reward: float = 0.0
    totals: tuple[float, float] = (0.0, 0.0)
    seen: tuple[np.ndarray, np.ndarray] | None = None


class EnvironmentGame(WrappedGame):
    """The agent that moves first leads. A player whose turn it is not has an empty mask, and passes.

    Where both move at once, `follower_sees_move` appends the leader's action to the follower's observation.
    `payoff` names the agent whose reward counts; the other is then paid its loss.
    """

    outcomes = MappingProxyType({"follower_win": 1.0, "leader_win": -1.0, "draw": 0.0})
    handles_cornered = True

    def __init__(
        self,
        new_session: Callable[[], Session],
        horizon: int = 200,
        discount: float = 1.0,
        leader: Any = None,
        follower_sees_move: bool = False,
        payoff: Any = None,
    ) -> None:
        super().__init__(new_session)
        self.horizon, self.discount, self.follower_sees_move = horizon, discount, follower_sees_move
        self._tables, self._paid = dict[Ticket, _Table](), False
        session = self.pool.lend((0, 0))
        session.reset(0)
        first = session.mover if leader is None else session.agent_named("leader", leader)
        agents = sorted(session.agents, key=lambda agent: agent != first)
        self.seats = {role: Seat(agent, *session.spaces(agent)) for role, agent in zip(ROLES, agents, strict=True)}
        self.payoff = None if payoff is None else agents.index(session.agent_named("payoff", payoff))
        self.leader_actions, self.follower_actions = (seat.actions for seat in self.seats.values())
        self.takes_turns, self.simultaneous = not session.at_once, session.at_once and not follower_sees_move
        problem = Problem(self)
        refuse_large_game(problem)
        # Random games show rewards that are not zero-sum before any training.
        leading, following = (RandomPlayer(problem, role) for role in ROLES)
        for trial in range(MOST_TRIALS):
            rows = play(problem, leading, following, draw(problem, TRIAL_GAMES, ("trial", trial)))
            self.usual_rounds = len(rows.game) / TRIAL_GAMES
            if self._paid:
                break

    def release(self) -> None:
        super().release()
        self._tables.clear()

    def _open(self, state: Tensor, leader_action: Tensor | None = None) -> list[_Table]:
        tables = []
        for first, second, round_ in state.tolist():
            table = self._tables.get((first, second))
            if table is None or table.round != round_:
                table = self._tables[first, second] = _Table(self.pool.lend((first, second)))
                table.session.reset(int(first))
            tables.append(table)
        if leader_action is not None and not all(table.leader_moved for table in tables):
            for table, action in zip(tables, leader_action.tolist(), strict=True):
                if not table.leader_moved:
                    self._move(table, "leader", action)
                    table.leader_moved = True
        return tables

    def _see(self, table: _Table, role: Role) -> tuple[np.ndarray, np.ndarray]:
        seat = self.seats[role]
        if table.session.mover != seat.agent:
            return np.zeros(seat.size), ~seat.everything
        if table.seen is None:
            table.seen = seat.encode(*table.session.observe(seat.agent))  # type: ignore[misc]
        return table.seen

    def _move(self, table: _Table, role: Role, action: Any) -> None:
        seat = self.seats[role]
        if table.session.mover != seat.agent:
            return
        if isinstance(action, int) and not (mask := self._see(table, role)[1])[action]:
            action = int(np.argmax(mask))  # Only a probe of shapes moves without looking at the mask.
        rewards = table.session.step(seat.decode(action))
        gains = [as_number(rewards.get(each.agent, 0.0)) for each in self.seats.values()]
        if self.payoff is not None:
            gains[1 - self.payoff] = -gains[self.payoff]
        if gains[0] * gains[1] > 0 and not self.faults:
            self.faults = [self._not_zero_sum("one move", *gains)]
        table.reward, table.seen, self._paid = table.reward + gains[1], None, self._paid or any(gains)
        table.totals = (table.totals[0] + gains[0], table.totals[1] + gains[1])

    def _not_zero_sum(self, what: str, led: float, followed: float) -> str:
        return (
            f"This environment is not zero-sum: {what} paid {led:g} and {followed:g}. Give each player the other's "
            f"loss, or take one player's reward as the payoff: game.params.payoff={self.seats['follower'].agent}"
        )

    def _gather(self, state: Tensor, leader_action: Tensor | None, part: int, dtype: type) -> Tensor:
        role: Role = "leader" if leader_action is None else "follower"
        rows = [self._see(table, role)[part] for table in self._open(state, leader_action)]
        return torch.from_numpy(np.array(rows, dtype)).to(state.device)

    def _with_move(self, seen: Tensor, leader_action: Tensor) -> Tensor:
        return torch.cat([seen, self.leader_actions.encode(leader_action)], dim=1) if self.follower_sees_move else seen

    def observe_leader(self, state: Tensor) -> Tensor:
        return self._gather(state, None, 0, np.float32)

    def observe_follower(self, state: Tensor, leader_action: Tensor) -> Tensor:
        return self._with_move(self._gather(state, leader_action, 0, np.float32), leader_action)

    def leader_mask(self, state: Tensor) -> Tensor:
        return self._gather(state, None, 1, bool)

    def follower_mask(self, state: Tensor, leader_action: Tensor) -> Tensor:
        return self._gather(state, leader_action, 1, bool)

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        rewards, outcomes, seat = [], [], self.seats["leader"]
        tables = self._open(state, leader_action)
        for table, action, (first, second, _) in zip(tables, follower_action.tolist(), state.tolist(), strict=True):
            self._move(table, "follower", action)
            over, (led, followed) = table.session.mover is None, table.totals
            rewards.append(table.reward)
            outcomes.append(0 if not over else 1 if followed > 0 else 2 if followed < 0 else 3)
            table.round, table.leader_moved, table.reward = table.round + 1, False, 0.0
            if over or table.round == self.horizon:
                if table.session.cut_short and (last := table.session.observe(seat.agent)) is not None:
                    self._last_seen[first, second] = seat.encode(*last)[0]
                del self._tables[first, second]
                self.pool.take_back((first, second))
                if abs(led + followed) > 1e-4 * max(abs(led), abs(followed)) + 1e-9:
                    raise InputError(self._not_zero_sum("one game", led, followed))
        after = state + state.new_tensor([0, 0, 1])
        return Step(after, state.new_tensor(rewards), torch.tensor(outcomes, device=state.device))

    def observation_space(self, role: Role) -> Any:
        return self.seats[role].observations

    def ask(self, controller: Callable[..., Any], state: Tensor, leader_action: Tensor | None) -> Tensor:
        role: Role = "leader" if leader_action is None else "follower"
        seat, tables = self.seats[role], self._open(state, leader_action)
        action = seat.actions.idle(state)
        moving = [at for at, table in enumerate(tables) if table.session.mover == seat.agent]
        if moving:
            observations = [tables[at].session.observe(seat.agent)[0] for at in moving]  # type: ignore[index]
            action[moving] = seat.encode_actions(controller(observations, moving))
        return action

    def native_actions(self, role: Role, action: Tensor) -> Tensor:
        return self.seats[role].decode_in_torch(action)

    def act_on(
        self,
        player: Player,
        observations: Sequence[Any],
        infos: Sequence[Mapping[str, Any]] | None,
        leader_actions: Any,
        noise: Tensor | None,
        round: Round,
    ) -> np.ndarray:
        if not isinstance(player, NetworkPlayer):
            raise InputError(f"This run's {player.role} was frozen to a script, so it has no policy to call.")
        seat = self.seats[player.role]
        if seat.masks_by_info and not (infos and all(MASK in info for info in infos)):
            raise InputError(
                f"This environment gives its legal moves in info['{MASK}'], and without them the {player.role} could "
                "move illegally. Pass infos=[info, ...], one for each observation."
            )
        pairs = zip(observations, infos or [{}] * len(observations), strict=True)
        vectors, masks = zip(*(seat.encode(*pair) for pair in pairs), strict=True)
        seen, mask = torch.from_numpy(np.array(vectors, np.float32)), torch.from_numpy(np.array(masks, bool))
        if player.role == "follower" and self.follower_sees_move:
            if leader_actions is None:
                raise InputError("This run's follower sees the leader's move. Give leader_actions.")
            seen = self._with_move(seen, self.seats["leader"].encode_actions(leader_actions))
        return np.array([seat.decode(action) for action in player.answer(seen, mask, noise, round).action.tolist()])
