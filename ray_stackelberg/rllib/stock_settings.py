"""RLlib's own settings that this algorithm does not read, found by comparing a config with a new one."""

from typing import Any

_OBEYED = frozenset({
    "algo_class", "env", "env_config", "seed", "log_level", "log_sys_usage", "logger_config", "logger_creator",
    "num_env_runners", "num_cpus_per_env_runner", "num_gpus_per_env_runner", "custom_resources_per_env_runner",
    "env_runner_cls", "num_learners", "num_cpus_per_learner", "num_gpus_per_learner", "custom_resources_per_learner",
    "_learner_class", "learner_config_dict", "num_cpus_for_main_process", "placement_strategy", "evaluation_interval",
    "restart_failed_env_runners", "ignore_env_runner_failures", "max_num_env_runner_restarts",
    "delay_between_env_runner_restarts_s", "env_runner_health_probe_timeout_s", "env_runner_restore_timeout_s",
    "validate_env_runners_after_construction", "min_time_s_per_iteration", "stats_cls_lookup",
    "extra_python_environs_for_driver", "extra_python_environs_for_worker", "_is_frozen",
    "_is_atari", "simple_optimizer",
})  # fmt: skip
#: By a part of RLlib's name for a setting.
_EQUIVALENTS = {
    "clip_rewards": "algorithm.normalize puts rewards in their own units; or clip them in the game",
    "clip_actions": "actions always stay within the game's action space",
    "normalize_actions": "use training(normalize=...)",
    "observation_filter": "use training(normalize=...)",
    "connector": "use the game's observe_leader and observe_follower",
    "rollout_fragment_length": "use training(batch_size=...)",
    "batch_mode": "use training(batch_size=...)",
    "num_envs_per": "use training(batch_size=...)",
    "batch_size": "use training(batch_size=...)",
    "num_epochs": "use training(epochs=...)",
    "grad_clip": "use training(max_gradient_norm=...)",
    "gamma": "use the game's `discount`, in env_config",
    "explor": "use training(entropy=..., action_noise=...)",
    "model": "use training(policy=..., policy_layers=...)",
    "rl_module": "use training(policy=..., policy_layers=...)",
    "policies": "the players are `leader` and `follower`; use training(frozen_leader=...) to fix one",
    "policy_mapping": "the players are `leader` and `follower`",
    "evaluation": "use training(scoring={...})",
    "num_gpus": "use learners(num_gpus_per_learner=...)",
    "torch_compile": "use training(compile=True)",
    "per_iteration": "use training(iterations_per_train=...)",
    "lr": "use training(leader_lr=..., follower_lr=...)",
}


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(first is second or first == second)
    except (TypeError, ValueError, RuntimeError):
        return False


def ignored_settings(config: Any, usual: Any, own: set[str]) -> list[str]:
    """A sentence for each setting of `config` that differs from `usual`, and is neither obeyed nor in `own`."""
    sentences = []
    for name, default in vars(usual).items():
        if name in _OBEYED or name in own or name.startswith("callbacks_") or _same(getattr(config, name), default):
            continue
        ours = next((text for part, text in _EQUIVALENTS.items() if part in name), "it has no equivalent here")
        sentences.append(f"NestedGDA ignores the RLlib setting {name.lstrip('_')}: {ours}.")
    return sentences
