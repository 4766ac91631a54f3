"""One game played a move at a time: what the PettingZoo, RLlib and Gymnasium views share."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..errors import InputError
from ..evaluation.matches import outcome_names
from ..game import ROLES, Continuous, Discrete, Game, Role, actions_of, idle_action
from ..policies.lookahead import playable
from ..policies.players import Player, RandomPlayer


def action_space(actions: Discrete | Continuous) -> spaces.Space:
    if isinstance(actions, Discrete):
        return spaces.Discrete(actions.count)
    reach = actions.radius or np.inf
    return spaces.Box(*(actions.bounds or (-reach, reach)), (actions.size,), np.float32)


class SingleGame:
    """Discrete players observe `{"observation", "action_mask"}`, continuous ones a plain vector."""

    def __init__(self, game: Game) -> None:
        self.game, self.generator = game, torch.Generator()
        self.generator.seed()
        self.eyes = {role: RandomPlayer(game, role) for role in ROLES}
        self.action_spaces = {role: action_space(actions_of(game, role)) for role in ROLES}
        self.reset(None)
        self.observation_spaces = {role: self._observation_space(role) for role in ROLES}

    def _observation_space(self, role: Role) -> spaces.Space:
        seen = self.observe(role)
        if not isinstance(seen, dict):
            return spaces.Box(-np.inf, np.inf, seen.shape, np.float32)
        vector = spaces.Box(-np.inf, np.inf, seen["observation"].shape, np.float32)
        return spaces.Dict(observation=vector, action_mask=spaces.Box(0, 1, seen["action_mask"].shape, np.int8))

    def reset(self, seed: int | None) -> None:
        if seed is not None:
            self.generator.manual_seed(seed)
        self.state, self.rounds = self.game.start(1, self.generator), 0
        self.leader_action: Tensor | None = None
        self.terminated = self.truncated = False

    @property
    def mover(self) -> Role:
        return "leader" if self.leader_action is None else "follower"

    @torch.no_grad()
    def observe(self, role: Role) -> Any:
        eye, seen_action = self.eyes[role], None
        if role == "follower":
            waiting = self.leader_action is None
            seen_action = idle_action(self.game.leader_actions, self.state) if waiting else self.leader_action
        observation = eye.observe(self.state, seen_action)[0].numpy().astype(np.float32)
        if isinstance(eye.space, Continuous):
            return observation
        mask = playable(eye.mask(self.state, seen_action), 1, eye.space.count, self.state.device)
        return {"observation": observation, "action_mask": mask[0].numpy().astype(np.int8)}

    def choice_of(self, player: Player) -> Any:
        space, generator = player.space, self.generator
        discrete = isinstance(space, Discrete)
        noise = torch.rand(1, generator=generator) if discrete else torch.randn(1, space.size, generator=generator)  # type: ignore[union-attr]
        return player.move(self.state, self.leader_action, noise).action[0].numpy()

    @torch.no_grad()
    def move(self, action: Any) -> tuple[float, dict[str, Any]]:
        """Make the mover's move. Returns the follower's reward, and the constraint and outcome as info."""
        game, space = self.game, actions_of(self.game, self.mover)
        if isinstance(space, Continuous):
            batch = space.project(torch.tensor(np.asarray(action, np.float32)).view(1, space.size))
        elif 0 <= int(action) < space.count:
            batch = torch.tensor([int(action)])
        else:
            raise InputError(f"Action {action!r} does not exist. Use 0 to {space.count - 1}.")
        if self.leader_action is None:
            self.leader_action = batch
            return 0.0, {}
        info: dict[str, Any] = {"constraint": game.constraint(self.state, self.leader_action, batch)[0].numpy()}
        noise = torch.randn(1, game.noise_size, generator=self.generator)
        self.state, reward, outcome = game.step(self.state, self.leader_action, batch, noise)
        self.leader_action, self.rounds = None, self.rounds + 1
        self.terminated = outcome is not None and bool(outcome)
        self.truncated = not self.terminated and self.rounds >= game.horizon
        if self.terminated or self.truncated:
            info["outcome"] = outcome_names(game)[0 if outcome is None else int(outcome)]
        return float(reward), info
