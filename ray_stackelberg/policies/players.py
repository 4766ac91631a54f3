"""Players: whatever turns a batch of states into actions.

A player holds the game that it was made for, so it keeps its own information and mask in any arena.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, nearest
from ..game import Discrete, Game, Role, actions_of
from .network import Network, apply_layers, compiled

MASKED_LOGIT = -1e30


class Move(NamedTuple):
    """An action, and what a learner needs of it. `jitter` is the normal draw behind a continuous one."""

    action: Tensor
    observation: Tensor | None = None
    mask: Tensor | None = None
    jitter: Tensor | None = None


class Player(ABC):
    #: Whether `move` draws on its noise.
    stochastic = False

    def __init__(self, game: Game, role: Role) -> None:
        self.game, self.role, self.space = game, role, actions_of(game, role)

    @abstractmethod
    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        """`leader_action` is None for a leader. `noise` is uniform `[batch]` or normal `[batch, size]`."""

    def act(self, state: Tensor, leader_action: Tensor | None = None) -> Tensor:
        return self.move(state, leader_action, None).action

    def to(self, device: torch.device) -> None:
        """Move any network that the player holds."""
        for part in vars(self).values():
            if isinstance(part, Network):
                part.to(device)

    def observe(self, state: Tensor, leader_action: Tensor | None) -> Tensor:
        if leader_action is None:
            return self.game.observe_leader(state)
        return self.game.observe_follower(state, leader_action)

    def mask(self, state: Tensor, leader_action: Tensor | None) -> Tensor | None:
        if leader_action is None:
            return self.game.leader_mask(state)
        return self.game.follower_mask(state, leader_action)


def masked(logits: Tensor, mask: Tensor | None) -> Tensor:
    return logits if mask is None else logits.where(mask, MASKED_LOGIT)


def draw_actions(logits: Tensor, mask: Tensor | None, uniform: Tensor) -> Tensor:
    """Invert the masked softmax's distribution function. A row with no feasible action gets 0."""
    cumulative = masked(logits, mask).softmax(dim=1).cumsum(dim=1)
    action = (cumulative[:, :-1] <= uniform[:, None] * cumulative[:, -1:]).sum(dim=1)
    return action if mask is None else action * mask.any(dim=1)


class NetworkPlayer(Player):
    """Acts with a policy network: its likeliest action or mean, or a draw if `stochastic`.

    `spread` is the standard deviation of continuous draws. `layers` replaces the network's own, so that
    autograd can follow them.
    """

    def __init__(
        self,
        game: Game,
        role: Role,
        network: Network,
        stochastic: bool = False,
        spread: float = 0.0,
        layers: list[tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        super().__init__(game, role)
        self.network, self.stochastic, self.spread = network, stochastic, spread
        self.layers = layers

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        observation = self.observe(state, leader_action)
        noise = noise if self.stochastic else None
        if isinstance(self.space, Discrete):
            mask = self.mask(state, leader_action)
            return Move(self.choose(observation, mask, noise), observation, mask)
        raw = apply_layers(self.layers or self.network.layers, observation)
        if noise is not None:
            raw = raw.add(noise, alpha=self.spread)
        return Move(self.space.squash(raw), observation, None, noise)

    def choose(self, observation: Tensor, mask: Tensor | None, uniform: Tensor | None) -> Tensor:
        network = self.network
        if not network.runs_compiled(observation):
            logits = apply_layers(network.layers, observation)
            return masked(logits, mask).argmax(dim=1) if uniform is None else draw_actions(logits, mask, uniform)
        if uniform is None:
            return masked(network(observation), mask).argmax(dim=1)
        shape = (observation.shape[0], network.sizes[-1])
        allowed = np.ones(shape, bool) if mask is None else np.ascontiguousarray(mask.numpy())
        if allowed.shape != shape or observation.shape[1] != network.sizes[0]:  # numba checks no bounds.
            raise ValueError(f"The {self.role}'s mask or observation changed shape. Run `ray-stackelberg check`.")
        arrays = np.ascontiguousarray(observation.numpy()), allowed, np.ascontiguousarray(uniform.numpy())
        return torch.from_numpy(compiled().choose_actions(network.array, network.size_array, *arrays))


class RandomPlayer(Player):
    """Uniform over feasible discrete actions, or a standard normal draw squashed into the action set."""

    stochastic = True

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        assert noise is not None
        if not isinstance(self.space, Discrete):
            return Move(self.space.squash(noise))
        mask = self.mask(state, leader_action)
        return Move(draw_actions(state.new_zeros(len(state), self.space.count), mask, noise), mask=mask)


class ScriptedPlayer(Player):
    def __init__(self, game: Game, role: Role, script: Callable[..., Tensor]) -> None:
        super().__init__(game, role)
        self.script = script

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        return Move(self.script(state) if leader_action is None else self.script(state, leader_action))


def scripted_names(game: Game, role: Role) -> list[str]:
    """The scripted players that can take this role in the game's usual arena."""
    own = [name for name, each in game.opponents().items() if each.role == role and each.arena is None]
    return ["random", *own]


def scripted_player(game: Game, role: Role, name: str) -> Player:
    if name not in scripted_names(game, role):
        raise InputError(f"'{name}' is no scripted {role} of this game. {nearest(name, scripted_names(game, role))}")
    if name == "random":
        return RandomPlayer(game, role)
    return ScriptedPlayer(game, role, game.opponents()[name].act)
