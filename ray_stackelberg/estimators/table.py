"""The estimators by name, and the choice among them that `gradient: auto` makes."""

import weakref
from typing import Any, NamedTuple

from ..config.settings import Settings
from ..errors import InputError, nearest
from ..game import Game, action_counts
from ..kernels.tracing import culprit, foreign_frames
from ..rollouts.chance import keyed_chance
from .base import Estimator, Proposal
from .minimax import Minimax
from .pathwise import Pathwise
from .played_backups import PlayedBackups
from .ppo import Ppo
from .reinforce import NoBaseline, Reinforce

#: In the order in which `auto` asks them.
ESTIMATORS: dict[str, type[Estimator]] = {
    "pathwise": Pathwise,
    "minimax": Minimax,
    "ppo": Ppo,
    "reinforce": Reinforce,
}
_REINFORCE_BY_CRITIC: dict[str, type[Estimator]] = {"minimax": PlayedBackups, "none": NoBaseline}
#: By game: each estimator's proposal, or the error that the game raised while it was made.
_proposals: dict[int, dict[type[Estimator], Proposal | str | None]] = {}


def _named(name: str, settings: Settings) -> type[Estimator]:
    if name not in ESTIMATORS:
        raise InputError(f"algorithm.gradient = {name!r}: not a choice. {nearest(name, ['auto', *ESTIMATORS])}")
    return _REINFORCE_BY_CRITIC.get(settings.critic, ESTIMATORS[name]) if name == "reinforce" else ESTIMATORS[name]


def estimator_for(settings: Settings) -> type[Estimator]:
    return _named(settings.gradient, settings)


def unread_keys(estimator: type[Estimator], settings: Settings) -> list[str]:
    """The keys that were given a value of their own, and that only other estimators read."""
    every: list[type[Estimator]] = [*ESTIMATORS.values(), PlayedBackups]
    others = frozenset().union(*(each.keys for each in every)) - estimator.keys
    usual = Settings()
    return [key for key in Settings.model_fields if key in others and getattr(settings, key) != getattr(usual, key)]


class Choice(NamedTuple):
    """Settings with nothing left open, the keys that were filled in, and what the user should be told."""

    settings: Settings
    chosen: list[str]
    reason: str | None
    notes: list[str]
    #: The outer iterations that the estimator proposed, if it did.
    length: int | None


def choose(game: Game, settings: Settings) -> Choice:
    """Fill in the estimator, and the keys that were not given. Refuses what cannot work on this game.

    `auto` takes the first estimator that proposes itself for the game and reads every key that was given.
    """
    given = {key: getattr(settings, key) for key in settings.model_fields_set}
    name, reason, proposed = settings.gradient, None, dict[str, Any]()
    if name == "auto":
        name, reason, proposed = _first_suitable(game, settings)
    elif estimator_for(settings).always_proposes and len(given) < len(Settings.model_fields):
        proposal = _proposal(estimator_for(settings), game)
        proposed = proposal.settings if proposal else {}
    # A wrapped environment's policies are called with its observations alone.
    filled = {"clock": game.has_model, "mixed": game.simultaneous and action_counts(game) is not None, **proposed}
    resolved = Settings(**Settings(**{**filled, **given, "gradient": name}).model_dump())
    _refuse_unsupported(game, resolved)

    notes = [
        f"algorithm.{key} = {getattr(resolved, key)!r} is ignored: the {name} estimator does not read it."
        for key in unread_keys(estimator_for(resolved), resolved)
    ]
    notes += _failed_proposals(game) + estimator_for(resolved).notes(game, resolved)
    if type(game).kernel is not Game.kernel and resolved.kernel and not estimator_for(resolved).runs_kernel(resolved):
        notes.append(
            "The game's kernel() is not used. It needs algorithm.gradient=reinforce, algorithm.clock=false and "
            "algorithm.normalize=false, with built-in networks and no frozen player."
        )
    if "decay_iterations" in proposed.keys() - given.keys() and resolved.outer_iterations != resolved.decay_iterations:
        notes.append(
            f"Step sizes decay over {resolved.decay_iterations:,} outer iterations. To fit them to this run's "
            f"length, set algorithm.decay_iterations={resolved.outer_iterations}."
        )
    chosen = [key for key in Settings.model_fields if key not in given or given[key] == "auto"]
    return Choice(
        resolved,
        chosen,
        reason and f"Chose algorithm.gradient = {name}: {reason}.",
        notes,
        proposed.get("outer_iterations"),
    )


def _proposal(estimator: type[Estimator], game: Game) -> Proposal | None:
    """Kept while the game lives, since a sweep asks often.

    An error in the game's own code is noted, and left to fail the trial with its traceback. One in ours is raised.
    """
    if id(game) not in _proposals:
        _proposals[id(game)] = {}
        weakref.finalize(game, _proposals.pop, id(game), None)
    known = _proposals[id(game)]
    if estimator not in known:
        try:
            with keyed_chance(game, "proposal"):
                known[estimator] = estimator.proposal(game)
        except Exception as error:
            if not foreign_frames(error):
                raise
            known[estimator] = f"{type(error).__name__}: {culprit(error)}"
    proposal = known[estimator]
    return None if isinstance(proposal, str) else proposal


def _failed_proposals(game: Game) -> list[str]:
    known = _proposals.get(id(game), {})
    return [
        f"The {name} estimator's defaults could not be fitted, since the game raised {known[estimator]}"
        for name, estimator in ESTIMATORS.items()
        if isinstance(known.get(estimator), str)
    ]


def _first_suitable(game: Game, settings: Settings) -> tuple[str, str, dict[str, Any]]:
    suitable = []
    for name in ESTIMATORS:
        estimator = _named(name, settings)
        if estimator.objection(game, settings) is None and (proposal := _proposal(estimator, game)) and proposal.reason:
            suitable.append((name, proposal, unread_keys(estimator, settings)))
            if not suitable[-1][2]:
                break
    if not suitable or (settings.critic == "minimax" and suitable[-1][0] != "reinforce"):
        return "reinforce", "", {}  # Whose objection is then given.
    name, proposal, _ = min(suitable, key=lambda each: len(each[2]))
    if name == suitable[0][0]:
        return name, proposal.reason, proposal.settings
    return name, f"{suitable[0][0]} would not read algorithm.{suitable[0][2][0]}", proposal.settings


def _refuse_unsupported(game: Game, settings: Settings) -> None:
    estimator = estimator_for(settings)
    if objection := estimator.objection(game, settings):
        raise InputError(objection)
    if settings.lookahead and "lookahead" not in estimator.keys:
        raise InputError(
            f"algorithm.lookahead = {settings.lookahead} needs algorithm.gradient = 'minimax'. Set that, or use 0."
        )
    if settings.frozen_leader is not None and settings.frozen_follower is not None:
        raise InputError(
            "algorithm.frozen_leader and algorithm.frozen_follower are both set, so nobody would learn. "
            "Unset one, or use `evaluate`."
        )
