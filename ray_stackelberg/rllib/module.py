"""The RLModules: one for each player, and one for a critic that they share."""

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

from ..adapters.single import action_space
from ..game import ROLES, Continuous, Game, actions_of
from ..policies.network import Network
from ..policies.players import masked
from ..training.model import network_sizes, new_network
from ..training.settings import Settings


class PlayerModule(TorchRLModule):
    """Holds one player's networks. `batch["obs"]` is the game's observation; `"action_mask"` is optional."""

    def setup(self) -> None:
        config = self.model_config
        settings = Settings(**config["settings"])
        self.networks = torch.nn.ModuleDict(
            {name: new_network(name, sizes, settings, config["seed"]) for name, sizes in config["sizes"].items()}
        )
        self.action_dist_cls = TorchDeterministic if isinstance(config["actions"], Continuous) else TorchCategorical

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, torch.Tensor]:
        output, actions = (
            self.networks[self.model_config["head"]](batch[Columns.OBS]),
            self.model_config["actions"],
        )
        if isinstance(actions, Continuous):
            return {
                Columns.ACTION_DIST_INPUTS: actions.squash(output),
                Columns.ACTIONS: actions.squash(output),
            }
        mask = batch.get("action_mask")
        logits = masked(output, None if mask is None else mask.bool())
        return {Columns.ACTION_DIST_INPUTS: logits, Columns.ACTIONS: logits.argmax(dim=1)}


def owner(network: str) -> str:
    return "follower" if network == "multiplier" else network.split("_")[0]


def module_spec(game: Game, settings: Settings, seed: int) -> MultiRLModuleSpec:
    sizes, specs = network_sizes(game, settings), {}
    for head in dict.fromkeys(map(owner, sizes)):
        actions = actions_of(game, head) if head in ROLES else Continuous(1)  # type: ignore[arg-type]
        owned = {name: each for name, each in sizes.items() if owner(name) == head}
        specs[head] = RLModuleSpec(
            PlayerModule,
            observation_space=spaces.Box(-np.inf, np.inf, (sizes[head][0],), np.float32),
            action_space=action_space(actions),
            model_config={
                "head": head,
                "sizes": owned,
                "actions": actions,
                "settings": settings.model_dump(),
                "seed": seed,
            },
        )
    return MultiRLModuleSpec(rl_module_specs=specs)


def networks_of(module: Any) -> dict[str, Network]:
    return {name: network for part in module.values() for name, network in part.networks.items()}


def device_for(gpus: float) -> torch.device:
    """Ray shows a worker only its own GPUs, so the first is the right one."""
    if gpus and not torch.cuda.is_available():
        warnings.warn("A GPU was reserved, but this torch has no CUDA device, so the CPU is used.", stacklevel=2)
    return torch.device("cuda" if gpus and torch.cuda.is_available() else "cpu")
