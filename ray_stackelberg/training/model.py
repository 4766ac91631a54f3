"""The networks that a game and its settings call for, and the players that they make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError
from ..game import ROLES, Continuous, Discrete, Game, Role, action_counts, actions_of, idle_action
from ..minmax.lagrangian import augmented_term, hinge_term
from ..policies.lookahead import LookaheadPlayer, Value, critic_value
from ..policies.network import Network
from ..policies.players import NetworkPlayer, Player
from ..rollouts.draws import generator_for
from .settings import Settings

#: By name: `leader`, `follower`, each one's `_average` and `_critic`, the shared `critic`, `multiplier`.
Networks = Mapping[str, Network]


def frozen_source(settings: Settings, role: Role) -> str | None:
    return settings.frozen_leader if role == "leader" else settings.frozen_follower


def refuse_unsupported(game: Game, settings: Settings) -> None:
    """Refuse by name what cannot work on this game."""
    discrete = [role for role in ROLES if isinstance(actions_of(game, role), Discrete)]
    pathwise, minimax = settings.gradient == "pathwise", settings.critic == "minimax"
    searchable = action_counts(game) is not None and game.has_model and not game.simultaneous
    rules = [
        (
            pathwise and discrete,
            f"algorithm.gradient = 'pathwise' needs continuous actions, but this game has discrete actions "
            f"for the {' and '.join(discrete)}. Use 'reinforce'.",
        ),
        (
            pathwise and not game.differentiable,
            "algorithm.gradient = 'pathwise' needs a differentiable game. Use 'reinforce'.",
        ),
        (
            not pathwise and len(discrete) < 2 and settings.action_noise == 0,
            "algorithm.action_noise = 0 leaves REINFORCE nothing to learn from. Use 0.1, say.",
        ),
        (
            minimax and not searchable,
            "algorithm.critic = 'minimax' needs a Game with discrete actions, played in turn. Use 'separate'.",
        ),
        (
            settings.lookahead and not minimax,
            f"algorithm.lookahead = {settings.lookahead} needs algorithm.critic = 'minimax'. Set that, or use 0.",
        ),
        (
            settings.frozen_leader is not None and settings.frozen_follower is not None,
            "algorithm.frozen_leader and algorithm.frozen_follower are both set, so nobody would learn. "
            "Unset one, or use `evaluate`.",
        ),
    ]
    for broken, message in rules:
        if broken:
            raise InputError(message)


@torch.no_grad()
def network_sizes(game: Game, settings: Settings) -> dict[str, tuple[int, ...]]:
    state = game.start(2, generator_for("probe"))
    leader_action = idle_action(game.leader_actions, state)
    inputs = {
        "leader": game.observe_leader(state).shape[1],
        "follower": game.observe_follower(state, leader_action).shape[1],
    }
    hidden = settings.policy_layers if settings.policy == "mlp" else []
    sizes: dict[str, tuple[int, ...]] = {}
    for role in ROLES:
        space = actions_of(game, role)
        outputs = space.count if isinstance(space, Discrete) else space.size
        sizes[role] = sizes[f"{role}_average"] = (inputs[role], *hidden, outputs)
        if settings.gradient == "reinforce" and settings.critic == "separate":
            sizes[f"{role}_critic"] = (inputs[role], *settings.critic_layers, 1)
    if settings.gradient == "reinforce" and settings.critic != "separate":
        sizes["critic"] = (inputs["leader"], *settings.critic_layers, 1)
    if isinstance(game.follower_actions, Continuous):
        count = game.constraint(state, leader_action, idle_action(game.follower_actions, state)).shape[1]
        if count:
            varies = settings.multiplier == "state"
            sizes["multiplier"] = (inputs["follower"], *hidden, count) if varies else (0, count)
    return sizes


def new_network(name: str, sizes: tuple[int, ...], settings: Settings, seed: int) -> Network:
    """An average starts as a copy of its policy, since both draw from the same key."""
    generator = generator_for(seed, "init", name.removesuffix("_average"))
    gain = 1.0 if name.endswith("critic") else 0.01
    network = Network(sizes).initialise(generator, settings.init == "orthogonal", gain)
    project(name.removesuffix("_average"), network, settings)
    return network


def new_networks(game: Game, settings: Settings, seed: int) -> dict[str, Network]:
    return {name: new_network(name, sizes, settings, seed) for name, sizes in network_sizes(game, settings).items()}


def project(name: str, network: Network, settings: Settings) -> None:
    """Put the weights back into their set: a box for policies, `[0, λ_max]` for constant multipliers."""
    if name in ROLES and settings.parameter_bound is not None:
        network.weights.clamp_(-settings.parameter_bound, settings.parameter_bound)
    elif name == "multiplier" and settings.multiplier == "constant":
        network.weights.clamp_(0, settings.multiplier_max)


def multipliers(settings: Settings, network: Callable[[Tensor], Tensor], observation: Tensor) -> Tensor:
    """λ for each of the follower's observations, `[rows, constraints]`."""
    if settings.multiplier == "constant":
        return network(observation[:, :0])
    return torch.nn.functional.softplus(network(observation)).clamp(max=settings.multiplier_max)


def constraint_term(settings: Settings, slack: Tensor, values: Tensor) -> Tensor:
    if settings.lagrangian == "paper":
        return hinge_term(slack, values)
    return augmented_term(slack, values, settings.penalty)


@dataclass(frozen=True)
class Pair:
    """A game's two players: networks, or for a role in `frozen` a player from elsewhere."""

    game: Game
    settings: Settings
    networks: Networks
    frozen: Mapping[Role, Player]

    def player(self, role: Role, sampled: bool = False) -> Player:
        """As deployed: deterministic, with the chosen iterate and lookahead. Or `sampled`, as in training."""
        game, settings = self.game, self.settings
        if role in self.frozen:
            return self.frozen[role]
        if sampled:
            return NetworkPlayer(game, role, self.networks[role], True, settings.action_noise)
        if settings.lookahead:
            return LookaheadPlayer(game, role, self.networks["critic"], settings.lookahead, settings.tremble)
        return NetworkPlayer(game, role, self.networks[f"{role}_average" if settings.iterate == "average" else role])

    def players(self, sampled: bool = False) -> dict[Role, Player]:
        return {role: self.player(role, sampled) for role in ROLES}

    def critic(self) -> Value | None:
        """The estimate of the game's own value, if one is trained."""
        return critic_value(self.game, self.networks["critic"]) if self.settings.critic == "minimax" else None
