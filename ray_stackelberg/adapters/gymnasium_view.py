"""A game as a Gymnasium environment, against a fixed opponent."""

from typing import Any

import gymnasium

from ..game import other
from ..policies.players import Player
from ..problem import Problem
from .single import SingleGame


class GymnasiumView(gymnasium.Env):
    """The agent takes the role that `opponent` leaves, and maximises its own reward."""

    def __init__(self, problem: Problem, opponent: Player) -> None:
        self.single, self.opponent, self.role = SingleGame(problem), opponent, other(opponent.role)
        self.observation_space = self.single.observation_spaces[self.role]
        self.action_space = self.single.action_spaces[self.role]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.single.reset(int(self.np_random.integers(1 << 62)))
        if self.role == "follower":
            self.single.move(self.single.choice_of(self.opponent))
        return self.single.observe(self.role), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        single = self.single
        reward, info = single.move(action)
        if self.role == "leader":
            conceded, info = single.move(single.choice_of(self.opponent))
            reward = -conceded
        elif not single.terminated:
            single.move(single.choice_of(self.opponent))
        return single.observe(self.role), reward, single.terminated, False, info
