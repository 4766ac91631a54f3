"""The networks that a game and its settings call for, and the one place that builds the deployed players."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType

import torch
from torch import Tensor

from ..backup.q import Value
from ..config.settings import Settings, Spec
from ..engine import repeatably
from ..estimators.base import Estimator
from ..estimators.networks import Networks, Vectors, Widths, input_width
from ..estimators.registry import estimator_for
from ..game import ROLES, Role
from ..policies.approximator import Approximator, Vector
from ..policies.mlp import Network
from ..policies.module import ModuleMaker, UserModule
from ..policies.players import Player, kept_feasible
from ..policies.shield import Safety
from ..policies.skip import SkipNetwork
from ..policies.statistics import Statistics
from ..problem import Problem
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import generator_for
from ..rollouts.measuring import measure
from ..rows import Round
from .imitation import imitate

#: A user's networks, by the name that the settings give them.
Modules = Mapping[str, ModuleMaker]
NO_MODULES: Modules = MappingProxyType({})
#: Gives a user's controller as a leader of a game, for a while.
Baseline = Callable[[Problem], AbstractContextManager[Player]]
#: What a run starts from: another run's weights by name, or a controller.
Start = Mapping[str, Tensor] | Baseline | None
#: A new policy is nearly uniform, or nearly at the centre of its set.
POLICY_OUTPUT_GAIN = 0.01
#: A quadratic form needs a squared unit for each input. Spare ones let it differ between rounds.
FEWEST_SQUARES, SQUARES_PER_INPUT = 16, 1.25


def frozen_source(settings: Settings, role: Role) -> str | None:
    return settings.frozen_leader if role == "leader" else settings.frozen_follower


def network_sizes(problem: Problem, settings: Spec) -> dict[str, tuple[int, ...]]:
    """Each network's layer sizes, and the one length of each vector of state."""
    widths, affine, sizes = Widths.of(problem), settings.policy == "linear", {}
    for role in ROLES:
        inputs, outputs = input_width(problem, settings, widths.observed[role], affine), problem.actions(role).outputs
        sizes[role] = sizes[f"{role}_average"] = (inputs, *([] if affine else settings.policy_layers), outputs)
    estimator = estimator_for(settings)
    sizes.update(estimator.network_sizes(problem, settings, widths))
    sizes.update({name: (length,) for name, length in estimator.state_sizes(problem, settings, widths).items()})
    if settings.normalize:
        sizes["statistics"] = (sum(Statistics.layout(problem, widths.observed, widths.constraints, settings.whiten)),)
    return sizes


def new_network(name: str, sizes: tuple[int, ...], settings: Spec, seed: int, modules: Modules = NO_MODULES) -> Vector:
    """An average starts as a copy of its policy, since both draw from the same key."""
    if len(sizes) == 1:
        return Vector(sizes[0])
    name, is_critic = name.removesuffix("_average"), name.endswith("critic")
    generator, kind = generator_for(seed, "init", name), settings.critic_network if is_critic else settings.policy
    if "safety" in name and settings.gradient != "margin":  # The settings are those of the return's networks.
        kind = "mlp"
    network: Vector
    if ":" in kind and (is_critic or name in ROLES):
        network = UserModule(modules[kind], kind, sizes, generator.initial_seed())
    else:
        squares = max(FEWEST_SQUARES, round(SQUARES_PER_INPUT * sizes[0])) if is_critic else 0
        is_skip = kind == "skip" and sizes[0] > 0
        built = SkipNetwork(sizes, squares, settings.clock) if is_skip else Network(sizes, kind == "tanh")
        network = built.initialise(generator, settings.init == "orthogonal", 1.0 if is_critic else POLICY_OUTPUT_GAIN)
    project(name, network, settings)
    return network


def blank_vectors(problem: Problem, settings: Spec, seed: int = 0, modules: Modules = NO_MODULES) -> dict[str, Vector]:
    """To be filled from a checkpoint, or by `prepare`."""
    sizes = network_sizes(problem, settings)
    return {name: new_network(name, each, settings, seed, modules) for name, each in sizes.items()}


