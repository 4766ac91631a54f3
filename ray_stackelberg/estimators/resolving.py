"""From the settings that were asked for to a `Spec`: the choice of an estimator, and its defaults for the game."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..blame import culprit, foreign_frames
from ..config.settings import Settings, Spec
from ..errors import InputError
from ..problem import Problem
from ..rollouts.chance import keyed_chance
from ..rollouts.rewards import pays_nothing
from .base import Defaults, Estimator
from .registry import ESTIMATORS, estimator_for, estimator_named, unread_keys

#: By game: each estimator's defaults, or the error that the game raised while they were fitted.
_fitted: weakref.WeakKeyDictionary[Problem, dict[type[Estimator], Defaults | str | None]] = weakref.WeakKeyDictionary()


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

    `auto` takes the first estimator that offers itself for the game and reads every key that was given.
    """
    given = request.model_dump(exclude_unset=True)
    name, reason, fitted = request.gradient, None, dict[str, Any]()
    if name == "auto":
        name, reason, fitted = _first_suitable(problem, request)
    elif (named := estimator_named(name, request)).always_fits_defaults:
        defaults = _defaults_of(named, problem)
        fitted = defaults.settings if defaults else {}

    from_traits = {
        # A wrapped environment's policies are called with its observations alone.
        "clock": problem.has_model and not problem.is_endless,
        "mixed": problem.simultaneous and problem.action_counts is not None,
    }
    spec = Spec.of(Settings.model_validate(from_traits | fitted | given | {"gradient": name}))
    refuse_unsupported(problem, spec)
    chosen = [key for key in Settings.model_fields if given.get(key, "auto") == "auto"]
    told = reason and f"Chose algorithm.gradient = {name}: {reason}."
    return Resolved(spec, chosen, told, _failed_defaults(problem), fitted.get("outer_iterations"))


def _defaults_of(estimator: type[Estimator], problem: Problem) -> Defaults | None:
    """They are kept while the game lives, since fitting them plays it.

    An error in the game's own code is noted, and left to fail the trial with its traceback. One in ours is raised.
    """
    known = _fitted.setdefault(problem, {})
    if estimator not in known:
        try:
            with keyed_chance(problem, "proposal"):
                known[estimator] = estimator.defaults(problem)
        except Exception as error:
            if not foreign_frames(error):
                raise
            known[estimator] = f"{type(error).__name__}: {culprit(error)}"
    defaults = known[estimator]
    return None if isinstance(defaults, str) else defaults


def _failed_defaults(problem: Problem) -> list[str]:
    known = _fitted.get(problem, {})
    return [
        f"The {name} estimator's defaults could not be fitted, since the game raised {known[estimator]}"
        for name, estimator in ESTIMATORS.items()
        if isinstance(known.get(estimator), str)
    ]


class _Suitable(NamedTuple):
    name: str
    defaults: Defaults
    unread: list[str]


def _first_suitable(problem: Problem, request: Settings) -> tuple[str, str, dict[str, Any]]:
    """An estimator's name, the reason for it, and its settings. If none reads every key, it reads the most."""
    suitable: list[_Suitable] = []
    for name in ESTIMATORS:
        estimator = estimator_named(name, request)
        is_refused = estimator.unserved_reason(problem) or estimator.unsupported_reason(problem, request)
        defaults = None if is_refused else _defaults_of(estimator, problem)
        if defaults and defaults.reason:
            suitable.append(_Suitable(name, defaults, unread_keys(estimator, request)))
            if not suitable[-1].unread:
                break
    if not suitable and ESTIMATORS["reinforce"].unserved_reason(problem):
        name = "margin" if problem.has_margin and pays_nothing(problem) else "minimax"
        reason = "no other estimator serves all that the game states"
        return name, reason, (_defaults_of(ESTIMATORS[name], problem) or Defaults("", {})).settings
    if not suitable or (request.critic == "minimax" and suitable[-1].name != "reinforce"):
        return "reinforce", "", {}  # It then says why it cannot serve.

    usual, best = suitable[0], min(suitable, key=lambda each: len(each.unread))
    reason = best.defaults.reason if best is usual else f"{usual.name} would not read algorithm.{usual.unread[0]}"
    return best.name, reason, best.defaults.settings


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
        f"algorithm.{key} = {getattr(spec, key)!r} is ignored: the {spec.gradient} estimator does not read it."
        for key in unread_keys(estimator, spec)
    ]
    notes += [*resolved.notes, *estimator.notes(problem, spec)]
    if "kernel" in problem.own_methods and spec.kernel and not estimator.runs_kernel(spec):
        notes.append(
            "The game's kernel() is not used. It needs algorithm.gradient=reinforce, algorithm.clock=false and "
            "algorithm.normalize=false, with built-in networks and no frozen player."
        )
    if resolved.length and "decay_iterations" in resolved.chosen and spec.outer_iterations != spec.decay_iterations:
        notes.append(
            f"Step sizes decay over {spec.decay_iterations:,} outer iterations. To fit them to this run's "
            f"length, set algorithm.decay_iterations={spec.outer_iterations}."
        )
    return notes
