"""A game's networks under their settings, and the policies that they make."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..config.settings import Spec
from ..game import ROLES, Role
from ..policies.approximator import Approximator, Vector
from ..policies.inputs import Calendar, Chain, Clock, InputTransform, Standardise, Whiten
from ..policies.players import NetworkPlayer, Player, Policy, kept_feasible
from ..policies.statistics import Statistics
from ..problem import Problem
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import generator_for
from ..spaces import ActionSpace, Units

#: By name: `leader`, `follower`, each one's `_average`, `statistics`, and whatever the estimator asks for.
Vectors = Mapping[str, Vector]


class Widths(NamedTuple):
    """Of a state, of each player's observation, and of g where it needs multipliers or projection."""

    state: int
    observed: dict[Role, int]
    constraints: int

    @staticmethod
    @torch.no_grad()
    def of(problem: Problem) -> "Widths":
        with keyed_chance(problem, "probe"):
            state = problem.start(2, generator_for("probe"))
            leader_action, follower_action = (problem.actions(role).idle(state) for role in ROLES)
            seen = problem.observe(state, 0).shape[1], problem.observe(state, 0, leader_action).shape[1]
            count = problem.unmasked_constraint(state, 0, leader_action, follower_action).shape[1]
        problem.release()
        return Widths(state.shape[1], dict(zip(ROLES, seen, strict=True)), count)


def input_transform(
    horizon: int,
    settings: Spec,
    units: Units | None,
    affine: bool = False,
    whitening: Tensor | None = None,
    is_timed: bool = False,
) -> InputTransform:
    """The table of transforms: a line for each, in the order in which they apply."""
    table = [
        Standardise(units) if units is not None else None,
        Whiten(whitening) if whitening is not None else None,
        Calendar(horizon) if settings.clock and is_timed else None,
        Clock(horizon, gains=affine) if settings.clock else None,
    ]
    return Chain([transform for transform in table if transform is not None])


def input_width(problem: Problem, settings: Spec, observed: int, affine: bool = False) -> int:
    units = Units(torch.zeros(observed), torch.ones(observed)) if settings.normalize else None
    return input_transform(problem.horizon, settings, units, affine, None, bool(problem.timed_methods))(
        torch.zeros(1, observed), 0
    ).shape[1]


@dataclass(frozen=True)
class Networks:
    """A role in `frozen` is played by a player from elsewhere. Make a new one after moving the vectors."""

    problem: Problem
    settings: Spec
    vectors: Vectors
    frozen: Mapping[Role, Player] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Approximator:
        network = self.vectors[name]
        assert isinstance(network, Approximator)
        return network

    def state(self, name: str) -> Tensor:
        """A vector that is saved with the networks, but assigned to and never optimised."""
        return self.vectors[name].weights.data

    @property
    def state_names(self) -> list[str]:
        return [name for name, vector in self.vectors.items() if not isinstance(vector, Approximator)]

    @property
    def device(self) -> torch.device:
        return self.vectors["leader"].weights.device if self.vectors else torch.device("cpu")

    @cached_property
    def widths(self) -> Widths:
        return Widths.of(self.problem)

    @cached_property
    def statistics(self) -> Statistics | None:
        if not self.settings.normalize:
            return None
        with torch.inference_mode(False):
            return Statistics(self.state("statistics"), self.problem, *self.widths[1:], self.settings.whiten)

    def in_game(self, problem: Problem) -> Self:
        """The same networks in a related game. Their statistics stay laid out by the sizes of this one."""
        other = replace(self, problem=problem)
        vars(other)["statistics"] = self.statistics
        return other

    def space(self, role: Role) -> ActionSpace:
        space = self.problem.actions(role)
        if self.statistics is not None:
            return space.in_units(self.statistics.actions[role])
        space = space.as_in_format_1() if self.settings.feasibility == "never" else space
        return space if self.device.type == "cpu" else space.on_device(self.device)

    def inputs(self, role: Role) -> InputTransform:
        """For every network that sees this player's observation."""
        units = None if self.statistics is None else self.statistics.observations[role]
        whitening = None if self.statistics is None else self.statistics.whitening.get(role)
        return input_transform(
            self.problem.horizon,
            self.settings,
            units,
            self.settings.policy == "linear",
            whitening,
            bool(self.problem.timed_methods),
        )

    def policy(self, role: Role, deployed: bool = False, direct: bool = False) -> Policy:
        settings = self.settings
        name = f"{role}_average" if deployed and settings.iterate == "average" else role
        direct = direct or settings.clips_actions
        return Policy(self[name], self.space(role), self.inputs(role), settings.action_noise, direct)

    def in_training(self, role: Role, policy: Policy, stochastic: bool = True) -> Player:
        player = self.frozen.get(role) or NetworkPlayer(self.problem, role, policy, stochastic)
        return kept_feasible(player) if self.settings.feasibility == "always" else player
