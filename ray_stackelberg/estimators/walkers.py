"""The games in progress whose states the minimax estimator backs up, and what their rewards tell of the value."""

from functools import cached_property

import torch
from torch import Tensor

from ..game import ROLES
from ..policies.statistics import Statistics
from ..rollouts.draws import draw_starts, generator_for
from ..rollouts.measuring import random_play
from ..rollouts.reachable import reachable_decisions
from .base import Columns, Total
from .critics import Critic
from .model import Model

#: A walker whose observation is this many of its usual sizes from its usual place starts again.
ASTRAY = 30
#: The critic's units move this far toward those of the walkers at each step, during this share of the decay.
RECENTRING, SETTLING = 0.02, 0.3


class Walkers:
    """`table` `[batch_size, size + 1]` holds each one's state and then its round. `rewards` holds, of all rounds
    played so far: minus the least reward, the greatest, and 1 if any ended its game. Both are saved with the networks.
    """

    def __init__(self, model: Model, critic: Critic) -> None:
        self.model, self.game, self.settings, self.critic = model, model.game, model.settings, critic
        with torch.inference_mode(False):
            self.table = model.networks["walkers"].weights.data.view(model.settings.batch_size, -1)
            self.rewards = model.networks["rewards"].weights.data
            discounts = self.game.discount ** torch.arange(self.game.horizon, dtype=torch.float64)
            #: `Σ γ^k` over the rounds from t on, `[horizon + 1]`.
            self.rounds_left = torch.cat([discounts.cumsum(0).flip(0), torch.zeros(1)]).float().to(model.device)
            self.discounts = discounts.float().to(model.device)
        self.walk = model.fused(self._walk)

    def prepare(self, seed: int) -> None:
        """States from random play, each at its own round; and a smooth baseline."""
        if (statistics := self.model.statistics) is not None:
            statistics.baseline.copy_(statistics.baseline[0] / self.rounds_left[0] * self.rounds_left)
        count, spaces = len(self.table), {role: self.model.space(role) for role in ROLES}
        played = random_play(self.game, spaces, count, ("walkers", seed))
        self.rewards[:] = _extremes(played.reward.nan_to_num(0, 0, 0), played.outcome != 0).amax(dim=0)
        rows = torch.randint(len(played.state), (count,), generator=generator_for(seed, "walkers"))
        self.table.copy_(torch.cat([played.state[rows], played.round[rows, None]], dim=1))
        if self.settings.reachable_starts:
            state, round, _, _ = reachable_decisions(self.game, len(self._reachable))
            rows = torch.linspace(0, len(state) - 1, len(self._reachable)).round().long()
            self._reachable.copy_(torch.cat([state[rows], round[rows, None]], dim=1))

    @property
    def _reachable(self) -> Tensor:
        """Rows of `table` from all over what any play can reach. A prize that random play never finds is among them."""
        return self.model.networks["reachable"].weights.data.view(-1, self.table.shape[1])

    def draw_restarts(self, uniform: Tensor, generator: torch.Generator) -> list[Tensor]:
        """The arguments of `restarts`. By its `uniform` draw, a quarter of the new games begin at any round."""
        game, count = self.game, len(uniform)
        late = (uniform * 4 * game.horizon).long()
        start = draw_starts(game, count, generator, self.settings.exploring_starts)
        rows = torch.cat([start, late.where(late < game.horizon, 0)[:, None]], dim=1)
        return [rows, torch.rand(count, generator=generator)] if self.settings.reachable_starts else [rows]

    def restarts(self, starts: Tensor, uniform: Tensor | None = None) -> Tensor:
        """The row of `table` that each would begin again from. Given `uniform < share`, their ratio picks a state."""
        if uniform is None:
            return starts
        reachable, place = self._reachable, uniform / self.settings.reachable_starts
        return reachable[(place * len(reachable)).long() % len(reachable)].where(place[:, None] < 1, starts)

    def bounded(self, rewards: Tensor, target: Tensor, round: Tensor) -> Tensor:
        """Within what the rounds left can pay, by `rewards` `[n, 3]`. A critic that learns from itself can otherwise
        run away.
        """
        left = self.rounds_left.index_select(0, round) if self.settings.clock else self.rounds_left[0]
        low, high, ends = -rewards[:, 0], rewards[:, 1], rewards[:, 2]
        fewest = left + ends * (1 - left)
        return target.clamp(torch.minimum(low * left, low * fewest), torch.maximum(high * left, high * fewest))

    def _walk(
        self, state: Tensor, round: Tensor, first: Tensor, second: Tensor, noise: Tensor, restart: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Their rows of `table` a round later, of `rewards`, and of the totals `games` and `return`. One whose game
        is over takes its row of `restart`.
        """
        horizon = self.game.horizon
        after, reward, outcome = self.game.step(state, first, second, noise)
        ended = round < 0 if outcome is None else outcome != 0
        over = ended | (round + 1 >= horizon)
        if self.model.statistics is not None:
            seen = self.critic.inputs(after.where(~over[:, None], state), round)
            over = over | ~(seen.abs().amax(dim=1) < ASTRAY)
        walked = torch.cat([after, (round + 1)[:, None].to(after.dtype)], dim=1).where(~over[:, None], restart)
        # Each round counts as its share of a game, and an early end as the rest.
        games = (1 + over * (horizon - 1 - round)) / horizon
        totals = torch.stack([games, self.discounts.index_select(0, round) * reward], dim=1)
        return walked, _extremes(reward, ended), totals

    def vectors(self, age: float, columns: Columns, total: Total) -> dict[str, Tensor]:
        """The new values of the plain vectors, as `Estimator.directions` gives them."""
        table, played, learners = columns["walked"], columns["played"], None
        if played.shape[0] < self.table.shape[0]:  # Other learners have the rest, and the updater sums over all.
            table, played = (
                part.new_zeros(len(self.table), part.shape[1]).index_copy_(0, columns["walker"], part)
                for part in (table, played)
            )
            played, learners = total(played), total(played.new_ones(1))
        shared = {"rewards": self.rewards.maximum(played.amax(dim=0))}
        if self.model.statistics and not self.game.return_range and age <= self.settings.decay_iterations * SETTLING:
            shared["statistics"] = self._recentred(played[:, 1])
        if learners is not None:
            shared = {name: each / learners for name, each in shared.items()}
        return {"walkers": table.flatten(), **shared}

    @cached_property
    def _spare(self) -> tuple[Tensor, Statistics]:
        vector = self.model.networks["statistics"].weights.data.clone()
        return vector, Statistics(vector, self.game, *self.model.widths[1:])

    def _recentred(self, reward: Tensor) -> Tensor:
        """The statistics, with the critic's baseline and scale moved toward those that the walkers' rewards imply.

        Good play may differ from the random play that they were measured on by a hundred times, and a critic in the
        wrong units is that much coarser. Units taken from the critic itself would feed on themselves.
        """
        (vector, fresh), mean = self._spare, reward.mean()
        vector.copy_(self.model.networks["statistics"].weights.data)
        spread = (reward - mean).abs().mean() * self.rounds_left[0].sqrt()
        fresh.baseline.lerp_(mean * self.rounds_left, RECENTRING)
        fresh.value.lerp_(spread.clamp(min=1e-3 * fresh.reward), RECENTRING)
        return vector.clone()


def _extremes(reward: Tensor, ended: Tensor) -> Tensor:
    return torch.stack([-reward, reward, ended.to(reward.dtype)], dim=1)
