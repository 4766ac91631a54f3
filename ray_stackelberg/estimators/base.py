"""The protocol of an estimator: where a gradient step's directions come from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role
from ..policies.backup import Value
from ..policies.players import NetworkPlayer, Player
from ..rollouts.draws import Draws, draw
from ..rollouts.rollout import Rollout
from ..simulator import simulated_rounds
from .model import Model, Widths

#: What a runner hands a learner: tensors of equally many rows, so that runners' shares can be joined. They are
#: cut among learners where a column `round` is 0, or anywhere if there is none.
Columns = dict[str, Tensor]
#: Sums over what was played: `games`, `rounds`, `moves`, `return`, and any of `violation` and `multiplier`.
Totals = dict[str, Tensor | float]
#: Sums a tensor over all learners.
Total = Callable[[Tensor], Tensor]
#: Part `share[0]` of `share[1]` of a batch.
Share = tuple[int, int]
#: What a player gains from a unit of the follower's reward.
SIGN = {"leader": -1.0, "follower": 1.0}
DIAGNOSED_ROWS = 256


class GradientStep(NamedTuple):
    """One fresh sample, and a step on it for `players`. The first two fields key the sample's randomness."""

    iteration: int
    inner: int
    players: tuple[Role, ...]
    #: Under a time limit that will cut the run short: the iteration that is as far through the decay.
    hastened: float = 0.0

    @property
    def age(self) -> float:
        """The iteration at which step sizes are taken."""
        return max(self.iteration, self.hastened)

    @property
    def checks_compiled_code(self) -> bool:
        """Policies move to new states fastest at first, so checks are then more frequent."""
        return self.iteration in (16, 64, 256) or self.iteration % 1000 == 999


class Sample(NamedTuple):
    columns: Columns
    totals: Totals


class Proposal(NamedTuple):
    """Why `gradient: auto` would pick an estimator for a game, and the settings that go with it."""

    reason: str
    settings: dict[str, Any]


