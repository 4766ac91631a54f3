"""Population-based training (Jaderberg et al., 2017), by generations.

Every setting trains to a generation's end. The worst then take the weights and values of the best, with the values
perturbed. That depends only on the scores in the folder and on the seed, so a resumed sweep decides the same.
"""

import math
import random
import re
from collections.abc import Mapping
from typing import Any

from ..config.sections import Config
from ..errors import InputError
from .search import Values

#: The keys that can change in mid-run: none alters the game, a network's shape or what its weights mean.
_CHANGEABLE = re.compile(
    r"algorithm\.(\w+_lr|inner_iterations|entropy|action_noise|penalty|tremble|exploring_starts|gae_lambda|clip_ratio"
    r"|epochs|minibatches|max_gradient_norm|beta1|beta2|backup_states)"
)
FACTOR = 1.25


def is_population(config: Config) -> bool:
    return config.sweep is not None and config.sweep.scheduler == "pbt"


def refuse_unsupported_population(config: Config) -> None:
    if config.sweep is None or not is_population(config):
        return
    for key in config.sweep.space:
        if not _CHANGEABLE.fullmatch(key):
            raise InputError(
                f"sweep.scheduler = 'pbt' cannot change {key} in mid-run. Give it one value, or use 'asha'."
            )
    if config.sweep.setting_count() < 2 or config.sweep.search == "optuna":
        raise InputError("sweep.scheduler = 'pbt' needs two settings or more, and sweep.search = 'grid' or 'random'.")


def generation_length(config: Config) -> int:
    assert config.sweep is not None
    every = config.checkpoint.every
    return every * math.ceil((config.sweep.grace_iterations or every) / every)


def replacements(
    config: Config, iteration: int, scores: Mapping[int, float], values: Mapping[int, Values]
) -> dict[int, tuple[int, Values]]:
    """For each of the worst settings, the one that it copies and its new values."""
    assert config.sweep is not None
    ranked = sorted(scores, key=lambda setting: (-scores[setting], setting))
    count, axes = min(max(1, len(ranked) // config.sweep.reduction_factor), len(ranked) // 2), config.sweep.axes()
    found = {}
    for setting in ranked[len(ranked) - count :]:
        generator = random.Random(f"{config.seed}/{iteration}/{setting}")
        donor = generator.choice(ranked[:count])
        found[setting] = donor, {key: _perturbed(value, *axes[key], generator) for key, value in values[donor].items()}
    return found


def _perturbed(value: Any, kind: str, options: list[Any], generator: random.Random) -> Any:
    step = generator.choice((-1, 1))
    if kind in ("grid", "choice"):
        return options[min(max(options.index(value) + step, 0), len(options) - 1)]
    return min(max(value + step if kind == "integer" else value * FACTOR**step, options[0]), options[1])
