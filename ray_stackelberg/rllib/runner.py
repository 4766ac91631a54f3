"""The EnvRunner: plays its share of each batch, whole games at once."""

import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import COMPONENT_RL_MODULE
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils import force_list
from ray.rllib.utils.checkpoints import Checkpointable

from ..game import ROLES
from ..runs.loading import frozen_players
from ..training.model import Pair
from ..training.sampler import Sample, Sampler
from ..training.schedule import Turn
from ..training.threads import use_threads
from .module import device_for, module_spec, networks_of


class Shipment(NamedTuple):
    """A remote runner's answer: its share as numpy columns, or the traceback of the game's error."""

    share: int
    columns: dict[str, np.ndarray]
    totals: dict[str, float]
    failure: str | None = None


class GameRunner(EnvRunner, Checkpointable):
    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.name = kwargs.get("tune_trial_id")
        if self.worker_index:
            use_threads(max(1, int(config.num_cpus_per_env_runner)))
        self.game, self.settings = config.build_game(), config.algorithm_settings()
        self.frozen = frozen_players(self.game, self.settings, config.assets)
        self.callbacks = [kind() for kind in force_list(config.callbacks_class)]
        module = module_spec(self.game, self.settings, config.seed or 0).build()
        self.use_module(module, device_for(config.num_gpus_per_env_runner if self.worker_index else 0))
        self._call_back("on_environment_created", env=self.game, env_context=config.env_config)

    def __repr__(self) -> str:
        return f"Runner {self.worker_index} of {self.name}"

    def use_module(self, module: Any, device: torch.device) -> None:
        """Play with this module. Given the local learner's own, no weights ever need copying."""
        self.module, self.networks = module, networks_of(module)
        for part in module.values():
            part.to(device)
        for player in self.frozen.values():
            player.to(device)
        self.sampler = Sampler(Pair(self.game, self.settings, self.networks, self.frozen), self.config.seed or 0)

    def sample(self, turn: Turn | None = None, share: tuple[int, int] = (0, 1), **_: Any) -> Sample:
        sample = self.sampler.sample(turn or Turn(0, 0, ROLES), share)
        self._call_back("on_sample_end", samples=sample.columns)
        return sample

    def ship(self, turn: Turn, share: tuple[int, int], weights: Mapping[str, np.ndarray]) -> Shipment:
        """`sample` with the given weights, for a remote caller.

        The game's errors are returned, not raised: RLlib would restart the runner over and over.
        """
        try:
            self.load_weights(weights)
            columns, totals = self.sample(turn, share)
        except Exception:
            return Shipment(share[0], {}, {}, traceback.format_exc())
        arrays = {name: column.cpu().numpy() for name, column in columns.items()}
        return Shipment(share[0], arrays, {name: float(total) for name, total in totals.items()})

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        for name, values in weights.items():
            self.networks[name].weights.data.copy_(torch.tensor(values))

    def _call_back(self, event: str, **arguments: Any) -> None:
        functions = getattr(self.config, f"callbacks_{event}")
        make_callback(
            event,
            self.callbacks,
            functions,
            kwargs={"env_runner": self, "metrics_logger": self.metrics, **arguments},
        )

    def get_metrics(self) -> Any:
        return self.metrics.reduce()

    def get_spaces(self) -> dict[str, tuple[Any, Any]]:
        return {name: (part.observation_space, part.action_space) for name, part in self.module.items()}

    def assert_healthy(self) -> None:
        assert self.sampler is not None

    def get_state(self, components: Any = None, *, not_components: Any = None, **_: Any) -> dict[str, Any]:
        wanted = self._check_component(COMPONENT_RL_MODULE, components, not_components)
        return {COMPONENT_RL_MODULE: self.module.get_state()} if wanted else {}

    def set_state(self, state: Mapping[str, Any]) -> None:
        if isinstance(state.get(COMPONENT_RL_MODULE), dict):
            self.module.set_state(state[COMPONENT_RL_MODULE])

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}
