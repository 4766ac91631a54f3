"""One game played a move at a time: what the PettingZoo, RLlib and Gymnasium views share."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..evaluation.matches import outcome_names
from ..game import ROLES, Game, Role, actions_of
from ..policies.backup import playable
from ..policies.players import Player, RandomPlayer


class SingleGame:
    """Discrete players observe `{"observation", "action_mask"}`, continuous ones a plain vector."""

    def __init__(self, game: Game) -> None:
        self.game, self.generator = game, torch.Generator()
        self.generator.seed()
        self.eyes = {role: RandomPlayer(game, role) for role in ROLES}
        self.action_spaces = {role: actions_of(game, role).gymnasium() for role in ROLES}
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
        self.last_played = self.state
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
            seen_action = self.game.leader_actions.idle(self.state) if waiting else self.leader_action
        # The game's own methods need not be defined once it is over, so they are then asked about its last round.
        playing = self.last_played if self.terminated or self.truncated else self.state
        has_own = getattr(type(self.game), f"observe_{role}") is not getattr(Game, f"observe_{role}")
        observation = eye.observe(playing if has_own else self.state, seen_action)[0].numpy().astype(np.float32)
        if not eye.space.choices:
            return observation
        mask = playable(eye.mask(playing, seen_action), 1, eye.space.choices, self.state.device)
        return {"observation": observation, "action_mask": mask[0].numpy().astype(np.int8)}

    def choice_of(self, player: Player) -> Any:
        noise = player.space.noise((1,), self.generator)
        return player.move(self.state, self.leader_action, noise, self.rounds).action[0].numpy()

    @torch.no_grad()
    def move(self, action: Any) -> tuple[float, dict[str, Any]]:
        """Make the mover's move. Returns the follower's reward, and the constraint and outcome as info."""
        game, space = self.game, actions_of(self.game, self.mover)
        given = torch.tensor(np.asarray(action, np.float64)).reshape(space.idle(self.state).shape)
        batch = space.project(space.checked(given, 1, "The action"))
        if self.leader_action is None:
            self.leader_action = batch
            return 0.0, {}
        info: dict[str, Any] = {"constraint": game.constraint(self.state, self.leader_action, batch)[0].numpy()}
        noise = torch.randn(1, game.noise_size, generator=self.generator)
        after, reward, outcome = game.step(self.state, self.leader_action, batch, noise)
        self.leader_action, self.rounds = None, self.rounds + 1
        self.terminated = outcome is not None and bool(outcome)
        self.truncated = not self.terminated and self.rounds >= game.horizon
        self.state, self.last_played = after, self.state
        if self.terminated or self.truncated:
            info["outcome"] = outcome_names(game)[0 if outcome is None else int(outcome)]
        return float(reward), info
