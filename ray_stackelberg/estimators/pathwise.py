"""The pathwise gradient: the paper's estimator for differentiable games.

Autograd runs through the reward, the constraint and the transition of whole games, at fixed noise:

    follower ascends, leader and λ descend    ∇ Σ_t γ^t (r_t + term_t)

with the constraint's term of `multipliers.py`. The runner does all the work, and sends each gradient as one row.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings, Spec
from ..engine import has_static_shapes
from ..errors import DivergedError, InputError
from ..game import ROLES, Role
from ..policies.approximator import learning
from ..policies.players import Move, Player
from ..problem import Problem
from ..rollouts.draws import Draws
from ..rollouts.good_play import narrow_to_good_play
from ..rollouts.play import play
from ..rows import TINY, Round
from .base import Estimator, Gradients, GradientStep, Shard, Total, Totals
from .batches import to_columns
from .multipliers import MultiplierParameters, Multipliers, multiplier_sizes
from .networks import Networks, Widths
from .traits import hides_state

#: The follower holds its noise in one game of so many, and has none in the others.
HOLDING_ODDS = 3


@dataclass(frozen=True)
class PathwiseParameters(MultiplierParameters):
    action_noise: float
    held_noise: float
    outlier_ratio: float | None
    horizon_warmup: int


class PathwiseBatch(NamedTuple):
    """For each stepping network, a row `[shards, weights]` of the Lagrangian's gradient over each shard's games."""

    leader: Tensor | None = None
    follower: Tensor | None = None
    multiplier: Tensor | None = None


class _Clipped(Player):
    """The gradient by each game's action is clipped to `ratio` times the geometric mean of their lengths."""

    def __init__(self, player: Player, ratio: float) -> None:
        super().__init__(player.problem, player.role)
        self.player, self.ratio = player, ratio

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        move = self.player.move(state, leader_action, noise, round)
        if move.action.requires_grad:
            move.action.register_hook(self._clip)
        return move

    def _clip(self, gradient: Tensor) -> Tensor:
        gradient = gradient.nan_to_num(0, 0, 0)
        length = (gradient * self.player.space.units.scale).abs().amax(dim=1, keepdim=True)
        usual = (length.where(length > 0, 1).log().sum() / (length > 0).sum().clamp(min=1)).exp()
        return gradient * (self.ratio * usual / length.clamp(min=TINY)).clamp(max=1)


class Pathwise(Estimator[PathwiseParameters, PathwiseBatch]):
    parameters_type = PathwiseParameters
    batch_type = PathwiseBatch
    differentiates = True

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        if discrete := [role for role in ROLES if problem.is_masked(role)]:
            return (
                "algorithm.gradient = 'pathwise' needs continuous actions, but this game has discrete actions "
                f"for the {' and '.join(discrete)}. Use 'auto' or 'reinforce'."
            )
        if not problem.differentiable:
            return "algorithm.gradient = 'pathwise' needs a differentiable game. Use 'auto' or 'reinforce'."
        return None

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        return multiplier_sizes(problem, settings, widths)

    def __init__(self, networks: Networks, seed: int = 0) -> None:
        super().__init__(networks, seed)
        self.multipliers = Multipliers.of(networks, self.parameters)

    @property
    def can_fuse(self) -> bool:
        return True

    @cached_property
    def _follower(self) -> Player:
        policy = replace(self.networks.policy("follower"), deviation=self.parameters.held_noise)
        return self.networks.in_training("follower", policy, stochastic=bool(self.parameters.held_noise))

    def initialise_state(self) -> None:
        if self.networks.statistics is not None and hides_state(self.problem) and not self.networks.frozen:
            narrow_to_good_play(self.problem, self.networks.statistics)

    def draws(self, step: GradientStep, shard: Shard) -> Draws:
        draws = super().draws(step, shard)
        if not self.parameters.held_noise or "follower" in self.networks.frozen:
            return draws
        games = self.settings.batch_size * shard[0] // shard[1] + torch.arange(len(draws), device=draws.start.device)
        held = draws.follower[0] * (games % HOLDING_ODDS == 0)[:, None]
        return draws.with_noise("follower", held.expand_as(draws.follower))

    def lagrangian(
        self, roles: tuple[Role, ...], draws: Draws, length: Tensor | None = None, weights: Sequence[Tensor] = ()
    ) -> dict[str, Tensor]:
        """Summed over the games, as `objective`, beside the totals that are logged."""
        problem, statistics = self.problem, self.networks.statistics
        # The leader's moves get noise while the follower learns, so that it learns to answer any of them.
        explores = "follower" in roles and self.parameters.action_noise > 0
        leader = self.networks.in_training("leader", self.networks.policy("leader"), stochastic=explores)
        # With the clock, a shortened game is the end of the whole one, so that what is learned in it stays true.
        first_round = problem.horizon - length if length is not None and self.settings.clock else 0
        ratio = self.parameters.outlier_ratio
        leader, follower = (_Clipped(each, ratio) if ratio else each for each in (leader, self._follower))
        rollout = play(problem, leader, follower, draws, first_round, length, weights)
        reward, logged, discounts = rollout.reward, dict[str, Tensor](), rollout.discounts(problem.discount)
        if self.multipliers:
            term, _, logged = self.multipliers.constraint_term(rollout, first_round)
            reward = reward + term
        objective = discounts * reward if statistics is None else discounts * reward / statistics.reward
        summands = {"objective": objective, "return": discounts * rollout.reward, "rounds": rollout.live, **logged}
        return {name: each.sum() for name, each in summands.items()}

    def _differentiate(
        self, roles: tuple[Role, ...], draws: Draws, length: Tensor | None
    ) -> tuple[dict[str, Tensor], Gradients]:
        names = [*roles, *(["multiplier"] if self.multipliers and "follower" in roles else [])]
        with learning(self.networks[name] for name in names) as weights:
            sums = self.lagrangian(roles, draws, length, weights[: len(roles)])
            # In a shortened game, no move may have reached a reward yet.
            if not sums["objective"].requires_grad and (length is None or length == self.problem.horizon):
                raise InputError(
                    "No gradient reaches the policies through this game. Run `ray-stackelberg check` on it, "
                    "or set algorithm.gradient=reinforce."
                )
            gradients = torch.autograd.grad(sums["objective"].requires_grad_(), weights, materialize_grads=True)
        return {name: each.detach() for name, each in sums.items()}, dict(zip(names, gradients, strict=True))

    def sample(self, step: GradientStep, shard: Shard) -> tuple[PathwiseBatch, Totals]:
        draws = self.draws(step, shard)
        sums, gradients = self.run(step, self._differentiate, step.players, draws, self.game_length(step))
        objective = sums.pop("objective")
        # A NaN that is only added has a finite gradient.
        if not has_static_shapes(objective) and not math.isfinite(objective):
            raise DivergedError(
                f"The return is not finite at outer iteration {step.iteration}. Try smaller step sizes, or run "
                "`ray-stackelberg check` on the game."
            )
        totals: Totals = {**sums, "games": len(draws), "moves": 2 * sums["rounds"]}
        return PathwiseBatch(**{name: each.unsqueeze(0) for name, each in gradients.items()}), totals

    def gradients(self, step: GradientStep, batch: PathwiseBatch, total: Total) -> Iterator[Gradients]:
        sums = {name: rows.sum(dim=0) if rows.shape[0] != 1 else rows[0] for name, rows in to_columns(batch).items()}
        yield {name: -each if name == "follower" else each for name, each in sums.items()}
