"""Bringing an older run's manifest up to the present format, in memory. Its other files read as they are."""

import copy
from collections.abc import Callable
from typing import Any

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
    """Format 3 drew all noise at random, began every training game at one of the game's own starts, and read other
    libraries' environments by other rules. It gave no method the round, and knew no leader's constraint and no margin.
    Its players searched in plain torch.
    """
    manifest["config"]["algorithm"].update(
        noise_nodes=0, reachable_starts=0.0, training_discount=None, whiten=False, target_gap=None
    )
    manifest["config"]["game"]["params"]["as_in_format_3"] = True


#: By the version that each reads. It leaves the next.
MIGRATIONS: dict[int, Callable[[Manifest], None]] = {1: _from_1, 2: _from_2, 3: _from_3}
FORMAT_VERSION = max(MIGRATIONS) + 1


def migrated(manifest: Manifest) -> Manifest:
    manifest = copy.deepcopy(manifest)
    for version in range(manifest["format_version"], FORMAT_VERSION):
        MIGRATIONS[version](manifest)
    return {**manifest, "format_version": FORMAT_VERSION}
