"""Settling what a config leaves open, from its game and from the run that it starts from."""

from torch import Tensor

from ..config.settings import Settings
from ..errors import InputError
from ..estimators.table import Choice, choose
from ..game import ROLES, Game
from ..runs.files import Folder
from ..runs.folder import ASSETS, Run
from ..training.model import blank_networks
from .assets import Assets, as_assets, carried_run, code_of, modules_from, own_networks, sound_checkpoint

#: The keys that say what a run's weights mean.
_ARCHITECTURE = (
    "policy", "policy_layers", "critic", "critic_network", "critic_layers", "clock", "normalize", "multiplier", "mixed",
)  # fmt: skip


def _earlier(settings: Settings, assets: Folder) -> Run | None:
    if settings.start_from is None:
        return None
    if (saved := carried_run(assets, settings.start_from)) is None:
        raise InputError(
            f"algorithm.start_from = {settings.start_from!r} holds no run. Name a folder that `train` wrote."
        )
    return Run(saved)


def inherited_assets(settings: Settings, assets: Folder) -> Assets:
    """The code of the earlier run's own networks."""
    if (earlier := _earlier(settings, assets)) is None:
        return {}
    code = code_of(earlier.folder / ASSETS, *own_networks(earlier.config.algorithm).values())
    return {path: data for name, files in code.items() for path, data in as_assets(name, files).items()}


def starting_weights(settings: Settings, assets: Folder) -> dict[str, Tensor] | None:
    if (earlier := _earlier(settings, assets)) is None:
        return None
    tensors = sound_checkpoint(earlier).tensors
    return {key.removeprefix("network."): tensor for key, tensor in tensors.items() if key.startswith("network.")}


def settle(game: Game, settings: Settings, assets: Folder) -> Choice:
    """`choose`, where a warm start keeps the earlier run's estimator and networks unless others are given."""
    if (earlier := _earlier(settings, assets)) is None:
        return choose(game, settings)
    before, given = earlier.config.algorithm, settings.model_dump(exclude_unset=True)
    kept = {key: getattr(before, key) for key in _ARCHITECTURE}
    choice = choose(game, Settings(**kept | given))
    if settings.gradient == "auto" and choice.settings.gradient != before.gradient:
        choice = choose(game, Settings.model_validate(kept | given | {"gradient": before.gradient}))
        choice = choice._replace(reason=f"Chose algorithm.gradient = {before.gradient}, as in {settings.start_from}.")
    weights = starting_weights(settings, assets) or {}
    networks = blank_networks(game, choice.settings, modules=modules_from(choice.settings, assets))
    fresh = [
        name for name, each in networks.items() if name not in weights or weights[name].shape != each.weights.shape
    ]
    if set(fresh) & set(ROLES) or choice.settings.normalize != before.normalize:
        raise InputError(
            f"algorithm.start_from = {settings.start_from!r} has other policies than this run's. Leave out policy, "
            "policy_layers, clock and normalize, and use a game with the same observations and actions."
        )
    notes = [
        f"The {name.replace('_', ' ')} starts afresh: {settings.start_from} has none that fits."
        for name in fresh
        if name.endswith(("critic", "multiplier"))
    ]
    chosen = [key for key in Settings.model_fields if given.get(key, "auto") == "auto"]
    return choice._replace(chosen=chosen, notes=choice.notes + notes)
