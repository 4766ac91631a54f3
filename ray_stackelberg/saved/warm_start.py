"""Resolving what a config leaves open, from its game and from the run that it starts from."""

from torch import Tensor

from ..config.settings import Settings, Spec
from ..errors import InputError
from ..estimators.resolution import Resolved, resolve
from ..game import ROLES
from ..problem import Problem
from ..runs.files import Folder
from ..runs.folder import ASSETS, Run
from ..training.players import Start, blank_vectors
from ..training.restarts import deployed
from .assets import (
    Assets,
    as_assets,
    carried_run,
    code_of,
    files_of,
    load_own_rules,
    modules_from,
    own_classes,
    sound_checkpoint,
)
from .baselines import baseline_of, controller_assets, is_controller

#: A leader that was fitted to a controller waits for this share of the decay, or a raw critic would undo the fit.
WARMUP_SHARE = 0.1
#: The keys that say what a run's weights mean.
_ARCHITECTURE = {
    "policy", "policy_layers", "critic", "critic_network", "critic_layers", "clock", "normalize", "whiten",
    "multiplier", "mixed",
}  # fmt: skip


def _earlier(settings: Settings, assets: Folder) -> Run | None:
    if settings.start_from is None or is_controller(settings.start_from):
        return None
    if (saved := carried_run(assets, settings.start_from)) is None:
        raise InputError(
            f"algorithm.start_from = {settings.start_from!r} holds no run. Name a folder that `train` wrote, "
            "or a controller as 'file.py:function'."
        )
    return Run(saved)


def inherited_assets(settings: Settings, assets: Folder) -> Assets:
    """The code of the earlier run's own networks, or that of the controller."""
    if settings.start_from and is_controller(settings.start_from):
        return {} if files_of(assets, settings.start_from) else controller_assets(settings.start_from)
    if (earlier := _earlier(settings, assets)) is None:
        return {}
    code = code_of(earlier.folder / ASSETS, *(name for _, name, _ in own_classes(earlier.config.algorithm)))
    return {path: data for name, files in code.items() for path, data in as_assets(name, files).items()}


def starting_weights(settings: Settings, assets: Folder) -> Start:
    if (earlier := _earlier(settings, assets)) is None:
        return baseline_of(settings, assets)
    return _deployed_by(earlier)[1]


def _deployed_by(run: Run) -> tuple[Spec, dict[str, Tensor]]:
    return deployed(Spec.of(run.config.algorithm), sound_checkpoint(run).tensors)


def _meaning_of_weights(spec: Spec) -> tuple[bool, ...]:
    """The settings that change what a network computes without changing its shape."""
    return spec.normalize, spec.whiten, spec.policy == "tanh", spec.critic_network == "tanh"


def resolve_run(request: Settings, problem: Problem, assets: Folder) -> Resolved:
    """`resolve`, where a warm start keeps the earlier run's estimator and networks unless others are given."""
    load_own_rules(request, assets)
    if (earlier := _earlier(request, assets)) is None:
        resolved = resolve(request, problem)
        if is_controller(request.start_from) and "leader_warmup" in resolved.chosen:
            warmup = int(WARMUP_SHARE * resolved.spec.decay_iterations)
            return resolved._replace(spec=resolved.spec.model_copy(update={"leader_warmup": warmup}))
        return resolved
    load_own_rules(earlier.config.algorithm, assets)
    before, given = _deployed_by(earlier)[0], request.model_dump(exclude_unset=True)
    inherited = before.model_dump(include=_ARCHITECTURE) | given
    resolved = resolve(Settings.model_validate(inherited), problem)
    if request.gradient == "auto" and resolved.spec.gradient != before.gradient:
        resolved = resolve(Settings.model_validate(inherited | {"gradient": before.gradient}), problem)
        resolved = resolved._replace(
            reason=f"Chose algorithm.gradient = {before.gradient}, as in {request.start_from}."
        )
    weights = _deployed_by(earlier)[1]
    vectors = blank_vectors(problem, resolved.spec, modules=modules_from(resolved.spec, assets))
    fresh = [name for name, each in vectors.items() if name not in weights or weights[name].shape != each.weights.shape]
    if set(fresh) & set(ROLES) or _meaning_of_weights(resolved.spec) != _meaning_of_weights(before):
        raise InputError(
            f"algorithm.start_from = {request.start_from!r} has other policies than this run's. Leave out policy, "
            "policy_layers, critic_network, clock, normalize and whiten, and use a game with the same observations "
            "and actions."
        )
    notes = [
        f"The {name.replace('_', ' ')} starts afresh: {request.start_from} has none that fits."
        for name in fresh
        if name.endswith(("critic", "multiplier"))
    ]
    chosen = [key for key in Settings.model_fields if given.get(key, "auto") == "auto"]
    return resolved._replace(chosen=chosen, notes=[*resolved.notes, *notes])
