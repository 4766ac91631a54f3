"""The RLModules: one for each player, and one for what they share."""

import socket
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import TorchCategorical, TorchDeterministic
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule

from ..config.settings import Spec
from ..errors import InputError, RunError
from ..estimators.networks import Networks, Widths, input_transform
from ..estimators.registry import acts_directly
from ..game import ROLES, Continuous
from ..policies.approximator import Vector
from ..policies.players import Player
from ..problem import Problem
from ..rows import Round, rounds_of
from ..runs.storage import MemoryFolder
from ..saved.assets import modules_from, own_classes
from ..saved.loading import checked_rounds
from ..spaces import Units
from ..spaces.discrete import masked
from ..training.players import PlayerPair, frozen_source, network_sizes, new_network


class PlayerModule(TorchRLModule):
    """Holds one player's networks. As `NestedGDA.get_module` gives it, it acts as the player that is judged.

    `batch["obs"]` is the game's observation. A policy that depends on the round needs `"round"`. A search or a
    projection needs the game's state too. That is read from the observation unless the game has its own, and else from
    `"state"` and `"leader_action"`. With `"plain": True`, the policy network acts alone.
    """

    #: Gives the deployed player. A module that was saved alone has none, since it holds no game and no critic.
    deployed: Callable[[], Player] | None = None

    def setup(self) -> None:
        config = self.model_config
        self.settings = Spec.model_construct(**config["settings"])
        self.space = config["actions"]
        modules = modules_from(self.settings, MemoryFolder(config["assets"]))
        self.networks = torch.nn.ModuleDict(
            {
                name: new_network(name, sizes, self.settings, config["seed"], modules)
                for name, sizes in config["sizes"].items()
            }
        )
        self.action_dist_cls = TorchDeterministic if self.space.dimensions else TorchCategorical
        self.has_units = self.settings.normalize and config["head"] in ROLES
        if self.has_units:  # Its own copy, so that it can be saved alone.
            self.register_buffer("observation_units", torch.ones(2, self.observation_space.shape[0]))
            self.register_buffer("action_units", torch.ones(2, len(self.space.units.scale)))
        if self.has_units and self.settings.whiten:
            self.register_buffer("whitening", torch.eye(self.observation_space.shape[0]))

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, torch.Tensor]:
        config = self.model_config
        is_needed = config["head"] in ROLES and config["depends_on_round"]
        round = checked_rounds(batch.get("round"), len(batch[Columns.OBS]), config["round_limit"], is_needed)
        if not config["needs_player"] or batch.get("plain"):
            return self._by_network(batch, round)
        player = self.deployed() if self.deployed else None
        given = _state_and_move(player, batch) if player else None
        if player is None or given is None:
            raise InputError(
                "The player that was judged searches or projects, and this module cannot do that here. Take it from "
                "`get_module` and give it `state` and `leader_action`, or use `get_policies`. For the policy network "
                'alone, to which the gap does not apply, add `"plain": True` to the batch.'
            )
        rounds = rounds_of(round, given[0])
        noise = player.space.noise((len(rounds),), torch.default_generator) if player.stochastic else None
        with torch.no_grad():
            action = player.move(*given, noise, rounds).action.to(batch[Columns.OBS].device)
        if self.space.dimensions:
            return {Columns.ACTION_DIST_INPUTS: action, Columns.ACTIONS: action}
        is_chosen = self.space.one_hot(action)
        return {
            Columns.ACTION_DIST_INPUTS: masked(torch.zeros_like(is_chosen).float(), is_chosen),
            Columns.ACTIONS: action,
        }

    def _by_network(self, batch: dict[str, Any], round: Round) -> dict[str, torch.Tensor]:
        config, settings, space, units = self.model_config, self.settings, self.space, None
        if self.has_units:
            units, space = Units(*self.observation_units), space.in_units(Units(*self.action_units))
        whitening = self.whitening if self.has_units and settings.whiten else None
        inputs = input_transform(
            config["horizon"], settings, units, settings.policy == "linear", whitening, config.get("is_timed", False)
        )
        name = config["head"] + "_average" * (settings.iterate == "average" and config["head"] in ROLES)
        seen = batch[Columns.OBS]
        output = self.networks[name](inputs(seen, rounds_of(round, seen).to(seen.device)))
        if space.dimensions:
            action = space.direct(output) if acts_directly(settings) else space.act(output, None, None, 0.0)
            return {Columns.ACTION_DIST_INPUTS: action, Columns.ACTIONS: action}
        mask = batch.get("action_mask")
        logits = masked(space.logits(output), None if mask is None else mask.bool())
        return {Columns.ACTION_DIST_INPUTS: logits, Columns.ACTIONS: space.at(logits.argmax(dim=1))}


