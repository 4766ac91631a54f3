"""A game as a PettingZoo AEC environment."""

from typing import Any

from pettingzoo import AECEnv

from ..game import ROLES
from ..problem import Problem
from .single import SingleGame


class PettingZooView(AECEnv):
    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.single = SingleGame(problem)
        self.metadata = {"name": problem.name, "render_modes": [], "is_parallelizable": False}
        self.possible_agents, self.render_mode = list(ROLES), None

    def observation_space(self, agent: Any) -> Any:
        return self.single.observation_spaces[agent]

    def action_space(self, agent: Any) -> Any:
        return self.single.action_spaces[agent]

    def observe(self, agent: Any) -> Any:
        return self.single.observe(agent)

    def reset(self, seed: int | None = None, options: Any = None) -> None:
        self.single.reset(seed)
        self.agents, self._cumulative_rewards = list(ROLES), dict.fromkeys(ROLES, 0.0)
        self._publish(0.0, {})

    def step(self, action: Any) -> None:
        if self.single.terminated:
            self._was_dead_step(action)
            return
        self._cumulative_rewards[self.agent_selection] = 0.0
        self._publish(*self.single.move(action))
        self._accumulate_rewards()

    def _publish(self, reward: float, info: dict[str, Any]) -> None:
        self.agent_selection = self.single.mover
        self.rewards = {"leader": -reward, "follower": reward}
        self.terminations = dict.fromkeys(ROLES, self.single.terminated)
        self.truncations = dict.fromkeys(ROLES, False)
        self.infos = {role: dict(info) for role in ROLES}
