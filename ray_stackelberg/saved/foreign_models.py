"""Models of other libraries as controllers: those with `predict`, such as Stable-Baselines3's, and ONNX files."""

import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch.utils._pytree import tree_map

from ..adapters.environment import MASK
from ..adapters.single import with_time
from ..backup.options import playable
from ..errors import InputError, import_extra
from ..evaluation.solving import IS_SEARCHING
from ..game import Role
from ..problem import Problem
from .onnx_graph import without_failures

_ONNX_TYPES = {"float": "float32", "double": "float64"}


class Predicting:
    """It is shown what it was trained on, and its recurrent state is its `memory`."""

    def __init__(self, model: Any, problem: Problem, role: Role) -> None:
        self.model, self.problem, self.role = model, problem, role
        self.parameters = inspect.signature(model.predict).parameters
        self.space = getattr(model, "observation_space", None)
        self.normalizer = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
        # Its on-policy algorithms save this only under VecNormalize. The others always do.
        was_normalized = getattr(model, "_last_original_obs", None) is not None and not hasattr(model, "replay_buffer")
        if was_normalized and self.normalizer is None:
            raise InputError(
                "This model was trained under VecNormalize, and has lost those statistics. Load it with them: "
                f'{type(model).__name__}.load("model.zip", env=VecNormalize.load("statistics.pkl", vector_env)).'
            )
        #: Of each part of its recurrent state. Stable-Baselines3 has `[layers, batch, size]`.
        self.batch_axes: Any = None

    def __call__(self, *given: Any, round: Any, memory: Any) -> tuple[Any, Any]:
        seen, mask = self._in_environment(given[0]) if self.problem.simulator else self._in_game(given, round)
        if mask is not None and isinstance(self.space, spaces.Dict) and MASK in self.space.spaces:
            seen = {**seen, MASK: mask} if isinstance(seen, dict) else {"observation": seen, MASK: mask}
        options = {
            "deterministic": True,
            "action_masks": None if mask is None else mask.astype(bool),
            "state": memory and tree_map(lambda part, axis: np.moveaxis(part, 0, axis), memory[0], self.batch_axes),
            "episode_start": np.full(len(round), memory is None),
        }
        answer = self.model.predict(
            seen if self.normalizer is None else self.normalizer.normalize_obs(seen),
            **{name: value for name, value in options.items() if name in self.parameters},
        )
        actions, state = answer if isinstance(answer, tuple) else (answer, None)
        if state is None or "state" not in self.parameters:
            return actions, None
        state = tree_map(np.asarray, state)
        if self.batch_axes is None:
            self.batch_axes = tree_map(lambda part: part.shape.index(len(round)), state)
        return actions, (tree_map(lambda part, axis: np.moveaxis(part, axis, 0), state, self.batch_axes),)

    def _in_environment(self, observations: Any) -> tuple[Any, np.ndarray | None]:
        if not isinstance(observations[0], Mapping):
            return np.asarray(observations), None
        seen = {key: np.stack([each[key] for each in observations]) for key in observations[0]}
        mask = seen.pop(MASK, None)
        return seen["observation"] if isinstance(self.space, spaces.Box) and "observation" in seen else seen, mask

    def _in_game(self, given: tuple[Any, ...], round: Any) -> tuple[Any, np.ndarray | None]:
        """The observation of `views.gymnasium_env`, with or without its time; or else the state."""
        problem, rounds = self.problem, torch.as_tensor(round)
        state, *move = (each.float() if each.is_floating_point() else each for each in map(torch.as_tensor, given))
        if problem.sensors is not None and self.role == "leader":
            return given[0], None
        choices = problem.actions(self.role).choices
        mask = playable(problem.mask(state, rounds, *move), len(state), choices, state.device) if choices else None
        observation = problem.observe(state, rounds, *move)
        space = self.space.spaces.get("observation") if isinstance(self.space, spaces.Dict) else self.space
        offered = [with_time(problem, observation, rounds), observation, state]
        seen = (
            state
            if self.space is None
            else next((each for each in offered if each.shape[1:] == getattr(space, "shape", None)), None)
        )
        if seen is None:
            raise InputError(
                f"This model observes {self.space}, and the game's {self.role} observes {offered[0].shape[1]} numbers. "
                "Train it on `views.gymnasium_env`, or give a function that makes its observations from the states."
            )
        return seen.numpy(), None if mask is None else mask.numpy().astype(np.int8)


