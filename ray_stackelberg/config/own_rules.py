"""The user's own estimators and optimisers, by the names that settings give them.

`saved.assets.load_own_rules` fills it from a run's files, in each process that is given those settings.
"""

from typing import Any

LOADED: dict[str, type[Any]] = {}
