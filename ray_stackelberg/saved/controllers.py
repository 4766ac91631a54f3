"""A user's own controller as a player: a function of tensors or arrays, a model with `predict`, or an ONNX file.

Where a search wants its slope, that comes from autograd if it agrees with finite differences, and else from those.
"""

import copy
import inspect
import itertools
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_map_only, tree_unflatten

from ..catalog.bundles import Files, Source
from ..catalog.code import users_traceback
from ..catalog.precision import callers_dtype, default_dtype
from ..errors import InputError, nearest
from ..evaluation.matches import Planned
from ..game import Role, Step
from ..policies.players import Move, Player, kept_feasible
from ..policies.statistics import units_of
from ..problem import Method, Problem, ReachAvoid
from ..rollouts.gradients import FiniteDifferences
from ..rows import Round, repeated, rounds_of
from .foreign_models import OnnxModel, Predicting

#: A finite difference's step, in usual sizes of the entry.
PROBE = 1e-3
#: An action may lie outside its set by this share of its size, as rounding.
ROUNDING = 1e-5
#: Its gradient is used if it is within this share of finite differences, in this share of rows.
SLOPE_ROUNDING, AGREEING_SHARE = 0.1, 0.75
#: An odd number, unlike any likely size, so that swapped axes cannot pass.
TRIED_ROWS = 37
#: Finite differences through a wider memory would cost more than a search without gradients.
WIDEST_DIFFERENTIATED = 16


def function_named(name: str, files: Files | None = None) -> Any:
    """`path/to/file.py:function` or `module:function`; from a run's own `files`, if there are any."""
    location, _, wanted = name.rpartition(":")
    members = vars(Source.of(location, files).load(location))
    found = [each for each, value in members.items() if callable(value) or hasattr(value, "predict")]
    if wanted not in found:
        raise InputError(f"{name}: '{wanted}' is no function there. {nearest(wanted, found)}")
    return members[wanted]


class Question(NamedTuple):
    """One call of a controller. `given` has the states and any leader's actions, or an environment's observations.

    `memory` is `[batch, 0]` for a controller with none. Otherwise its first entry is 0 at a game's start.
    """

    given: list[Any]
    round: Tensor
    memory: Tensor

    @property
    def wants_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(getattr(each, "requires_grad", 0) for each in (*self.given, self.memory))

    def rows(self, chosen: Tensor) -> "Question":
        def of(values: Any) -> Any:
            return [values[at] for at in chosen.tolist()] if isinstance(values, list) else values[chosen.numpy()]

        return Question([of(each) for each in self.given], self.round[chosen], self.memory[chosen])


class _Layout(NamedTuple):
    """How a controller's memory lies in one row of numbers: its structure, and a row of each of its parts."""

    structure: TreeSpec
    parts: list[Any]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(part.shape) for part in self.parts]

    def unflattened(self, memory: Tensor) -> Any:
        pairs = zip(memory.split(self.sizes, dim=1), self.parts, strict=True)
        shaped = [(flat.reshape(-1, *like.shape[1:]), like) for flat, like in pairs]
        leaves = [
            part.to(like.dtype, copy=True) if isinstance(like, Tensor) else part.numpy(force=True).astype(like.dtype)
            for part, like in shaped
        ]
        return tree_unflatten(leaves, self.structure)


