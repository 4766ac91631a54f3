"""A game's networks under their settings, and the policies that they make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, actions_of
from ..kernels.compiling import fused
from ..kernels.fusing import Fused
from ..policies.approximator import Approximator, Vector
from ..policies.inputs import Chain, Clock, InputTransform, Standardise
from ..policies.players import NetworkPlayer, Player, Policy, kept_feasible
from ..policies.statistics import Statistics
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import generator_for
from ..spaces import ActionSpace, Units

#: By name: `leader`, `follower`, each one's `_average`, `statistics`, and whatever the estimator asks for.
Networks = Mapping[str, Vector]


class Widths(NamedTuple):
    """Of a state, of each player's observation, and of g where it needs multipliers or projection."""

    state: int
    observed: dict[Role, int]
    constraints: int

    @staticmethod
    @torch.no_grad()
    def of(game: Game) -> "Widths":
        with keyed_chance(game, "probe"):
            state = game.start(2, generator_for("probe"))
            first, second = (actions_of(game, role).idle(state) for role in ROLES)
            seen = game.observe_leader(state).shape[1], game.observe_follower(state, first).shape[1]
            count = 0 if game.follower_actions.choices else game.constraint(state, first, second).shape[1]
        game._release()
        return Widths(state.shape[1], dict(zip(ROLES, seen, strict=True)), count)


def input_transform(horizon: int, settings: Settings, units: Units | None, affine: bool = False) -> InputTransform:
    """The table of transforms: a line for each, in the order in which they apply."""
    table = [
        Standardise(units) if units is not None else None,
        Clock(horizon, gains=affine) if settings.clock else None,
    ]
    return Chain([transform for transform in table if transform is not None])


def input_width(game: Game, settings: Settings, observed: int, affine: bool = False) -> int:
    units = Units(torch.zeros(observed), torch.ones(observed)) if settings.normalize else None
    return input_transform(game.horizon, settings, units, affine)(torch.zeros(1, observed), 0).shape[1]


@dataclass(frozen=True)
class Model:
    """A role in `frozen` is played by a player from elsewhere. Make a new model after moving the networks."""

    game: Game
    settings: Settings
    networks: Networks
    frozen: Mapping[Role, Player] = field(default_factory=dict)

    def network(self, name: str) -> Approximator:
        network = self.networks[name]
        assert isinstance(network, Approximator)
        return network

    @property
    def device(self) -> torch.device:
        return self.networks["leader"].weights.device

    @cached_property
    def widths(self) -> Widths:
        return Widths.of(self.game)

    @cached_property
    def statistics(self) -> Statistics | None:
        if not self.settings.normalize:
            return None
        with torch.inference_mode(False):
            return Statistics(self.networks["statistics"].weights.data, self.game, *self.widths[1:])

    def fused(self, function: Callable[..., Any], calls_game: bool = True) -> Callable[..., Any]:
        """A function of rows that may read the statistics, as one loop; if it calls the game, where that compiles."""
        vectors = [self.networks["statistics"].weights.data] if self.settings.normalize else []
        if calls_game and self.device.type == "cpu":
            return fused(self.game, function, *vectors)
        return Fused(function, vectors)

    def space(self, role: Role) -> ActionSpace:
        space = actions_of(self.game, role)
        if self.statistics is not None:
            return space.in_units(self.statistics.actions[role])
        return space.as_in_format_1() if self.settings.feasibility == "never" else space

    def inputs(self, role: Role) -> InputTransform:
        """For every network that sees this player's observation."""
        units = None if self.statistics is None else self.statistics.observations[role]
        return input_transform(self.game.horizon, self.settings, units, self.settings.policy == "linear")

    def policy(self, role: Role, deployed: bool = False, direct: bool = False) -> Policy:
        settings = self.settings
        name = f"{role}_average" if deployed and settings.iterate == "average" else role
        return Policy(self.network(name), self.space(role), self.inputs(role), settings.action_noise, direct)

    def in_training(self, role: Role, policy: Policy, stochastic: bool = True) -> Player:
        player = self.frozen.get(role) or NetworkPlayer(self.game, role, policy, stochastic)
        return kept_feasible(player) if self.settings.feasibility == "always" else player

    def scaled_rewards(self, reward: Tensor, round: Tensor, goes_on: Tensor, discount: float) -> Tensor:
        """Rewards whose return from round t on is `(the true return - baseline_t) / scale`, as critics predict it."""
        if self.statistics is None:
            return reward / self.game.return_scale
        baseline = self.statistics.baseline
        return (reward + discount * goes_on * baseline[round + 1] - baseline[round]) / self.statistics.value
