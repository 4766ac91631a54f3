"""What a Gymnasium environment must do to be played, and what its wrappers mean for that."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator

from ..errors import InputError

_NEW_API = "Update it to Gymnasium's present interface."
#: Where `NormalizeObservation`, `NormalizeReward` and their like keep a running mean and variance.
_RUNNING_STATISTICS = ("obs_rms", "return_rms", "ret_rms")


def first_observation(env: Any, seed: int) -> Any:
    try:
        result = env.reset(seed=seed)
    except TypeError as error:
        if "seed" not in str(error) and "options" not in str(error):
            raise
        raise InputError(f"The environment's reset() must take `seed` and `options`: {error}. {_NEW_API}") from None
    if not isinstance(result, tuple) or len(result) != 2:
        raise InputError(f"The environment's reset() must return (observation, info). {_NEW_API}")
    return result[0]


def stepped(env: Any, action: Any) -> tuple[Any, ...]:
    result = env.step(action)
    if len(result) != 5:
        raise InputError(
            f"The environment's step() must return (observation, reward, terminated, truncated, info). {_NEW_API}"
        )
    return result


def _wrappers(env: Any) -> Iterator[Any]:
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def running_statistics(env: Any) -> list[str]:
    """A refusal for each wrapper whose statistics still change. Each copy of the environment would learn its own."""
    return [
        f"{type(wrapper).__name__} keeps running statistics, so training, judging and deployment would each see "
        "another environment. Remove that wrapper: every run measures its own units, and saves them."
        for wrapper in _wrappers(env)
        if vars(wrapper).keys() & _RUNNING_STATISTICS and getattr(wrapper, "update_running_mean", True)
    ]


def lift_time_limit(env: Any, horizon: int) -> Any:
    """The environment, with no `TimeLimit` that would end a game before this horizon."""
    for wrapper in _wrappers(env):
        if isinstance(wrapper, gymnasium.wrappers.TimeLimit):
            wrapper._max_episode_steps = max(wrapper._max_episode_steps, horizon)
    return env


def registered_creator(name: str) -> Any:
    """The class or function behind an ID, or None. Whatever is wrong with it is left for `gymnasium.make` to say."""
    creator = getattr(gymnasium.registry.get(name), "entry_point", None)
    try:
        return load_env_creator(creator) if isinstance(creator, str) else creator
    except (ImportError, AttributeError, gymnasium.error.Error):
        return None


def is_gymnasiums_own(name: str) -> bool:
    """Whether importing Gymnasium registers this ID. A user's own ID may name one of Gymnasium's classes."""
    return f'"{name}"' in Path(gymnasium.envs.__file__).read_text("utf-8")
