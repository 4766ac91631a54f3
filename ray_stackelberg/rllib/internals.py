"""Every private part of Ray that we patch, call or override. A test names the one that a new Ray changes."""

import inspect
import os
import site
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

_ALGORITHM = "ray.rllib.algorithms.algorithm:Algorithm"
_LEARNER = "ray.rllib.core.learner.learner:Learner"

#: Each part, with a word that its source must hold, or None for a plain value.
PARTS = {
    # Patched.
    "ray._private.services:start_api_server": "session_dir",
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER": None,
    "ray.rllib.core.learner.learner_group:_get_backend_config": "learner_class",
    "ray.rllib.utils.torch_utils:set_torch_seed": "torch.use_deterministic_algorithms(True)",
    # Called or read.
    "ray._raylet:setproctitle": None,
    "ray._private.utils:get_num_cpus": "cgroup",
    "ray._private.worker:get_dashboard_url": "webui_url",
    "ray._private.state:state.get_cluster_config": "ClusterConfig",
    "ray._private.services:start_monitor": "--autoscaling-config=",
    "ray.tune.registry:_global_registry.contains": "category",
    "ray.rllib.core.learner.learner_group:LearnerGroup.__init__": "self._learner =",
    f"{_LEARNER}.__init__": "self._learner_index",
    f"{_LEARNER}.device": "self._device",
    "ray.rllib.algorithms.algorithm_config:AlgorithmConfig.learner_class": "self._learner_class",
    # Overridden.
    f"{_ALGORITHM}._should_create_evaluation_env_runners": "eval_config",
    f"{_ALGORITHM}._run_one_evaluation": "parallel_train_future",
    f"{_ALGORITHM}._setup_logdir": "self._logdir",
    f"{_ALGORITHM}.step": "_dont_auto_sync_env_runner_states",
    f"{_LEARNER}._get_optimizer_state": "StateDict",
    f"{_LEARNER}._set_optimizer_state": "state",
}


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


@contextmanager
def _patched(part: str, value: Any) -> Iterator[None]:
    module, name = resolve_name(part.partition(":")[0]), part.partition(":")[2]
    stock = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, stock)


@contextmanager
def kept_to_this_machine() -> Iterator[None]:
    """Around `ray.init`. Ray's API server asks the clouds' metadata addresses who hosts it, even with statistics off,
    unless its home folder has a ray_bootstrap_config.yaml. So that one process gets a home that does.
    """
    stock = resolve_name(server := "ray._private.services:start_api_server")

    def start_with_private_home(*arguments: Any, **keywords: Any) -> Any:
        session = inspect.signature(stock).bind(*arguments, **keywords).arguments["session_dir"]
        home = Path(tempfile.mkdtemp(prefix="home-", dir=session))
        (home / "ray_bootstrap_config.yaml").write_text("{}\n")
        values = {"HOME": str(home), "USERPROFILE": str(home), "PYTHONUSERBASE": site.getuserbase()}
        token = Path.home() / ".ray" / "auth_token"
        if token.exists() and "RAY_AUTH_TOKEN_PATH" not in os.environ:
            values["RAY_AUTH_TOKEN_PATH"] = str(token)
        with environment(values):
            return stock(*arguments, **keywords)

    # Ray read the variable behind the constant when it was imported.
    with _patched(server, start_with_private_home), _patched("ray._private.ray_constants:ENABLE_RAY_CLUSTER", False):
        yield


@contextmanager
def seeding_quickly() -> Iterator[None]:
    """RLlib's seeding turns on torch's deterministic mode by a call that imports its whole compiler, for seconds."""
    switch = resolve_name("torch:set_deterministic_debug_mode")

    def use(mode: bool, *, warn_only: bool = False) -> None:
        switch("default" if not mode else "warn" if warn_only else "error")

    with _patched("torch:use_deterministic_algorithms", use):
        yield


def without_rendezvous(build: Callable[[], Any]) -> Any:
    """A LearnerGroup whose learners have joined no process group yet."""
    from ray.train.backend import BackendConfig

    with _patched("ray.rllib.core.learner.learner_group:_get_backend_config", lambda _: BackendConfig()):
        return build()


def local_learner(group: Any) -> Any:
    return group._learner


def learner_index(learner: Any) -> int:
    return learner._learner_index


def registered_creator(name: str) -> Callable[..., Any] | None:
    """What `tune.register_env` was given under this name."""
    from ray.tune.registry import ENV_CREATOR, _global_registry

    return _global_registry.get(ENV_CREATOR, name) if _global_registry.contains(ENV_CREATOR, name) else None


def local_cpus() -> int:
    return resolve_name("ray._private.utils:get_num_cpus")()


def dashboard_address() -> str | None:
    return resolve_name("ray._private.worker:get_dashboard_url")()


def declared_node_groups() -> list[tuple[dict[str, float], int]]:
    """Each group's resources and its most nodes, where an autoscaler has told the cluster. -1 is no limit."""
    declared = resolve_name("ray._private.state:state.get_cluster_config")()
    return [(dict(group.resources), group.max_count) for group in (declared.node_group_configs if declared else [])]


def show_in_dashboard(title: str) -> None:
    """As the process's command, until its present task ends. Ray reads an actor's own name only once."""
    resolve_name("ray._raylet:setproctitle")(f"ray::{title}")


class AlgorithmHooks:
    """Evaluation is the algorithm's own `evaluate`, and needs no runners."""

    @classmethod
    def _should_create_evaluation_env_runners(cls, eval_config: Any) -> bool:
        return False

    def _run_one_evaluation(self: Any, parallel_train_future: Any = None) -> dict[str, Any]:
        return {"evaluation": self.evaluate()}


class LearnerHooks:
    """The optimisers' state is the updater's."""

    def use_device(self, device: Any) -> None:
        self._device = device

    def _get_optimizer_state(self: Any) -> Any:
        return self.updater_state()

    def _set_optimizer_state(self: Any, state: Any) -> None:
        self.restore_updater(state)


class ConfigHooks:
    def use_learner_class(self, kind: Any) -> None:
        self._learner_class = kind

    def keep_runners_unsynchronised(self) -> None:
        self._dont_auto_sync_env_runner_states = True
