"""Built-in adversaries of a Gymnasium environment: on its observations, and on its physical parameters."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from ..disturbance import Disturbance
from ..errors import InputError, nearest
from ..spaces import Continuous
from .gymnasium_rules import first_observation, stepped

#: The steps of random play over which an observation's spread is measured.
MEASURED_STEPS = 2000
#: For the usual parameters: where MuJoCo's model keeps each, and what Gymnasium's classic environments call it.
_IN_MUJOCO = {"mass": "body_mass", "friction": "geom_friction", "damping": "dof_damping"}
_ALIASES = {"mass": ("m", "masspole"), "gravity": ("g",), "length": ("l",)}


class OnObservations(Disturbance):
    """Moves each entry of the agent's next observation by up to `strength` times its `spread`."""

    def __init__(self, spread: np.ndarray, strength: float) -> None:
        super().__init__(strength)
        self.spread, self.actions = spread, Continuous(len(spread), bounds=(-1, 1))

    def apply(self, env: Any, action: Any, push: np.ndarray) -> Any:
        return action

    def distort(self, observation: np.ndarray, push: np.ndarray) -> np.ndarray:
        return observation + self.strength * self.spread * push


class OnParameters(Disturbance):
    """In each round, multiplies each named parameter's own value by `1 + strength · push`."""

    def __init__(self, names: tuple[str, ...], nominal: dict[str, Any], strength: float) -> None:
        if strength >= 1:
            raise InputError(f"game.params.disturbance = {strength} would take {names[0]} to 0. Use less than 1.")
        super().__init__(strength)
        self.nominal, self.actions = nominal, Continuous(len(names), bounds=(-1, 1), names=names)

    def apply(self, env: Any, action: Any, push: np.ndarray) -> Any:
        for (name, nominal), share in zip(self.nominal.items(), push, strict=True):
            owner, attribute = _place_of(env.unwrapped, name) or (None, name)
            if isinstance(nominal, np.ndarray):
                getattr(owner, attribute)[...] = nominal * (1 + self.strength * share)
            else:
                setattr(owner, attribute, nominal * (1 + self.strength * float(share)))
        return action


def _place_of(env: Any, name: str) -> tuple[Any, str] | None:
    model = getattr(env, "model", None)
    places = [(model, _IN_MUJOCO.get(name, name)), (getattr(model, "opt", None), name)]
    places += [(env, each) for each in (name, *_ALIASES.get(name, ()))]
    return next(((owner, each) for owner, each in places if _is_real(getattr(owner, each, None))), None)


def _is_real(value: Any) -> bool:
    return type(value) is int or isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")


def _observation_spread(env: Any) -> np.ndarray:
    if not isinstance(env.observation_space, spaces.Box):
        raise InputError(
            f"game.params.adversary = 'observation' needs a Box of observations, and these are {env.observation_space}."
        )
    actions, seen = copy.deepcopy(env.action_space), [np.array(first_observation(env, 0), float)]
    actions.seed(0)
    for step in range(MEASURED_STEPS):
        observation, _, terminated, truncated, _ = stepped(env, actions.sample())
        seen.append(np.array(first_observation(env, step) if terminated or truncated else observation, float))
    return np.std(seen, axis=0).ravel()


def built_in_adversary(name: str, env: Any) -> Callable[[float], Disturbance]:
    """`observation`; `parameters`, for the mass and the friction; or the names of parameters, joined by `+`."""
    if name == "observation":
        return partial(OnObservations, _observation_spread(env))
    usual = [each for each in ("mass", "friction") if _place_of(env.unwrapped, each)]
    names, nominal = tuple(usual or ["mass"] if name == "parameters" else name.split("+")), {}
    for each in names:
        if (place := _place_of(env.unwrapped, each)) is None:
            known = [*_IN_MUJOCO, *_ALIASES, *vars(env.unwrapped)]
            choices = [
                "observation",
                *dict.fromkeys(one for one in known if _place_of(env.unwrapped, one) and one[0] != "_"),
            ]
            raise InputError(
                f"game.params.adversary = {name!r}: the environment has no parameter '{each}'. "
                f"{nearest(each, choices)} Your own Disturbance is named 'path/to/file.py:Class'."
            )
        nominal[each] = copy.copy(getattr(*place))
    return partial(OnParameters, names, nominal)