class Controller(Player):
    """`notes` says what was done to its answers. It is given tensors, or arrays if it cannot take those; and the
    round as `[batch]`, or as one number if it cannot take that.

    With a memory, its `problem` is the game whose states end with that memory. A search then sees a player with none.
    """

    is_traceable = False

    def __init__(self, problem: Problem, role: Role, function: Any) -> None:
        super().__init__(problem, role)
        self.function = Predicting(function, problem, role) if hasattr(function, "predict") else function
        self.parameters = function.parameters if isinstance(function, OnnxModel) else _parameter_names(self.function)
        self.dtype, self.notes = callers_dtype(), dict[str, None]()
        self.as_arrays = not problem.has_model or isinstance(self.function, Predicting | OnnxModel)
        self.one_round = self.has_gradient = False
        self.layout: _Layout | None = None
        self.steps = torch.zeros(0)
        #: While it is a list, each question is added to it.
        self.questions: list[Question] | None = None
        #: In an environment, by each game's ticket: the memory before each of its last two rounds.
        self.memories: dict[tuple[float, ...], dict[int, Tensor]] = {}
        if problem.has_model:
            self._learn_its_habits()
        if problem.has_model and self.layout is not None:
            self.problem = self._with_memory(problem)
        self.kept_legal = kept_feasible(Planned(self.problem, role))

    @property
    def memory_size(self) -> int:
        return 0 if self.layout is None else 1 + sum(self.layout.sizes)

    def _learn_its_habits(self) -> None:
        count = TRIED_ROWS + (self.space.outputs == TRIED_ROWS)
        state = self.problem.start(count, torch.Generator().manual_seed(0))
        given = [self._seen(state), *([] if self.role == "leader" else [self.problem.leader_actions.idle(state)])]
        errors = []
        kinds = [True] if self.as_arrays else [False, True]
        for one_round, as_arrays in itertools.product((False, True)[: 1 + ("round" in self.parameters)], kinds):
            self.one_round, self.as_arrays = one_round, as_arrays
            try:
                _, memory = self.answer(Question(given, rounds_of(0, state), state[:, :0]))
                _, memory = self.answer(Question(given, rounds_of(0, state), memory))
            except InputError as error:
                self.layout = None
                errors.append(error)
                continue
            columns = [each.reshape(count, -1).float() for each in (*given, memory) if each.numel()]
            self.steps = PROBE * units_of(torch.cat(columns, dim=1)).scale
            if self.problem.is_continuous and not as_arrays:
                self._try_gradient(Question(given, rounds_of(0, state), memory))
            return
        # A wrong answer says more than an error that its kind of argument may have caused.
        raise next((each for each in errors if each.__cause__ is None), errors[0])

    def _seen(self, state: Tensor) -> Tensor:
        """Of a state without its own memory: the measurement for a leader that has one, and else the game's state."""
        sensors = self.problem.sensors
        return state if sensors is None else sensors.parts(state)[self.role == "leader"]

    @torch.enable_grad()
    def _try_gradient(self, question: Question) -> None:
        def slope(has_gradient: bool) -> Tensor:
            self.has_gradient, seen = has_gradient, question.given[0].clone().requires_grad_()
            action = self._differentiable(question._replace(given=[seen, *question.given[1:]]))[0]
            return torch.autograd.grad((action * torch.linspace(1, 2, action.shape[1])).sum(), seen)[0]

        try:
            exact, probed = slope(True), slope(False)
        except (InputError, RuntimeError):  # It leaves torch somewhere.
            self.has_gradient = False
        else:
            agrees = (exact - probed).norm(dim=1) <= SLOPE_ROUNDING * probed.norm(dim=1)
            self.has_gradient = bool(agrees.float().mean() >= AGREEING_SHARE)
        self.notes.clear()

    # Asking it.

    def answer(self, question: Question) -> tuple[Tensor, Tensor]:
        """Its actions as they are, and its next memory. Rows that one call cannot serve together are asked apart."""
        given, round, memory = question
        group = 2 * round * self.one_round + (memory[:, :1] > 0.5).any(dim=1)
        if (group != group[0]).any():
            rows = [(group == each).nonzero().squeeze(1) for each in group.unique()]
            actions, memories = zip(*(self.answer(question.rows(each)) for each in rows), strict=True)
            order = torch.cat(rows).argsort()
            return torch.cat(actions)[order], torch.cat(memories)[order]
        keywords = {
            "round": int(round[0]) if self.one_round else self._converted(round),
            "memory": self.layout.unflattened(memory[:, 1:]) if self.layout and group[0] % 2 else None,
        }
        try:
            with (
                torch.set_grad_enabled(question.wants_gradient),
                default_dtype(self.dtype),
                warnings.catch_warnings(action="ignore"),
            ):
                answer = self.function(
                    *(copy.deepcopy(given) if self.problem.simulator else map(self._converted, given)),
                    **{name: value for name, value in keywords.items() if name in self.parameters},
                )
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"The {self.role}'s controller raised an error:\n{users_traceback(error)}") from error
        answer = answer if question.wants_gradient else tree_map_only(Tensor, Tensor.detach, answer)
        if "memory" not in self.parameters:
            return self._checked(answer, given[0]), memory
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(f"The {self.role}'s controller takes `memory`, so it must return (actions, next_memory).")
        return self._checked(answer[0], given[0]), self._flattened(answer[1], len(round))

    def _converted(self, values: Tensor) -> Any:
        values = values.to(self.dtype, copy=True) if values.is_floating_point() else values.clone()
        return values.numpy(force=True) if self.as_arrays else values

    def _tensor(self, answer: Any) -> Tensor:
        try:
            return answer.to("cpu", copy=True) if isinstance(answer, Tensor) else torch.from_numpy(np.array(answer))
        except (TypeError, ValueError):
            raise InputError(
                f"The {self.role}'s controller gave a {type(answer).__name__}. Return an array of actions, batch first."
            ) from None

    def _checked(self, answer: Any, seen: Any) -> Tensor:
        answer, idle, simulator = self._tensor(answer), self.space.idle(torch.zeros(1, 1)), self.problem.simulator
        shape = (idle if simulator is None else simulator.native_actions(self.role, idle)).shape[1:]  # type: ignore[union-attr]
        if answer.shape != (len(seen), *shape):
            raise InputError(
                f"The {self.role}'s controller gave shape {list(answer.shape)} for a batch of {len(seen)}. "
                f"Return shape [{', '.join(map(str, ['batch', *shape]))}]: a row for each state."
            )
        if (is_nan := ~answer.isfinite().reshape(len(answer), -1).all(dim=1)).any():
            state = np.asarray((seen.detach() if isinstance(seen, Tensor) else seen)[int(is_nan.nonzero()[0])])
            if state.dtype == object or np.abs(state).max() < 1e15:  # Else the plant has blown up, whatever is done.
                raise InputError(
                    f"The {self.role}'s controller gave NaN or an infinity at {state.tolist()}. Return finite actions."
                )
            return answer.nan_to_num(0)
        return answer

    def _flattened(self, memory: Any, batch: int) -> Tensor:
        if memory is None:
            return torch.zeros(batch, self.memory_size)
        leaves, structure = tree_flatten(memory)
        shapes = [list(np.shape(each)) for each in leaves]
        if self.layout is None and all(shape[:1] == [batch] for shape in shapes):
            self.layout = _Layout(structure, [each[:1] for each in leaves])
        if self.layout is None or shapes != [[batch, *part.shape[1:]] for part in self.layout.parts]:
            raise InputError(
                f"The {self.role}'s controller gave a memory of shapes {shapes} for a batch of {batch}. Return a "
                "tensor or a tuple of them, batch first, with the same shapes in every round."
            )
        return torch.cat(
            [torch.ones(batch, 1), *(self._tensor(each).reshape(batch, -1).float() for each in leaves)], dim=1
        )

    # Playing it.

    def question(self, state: Tensor, leader_action: Tensor | None, round: Tensor) -> Question:
        """In a game with a model."""
        size = state.shape[1] - self.memory_size
        moves = [leader_action] if self.role == "follower" and leader_action is not None else []
        return Question([self._seen(state[:, :size]), *moves], round, state[:, size:])

    def _asked(self, question: Question) -> tuple[Tensor, Tensor]:
        if self.questions is not None:
            self.questions.append(question)
        return self.answer(question)

    def _in_game(self, state: Tensor, leader_action: Tensor | None, round: Tensor) -> tuple[Tensor, Tensor]:
        question = self.question(state, leader_action, round)
        if self.problem.is_continuous and question.wants_gradient:
            return self._differentiable(question)
        with torch.no_grad():
            action, memory = self._asked(question)
        return self._clipped(action), memory

    def _differentiable(self, question: Question) -> tuple[Tensor, Tensor]:
        if self.has_gradient:
            action, memory = self.answer(question)
            return self._clipped(action), memory
        parts = [*question.given, question.memory]

        def of_joined(inputs: Tensor) -> Tensor:
            *given, memory = inputs.split([each.shape[1] for each in parts], dim=1)
            action, memory = self.answer(
                Question(given, repeated(question.round, len(inputs) // len(parts[0])), memory)
            )
            return torch.cat([self._clipped(action), memory], dim=1)

        joined = FiniteDifferences.apply(of_joined, torch.cat(parts, dim=1), self.steps)
        return joined[:, : self.space.dimensions], joined[:, self.space.dimensions :]

    def _in_environment(self, state: Tensor, leader_action: Tensor | None, round: Tensor) -> Tensor:
        """An environment's games are played in order, so each one's memory is kept until its next round."""
        assert self.problem.simulator is not None
        tickets, rounds = list(map(tuple, state[:, :2].tolist())), round.tolist()
        for ticket, now in zip(tickets, rounds, strict=True):
            earlier = {at: each for at, each in self.memories.pop(ticket, {}).items() if at <= now}
            self.memories[ticket] = {max(earlier): earlier[max(earlier)]} if earlier else {}

        def native(observations: Any, rows: list[int]) -> np.ndarray:
            before = [next(iter(self.memories[tickets[row]].values()), torch.zeros(self.memory_size)) for row in rows]
            action, memory = self._asked(Question([observations], round[rows], torch.stack(before)))
            for row, each in zip(rows, memory, strict=True) if self.layout else ():
                self.memories[tickets[row]][rounds[row] + 1] = each
            return action.numpy()

        return self._clipped(self.problem.simulator.ask(native, state, leader_action))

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
        given = state, leader_action, rounds_of(round, state)
        action = self._in_game(*given)[0] if self.problem.has_model else self._in_environment(*given)
        legal = self.kept_legal.move(state, leader_action, action, round).action
        if not torch.allclose(legal.float(), action.float(), rtol=ROUNDING, atol=ROUNDING):
            self.notes[f"The {self.role}'s controller broke its constraint, and was moved onto it."] = None
        return Move(legal)

    def _with_memory(self, plain: Problem) -> Problem:
        size = self.memory_size

        def blank(start: Method, *arguments: Any) -> Tensor | None:
            state = start(*arguments)
            return None if state is None else torch.nn.functional.pad(state, (0, size))

        def on_own_state(method: Method, state: Tensor, *others: Any) -> Any:
            return method(state[:, :-size], *others)

        def observed(observe: Method, state: Tensor, *others: Tensor) -> Tensor:
            return torch.cat([observe(state[:, :-size], *others), state[:, -size:]], dim=1)

        def step(state: Tensor, first: Tensor, second: Tensor, noise: Tensor, round: Tensor) -> Step:
            after, reward, outcome = plain.step(state[:, :-size], round, first, second, noise)
            return Step(torch.cat([after, self._in_game(state, first, round)[1]], dim=1), reward, outcome)

        wrappers: dict[str, Method] = dict.fromkeys((*plain.per_round_methods, "search_hint"), on_own_state)
        wrappers |= dict.fromkeys(("start", "start_anywhere", "finite_starts"), blank)
        wrappers |= dict.fromkeys(("observe_leader", "observe_follower"), observed)
        wider = plain.wrapped(
            wrappers, lambda name, method: step if name == "step" else partial(wrappers[name], method)
        )
        wider.timed_methods, wider.last_rounds = (
            plain.timed_methods | {"step"},
            plain.last_rounds | {"step": plain.horizon - 1},
        )
        wider.own_methods = plain.own_methods | {"observe_leader", "observe_follower"}
        wider.differentiable = plain.differentiable and (self.has_gradient or size <= WIDEST_DIFFERENTIATED)
        if isinstance(plain.objective, ReachAvoid):
            wider.objective = replace(plain.objective, target=wider.target)
        wider.why_uncompiled = "it holds a controller's memory"
        return wider


def _parameter_names(function: Any) -> set[str]:
    try:
        parameters = inspect.signature(
            function.forward if isinstance(function, torch.nn.Module) else function
        ).parameters
    except (TypeError, ValueError, RuntimeError):
        return set()
    return {name for name, each in parameters.items() if not isinstance(each.default, bool)}