class Estimator(ABC):
    """A runner and a learner each hold one, and call their own half."""

    #: The `algorithm` keys that it reads, besides those of the schedule, the optimiser and the policies.
    keys: ClassVar[frozenset[str]] = frozenset()
    #: Whether it follows gradients through the game, which `check` must then find sound.
    differentiates: ClassVar[bool] = False
    #: Whether its proposal's settings are its defaults also where it is named and not chosen.
    always_proposes: ClassVar[bool] = False
    #: Whether its real-valued policies' outputs are clipped into the set, in place of being squashed.
    direct: ClassVar[bool] = False

    def __init__(self, model: Model, seed: int = 0) -> None:
        self.model, self.game, self.settings, self.seed = model, model.game, model.settings, seed
        #: Why its own work runs in plain torch although the game compiles.
        self.slow_path: str | None = None

    @staticmethod
    def objection(game: Game, settings: Settings) -> str | None:
        """Why it cannot train this game, with the fix."""
        return None

    @staticmethod
    def proposal(game: Game) -> Proposal | None:
        """None where another estimator should be chosen first."""
        return None

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        """What it needs besides the policies: the layer sizes of a network, or the one length of a plain vector."""
        return {}

    @staticmethod
    def rows_per_game(game: Game) -> float:
        """About how many rows a network is given at once for each game of a batch."""
        may_end = not game.has_model or game.outcomes is not Game.outcomes
        return simulated_rounds(game) if may_end else game.horizon

    @classmethod
    def runs_kernel(cls, settings: Settings) -> bool:
        """Whether it would play by the game's own `kernel`."""
        return False

    @staticmethod
    def ineffective_keys(game: Game, settings: Settings) -> frozenset[str]:
        """Keys that it reads, but that cannot change how the deployed players play this game."""
        return frozenset()

    @staticmethod
    def notes(game: Game, settings: Settings) -> list[str]:
        """What the user should know of how it trains this game."""
        return []

    def prepare(self) -> None:  # noqa: B027
        """Give its plain vectors their first values."""

    def shipped(self) -> list[str]:
        """The networks that `sample` reads, which are all that a remote runner is sent."""
        return [name for name in (*ROLES, "multiplier", "statistics") if name in self.model.networks]

    @abstractmethod
    def sample(self, step: GradientStep, share: Share) -> Sample:
        """The runner's half: all that needs the game."""

    @abstractmethod
    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        """The learner's half. Each dict is one optimiser step, taken before the next is asked for: by network, the
        direction of descent, summed over this learner's rows. The updater divides by `batch_size`.

        For a plain vector it holds the new value instead, with zeros where another learner has the entries.
        """

    def deployed(self, role: Role) -> Player:
        """The trained player, before it is made feasible."""
        return NetworkPlayer(self.game, role, self.model.policy(role, deployed=True), self.settings.mixed)

    def exploring(self, role: Role) -> Player:
        """The player that draws from its policy, as in training."""
        return NetworkPlayer(self.game, role, self.model.policy(role), stochastic=True)

    def critic(self) -> Value | None:
        """Its estimate of the game's own value, if it has one."""
        return None

    def explained_variance(self, step: GradientStep, columns: Columns) -> Tensor | None:
        """`1 - Var(target - critic) / Var(target)` on a sample, if it has a critic."""
        return None

    def diagnose(self, step: GradientStep, columns: Columns) -> Callable[[], dict[str, float]]:
        """Called before a step. The result is called after it, for each stepping policy's entropy and the KL
        divergence across the step, and the critic's explained variance.
        """
        fit, seen = self.explained_variance(step, columns), {}
        for role in step.players:
            if (inputs := columns.get(f"{role}_observation")) is not None and len(inputs):
                rows = slice(None, None, math.ceil(len(inputs) / DIAGNOSED_ROWS))
                mask = columns.get(f"{role}_mask")
                inputs, mask = inputs[rows].flatten(0, -2), None if mask is None else mask[rows].flatten(0, -2)
                seen[role] = inputs, mask, self.model.network(role)(inputs)

        def figures() -> dict[str, float]:
            found = {} if fit is None else {"explained_variance": fit}
            for role, (inputs, mask, before) in seen.items():
                space, after, deviation = self.model.space(role), self.model.network(role)(inputs), self.deviation(role)
                acted = slice(None) if mask is None else mask.any(dim=1)
                found[f"{role}_entropy"] = space.entropy(after, mask, deviation)[acted].mean()
                found[f"{role}_kl"] = space.divergence(before, after, mask, deviation)[acted].mean()
            return {name: float(value) for name, value in found.items() if value.isfinite()}

        return figures

    def deviation(self, role: Role) -> float | Tensor:
        """The standard deviation of a real-valued policy's draws."""
        return self.settings.action_noise

    def draws(self, step: GradientStep, share: Share, read: Collection[Role] | None = None) -> Draws:
        """This share of the step's batch of games. `read` is as for `draw`."""
        settings, key = self.settings, (self.seed, step.iteration, step.inner)
        draws = draw(self.game, settings.batch_size, key, share, settings.exploring_starts, read)
        if step.iteration < settings.horizon_warmup:
            draws = draws.rounds(slice(math.ceil(self.game.horizon * (step.iteration + 1) / settings.horizon_warmup)))
        return draws if self.model.device.type == "cpu" else draws.to(self.model.device)


def totals_of(rollout: Rollout, games: int, discount: float) -> Totals:
    rounds = rollout.live.sum()
    masks = rollout.leader.mask, rollout.follower.mask
    first, second = (rounds if mask is None else (rollout.live * mask.any(dim=1)).sum() for mask in masks)
    returns = rollout.discounts(discount).dot(rollout.reward.detach())
    return {"games": games, "rounds": rounds, "moves": first + second, "return": returns}


def variance_explained(prediction: Tensor, target: Tensor) -> Tensor:
    return (
        1 - (target - prediction).var(correction=0) / target.var(correction=0)
        if len(target)
        else torch.tensor(math.nan)
    )
