"""A user's own controller as a player: a function of tensors or arrays, a model with `predict`, or an ONNX file.

It is a black box. Where a search wants its slope, that comes from finite differences.
"""

import inspect
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..catalog.bundles import Source
from ..catalog.code import users_traceback
from ..catalog.precision import callers_dtype, default_dtype
from ..errors import InputError, import_extra, nearest
from ..evaluation.matches import Planned
from ..game import Role
from ..policies.players import Move, Player, kept_feasible
from ..policies.statistics import units_of
from ..problem import Problem
from ..problem.members import takes_round
from ..rows import Round, repeated, rounds_of

#: A finite difference's step, in usual sizes of the entry.
PROBE = 1e-3
#: An action may lie outside its set by this share of its size, as rounding.
ROUNDING = 1e-5
#: An odd number, unlike any likely size, so that swapped axes cannot pass.
TRIED_ROWS = 37


def function_named(name: str) -> Any:
    """`path/to/file.py:function` or `module:function`."""
    location, _, wanted = name.rpartition(":")
    members = vars(Source.of(location, None).load(location))
    found = [each for each, value in members.items() if callable(value) or hasattr(value, "predict")]
    if wanted not in found:
        raise InputError(f"{name}: '{wanted}' is no function there. {nearest(wanted, found)}")
    return members[wanted]


def onnx_function(path: Path) -> Callable[..., Any]:
    """Its inputs are the state, then the leader's action, and any that is named `round`."""
    runtime = import_extra("onnxruntime", "onnx")
    try:
        session = runtime.InferenceSession(str(path))
    except Exception as error:
        raise InputError(f"{path} cannot be read as an ONNX model: {error}") from None
    inputs = {each.name: np.float64 if "double" in each.type else None for each in session.get_inputs()}
    names = [name for name in inputs if name != "round"]

    def run(*arguments: np.ndarray, round: np.ndarray) -> np.ndarray:
        given = {name: np.asarray(each, inputs[name]) for name, each in zip(names, arguments, strict=False)}
        return session.run(None, given | ({"round": np.asarray(round)} if "round" in inputs else {}))[0]

    return run


def _predicting(model: Any) -> Callable[..., Any]:
    """Stable-Baselines3's `predict` gives the actions, and a recurrent policy's state."""
    options = {"deterministic": True} if "deterministic" in inspect.signature(model.predict).parameters else {}

    def predict(observations: Any) -> Any:
        answer = model.predict(np.asarray(observations), **options)
        return answer[0] if isinstance(answer, tuple) else answer

    return predict


class _WithSlope(torch.autograd.Function):
    """`function(inputs)`, whose backward pass probes each entry of the inputs."""

    @staticmethod
    def forward(context: Any, function: Callable[[Tensor], Tensor], inputs: Tensor, steps: Tensor) -> Tensor:
        context.given = function, inputs.detach(), steps, (output := function(inputs.detach())).clone()
        return output

    @staticmethod
    def backward(context: Any, by_output: Tensor) -> tuple[None, Tensor, None]:  # type: ignore[override]
        function, inputs, steps, output = context.given
        probed = function((inputs[:, None] + steps.diag()).flatten(0, 1)).view(len(inputs), len(steps), -1)
        return None, ((probed - output[:, None]) * by_output[:, None]).sum(dim=2) / steps, None


