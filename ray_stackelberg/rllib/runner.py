"""The EnvRunner: plays its shard of each batch, whole games at once."""

import traceback
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import COMPONENT_RL_MODULE
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils import force_list
from ray.rllib.utils.checkpoints import Checkpointable

from ..errors import DivergedError, RunError
from ..estimators.base import GradientStep
from ..game import ROLES
from ..saved.players import frozen_players
from ..training.players import PlayerPair
from ..training.sampler import Sample, Sampler
from ..training.threads import use_threads
from .actor_warnings import ActorWarnings
from .internals import seeding_quickly
from .module import copy_units, device_for, module_spec, vectors_of


class Shipment(NamedTuple):
    """A remote runner's answer: its shard as numpy columns, or the error to raise in its place."""

    shard: int
    columns: dict[str, np.ndarray]
    totals: dict[str, float]
    warnings: list[str]
    failure: Exception | None = None


class GameRunner(EnvRunner, Checkpointable):
    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        with seeding_quickly():
            super().__init__(config=config, **kwargs)
        self.is_fast = True
        self.name = kwargs.get("tune_trial_id")
        if self.worker_index:
            use_threads(max(1, int(config.num_cpus_per_env_runner)))
        self.actor_warnings = ActorWarnings(active=bool(self.worker_index))
        self.callbacks = [kind() for kind in force_list(config.callbacks_class)]
        with self.actor_warnings.listening():
            self.problem = config.build_problem(self.worker_index)
            self.game = self.problem.game  # For callbacks.
            self.settings = config.algorithm_settings()
            module = module_spec(self.problem, self.settings, config.seed or 0, config.assets).build()
            self.refusal: RunError | None = None
            try:
                device = device_for(config.num_gpus_per_env_runner if self.worker_index else 0)
            except RunError as error:  # `ship` returns it. Raised here, it would only restart the runner.
                device, self.refusal = torch.device("cpu"), error
            self.use_module(module, device)
        self._call_back("on_environment_created", env=self.game, env_context=config.env_config)

    def __repr__(self) -> str:
        return f"Runner {self.worker_index} of {self.name}"

    def use_module(self, module: Any, device: torch.device) -> None:
        """Play with this module. Given the local learner's own, no weights ever need copying."""
        self.module, self.vectors = module, vectors_of(module)
        for part in module.values():
            part.to(device)
        frozen = frozen_players(self.problem, self.settings, self.config.assets, device)
        self.sampler = Sampler(PlayerPair(self.problem, self.settings, self.vectors, frozen), self.config.seed or 0)

    def stop(self) -> None:
        self.problem.close()

    def sample(self, turn: GradientStep | None = None, shard: tuple[int, int] = (0, 1), **_: Any) -> Sample:
        sample = self.sampler.sample(turn or GradientStep(0, 0, ROLES), shard)
        if self.is_fast:
            self._say_if_slow()
        self._call_back("on_sample_end", samples=sample.columns)
        return sample

    def _say_if_slow(self) -> None:
        why = self.sampler.slow_path()
        self.is_fast = why is None
        if why:
            warnings.warn(f"The game runs in plain torch, which is several times slower: {why}.", stacklevel=1)

    def ship(self, turn: GradientStep, shard: tuple[int, int], weights: Mapping[str, np.ndarray]) -> Shipment:
        """`sample` with the given weights, for a remote caller.

        The game's errors are returned, not raised: RLlib would restart the runner over and over.
        """
        if self.refusal is not None:
            return Shipment(shard[0], {}, {}, [], self.refusal)
        try:
            self.load_weights(weights)
            with self.actor_warnings.listening():
                columns, totals = self.sample(turn, shard)
        except DivergedError as error:
            return Shipment(shard[0], {}, {}, [], error)
        except Exception:
            return Shipment(
                shard[0], {}, {}, [], RunError(f"The game raised an error on a runner:\n{traceback.format_exc()}")
            )
        arrays = {name: column.cpu().numpy() for name, column in columns.items()}
        return Shipment(
            shard[0], arrays, {name: float(total) for name, total in totals.items()}, self.actor_warnings.take()
        )

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        for name, values in weights.items():
            self.vectors[name].weights.data.copy_(torch.tensor(values))

    def set_weights(self, weights: Mapping[str, Any]) -> None:
        self.module.set_state(weights)

    def take_over(self, weights: Mapping[str, np.ndarray]) -> None:
        """A learner's networks, with the units that go with them."""
        self.load_weights(weights)
        copy_units(self.module, self.sampler.pair)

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
        wanted = COMPONENT_RL_MODULE not in force_list(not_components) and (
            components is None or any(each.startswith(COMPONENT_RL_MODULE) for each in force_list(components))
        )
        return {COMPONENT_RL_MODULE: self.module.get_state()} if wanted else {}

    def set_state(self, state: Mapping[str, Any]) -> None:
        if isinstance(state.get(COMPONENT_RL_MODULE), dict):
            self.module.set_state(state[COMPONENT_RL_MODULE])

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}
