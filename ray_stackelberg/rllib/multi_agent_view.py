"""A game as a turn-based RLlib `MultiAgentEnv`."""

from typing import Any

from ray.rllib.env.multi_agent_env import MultiAgentEnv

from ..adapters.single import SingleGame
from ..game import ROLES
from ..problem import Problem


class MultiAgentView(MultiAgentEnv):
    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.single = SingleGame(problem)
        self.agents, self.possible_agents = list(ROLES), list(ROLES)
        self.observation_spaces, self.action_spaces = (
            self.single.observation_spaces,
            self.single.action_spaces,
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
        super().reset(seed=seed)
        self.single.reset(seed)
        return {"leader": self.single.observe("leader")}, {}

    def step(self, action_dict: dict[str, Any]) -> tuple[dict[Any, Any], ...]:
        single = self.single
        reward, info = single.move(action_dict[single.mover])
        told = ROLES if single.terminated else (single.mover,)
        return (
            {role: single.observe(role) for role in told},
            {"leader": -reward, "follower": reward},
            {"__all__": single.terminated},
            {"__all__": False},
            dict.fromkeys(told, info),
        )
