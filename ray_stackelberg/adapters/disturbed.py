"""A Gymnasium environment as a `Game`: its agent leads, and a disturbance follows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..disturbance import Disturbance
from ..errors import InputError
from ..game import Role, Step
from ..policies.players import Player
from ..problem.simulator import DisturbedSimulator
from ..rollouts.draws import Draws
from ..rollouts.rollout import Rollout
from ..rows import Round
from ..spaces.native import translate
from .attacks import OnParameters, built_in_adversary
from .gymnasium_rules import first_observation, running_statistics, stepped
from .quick_play import play_in_numpy
from .wrapped import Ticket, WrappedGame, as_number

DEFAULT_HORIZON = 1000


class DisturbedGame(WrappedGame, DisturbedSimulator):
    """The follower is paid the agent's loss. Unless an `adversary` is given, it adds to a real-valued action up to
    `disturbance` times half its range, and replaces a discrete one with that probability.

    A state past the first holds the flat observation after its ticket and round. Policies may be given one
    whose round is -1: an observation alone.
    """

    noise_size = 1

    def __init__(
        self,
        new_env: Callable[[], Any],
        disturbance: float = 0.05,
        adversary: type[Disturbance] | str | None = None,
        horizon: int | None = None,
        discount: float = 1.0,
    ) -> None:
        super().__init__(new_env)
        env = self.pool.lend((0, 0))
        self.observations, self.native = env.observation_space, env.action_space
        self.size, self.actions = spaces.flatdim(self.observations), translate(self.native, "The environment's agent")
        self.horizon = horizon or getattr(env.spec, "max_episode_steps", None) or DEFAULT_HORIZON
        self.discount, self.usual_rounds, self._first_seen = discount, self.horizon, dict[Ticket, np.ndarray]()
        self.disturbance, self._refusals, self._adversary_name = disturbance, running_statistics(env), adversary
        self._new_adversary = built_in_adversary(adversary, env) if isinstance(adversary, str) else adversary
        self.adversary = self._new_adversary(disturbance) if self._new_adversary else None
        self.has_constraint = self.adversary is not None and not isinstance(adversary, str)
        self.leader_actions = self.actions.space
        self.follower_actions = self.adversary.actions if self.adversary else self.actions.space
        if self.adversary is None and not self.leader_actions.is_bounded:
            raise InputError(
                f"The environment's actions, {self.native}, have no range for a disturbance to be a share of. "
                "Bound them, or name your own disturbance as game.params.adversary."
            )

    def findings(self) -> tuple[list[str], list[str]]:
        idle = self.adversary.without_effect(self.pool.new) if isinstance(self.adversary, OnParameters) else []
        said = [f"game.params.adversary = {self._adversary_name!r}: '{name}' changes nothing here." for name in idle]
        # `parameters` stands for whichever of the usual ones the environment has.
        if self._adversary_name == "parameters" and len(idle) < self.follower_actions.dimensions:
            return self._refusals, said
        return [*self._refusals, *(f"{each} Name a parameter that its dynamics read." for each in said)], []

    @contextmanager
    def at_strength(self, disturbance: float) -> Iterator[None]:
        """Under another disturbance meanwhile, which its players' constraints then follow too."""
        before = self.disturbance, self.adversary
        self.disturbance, self.adversary = (
            disturbance,
            self._new_adversary(disturbance) if self._new_adversary else None,
        )
        try:
            yield
        finally:
            self.disturbance, self.adversary = before

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([super().start(count, generator), torch.zeros(count, self.size)], dim=1)

    def release(self) -> None:
        super().release()
        self._first_seen.clear()

    def _flat(self, observation: Any) -> np.ndarray:
        plain = isinstance(self.observations, spaces.Box)
        return np.asarray(observation).ravel() if plain else np.asarray(spaces.flatten(self.observations, observation))

    def _begin(self, ticket: Ticket) -> np.ndarray:
        if ticket not in self._first_seen:
            self._first_seen[ticket] = self._flat(first_observation(self.pool.lend(ticket), int(ticket[0]))).copy()
        return self._first_seen[ticket]

    def observe_leader(self, state: Tensor) -> Tensor:
        if state[:, 2].all():
            return state[:, 3:]
        # In the first round the environment is reset, once. Its observation is kept for later questions.
        rows = [row[3:] if row[2] else self._begin((row[0], row[1])) for row in state.tolist()]
        return torch.from_numpy(np.array(rows, np.float32)).to(state.device)

    def observe_follower(self, state: Tensor, leader_action: Tensor) -> Tensor:
        return torch.cat([self.observe_leader(state), self.leader_actions.encode(leader_action)], dim=1)

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        if self.adversary is None:
            return state.new_zeros(len(state), 0)
        native = torch.as_tensor(self.actions.decode(leader_action.cpu().numpy()), device=state.device)
        native = native.flatten(1).float() if leader_action.is_floating_point() else native
        return self.adversary.constraint(self.observe_leader(state), native, follower_action)

    def follower_mask(self, state: Tensor, leader_action: Tensor) -> Tensor | None:
        return super().follower_mask(state, leader_action) if self.adversary else None

    def _disturbed(self, leader_action: Tensor, push: Tensor, noise: Tensor) -> Tensor:
        if self.adversary is not None:
            return leader_action
        if leader_action.is_floating_point():
            return leader_action.add(push, alpha=self.disturbance)
        return push.where(torch.special.ndtr(noise).view(-1, *[1] * (push.dim() - 1)) < self.disturbance, leader_action)

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        actions, after = self._disturbed(leader_action, follower_action, noise), state.cpu().numpy().copy()
        rewards, ended = self.advance(after, actions.cpu().numpy(), follower_action.cpu().numpy())
        return Step(*(torch.from_numpy(part).to(state.device) for part in (after, rewards, ended)))

    def advance(self, state: np.ndarray, actions: np.ndarray, pushes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step `state` in place, by actions that are already disturbed. Returns the rewards, and which games ended."""
        rewards, ended, actions = (
            np.empty(len(state), np.float32),
            np.zeros(len(state), bool),
            self.actions.decode(actions),
        )
        for row, (first, second, round_) in enumerate(state[:, :3].tolist()):
            if not round_:
                self._begin((first, second))
            env, action = self.pool.lent[first, second], actions[row]
            if self.adversary is not None:
                action = self.adversary.apply(env, action, pushes[row])
            observation, reward, terminated, truncated, _ = stepped(env, action)
            seen = self._flat(observation)
            state[row, 3:] = seen if self.adversary is None else self.adversary.distort(seen, pushes[row])
            rewards[row], ended[row] = -as_number(reward), terminated or truncated
            if ended[row] or round_ + 1 == self.horizon:
                self.pool.take_back((first, second))
                if not terminated:
                    self._last_seen[first, second] = state[row, 3:].copy()
        state[:, 2] += 1
        return rewards, ended

    def quick_play(self, players: Sequence[Player], draws: Draws) -> Rollout | None:
        """`play`, where it can do without torch; or else None."""
        return None if self.has_constraint else play_in_numpy(self, self.advance, players, draws)

    def shown_state(self, state: Tensor) -> Tensor:
        """The observation. That of the first round was not kept."""
        return state[:, 3:].where(state[:, 2:3] != 0, torch.nan)

    def native_actions(self, role: Role, action: Tensor) -> Tensor | None:
        return self.actions.decode_in_torch(action) if role == "leader" else None

    def observation_space(self, role: Role) -> Any:
        return self.observations

    def ask(self, controller: Callable[..., Any], state: Tensor, leader_action: Tensor | None) -> Tensor:
        if leader_action is not None:
            raise InputError("A Gymnasium environment's agent leads. Give it as `leader`.")
        observations = [spaces.unflatten(self.observations, each) for each in self.observe_leader(state).numpy()]
        is_array = self.observations.shape is not None
        return self.actions.encode(
            controller(np.array(observations) if is_array else observations, list(range(len(state))))
        )

    def act_on(
        self,
        player: Player,
        observations: Sequence[Any],
        infos: Sequence[Mapping[str, Any]] | None,
        leader_actions: Any,
        noise: Tensor | None,
        round: Round,
    ) -> np.ndarray:
        """The follower's is what it would add to the action, or replace it with; or its own adversary's push."""
        seen = torch.from_numpy(np.array([self._flat(observation) for observation in observations], np.float32))
        if seen.shape[1:] != (self.size,):
            raise InputError(f"Give a batch of the environment's observations, each in {self.observations}.")
        state = torch.cat([-torch.ones(len(seen), 3), seen], dim=1)
        if player.role == "leader":
            return self.actions.decode(player.move(state, None, noise, round).action.numpy())
        if leader_actions is None:
            raise InputError("The follower sees the leader's move. Give leader_actions.")
        push = player.move(state, self.actions.encode(leader_actions), noise, round).action.numpy()
        if self.adversary is not None:
            return push
        if not self.leader_actions.dimensions:
            return self.actions.decode(push)
        half = (self.native.high.astype(float) - self.native.low) / 2
        return (self.disturbance * half * push.reshape(-1, *half.shape)).astype(np.float32)
