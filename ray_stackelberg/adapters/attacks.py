"""Built-in adversaries of a Gymnasium environment: on its observations, and on its physical parameters."""

import copy
from collections.abc import Callable
from contextlib import closing
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from gymnasium import spaces

from ..disturbance import Disturbance
from ..errors import InputError, nearest
from ..spaces import Continuous
from .gymnasium_rules import first_observation, stepped
from .wrapped import as_number

#: The steps of random play over which an observation's spread is measured.
MEASURED_STEPS = 2000
#: A parameter's effect is sought in so many random episodes, of up to so many steps.
TRIED_EPISODES, TRIED_STEPS = 3, 200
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

    def __init__(self, names: tuple[str, ...], nominal: dict[str, Any], inertia: Any, strength: float) -> None:
        """`inertia` is that of a MuJoCo model's bodies at their nominal mass."""
        if strength >= 1:
            raise InputError(f"game.params.disturbance = {strength} would take {names[0]} to 0. Use less than 1.")
        super().__init__(strength)
        self.nominal, self.actions = nominal, Continuous(len(names), bounds=(-1, 1), names=names)
        self.inertia, self.scratch = inertia, None

    def apply(self, env: Any, action: Any, push: np.ndarray) -> Any:
        for (name, nominal), share in zip(self.nominal.items(), push, strict=True):
            owner, attribute = _place_of(env.unwrapped, name) or (None, name)
            if isinstance(nominal, np.ndarray):
                getattr(owner, attribute)[...] = nominal * (1 + self.strength * share)
            else:
                setattr(owner, attribute, nominal * (1 + self.strength * float(share)))
            if attribute == "body_mass" and self.inertia is not None:  # A body keeps its shape.
                env.unwrapped.model.body_inertia[...] = self.inertia * (1 + self.strength * share)
        self._update_derived(env.unwrapped)
        return action

    def _update_derived(self, env: Any) -> None:
        """What an environment computes from its parameters only once, as it is built."""
        if hasattr(env, "polemass_length"):  # CartPole, and the many that are copied from it.
            env.total_mass, env.polemass_length = env.masspole + env.masscart, env.masspole * env.length
        if self.inertia is not None:
            mujoco = import_module("mujoco")
            self.scratch = self.scratch or mujoco.MjData(env.model)  # `mj_setConst` overwrites the positions in it.
            mujoco.mj_setConst(env.model, self.scratch)

    def without_effect(self, new_env: Callable[[], Any]) -> list[str]:
        """The parameters that change neither an observation nor a reward in random play."""
        strong, size = copy.copy(self), len(self.nominal)
        strong.strength = 0.5
        with closing(new_env()) as env:
            usual = strong._random_play(env, np.zeros(size))
            return [
                name
                for name, push in zip(self.nominal, np.eye(size), strict=True)
                if all(strong._random_play(env, sign * push) == usual for sign in (1, -1))
            ]

    def _random_play(self, env: Any, push: np.ndarray) -> list[float]:
        actions, seen = copy.deepcopy(env.action_space), []
        actions.seed(0)
        for episode in range(TRIED_EPISODES):
            self.apply(env, None, 0 * push)
            first_observation(env, episode)
            for _ in range(TRIED_STEPS):
                observation, reward, terminated, truncated, _ = stepped(env, self.apply(env, actions.sample(), push))
                seen += [*np.asarray(spaces.flatten(env.observation_space, observation)).tolist(), as_number(reward)]
                if terminated or truncated:
                    break
        return seen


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
    inertia = getattr(getattr(env.unwrapped, "model", None), "body_inertia", None)
    return partial(OnParameters, names, nominal, copy.copy(inertia))
