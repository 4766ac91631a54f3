"""The RLModules: one for each player, and one for what they share."""

import warnings
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import TorchCategorical, TorchDeterministic
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule

from ..config.settings import Settings
from ..estimators.model import Model, Widths, input_transform
from ..estimators.table import estimator_for
from ..game import ROLES, Continuous, Game, actions_of
from ..policies.approximator import Vector
from ..runs.storage import MemoryFolder
from ..saved.assets import modules_from, own_networks
from ..spaces import Units
from ..spaces.discrete import masked
from ..training.model import network_sizes, new_network


class PlayerModule(TorchRLModule):
    """Holds one player's networks, and acts by its policy network alone, with no search or projection.

    `batch["obs"]` is the game's observation; `"action_mask"` and `"round"` are optional.
    """

    def setup(self) -> None:
        config = self.model_config
        self.settings, self.space = Settings(**config["settings"]), config["actions"]
        modules = modules_from(self.settings, MemoryFolder(config["assets"]))
        self.networks = torch.nn.ModuleDict(
            {
                name: new_network(name, sizes, self.settings, config["seed"], modules)
                for name, sizes in config["sizes"].items()
            }
        )
        self.action_dist_cls = TorchCategorical if self.space.choices else TorchDeterministic
        if self.settings.normalize and config["head"] in ROLES:  # Its own copy, so that it can be saved alone.
            self.register_buffer("observation_units", torch.ones(2, self.observation_space.shape[0]))
            self.register_buffer("action_units", torch.ones(2, len(self.space.units.scale)))

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, torch.Tensor]:
        config, settings, space, units = self.model_config, self.settings, self.space, None
        if hasattr(self, "action_units"):
            units, space = Units(*self.observation_units), space.in_units(Units(*self.action_units))
        inputs = input_transform(config["horizon"], settings, units, settings.policy == "linear")
        output = self.networks[config["head"]](inputs(batch[Columns.OBS], batch.get("round", 0)))
        if not space.choices:
            action = space.direct(output) if estimator_for(settings).direct else space.act(output, None, None, 0.0)
            return {Columns.ACTION_DIST_INPUTS: action, Columns.ACTIONS: action}
        mask = batch.get("action_mask")
        logits = masked(space.logits(output), None if mask is None else mask.bool())
        return {Columns.ACTION_DIST_INPUTS: logits, Columns.ACTIONS: space.at(logits.argmax(dim=1))}


def owner(network: str) -> str:
    return (
        "follower" if network == "multiplier" else next((role for role in ROLES if network.startswith(role)), "critic")
    )


def module_spec(game: Game, settings: Settings, seed: int, assets: MemoryFolder) -> MultiRLModuleSpec:
    sizes, observed, specs = network_sizes(game, settings), Widths.of(game).observed, {}
    for head in dict.fromkeys(map(owner, sizes)):
        actions = actions_of(game, head) if head in ROLES else Continuous(1)  # type: ignore[arg-type]
        specs[head] = RLModuleSpec(
            PlayerModule,
            observation_space=spaces.Box(-np.inf, np.inf, (observed.get(head, observed["leader"]),), np.float32),  # type: ignore[call-overload]
            action_space=actions.gymnasium(),
            model_config={
                "head": head,
                "sizes": {name: each for name, each in sizes.items() if owner(name) == head},
                "actions": actions,
                "horizon": game.horizon,
                "settings": settings.model_dump(),
                "seed": seed,
                "assets": assets.files if own_networks(settings) else {},
            },
        )
    return MultiRLModuleSpec(rl_module_specs=specs)


def networks_of(module: Any) -> dict[str, Vector]:
    return {name: network for part in module.values() for name, network in part.networks.items()}


def copy_units(module: Any, model: Model) -> None:
    """From the run's statistics to each player's module."""
    if model.statistics is not None:
        for role in ROLES:
            module[role].observation_units.copy_(torch.stack(model.statistics.observations[role]))
            module[role].action_units.copy_(torch.stack(model.statistics.actions[role]))


def device_for(gpus: float) -> torch.device:
    """Ray shows a worker only its own GPUs, so the first is the right one."""
    if gpus and not torch.cuda.is_available():
        warnings.warn("A GPU was reserved, but this torch has no CUDA device, so the CPU is used.", stacklevel=2)
    return torch.device("cuda" if gpus and torch.cuda.is_available() else "cpu")
