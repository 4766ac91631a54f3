"""What an experiment tells whoever watches it."""

from collections.abc import Mapping
from typing import Any


class Observer:
    """Hears nothing. The command line's subclass draws the progress bar."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def in_phases(self, counts: Mapping[str, int]) -> None:
        """How many trials are in each phase."""

    def advanced(self, done: float, total: float) -> None:
        """Outer iterations done, over all trials."""

    def trial_changed(self, entry: dict[str, Any]) -> None:
        """A trial was scored or ended; `entry` is its part of the summary."""
