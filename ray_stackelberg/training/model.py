"""The networks that a game and its settings call for, and the one place that builds the deployed players."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType

from torch import Tensor

from ..config.settings import Settings
from ..estimators.base import Estimator
from ..estimators.model import Model, Networks, Widths, input_width
from ..estimators.table import estimator_for
from ..game import ROLES, Game, Role, actions_of
from ..policies.approximator import Approximator, Vector
from ..policies.backup import Value
from ..policies.mlp import Network
from ..policies.module import ModuleMaker, UserModule
from ..policies.players import Player, kept_feasible
from ..policies.statistics import Statistics
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import generator_for
from ..rollouts.measuring import measure

#: A user's networks, by the name that the settings give them.
Modules = Mapping[str, ModuleMaker]
NO_MODULES: Modules = MappingProxyType({})


def frozen_source(settings: Settings, role: Role) -> str | None:
    return settings.frozen_leader if role == "leader" else settings.frozen_follower


def network_sizes(game: Game, settings: Settings) -> dict[str, tuple[int, ...]]:
    """Each network's layer sizes, and each plain vector's one length."""
    widths, affine, sizes = Widths.of(game), settings.policy == "linear", {}
    for role in ROLES:
        inputs, outputs = input_width(game, settings, widths.observed[role], affine), actions_of(game, role).outputs
        sizes[role] = sizes[f"{role}_average"] = (inputs, *([] if affine else settings.policy_layers), outputs)
    sizes.update(estimator_for(settings).networks(game, settings, widths))
    if settings.normalize:
        sizes["statistics"] = (sum(Statistics.layout(game, widths.observed, widths.constraints)),)
    return sizes


def new_network(
    name: str, sizes: tuple[int, ...], settings: Settings, seed: int, modules: Modules = NO_MODULES
) -> Vector:
    """An average starts as a copy of its policy, since both draw from the same key."""
    if len(sizes) == 1:
        return Vector(sizes[0])
    name, is_critic = name.removesuffix("_average"), name.endswith("critic")
    generator, kind = generator_for(seed, "init", name), settings.critic_network if is_critic else settings.policy
    network: Vector
    if ":" in kind and (is_critic or name in ROLES):
        network = UserModule(modules[kind], kind, sizes, generator.initial_seed())
    else:
        network = Network(sizes).initialise(generator, settings.init == "orthogonal", 1.0 if is_critic else 0.01)
    project(name, network, settings)
    return network


def blank_networks(game: Game, settings: Settings, seed: int = 0, modules: Modules = NO_MODULES) -> dict[str, Vector]:
    """To be filled from a checkpoint, or by `prepare`."""
    sizes = network_sizes(game, settings)
    return {name: new_network(name, each, settings, seed, modules) for name, each in sizes.items()}


def prepare(
    game: Game, settings: Settings, networks: Networks, seed: int, start: Mapping[str, Tensor] | None = None
) -> None:
    """Measure the game's units, and fill the estimator's plain vectors. Then take over what fits of the weights
    `start`, for a warm start.
    """
    copies = {name: each if each.weights.is_cpu else _blank_on_cpu(each) for name, each in networks.items()}
    model = Model(game, settings, copies)
    with keyed_chance(game, "prepare"):
        if model.statistics is not None:
            measure(game, model.statistics)
        estimator_for(settings)(model, seed).prepare()
    for name, network in networks.items():
        if type(network) is Vector:
            network.weights.data.copy_(copies[name].weights)
    for name, network in networks.items() if start else ():
        earlier = (start or {}).get(name.removesuffix("_average"))
        if earlier is not None and name == "statistics" and earlier.shape != network.weights.shape:
            shared = len(network.weights) - game.horizon - 1  # Only the baseline depends on the horizon.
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


def project(name: str, network: Vector, settings: Settings) -> None:
    """Put the weights back into their set: a box for policies, `[0, λ_max]` for constant multipliers."""
    if name in ROLES and settings.parameter_bound is not None:
        network.weights.clamp_(-settings.parameter_bound, settings.parameter_bound)
    elif name == "multiplier" and settings.multiplier == "constant":
        network.weights.clamp_(0, settings.multiplier_max)


@dataclass(frozen=True)
class Pair(Model):
    """A game's two players."""

    @cached_property
    def estimator(self) -> Estimator:
        return estimator_for(self.settings)(self)

    def player(self, role: Role, sampled: bool = False) -> Player:
        """As deployed, or `sampled` from its policy. Scores, `evaluate`, the report, `load` and `export` all call
        this, so that what is judged is what is shipped.
        """
        player = self.frozen.get(role) or (
            self.estimator.exploring if sampled and not self.settings.mixed else self.estimator.deployed
        )(role)
        return player if self.settings.feasibility == "never" else kept_feasible(player)

    def players(self, sampled: bool = False) -> dict[Role, Player]:
        return {role: self.player(role, sampled) for role in ROLES}

    def critic(self) -> Value | None:
        """The estimate of the game's own value, if one is trained."""
        return self.estimator.critic()
