"""One running copy of another library's two-player, turn-based environment, behind one small interface."""

from abc import ABC, abstractmethod
from typing import Any

from ..errors import InputError


class Session(ABC):
    """`mover` is the agent to move, or None once the game is over."""

    mover: Any

    def __init__(self, env: Any) -> None:
        self.env = env
        self.agents = list(getattr(env, "possible_agents", None) or env.agents)
        if len(self.agents) != 2:
            raise InputError(
                f"This environment has {len(self.agents)} players, {self.agents}. Use one with two players."
            )

    @abstractmethod
    def reset(self, seed: int) -> None: ...

    @abstractmethod
    def spaces(self, agent: Any) -> tuple[Any, Any]:
        """The agent's observation and action spaces."""

    @abstractmethod
    def observe(self) -> tuple[Any, dict[str, Any]]:
        """The mover's observation and info."""

    @abstractmethod
    def step(self, action: Any) -> dict[Any, float]:
        """Make the mover's move, and return each agent's reward."""


class PettingZooSession(Session):
    def reset(self, seed: int) -> None:
        self.env.reset(seed=seed)
        self.mover = self.env.agent_selection

    def spaces(self, agent: Any) -> tuple[Any, Any]:
        return self.env.observation_space(agent), self.env.action_space(agent)

    def observe(self) -> tuple[Any, dict[str, Any]]:
        return self.env.observe(self.mover), self.env.infos.get(self.mover, {})

    def step(self, action: Any) -> dict[Any, float]:
        env = self.env
        env.step(action)
        over = any(env.terminations.values()) or any(env.truncations.values())
        self.mover = None if over else env.agent_selection
        return env.rewards


class MultiAgentSession(Session):
    """An RLlib `MultiAgentEnv`, whose observations name the agent to move."""

    def _turn_to(self, observations: dict[Any, Any], infos: dict[Any, Any]) -> None:
        if len(observations) != 1:
            raise InputError(
                f"This environment asks {list(observations)} to move at once, so it is not turn-based. "
                "Return an observation for one agent at a time."
            )
        (self.mover,) = observations
        self._seen = observations[self.mover], infos.get(self.mover, {})

    def reset(self, seed: int) -> None:
        self._turn_to(*self.env.reset(seed=seed))

    def spaces(self, agent: Any) -> tuple[Any, Any]:
        return self.env.get_observation_space(agent), self.env.get_action_space(agent)

    def observe(self) -> tuple[Any, dict[str, Any]]:
        return self._seen

    def step(self, action: Any) -> dict[Any, float]:
        observations, rewards, terminated, truncated, infos = self.env.step({self.mover: action})
        if terminated.get("__all__") or truncated.get("__all__"):
            self.mover = None
        else:
            self._turn_to(observations, infos)
        return rewards