def prepare(problem: Problem, settings: Spec, vectors: Vectors, seed: int, start: Start = None) -> None:
    """Measure the game's units, and initialise the estimator's state. Then take over what fits of the weights
    `start`, or fit the leader to that controller.
    """
    copies = {name: each if each.weights.is_cpu else _blank_on_cpu(each) for name, each in vectors.items()}
    on_cpu = Networks(problem, settings, copies)
    with keyed_chance(problem, "prepare"), repeatably():
        if on_cpu.statistics is not None:
            measure(problem, on_cpu.statistics)
        estimator_for(settings)(on_cpu, seed).initialise_state()
    for name, network in vectors.items():
        if type(network) is Vector:
            network.weights.data.copy_(copies[name].weights)
    if callable(start):
        with start(problem) as teacher, keyed_chance(problem, "imitation"), repeatably():
            leader = deepcopy(vectors["leader"]).cpu()
            imitate(replace(on_cpu, vectors={**copies, "leader": leader}), teacher, seed)
        for name in ("leader", "leader_average"):
            vectors[name].weights.data.copy_(leader.weights)
        return
    for name, network in vectors.items() if start else ():
        earlier = (start or {}).get(name.removesuffix("_average"))
        if earlier is not None and name == "statistics" and earlier.shape != network.weights.shape:
            shared = len(network.weights) - problem.horizon - 1  # Only the baseline depends on the horizon.
            network.weights.data[:shared] = earlier[:shared]
        elif (
            earlier is not None
            and earlier.shape == network.weights.shape
            and (name == "statistics" or type(network) is not Vector)
        ):
            network.weights.data.copy_(earlier)


def _blank_on_cpu(network: Vector) -> Vector:
    """Preparing plays on the CPU. It fills the plain vectors, and reads no more of a network than its sizes."""
    return Network(network.sizes) if isinstance(network, Approximator) else Vector(len(network.weights))


def project(name: str, network: Vector, settings: Spec) -> None:
    """Put the weights back into their set: a box for policies, `[0, λ_max]` for constant multipliers."""
    if name in ROLES and settings.parameter_bound is not None:
        network.weights.clamp_(-settings.parameter_bound, settings.parameter_bound)
    elif name == "multiplier" and settings.multiplier == "constant":
        network.weights.clamp_(0, settings.multiplier_max)


@dataclass(frozen=True)
class PlayerPair(Networks):
    """A game's two players. `baseline` gives the user's controller that the leader started from, in any game."""

    baseline: Baseline | None = field(default=None, kw_only=True)

    @cached_property
    def estimator(self) -> Estimator:
        return estimator_for(self.settings)(self)

    def player(self, role: Role, sampled: bool = False) -> Player:
        """As deployed, or `sampled` from its policy. Scores, `evaluate`, the report, `load` and `export` all call
        this, so that what is judged is what is shipped.
        """
        if role in self.frozen:
            player = self.frozen[role]
        elif sampled and not self.settings.mixed:
            player = self.estimator.exploring(role)
        else:
            player = self.estimator.deployed(role)
        return player if self.settings.feasibility == "never" else kept_feasible(player)

    def players(self, sampled: bool = False) -> dict[Role, Player]:
        return {role: self.player(role, sampled) for role in ROLES}

    def critic(self) -> Value | None:
        """The estimate of the game's own value, if one is trained."""
        return self.estimator.critic()

    @cached_property
    def safety(self) -> Safety | None:
        return self.estimator.safety()

    @property
    def depends_on_round(self) -> bool:
        """Whether an answer would be wrong if the round were guessed."""
        is_scripted_by_round = any(getattr(each, "takes_round", False) for each in self.frozen.values())
        is_timed = self.settings.clock or bool(self.problem.timed_methods) or is_scripted_by_round
        return is_timed and 1 < self.problem.round_limit < math.inf

    def is_known(self, state: Tensor, round: Tensor, with_returns: bool = True) -> Tensor:
        """Bool `[batch]`: whether these players cover each state. Networks have an action at any.

        Without `with_returns`, the question is only whether the safety margin is known.
        """
        return torch.ones_like(round, dtype=torch.bool)

    def check_known(self, state: Tensor, round: Round, with_returns: bool = True) -> None:
        """Raises for a state that they do not cover."""
