"""One game played a move at a time: what the PettingZoo, RLlib and Gymnasium views share."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..backup.options import playable
from ..evaluation.matches import outcome_names
from ..game import ROLES, Role
from ..policies.players import Player
from ..problem import Problem
from ..rows import Round, rounds_of


def with_time(problem: Problem, observation: Tensor, round: Round) -> Tensor:
    """Appends `round / horizon` where the game has a last round. Without it, the best action could not be told."""
    if problem.is_endless:
        return observation
    return torch.cat([observation, rounds_of(round, observation)[:, None] / problem.horizon], dim=1)


class SingleGame:
    """Discrete players observe `{"observation", "action_mask"}`, continuous ones a plain vector.

    A game with a last round terminates there, and its observations end with the share of its rounds that were played.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.generator = problem, torch.Generator()
        self.generator.seed()
        self.action_spaces = {role: problem.actions(role).gymnasium() for role in ROLES}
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
        self.state, self.rounds = self.problem.start(1, self.generator), 0
        self.last_played = self.state
        self.leader_action: Tensor | None = None
        self.terminated = False

    @property
    def mover(self) -> Role:
        return "leader" if self.leader_action is None else "follower"

    @torch.no_grad()
    def observe(self, role: Role) -> Any:
        seen_action = None
        if role == "follower":
            waiting = self.leader_action is None
            seen_action = self.problem.leader_actions.idle(self.state) if waiting else self.leader_action
        # The game's own methods need not be defined once it is over, so they are then asked about its last round.
        playing = self.last_played if self.terminated else self.state
        observed = self.state if self.problem.observes_state(role) else playing
        seen = self.problem.observe(observed, self.rounds, seen_action)
        observation = with_time(self.problem, seen, self.rounds)[0].numpy().astype(np.float32)
        if not self.problem.is_masked(role):
            return observation
        mask = playable(
            self.problem.mask(playing, self.rounds, seen_action),
            1,
            self.problem.actions(role).choices,
            self.state.device,
        )
        return {"observation": observation, "action_mask": mask[0].numpy().astype(np.int8)}

    def choice_of(self, player: Player) -> Any:
        noise = player.space.noise((1,), self.generator)
        return player.move(self.state, self.leader_action, noise, self.rounds).action[0].numpy()

    @torch.no_grad()
    def move(self, action: Any) -> tuple[float, dict[str, Any]]:
        """Make the mover's move. Returns the follower's reward, and the constraint and outcome as info."""
        problem, space = self.problem, self.problem.actions(self.mover)
        given = torch.tensor(np.asarray(action, np.float64)).reshape(space.idle(self.state).shape)
        batch = space.project(space.checked(given, 1, "The action"))
        if self.leader_action is None:
            self.leader_action = batch
            return 0.0, {}
        info: dict[str, Any] = {
            "constraint": problem.constraint(self.state, self.rounds, self.leader_action, batch)[0].numpy()
        }
        if problem.has_leader_constraint:
            info["leader_constraint"] = problem.leader_constraint(self.state, self.rounds, self.leader_action)[
                0
            ].numpy()
        noise = torch.randn(1, problem.noise_size, generator=self.generator)
        after, reward, outcome = problem.step(self.state, self.rounds, self.leader_action, batch, noise)
        self.leader_action, self.rounds = None, self.rounds + 1
        self.terminated = (outcome is not None and bool(outcome)) or self.rounds >= problem.round_limit
        self.state, self.last_played = after, self.state
        if problem.has_margin:
            info["safety_margin"] = float(problem.margin(after, self.rounds))
        if problem.has_target:
            info["target_margin"] = float(problem.target(after, self.rounds))
        if self.terminated:
            info["outcome"] = outcome_names(problem)[0 if outcome is None else int(outcome)]
        return float(reward), info
