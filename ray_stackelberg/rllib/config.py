"""`NestedGDAConfig`: the RLlib face of the `algorithm` and `evaluation` sections."""

import sys
import warnings
from contextlib import closing, nullcontext
from functools import partial
from pkgutil import resolve_name
from typing import Any, Self

import torch
from ray import cloudpickle
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from ..catalog.bundles import Source
from ..catalog.check import screen, screen_gradients, screen_play
from ..catalog.code import is_users
from ..catalog.environments import multi_agent_game, working_as
from ..catalog.games import built_in_games, construct
from ..catalog.precision import callers_dtype, default_dtype
from ..config.sections import Evaluation
from ..config.settings import Settings, Spec
from ..config.validation import validated
from ..errors import InputError, nearest
from ..estimators.resolution import Resolved, notes_on, refuse_unsupported
from ..evaluation.scoring import refuse_unsupported_evaluation
from ..game import ROLES, Game
from ..problem import Problem
from ..runs.storage import MemoryFolder
from ..saved.assets import OWN_BASES, class_assets, game_assets, load_own_rules, problem_from, run_assets
from ..saved.object_names import name_of_class, name_of_registered
from ..saved.players import frozen_players
from ..saved.warm_start import inherited_assets, resolve_run
from ..training.memory import refuse_large_training
from .internals import ConfigHooks, registered_creator
from .learner import NestedGDALearner
from .module import module_spec
from .rendezvous import build_and_join
from .runner import GameRunner
from .stock_settings import ignored_settings

_OWN_NAMES = {
    "lr": "leader_lr and follower_lr",
    "gamma": "the game's `discount`, in env_config",
    "train_batch_size": "batch_size",
    "train_batch_size_per_learner": "batch_size",
    "grad_clip": "max_gradient_norm",
}
_TRAINING_KEYS = (*Settings.model_fields, "iterations_per_train", "scoring", "learner_class")
_OWN_ATTRIBUTES = {
    *Settings.model_fields, "iterations_per_train", "scoring", "assets", "given_keys", "game_is_float64", "resolved",
    "is_checked",
}  # fmt: skip
_RUN_KEYS = ("frozen_leader", "frozen_follower", "start_from")


