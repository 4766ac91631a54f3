"""From the settings that were asked for to a `Spec`: the choice of an estimator, and its defaults for the game."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from ..config.settings import Settings, Spec
from ..errors import InputError
from ..problem import Problem
from ..problem.tracebacks import culprit, foreign_frames
from ..rollouts.chance import keyed_chance
from ..rollouts.rewards import pays_nothing
from .auto import RULES, Rule
from .base import Estimator
from .registry import ESTIMATORS, estimator_for, estimator_named, readers_of, unread_keys

Answer = TypeVar("Answer")


class Resolved(NamedTuple):
    """A `spec`, the keys that were `chosen` for it and not given, and what the user should be told of the choice."""

    spec: Spec
    chosen: Sequence[str] = ()
    reason: str | None = None
    notes: Sequence[str] = ()
    #: The outer iterations that the estimator's defaults have, if they have any.
    length: int | None = None


def resolve(request: Settings, problem: Problem) -> Resolved:
    """Fills in the estimator, and the keys that were not given. Refuses what cannot work on this game.

    Of the keys that were given, only a frozen player bears on the choice of `auto`.
    """
    if problem.sensors is not None and problem.has_margin:
        raise InputError(
            f"{problem.name} has measure() and a margin. A safe set needs the state, which this leader never sees. "
            "Make the margin a cost in step(), and test the trained leader on the margin with `attack`."
        )
    given, notes = request.model_dump(exclude_unset=True), list[str]()

    def asked(name: str, question: Callable[[Problem], Answer], otherwise: Answer) -> Answer:
        answer = _answer_to(question, problem)
        if isinstance(answer, _GameError):
            notes.append(f"The {name} estimator could not be fitted to the game, which raised {answer.text}")
            return otherwise
        return answer

    rule = Rule(request.gradient, [], "")
    if request.gradient == "auto":
        frozen = Settings(frozen_leader=request.frozen_leader, frozen_follower=request.frozen_follower)
        able = (each for each in RULES if _can_train(ESTIMATORS[each.gradient], problem, frozen))
        suitable = (each for each in able if all(asked(each.gradient, trait, False) for trait in each.traits))
        # Where none can, the most general one says why.
        rule = next(suitable, Rule(_most_general(problem), [], ""))
    name = rule.gradient
    fitted = asked(name, rule.defaults or estimator_named(name, request).defaults, dict[str, Any]())

    from_traits = {
        # A wrapped environment's policies are called with its observations alone.
        "clock": problem.has_model and not problem.is_endless,
        "mixed": problem.simultaneous and problem.action_counts is not None,
    }
    spec = Spec.of(Settings.model_validate(from_traits | fitted | given | {"gradient": name}))
    refuse_unsupported(problem, spec)
    chosen = [key for key in Settings.model_fields if given.get(key, "auto") == "auto"]
    told = rule.reason and f"Chose algorithm.gradient = {name}: {rule.reason}."
    return Resolved(spec, chosen, told, notes, fitted.get("outer_iterations"))


def _can_train(estimator: type[Estimator], problem: Problem, settings: Settings) -> bool:
    return not (estimator.unserved_reason(problem) or estimator.unsupported_reason(problem, settings))


def _most_general(problem: Problem) -> str:
    return "margin" if problem.has_margin and pays_nothing(problem) else "minimax"


class _GameError(NamedTuple):
    text: str


_answers: weakref.WeakKeyDictionary[Problem, dict[Callable, Any]] = weakref.WeakKeyDictionary()


def _answer_to(question: Callable[[Problem], Answer], problem: Problem) -> Answer | _GameError:
    """It is kept while the game lives, since finding it plays the game.

    An error in the game's own code is noted, and left to fail the trial with its traceback. One in ours is raised.
    """
    known = _answers.setdefault(problem, {})
    if question not in known:
        try:
            with keyed_chance(problem, "proposal"):
                known[question] = question(problem)
        except Exception as error:
            if not foreign_frames(error):
                raise
            known[question] = _GameError(f"{type(error).__name__}: {culprit(error)}")
    return known[question]


def refuse_unsupported(problem: Problem, spec: Spec) -> None:
    estimator = estimator_for(spec)
    if reason := estimator.unserved_reason(problem):
        raise InputError(f"algorithm.gradient = '{spec.gradient}' {reason}. Use 'auto'.")
    if problem.is_endless and spec.clock:
        raise InputError("algorithm.clock = true counts the rounds left, and this game has no last round. Unset it.")
    if reason := estimator.unsupported_reason(problem, spec):
        raise InputError(reason)
    if spec.lookahead and "lookahead" not in estimator.own_keys():
        raise InputError(
            f"algorithm.lookahead = {spec.lookahead} needs algorithm.gradient = 'minimax'. Set that, or use 0."
        )
    if spec.frozen_leader is not None and spec.frozen_follower is not None:
        raise InputError(
            "algorithm.frozen_leader and algorithm.frozen_follower are both set, so nobody would learn. "
            "Unset one, or use `evaluate`."
        )


def notes_on(problem: Problem, resolved: Resolved) -> list[str]:
    """All that the user should know of how this spec trains this game, but for the `reason`."""
    spec, estimator = resolved.spec, estimator_for(resolved.spec)
    notes = [
        f"algorithm.{key} = {getattr(spec, key)!r} is ignored: the {spec.gradient} estimator does not read it. "
        f"To use it, set algorithm.gradient to {readers_of(key)}."
        for key in unread_keys(estimator, spec)
    ]
    if ":" in spec.optimizer and (given := {"beta1", "beta2"} - set(resolved.chosen)):
        notes.append(f"algorithm.{min(given)} is ignored: {spec.optimizer} is given only its step size, `lr`.")
    notes += [*resolved.notes, *estimator.notes(problem, spec)]
    is_cut = spec.moves is None and spec.outer_iterations != spec.decay_iterations
    if resolved.length and "decay_iterations" in resolved.chosen and is_cut:
        notes.append(
            f"Step sizes decay over {spec.decay_iterations:,} outer iterations. To fit them to this run's "
            f"length, set algorithm.decay_iterations={spec.outer_iterations}."
        )
    return notes
