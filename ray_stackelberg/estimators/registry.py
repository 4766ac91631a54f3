"""The estimators by name."""

from ..config.own_rules import LOADED
from ..config.settings import Settings, Spec
from ..errors import InputError, nearest
from .base import Estimator
from .descent_ascent import DescentAscent
from .margin import Margin
from .minimax import Minimax
from .pathwise import Pathwise
from .played_backups import PlayedBackups
from .ppo import Ppo
from .reinforce import NoBaseline, Reinforce

ESTIMATORS: dict[str, type[Estimator]] = {
    "margin": Margin,
    "pathwise": Pathwise,
    "descent_ascent": DescentAscent,
    "minimax": Minimax,
    "ppo": Ppo,
    "reinforce": Reinforce,
}
_REINFORCE_BY_CRITIC: dict[str, type[Estimator]] = {"minimax": PlayedBackups, "none": NoBaseline}


def estimator_named(name: str, settings: Settings) -> type[Estimator]:
    if ":" in name:
        return LOADED[name]
    if name not in ESTIMATORS:
        raise InputError(f"algorithm.gradient = {name!r}: not a choice. {nearest(name, ['auto', *ESTIMATORS])}")
    return _REINFORCE_BY_CRITIC.get(settings.critic, ESTIMATORS[name]) if name == "reinforce" else ESTIMATORS[name]


def estimator_for(settings: Spec) -> type[Estimator]:
    return estimator_named(settings.gradient, settings)


def keys_of_others(estimator: type[Estimator]) -> frozenset[str]:
    every = [*ESTIMATORS.values(), *_REINFORCE_BY_CRITIC.values()]
    return frozenset().union(*(each.own_keys() for each in every)) - estimator.own_keys()


def unread_keys(estimator: type[Estimator], settings: Settings) -> list[str]:
    """The keys that differ from their defaults, and that only other estimators read."""
    unread = keys_of_others(estimator)
    return [key for key, value in settings if key in unread and value != Settings.model_fields[key].default]


def readers_of(key: str) -> str:
    """The estimators that read a key which is not shared, as a message names them."""
    names = [name for name, estimator in ESTIMATORS.items() if key in estimator.own_keys()]
    return "one of " * (len(names) > 1) + ", ".join(names) or "reinforce, with algorithm.critic = minimax"


def acts_directly(settings: Spec) -> bool:
    """Whether a policy's outputs are clipped into the action set, and not squashed."""
    return estimator_for(settings).direct or settings.clips_actions