class NestedGDAConfig(ConfigHooks, AlgorithmConfig):
    """Configures nested policy gradient descent ascent.

    `environment` takes a game's name, a `Game` subclass or a `MultiAgentEnv`, with its parameters as `env_config`.
    `training` takes the keys of a config's `algorithm` section, `iterations_per_train`, and as `scoring` a dict of
    its `evaluation` section.
    """

    env: Any
    optimizer: str

    def __init__(self, algo_class: type | None = None) -> None:
        # The algorithm's module imports this one, so it is found by its public name.
        super().__init__(algo_class=algo_class or resolve_name("ray_stackelberg:NestedGDA"))
        for name, default in Settings().model_dump().items():
            setattr(self, name, default)
        self.iterations_per_train = 50
        self.scoring: dict[str, Any] = {}
        self.assets = MemoryFolder()
        #: The keys that were set, though perhaps to their defaults. `gradient: auto` may fill in the others.
        self.given_keys: list[str] = []
        #: Whether a `Game` class was given by a script whose default dtype is float64.
        self.game_is_float64 = False
        #: What was asked for, and the `Resolved` that it came to.
        self.resolved: tuple[str, Any] | None = None
        #: Whether the driver has checked the game already, and has told the user what there is to know.
        self.is_checked = False
        self.env_runner_cls = GameRunner
        self.policies = dict.fromkeys(ROLES, (None, None, None, None))
        self.policy_mapping_fn = _own_module
        self.num_env_runners = 0
        self.create_local_env_runner = self.create_env_on_local_worker = True
        self.log_sys_usage = False
        # Runners hold no state but the weights that come with each request.
        self.keep_runners_unsynchronised()
        self.merge_env_runner_states = self.broadcast_env_runner_states = False
        # The local runner stands in for a lost one, so training need not wait for it.
        self.env_runner_health_probe_timeout_s = 0.1

    def environment(self, *arguments: Any, **keywords: Any) -> Self:
        super().environment(*arguments, **keywords)
        self.game_is_float64 = callers_dtype() == torch.float64
        # Keep the user's code with the config, since other nodes do not have it.
        if isinstance(self.env, type) and (module := sys.modules.get(self.env.__module__)) and is_users(module):
            cloudpickle.register_pickle_by_value(module)
        elif isinstance(self.env, str) and (registered := name_of_registered(self.env)):
            self.env = registered[0]
            self._carry(registered[1])
        elif (
            isinstance(self.env, str)
            and ":" in self.env
            and (arguments or "env" in keywords or "env_config" in keywords)
        ):
            self._carry_game()
        return self

    def _carry_game(self) -> None:
        try:
            self._carry(game_assets(self.env, self.env_config, self.assets if "_as_defined.py" in self.env else None))
        except (
            InputError
        ):  # Its parameters may be still to come, or be ranges for Tune. Building it says what is wrong.
            if not self.env.startswith(("pettingzoo:", "gymnasium:", "rllib:")):
                self._carry(class_assets("game.name", self.env, Game))

    def _carry(self, files: dict[str, bytes]) -> None:
        self.assets = MemoryFolder(self.assets.files | files)

    def training(self, **settings: Any) -> Self:
        for name, value in settings.items():
            if name not in _TRAINING_KEYS:
                fix = f"Use {_OWN_NAMES[name]}." if name in _OWN_NAMES else nearest(name, _TRAINING_KEYS)
                raise InputError(f"training({name}={value!r}): unknown key. {fix}")
            if name in _RUN_KEYS and hasattr(value, "__fspath__"):
                value = value.__fspath__()
            if name == "start_from" and callable(value):
                value, files = name_of_class(value)
                self._carry(files)
            elif name in _RUN_KEYS and isinstance(value, str):
                self._carry(run_assets(value))
            elif name in OWN_BASES and isinstance(value, type):
                value, files = name_of_class(value)
                self._carry(files)
            elif name in OWN_BASES and isinstance(value, str) and ":" in value:
                self._carry(class_assets(name, value, OWN_BASES[name]))
            self.use_learner_class(value) if name == "learner_class" else setattr(self, name, value)
        self.given_keys = sorted({*self.given_keys, *settings} & Settings.model_fields.keys())
        if isinstance(settings.get("start_from") and self.start_from, str):
            self._carry(inherited_assets(Settings(start_from=self.start_from), self.assets))
        return self

    def update_from_dict(self, config_dict: dict[str, Any]) -> Self:
        # RLlib would hand these two to `training`, as settings of its old API stack.
        self.optimizer = config_dict.get("optimizer", self.optimizer)
        self.given_keys = sorted({*self.given_keys, *config_dict} & Settings.model_fields.keys())
        rest = {key: value for key, value in config_dict.items() if key not in ("optimizer", "model")}
        return super().update_from_dict(rest)

    def _request(self) -> dict[str, Any]:
        """The keys that were given: by `training`, or by setting an attribute to other than its default."""
        values = {}
        for name, field in Settings.model_fields.items():
            value = getattr(self, name)
            # Tune's searchers give numpy numbers, and people give tuples.
            value = value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple) else value
            if name in self.given_keys or value != field.default:
                values[name] = value
        return values

    def _asked(self) -> str:
        """All that the spec depends on. RLlib's configs can be changed at any time, and are copied to each worker."""
        return repr([self._request(), getattr(self.env, "__name__", self.env), self.env_config])

    def _use_spec(self, spec: Spec) -> None:
        """For a trial, whose driver has resolved and checked its settings. The game must be set first."""
        self.update_from_dict(spec.model_dump())
        self.resolved = self._asked(), Resolved(spec)
        self.is_checked = True

    @default_dtype()
    def _resolve(self, problem: Problem | None = None) -> Resolved:
        asked = self._asked()
        if self.resolved is None or self.resolved[0] != asked:
            request = validated(Settings, self._request())
            with nullcontext(problem) if problem else closing(self.build_problem()) as built:
                self.__dict__["resolved"] = asked, resolve_run(request, built, self.assets)
        assert self.resolved is not None
        load_own_rules(self.resolved[1].spec, self.assets)
        return self.resolved[1]

    def algorithm_settings(self) -> Spec:
        return self._resolve().spec

    def scoring_settings(self) -> Evaluation:
        return validated(Evaluation, self.scoring, "scoring.")

    @default_dtype()
    def build_problem(self, worker_index: int = 0) -> Problem:
        env, params = self.env, dict(self.env_config)
        with working_as(worker_index):
            if isinstance(env, str) and env not in built_in_games() and (creator := registered_creator(env)):
                return multi_agent_game(creator, params)
            if isinstance(env, str):
                return problem_from(env, params, self.assets)
            if isinstance(env, type) and issubclass(env, Game):
                source, is_own = Source(None), not env.__module__.startswith("ray_stackelberg_envs")
                source.dtype = torch.float64 if is_own and self.game_is_float64 else torch.float32
                return construct(env, params, source, guarded=is_own)
            if isinstance(env, type) and issubclass(env, MultiAgentEnv):
                return multi_agent_game(env, params)
        raise InputError(f"environment({env!r}) is no game. Give a game's name, a Game class or a MultiAgentEnv class.")

    @default_dtype()
    def validate(self) -> None:
        super().validate()
        if self.in_evaluation:  # RLlib's own copy, which nothing here reads.
            return
        with closing(self.build_problem()) as problem:
            notes = [] if self.is_checked else self._check(problem)
            spec = self._resolve(problem).spec
            refuse_unsupported(problem, spec)
            refuse_unsupported_evaluation(problem, self.scoring_settings())
            refuse_large_training(problem, spec, max(1, min(self.num_env_runners, self.num_learners)))
        for note in [*notes, *ignored_settings(self, NestedGDAConfig(), _OWN_ATTRIBUTES)]:
            warnings.warn(note, stacklevel=1)
        if not isinstance(self.iterations_per_train, int) or self.iterations_per_train < 1:
            raise InputError(f"iterations_per_train = {self.iterations_per_train!r} is out of range. Use 1 or more.")
        if (workers := max(self.num_env_runners, self.num_learners)) > (batch := spec.batch_size):
            raise InputError(f"batch_size = {batch} is too few games for {workers} workers. Use {workers} or more.")

    def _check(self, problem: Problem) -> list[str]:
        """Refuses a game that cannot be trained. Gives the notes on its settings."""
        name = getattr(self.env, "__name__", str(self.env))
        screen(problem, name)
        screen_play(problem, name)
        resolved = self._resolve(problem)
        screen_gradients(problem, name, resolved.spec)
        frozen_players(problem, resolved.spec, self.assets)
        notes = notes_on(problem, resolved)
        if resolved.spec.target_gap is not None:
            notes.append(
                "target_gap is ignored here, where the caller decides how long to train. "
                "`ray_stackelberg.train` and `sweep` obey it."
            )
        return notes

    def get_default_learner_class(self) -> type:
        return NestedGDALearner

    def get_default_rl_module_spec(self) -> Any:
        with closing(self.build_problem()) as problem:
            return module_spec(problem, self._resolve(problem).spec, self.seed or 0, self.assets)

    def get_multi_rl_module_spec(self, **_: Any) -> Any:
        return self.get_default_rl_module_spec()

    def build_learner_group(self, **options: Any) -> Any:
        return build_and_join(partial(super().build_learner_group, **options))

    def build_learner_connector(self, *_: Any, **__: Any) -> None:
        """Runners return the very columns that the learner needs, so there is nothing to connect."""


def _own_module(agent: str, *_: Any, **__: Any) -> str:
    return agent
