"""`NestedGDAConfig`: the RLlib face of the `algorithm` and `evaluation` sections."""

import sys
from functools import partial
from typing import Any, Self

from ray import cloudpickle
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.env.env_context import EnvContext
from ray.rllib.env.multi_agent_env import MultiAgentEnv
from ray.tune.registry import ENV_CREATOR, _global_registry

from ..adapters.sessions import MultiAgentSession
from ..catalog.code import source_files
from ..catalog.games import built_in_games, construct, environment_game
from ..errors import InputError, nearest
from ..evaluation.scoring import Evaluation, refuse_unsupported_evaluation
from ..game import ROLES, Game
from ..runs.loading import code_assets, frozen_players, game_from, opponent_assets
from ..runs.storage import MemoryFolder
from ..training.model import refuse_unsupported
from ..training.settings import Settings, validated
from .learner import NestedGDALearner
from .module import module_spec
from .rendezvous import build_and_join
from .runner import GameRunner

_OWN_NAMES = {
    "lr": "leader_lr and follower_lr",
    "gamma": "the game's `discount`, in env_config",
    "train_batch_size": "batch_size",
    "train_batch_size_per_learner": "batch_size",
    "grad_clip": "max_gradient_norm",
}
_TRAINING_KEYS = (*Settings.model_fields, "iterations_per_train", "scoring", "learner_class")


class NestedGDAConfig(AlgorithmConfig):
    """Configures nested policy gradient descent ascent.

    `environment` takes a game's name, a `Game` subclass or a turn-based `MultiAgentEnv`, with its parameters
    as `env_config`. `training` takes the keys of a config's `algorithm` section, `iterations_per_train`,
    and as `scoring` a dict of its `evaluation` section.
    """

    optimizer: str

    def __init__(self, algo_class: type | None = None) -> None:
        from .algorithm import NestedGDA

        super().__init__(algo_class=algo_class or NestedGDA)
        for name, default in Settings().model_dump().items():
            setattr(self, name, default)
        self.iterations_per_train = 50
        self.scoring: dict[str, Any] = {}
        self.assets = MemoryFolder()

        self.env_runner_cls = GameRunner
        self.policies = dict.fromkeys(ROLES, (None, None, None, None))
        self.policy_mapping_fn = _own_module
        self.num_env_runners = 0
        self.create_local_env_runner = self.create_env_on_local_worker = True
        self.log_sys_usage = False
        # Runners hold no state but the weights that come with each request.
        self._dont_auto_sync_env_runner_states = True
        self.merge_env_runner_states = self.broadcast_env_runner_states = False
        # The local runner stands in for a lost one, so training need not wait for it.
        self.env_runner_health_probe_timeout_s = 0.1

    def environment(self, *arguments: Any, **keywords: Any) -> Self:
        super().environment(*arguments, **keywords)
        self._carry(code=self.env if arguments or "env" in keywords else None)
        return self

    def training(self, **settings: Any) -> Self:
        for name, value in settings.items():
            if name not in _TRAINING_KEYS:
                fix = f"Use {_OWN_NAMES[name]}." if name in _OWN_NAMES else nearest(name, _TRAINING_KEYS)
                raise InputError(f"training({name}={value!r}): unknown key. {fix}")
            if name.startswith("frozen_") and hasattr(value, "__fspath__"):
                value = value.__fspath__()
            setattr(self, "_learner_class" if name == "learner_class" else name, value)
            if name.startswith("frozen_") and isinstance(value, str):
                self.assets = MemoryFolder(self.assets.files | opponent_assets(value))
        return self

    def update_from_dict(self, config_dict: dict[str, Any]) -> Self:
        # RLlib would hand these two to `training`, as settings of its old API stack.
        self.optimizer = config_dict.get("optimizer", self.optimizer)
        rest = {key: value for key, value in config_dict.items() if key not in ("optimizer", "model")}
        return super().update_from_dict(rest)

    def _carry(self, code: Any) -> None:
        """Keep the user's code with the config, since other nodes do not have it."""
        if isinstance(code, str) and ":" in code:
            self.assets = MemoryFolder(self.assets.files | code_assets(code))
        elif isinstance(code, type) and source_files(sys.modules[code.__module__]):
            cloudpickle.register_pickle_by_value(sys.modules[code.__module__])

    def algorithm_settings(self) -> Settings:
        values = {name: getattr(self, name) for name in Settings.model_fields}
        # Tune's searchers give numpy numbers, and people give tuples.
        plain = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in values.items()}
        return validated(
            Settings,
            {key: list(value) if isinstance(value, tuple) else value for key, value in plain.items()},
        )

    def scoring_settings(self) -> Evaluation:
        return validated(Evaluation, self.scoring, "scoring.")

    def build_game(self) -> Game:
        env, params = self.env, dict(self.env_config)
        if isinstance(env, str) and env not in built_in_games() and _global_registry.contains(ENV_CREATOR, env):
            env = _global_registry.get(ENV_CREATOR, env)
        elif isinstance(env, str):
            return game_from(env, params, self.assets)
        elif isinstance(env, type) and issubclass(env, Game):
            return construct(env, params)
        elif not (isinstance(env, type) and issubclass(env, MultiAgentEnv)):
            raise InputError(
                f"environment({env!r}) is no game. Give a game's name, a Game class or a MultiAgentEnv class."
            )
        return environment_game(lambda rest: MultiAgentSession(env(EnvContext(rest, worker_index=0))), params)

    def validate(self) -> None:
        super().validate()
        settings, game = self.algorithm_settings(), self.build_game()
        refuse_unsupported(game, settings)
        refuse_unsupported_evaluation(game, self.scoring_settings())
        frozen_players(game, settings, self.assets)
        if not isinstance(self.iterations_per_train, int) or self.iterations_per_train < 1:
            raise InputError(f"iterations_per_train = {self.iterations_per_train!r} is out of range. Use 1 or more.")
        if (workers := max(self.num_env_runners, self.num_learners)) > settings.batch_size:
            raise InputError(
                f"batch_size = {settings.batch_size} is too few games for {workers} workers. Use {workers} or more."
            )

    def get_default_learner_class(self) -> type:
        return NestedGDALearner

    def get_default_rl_module_spec(self) -> Any:
        return module_spec(self.build_game(), self.algorithm_settings(), self.seed or 0)

    def get_multi_rl_module_spec(self, **_: Any) -> Any:
        return self.get_default_rl_module_spec()

    def build_learner_group(self, **options: Any) -> Any:
        return build_and_join(partial(super().build_learner_group, **options))

    def build_learner_connector(self, *_: Any, **__: Any) -> None:
        """Runners return the very columns that the learner needs, so there is nothing to connect."""


def _own_module(agent: str, *_: Any, **__: Any) -> str:
    return agent