def _state_and_move(player: Player, batch: dict[str, Any]) -> tuple[torch.Tensor, torch.Tensor | None] | None:
    """The state and, for a follower, the leader's action, on the CPU; None if the batch does not tell them."""
    problem, observation = player.problem, batch[Columns.OBS].cpu()
    state, move = (torch.as_tensor(batch[key]).cpu() if key in batch else None for key in ("state", "leader_action"))
    if not problem.has_model:
        return None
    if player.role == "leader":
        state = observation if state is None and problem.observes_state("leader") else state
        return None if state is None else (state, None)
    if problem.observes_state("follower") and (state is None or move is None):
        size = Widths.of(problem).state
        state, features, space = observation[:, :size], observation[:, size:], problem.leader_actions
        move = space.idle(state) if problem.simultaneous else space.decode(features)
    return None if state is None or move is None else (state, move)


def owner(network: str) -> str:
    return (
        "follower" if network == "multiplier" else next((role for role in ROLES if network.startswith(role)), "critic")
    )


def _is_plain(problem: Problem, settings: Spec, role: Any) -> bool:
    """Whether the deployed player is just the policy network, under the mask that the caller gives."""
    is_projected = role == "follower" and problem.needs_projection and settings.feasibility != "never"
    is_projected |= role == "leader" and problem.has_leader_constraint
    return not (settings.lookahead or is_projected or problem.has_margin or frozen_source(settings, role))


def module_spec(problem: Problem, settings: Spec, seed: int, assets: MemoryFolder) -> MultiRLModuleSpec:
    sizes, observed, specs = network_sizes(problem, settings), Widths.of(problem).observed, {}
    for head in dict.fromkeys(map(owner, sizes)):
        actions = problem.actions(head) if head in ROLES else Continuous(1)  # type: ignore[arg-type]
        specs[head] = RLModuleSpec(
            PlayerModule,
            observation_space=spaces.Box(-np.inf, np.inf, (observed.get(head, observed["leader"]),), np.float32),  # type: ignore[call-overload]
            action_space=actions.gymnasium(),
            model_config={
                "head": head,
                "sizes": {name: each for name, each in sizes.items() if owner(name) == head},
                "actions": actions,
                "horizon": problem.horizon,
                "round_limit": problem.round_limit,
                "depends_on_round": PlayerPair(problem, settings, {}).depends_on_round,
                "is_timed": bool(problem.timed_methods),
                "settings": settings.model_dump(),
                "seed": seed,
                "needs_player": head in ROLES and not _is_plain(problem, settings, head),
                "assets": assets.files if own_classes(settings) else {},
            },
        )
    return MultiRLModuleSpec(rl_module_specs=specs)


def vectors_of(module: Any) -> dict[str, Vector]:
    return {name: network for part in module.values() for name, network in part.networks.items()}


def copy_units(module: Any, networks: Networks) -> None:
    """From the run's statistics to each player's module."""
    if networks.statistics is not None:
        for role in ROLES:
            module[role].observation_units.copy_(torch.stack(networks.statistics.observations[role]))
            module[role].action_units.copy_(torch.stack(networks.statistics.actions[role]))
        for role, matrix in networks.statistics.whitening.items():
            module[role].whitening.copy_(matrix)


def device_for(gpus: float) -> torch.device:
    """Ray shows a worker only its own GPUs, so the first is the right one."""
    if gpus and not torch.cuda.is_available():
        raise RunError(
            f"{gpus:g} GPU was asked for, but torch {torch.__version__} on {socket.gethostname()} cannot use one. "
            "Install a CUDA build of torch and a driver that suits it, or ask for no GPU."
        )
    return torch.device("cuda" if gpus else "cpu")
