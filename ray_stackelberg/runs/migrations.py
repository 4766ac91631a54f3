"""Bringing an older run's manifest up to the present format, in memory. Its other files read as they are."""

import copy
from collections.abc import Callable
from typing import Any

from ..config.credentials import concealed, concealed_text

Manifest = dict[str, Any]


def _from_1(manifest: Manifest) -> None:
    """Format 1 had no clock, no measured units, no projection and no mixed play; and ranked by the gap only where
    a search found it.
    """
    config = manifest["config"]
    config["algorithm"].update(clock=False, normalize=False, feasibility="never", mixed=False)
    if config["evaluation"]["score"] == "auto":
        config["evaluation"]["score"] = "searched"
    config["callbacks"], manifest["chosen"], manifest["notes"] = [], [], []


def _from_2(manifest: Manifest) -> None:
    """Format 2 searched in full, and disturbed at full strength from the start."""
    manifest["config"]["algorithm"].update(pruning=False, disturbance_warmup=0)


def _from_3(manifest: Manifest) -> None:
    """Format 3 drew all noise at random, and began every training game at one of the game's own starts."""
    manifest["config"]["algorithm"].update(
        noise_nodes=0, reachable_starts=0.0, training_discount=None, whiten=False, target_gap=None
    )


def _from_4(manifest: Manifest) -> None:
    """Format 4 saved credentials, had the key `kernel`, and gave a migrated run's game a parameter of its own.

    Its `compile` meant `torch.compile`. With that off, the game was still compiled. It kept no worst sequences.
    `measure` and `target_margin` were names like any other.
    """
    algorithm = manifest["config"]["algorithm"]
    algorithm.pop("kernel", None)
    algorithm.update(worst_sequences=False, held_noise=0.0, outlier_ratio=None, leader_warmup=0, moves=None)
    algorithm.update(rollout_rounds=0, running_units=False, correlated_noise=True)
    manifest["ignored_members"] = ["measure", "target_margin"]
    algorithm["compile"] = algorithm.get("compile") or "auto"
    (manifest["config"]["sweep"] or {}).get("space", {}).pop("algorithm.kernel", None)
    manifest["chosen"] = [key for key in manifest["chosen"] if key != "algorithm.kernel"]
    manifest["config"]["game"]["params"].pop("as_in_format_3", None)
    manifest["config"] = concealed(manifest["config"])
    manifest["command"] = concealed_text(manifest["command"])


#: By the version that each reads. It leaves the next.
MIGRATIONS: dict[int, Callable[[Manifest], None]] = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4}
FORMAT_VERSION = max(MIGRATIONS) + 1


def migrated(manifest: Manifest) -> Manifest:
    manifest = copy.deepcopy(manifest)
    for version in range(manifest["format_version"], FORMAT_VERSION):
        MIGRATIONS[version](manifest)
    return {**manifest, "format_version": FORMAT_VERSION}
