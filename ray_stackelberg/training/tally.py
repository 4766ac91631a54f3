"""Sums over gradient steps, for the log."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .updater import refuse_diverged

#: A figure's name and this make the name of its count.
COUNT = "/count"


class Tally:
    """Sums over many gradient steps, and the means that are logged from them."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = Counter()

    def add(self, totals: Mapping[str, Tensor | float]) -> None:
        """What is on an accelerator is summed there, so that no step waits for it."""
        for name, value in totals.items():
            self._sums[name] += value.double() if isinstance(value, Tensor) and not value.is_cpu else float(value)

    def add_figures(self, figures: Mapping[str, Tensor | float]) -> None:
        """Each is averaged over the steps that gave it."""
        self.add({**figures, **{name + COUNT: 1 for name in figures}})

    @property
    def sums(self) -> dict[str, Any]:
        self._sums = Counter({name: float(value) for name, value in self._sums.items()})
        refuse_diverged(self._sums, "in the last iterations")
        return self._sums

    @property
    def moves(self) -> float:
        """Reading it makes an accelerator's step wait."""
        return float(self._sums["moves"])

    def figures(self) -> dict[str, float]:
        names = [name.removesuffix(COUNT) for name in self.sums if name.endswith(COUNT)]
        return {name: self.sums[name] / self.sums[name + COUNT] for name in names}

    def means(self) -> dict[str, float]:
        sums = self.sums
        if not sums["games"]:
            return {}
        means = {
            "return": sums["return"] / sums["games"],
            "game_length": sums["rounds"] / sums["games"],
            "violation": sums["violation"] / sums["rounds"],
            "multiplier": sums["multiplier"] / sums["rounds"],
        }
        return means | self.figures()
