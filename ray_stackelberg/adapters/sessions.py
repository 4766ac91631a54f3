"""One running copy of another library's two-player environment, behind one small turn-based interface."""

from abc import ABC, abstractmethod
from typing import Any

from ..errors import InputError, nearest


class Session(ABC):
    """`mover` is the agent to move, or None once the game is over. `cut_short` says that a time limit ended it."""

    mover: Any
    cut_short = False
    #: Both agents choose from the same state. They are asked in turn, and the second is not shown the first's move.
    at_once = False

    def __init__(self, env: Any) -> None:
        self.env = env
        self.agents = list(getattr(env, "possible_agents", None) or env.agents)
        if len(self.agents) != 2:
            self.close()
            raise InputError(
                f"This environment has {len(self.agents)} players, {self.agents}. Use one with two players."
            )

    def agent_named(self, key: str, name: Any) -> Any:
        found = [agent for agent in self.agents if str(agent) == str(name)]
        if not found:
            raise InputError(f"game.params.{key} = {name!r}: no such agent. {nearest(name, self.agents)}")
        return found[0]

    @abstractmethod
    def reset(self, seed: int) -> None: ...

    @abstractmethod
    def spaces(self, agent: Any) -> tuple[Any, Any]:
        """The agent's observation and action spaces."""

    @abstractmethod
    def observe(self, agent: Any) -> tuple[Any, dict[str, Any]] | None:
        """An observation and its info: the mover's, or once the game is over anyone's that the environment gives."""

    @abstractmethod
    def step(self, action: Any) -> dict[Any, float]:
        """Make the mover's move, and return each agent's reward."""

    def close(self) -> None:
        getattr(self.env, "close", lambda: None)()


class PettingZooSession(Session):
    """An AEC environment."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.at_once = bool(getattr(env, "metadata", {}).get("is_parallelizable"))

    def reset(self, seed: int) -> None:
        self.env.reset(seed=seed)
        self.mover, self.cut_short = self.env.agent_selection, False

    def spaces(self, agent: Any) -> tuple[Any, Any]:
        return self.env.observation_space(agent), self.env.action_space(agent)

    def observe(self, agent: Any) -> tuple[Any, dict[str, Any]] | None:
        has_left = self.env.agents and agent not in self.env.agents
        return None if has_left else (self.env.observe(agent), self.env.infos.get(agent, {}))

    def step(self, action: Any) -> dict[Any, float]:
        env = self.env
        env.step(action)
        rewards, done = dict(env.rewards), {each for each in env.agents if self._is_done(each)}
        if done == set(env.agents):
            self.mover = None
            self.cut_short = any(env.truncations.get(each) and not env.terminations.get(each) for each in done)
            return rewards
        while env.agent_selection in done:  # PettingZoo removes an agent by a step with no action.
            done.remove(env.agent_selection)
            env.step(None)
        self.mover = env.agent_selection
        return rewards

    def _is_done(self, agent: Any) -> bool:
        return bool(self.env.terminations.get(agent) or self.env.truncations.get(agent))


class MultiAgentSession(Session):
    """An RLlib `MultiAgentEnv`, whose observations name the agents to move. Of two, `leader` is asked first."""

    def __init__(self, env: Any, leader: Any = None) -> None:
        super().__init__(env)
        self.leader = self.agents[0] if leader is None else self.agent_named("leader", leader)

    def _turn_to(self, observations: dict[Any, Any], infos: dict[Any, Any]) -> None:
        self._observations, self._infos, self._actions = observations, infos, dict[Any, Any]()
        self._waiting = sorted(observations.keys() - self._done, key=lambda agent: agent != self.leader)
        self.mover = self._waiting[0] if self._waiting else None

    def reset(self, seed: int) -> None:
        self._done: set[Any] = set()
        self._turn_to(*self.env.reset(seed=seed))
        self.at_once, self.cut_short = len(self._waiting) > 1, False

    def spaces(self, agent: Any) -> tuple[Any, Any]:
        return self.env.get_observation_space(agent), self.env.get_action_space(agent)

    def observe(self, agent: Any) -> tuple[Any, dict[str, Any]] | None:
        return (self._observations[agent], self._infos.get(agent, {})) if agent in self._observations else None

    def _ending(self, terminated: dict[Any, bool], truncated: dict[Any, bool]) -> tuple[bool, bool]:
        """Whether the game is over, and whether a time limit ended it."""
        ended, timed_out = bool(terminated.get("__all__")), bool(truncated.get("__all__"))
        return ended or timed_out, timed_out and not ended

    def step(self, action: Any) -> dict[Any, float]:
        self._actions[self._waiting.pop(0)] = action
        if self._waiting:
            self.mover = self._waiting[0]
            return {}
        observations, rewards, terminated, truncated, infos = self.env.step(self._actions)
        self._done |= {agent for agent in self.agents if terminated.get(agent) or truncated.get(agent)}
        self._turn_to(observations, infos)
        is_over, self.cut_short = self._ending(terminated, truncated)
        self.mover = None if is_over else self.mover
        return rewards


class ParallelSession(MultiAgentSession):
    """A PettingZoo parallel environment."""

    def spaces(self, agent: Any) -> tuple[Any, Any]:
        return self.env.observation_space(agent), self.env.action_space(agent)

    def _ending(self, terminated: dict[Any, bool], truncated: dict[Any, bool]) -> tuple[bool, bool]:
        ended, timed_out = any(terminated.values()), any(truncated.values())
        is_over = self.mover is None or not getattr(self.env, "agents", True)
        return is_over, is_over and timed_out and not ended
