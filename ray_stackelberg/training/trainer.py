"""The method in one process with no Ray: for best responses, tests and the speed baseline."""

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace

from torch import Tensor

from ..game import Game, Role
from ..policies.players import Player
from .gradients import Returns
from .model import Pair, new_networks, refuse_unsupported
from .sampler import Sampler
from .schedule import Turn, outer_iteration
from .settings import Settings
from .updater import Updater


class Tally:
    """Sums over many turns, and the means that are logged from them."""

    def __init__(self) -> None:
        self.sums: dict[str, float] = Counter()  # type: ignore[assignment]

    def add(self, totals: Mapping[str, Tensor | float]) -> None:
        for name, value in totals.items():
            self.sums[name] += float(value)

    def add_norms(self, norms: Mapping[str, float]) -> None:
        for name, norm in norms.items():
            self.sums[f"{name}_gradient_norm"] += norm
            self.sums[f"{name}_steps"] += 1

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
        for name in [name.removesuffix("_steps") for name in sums if name.endswith("_steps")]:
            means[f"{name}_gradient_norm"] = sums[f"{name}_gradient_norm"] / sums[f"{name}_steps"]
        return means


class Trainer:
    def __init__(
        self, game: Game, settings: Settings, seed: int = 0, frozen: Mapping[Role, Player] | None = None
    ) -> None:
        self.frozen = dict(frozen or {})
        self.game = game
        self.settings = settings.model_copy(update={f"frozen_{role}": "given" for role in self.frozen})
        refuse_unsupported(game, self.settings)
        self.networks = new_networks(game, self.settings, seed)
        self.pair = Pair(game, self.settings, self.networks, self.frozen)
        self.sampler = Sampler(self.pair, seed)
        self.updater = Updater(self.networks, self.settings, Returns.of(game))
        self.iteration, self.tally = 0, Tally()

    def train(self, iterations: int | None = None) -> "Trainer":
        for _ in range(self.settings.outer_iterations if iterations is None else iterations):
            outer_iteration(self.sample_and_step, self.settings, self.iteration)
            self.iteration += 1
        return self

    def sample_and_step(self, turn: Turn) -> None:
        columns, totals = self.sampler.sample(turn)
        self.tally.add(totals)
        self.tally.add_norms(self.updater.update(turn, columns))

    def snapshot(self, role: Role) -> Player:
        """The player as it is now, unchanged by further training."""
        return replace(self.pair, networks=deepcopy(self.networks)).player(role)