class Controller(Player):
    """`notes` says what was done to its answers. It is given tensors, or arrays if it cannot take those; and the
    round as `[batch]`, or as one number if it cannot take that.
    """

    def __init__(self, problem: Problem, role: Role, function: Any) -> None:
        super().__init__(problem, role)
        self.function = _predicting(function) if hasattr(function, "predict") else function
        self.takes_round = takes_round(self.function, 1 if role == "leader" or problem.simulator else 2)
        self.dtype, self.notes = callers_dtype(), dict[str, None]()
        self.kept_legal = kept_feasible(Planned(problem, role))
        self.as_arrays, self.one_round = not problem.has_model, False
        if problem.has_model:
            self._learn_its_habits()

    def _learn_its_habits(self) -> None:
        count = TRIED_ROWS + (self.space.outputs == TRIED_ROWS)
        state = self.problem.start(count, torch.Generator().manual_seed(0))
        given = [state] if self.role == "leader" else [state, self.problem.leader_actions.idle(state)]
        self.steps = PROBE * units_of(torch.cat([each.reshape(count, -1).float() for each in given], dim=1)).scale
        errors = []
        for one_round, as_arrays in itertools.product((False, True)[: 1 + self.takes_round], (False, True)):
            self.one_round, self.as_arrays = one_round, as_arrays
            try:
                first = self._answer(given, rounds_of(0, state))
            except InputError as error:
                errors.append(error)
                continue
            self.stochastic = not torch.equal(first, self._answer(given, rounds_of(0, state)))
            return
        # A wrong answer says more than an error that its kind of argument may have caused.
        raise next((each for each in errors if each.__cause__ is None), errors[0])

    def _call(self, given: list[Any], round: Tensor) -> Tensor:
        """Its answer as it is."""
        arguments = given if self.problem.simulator else [self._converted(each) for each in given]
        keywords = {"round": int(round[0]) if self.one_round else self._converted(round)} if self.takes_round else {}
        try:
            with torch.no_grad(), default_dtype(self.dtype), warnings.catch_warnings(action="ignore"):
                answer = self.function(*arguments, **keywords)
        except Exception as error:
            raise InputError(f"The {self.role}'s controller raised an error:\n{users_traceback(error)}") from error
        try:
            return answer.detach().cpu() if isinstance(answer, Tensor) else torch.from_numpy(np.array(answer))
        except (TypeError, ValueError):
            raise InputError(
                f"The {self.role}'s controller gave a {type(answer).__name__}. Return an array of actions, batch first."
            ) from None

    def _converted(self, values: Tensor) -> Any:
        values = values.to(self.dtype, copy=True) if values.is_floating_point() else values.clone()
        return values.numpy() if self.as_arrays else values

    def _answer(self, given: list[Tensor], round: Tensor) -> Tensor:
        if self.one_round and (round != round[0]).any():
            answer = self.space.idle(given[0])
            for rows in (round == each for each in round.unique()):
                answer[rows] = self._answer([each[rows] for each in given], round[rows])
            return answer
        return self._checked(self._call(given, round), given[0], self.space.idle(given[0][:1]).shape[1:])

    def _checked(self, answer: Tensor, seen: Any, shape: tuple[int, ...] | None) -> Tensor:
        if shape is not None and answer.shape != (len(seen), *shape):
            raise InputError(
                f"The {self.role}'s controller gave shape {list(answer.shape)} for a batch of {len(seen)}. "
                f"Return shape [{', '.join(map(str, ['batch', *shape]))}]: a row for each state."
            )
        if (is_nan := ~answer.isfinite().reshape(len(answer), -1).all(dim=1)).any():
            state = np.asarray(seen[int(is_nan.nonzero()[0])]).tolist()
            raise InputError(f"The {self.role}'s controller gave NaN or an infinity at {state}. Return finite actions.")
        return answer if self.problem.simulator else self._clipped(answer)

    def _clipped(self, answer: Tensor) -> Tensor:
        if self.space.dimensions:
            clipped = self.space.project(answer.float())
        else:
            clipped = (
                answer.float().round().long().clamp(min=0).minimum(self.space.at(torch.tensor(self.space.choices - 1)))
            )
        if not torch.allclose(clipped.float(), answer.float(), rtol=ROUNDING, atol=ROUNDING):
            self.notes[f"The {self.role}'s controller left its bounds, and was clipped to them."] = None
        return clipped

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        rounds, simulator = rounds_of(round, state), self.problem.simulator
        given = [state] if leader_action is None else [state, leader_action]
        if simulator is not None:

            def native(observations: Any) -> np.ndarray:
                shape = simulator.native_actions(self.role, self.space.idle(state[:1])).shape[1:]  # type: ignore[union-attr]
                return self._checked(self._call([observations], rounds), observations, shape).numpy()

            action = self._clipped(simulator.ask(native, state, leader_action))
        elif torch.is_grad_enabled() and self.problem.is_continuous and any(each.requires_grad for each in given):

            def of_joined(inputs: Tensor) -> Tensor:
                parts = list(inputs.split([each.shape[1] for each in given], dim=1))
                return self._answer(parts, repeated(rounds, len(inputs) // len(rounds)))

            return self.kept_legal.move(
                state, leader_action, _WithSlope.apply(of_joined, torch.cat(given, dim=1), self.steps), round
            )
        else:
            action = self._answer([each.detach() for each in given], rounds)
        legal = self.kept_legal.move(state, leader_action, action, round).action
        if not torch.allclose(legal.float(), action.float(), rtol=ROUNDING, atol=ROUNDING):
            self.notes[f"The {self.role}'s controller broke its constraint, and was moved onto it."] = None
        return Move(legal)