class OnnxModel:
    """Its inputs are the state, then the leader's action, and any named `round`. Its first output is the action.
    With an input `memory`, which starts as zeros, its second output is the next memory.

    Each input gets the type and the shape that the file declares. A fixed batch is run so many rows at a time.
    """

    def __init__(self, path: str, content: bytes | Path, problem: Problem, role: Role) -> None:
        runtime, self.problem, self.role = import_extra("onnxruntime", "onnx"), problem, role
        options = runtime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        try:
            self.as_deployed = self.in_search = runtime.InferenceSession(content, options)
            if (
                lenient := without_failures(content if isinstance(content, bytes) else content.read_bytes())
            ) is not None:
                self.in_search = runtime.InferenceSession(lenient, options)
        except Exception as error:
            raise InputError(f"{path} cannot be read as an ONNX model: {error}") from None
        self.inputs = {each.name: each for each in self.as_deployed.get_inputs()}
        self.parameters = {"round", *({"memory"} & self.inputs.keys())}

    def __call__(self, *given: Any, round: Any, memory: Any = None) -> Any:
        names = [name for name in self.inputs if name not in self.parameters]
        named = self._in_environment(given[0]) if self.problem.simulator else dict(zip(names, given, strict=False))
        if memory is None and "memory" in self.inputs:
            memory = np.zeros((len(given[0]), *self.inputs["memory"].shape[1:]))
        named |= {"round": round, "memory": memory}
        named = {name: np.asarray(each) for name, each in named.items() if name in self.inputs}
        declared, first = self.inputs[names[0]].shape, named[names[0]]
        has_batch = len(declared) >= first.ndim
        size = 1 if not has_batch else declared[0] if isinstance(declared[0], int) else len(first)
        # The last batch is filled up with the first rows.
        batches = np.arange(math.ceil(len(first) / size) * size).reshape(-1, size) % len(first)
        answers = [self._run({name: each[rows] for name, each in named.items()}) for rows in batches]
        outputs = [
            (np.concatenate if has_batch else np.stack)(each)[: len(first)] for each in zip(*answers, strict=True)
        ]
        return (outputs[0], outputs[1]) if "memory" in self.inputs else outputs[0]

    def _run(self, named: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        feed = {}
        for name, values in named.items():
            kind, shape = self.inputs[name].type.rstrip(")").rpartition("(")[2], self.inputs[name].shape
            values = values.astype(_ONNX_TYPES.get(kind, kind))
            is_fixed = bool(shape) and all(isinstance(each, int) for each in shape[1:])
            feed[name] = values.reshape(-1, *shape[1:]) if is_fixed and len(shape) != values.ndim else values
        return (self.in_search if IS_SEARCHING.get() else self.as_deployed).run(None, feed)

    def _in_environment(self, observations: Any) -> dict[str, Any]:
        """As `export` names them, or each part of a Dict under its own name."""
        assert self.problem.simulator is not None
        first = next(iter(self.inputs))
        named = (
            {key: [each[key] for each in observations] for key in observations[0]}
            if isinstance(observations[0], Mapping)
            else {}
        )
        if len(self.inputs[first].shape) == 2 and (first == "observation" or first not in named):
            space = self.problem.simulator.observation_space(self.role)
            return named | {first: [spaces.flatten(space, each) for each in observations]}
        return {first: observations} | named
