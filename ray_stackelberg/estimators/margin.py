"""The estimator for a game whose leader has only its safety margin to keep, since all rewards are 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..config.settings import Settings, Spec
from ..game import Role
from ..policies.players import NetworkPlayer, Player
from ..policies.shield import Safety
from ..policies.statistics import WIDEST_WHITENED
from ..problem import Problem
from ..rollouts.rewards import pays_nothing
from .base import CriticParameters, Estimator, GradientStep, Losses, Shard, Total, Totals
from .fitted_backup import FittedBatch
from .margin_learning import CRITIC, MarginLearning, margin_networks, margin_state
from .minimax_defaults import candidate_pairs
from .networks import Networks, Widths

#: A step costs about its evaluations of the critic. The batch is as large as this many allow, within the limits.
EVALUATIONS_PER_STEP, SMALLEST_BATCH, LARGEST_BATCH = 24_000, 64, 512
#: With up to so many entries in the state, a run has the first length. With more, it has the second.
SMALL_STATE, SHORT_RUN, LONG_RUN = 2, 4000, 6000


REWARDS_BESIDE_TARGET = (
    "cannot serve rewards beside a target_margin(). Return rewards of 0: the leader then arrives as soon as it safely "
    "can. Or keep the rewards, and write the target as a safety_margin() for the last round."
)


@dataclass(frozen=True)
class MarginParameters(CriticParameters):
    lookahead: int


def unkept_margin_reason(problem: Problem, settings: Settings) -> str | None:
    """What stops any estimator from learning this game's margin."""
    if problem.has_target and not pays_nothing(problem):
        return REWARDS_BESIDE_TARGET
    if problem.simultaneous:
        return "cannot keep a safety_margin() where both move at once. Let the follower see the move, which is safer."
    if settings.frozen_leader is not None or settings.frozen_follower is not None:
        return "trains both players of a game with a safety_margin(). To test a leader of your own, use `attack`."
    return None


class Margin(Estimator[MarginParameters, FittedBatch]):
    parameters_type = MarginParameters
    batch_type = FittedBatch
    nests_at_each_state = True
    direct = True
    backs_up = True

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        reason = unkept_margin_reason(problem, settings)
        if not problem.has_margin or not pays_nothing(problem):
            reason = "is for a game with a safety_margin() whose rewards are all 0. Use 'auto'."
        elif settings.lookahead > 1:
            reason = f"cannot search {settings.lookahead} rounds. Set algorithm.lookahead to 0 or 1."
        return reason and f"algorithm.gradient = 'margin' {reason}"

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        iterations = SHORT_RUN if Widths.of(problem).state <= SMALL_STATE else LONG_RUN
        evaluations = cls.rows_per_game(problem) * (4 if problem.noise_size else 1)
        return {
            "outer_iterations": iterations,
            "decay_iterations": iterations,
            "batch_size": max(SMALLEST_BATCH, min(LARGEST_BATCH, int(EVALUATIONS_PER_STEP // evaluations))),
            "optimizer": "soap",
            "leader_lr": 3e-3,
            "follower_lr": 3e-3,
            "critic_lr": 4e-3,
            "leader_lr_decay": "linear",
            "follower_lr_decay": "linear",
            "critic_lr_decay": "linear",
            "critic_layers": [64, 64, 64],
            "exploring_starts": 0.5,
            # A network alone cannot jump from going left of an obstacle to going right of it.
            "lookahead": int(problem.has_target),
            "whiten": Widths.of(problem).state <= WIDEST_WHITENED,
        }

    @classmethod
    def ineffective_keys(cls, problem: Problem, settings: Spec) -> frozenset[str]:
        return frozenset({"inner_iterations", "schedule"})

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        return margin_networks(problem, settings, widths, is_alone=True)

    @classmethod
    def state_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, int]:
        return margin_state(settings, widths)

    @classmethod
    def rows_per_game(cls, problem: Problem) -> float:
        return candidate_pairs(problem) / (1 if problem.is_masked("follower") else 3)

    def __init__(self, networks: Networks, seed: int = 0) -> None:
        super().__init__(networks, seed)
        self.learning = MarginLearning(networks, True, seed)

    @property
    def can_fuse(self) -> bool:
        return True

    def stacked_draws(self, steps: Sequence[GradientStep]) -> Any:
        return self.learning.random.stacked(steps)

    def initialise_state(self) -> None:
        self.learning.initialise()

    def shipped(self) -> list[str]:
        return [*super().shipped(), CRITIC]

    @torch.no_grad()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[FittedBatch, Totals]:
        batch, values = self.learning.sample(step, shard, self)
        count = len(batch.target)
        return batch, {"games": count, "rounds": count, "moves": 2 * count, "return": values}

    def losses(self, players: tuple[Role, ...], batch: FittedBatch, total: Total) -> Losses:
        return self.learning.backup.losses(batch)

    def update_state(self, step: GradientStep, batch: FittedBatch, total: Total) -> None:
        self.learning.update_state(batch, total)

    def explained_variance(self, step: GradientStep, batch: FittedBatch) -> Tensor:
        return self.learning.explained_variance(batch)

    def safety(self) -> Safety:
        return self.learning.safety(deployed=True)

    def deployed(self, role: Role) -> Player:
        return self.safety().leader if role == "leader" else self.safety().follower

    def exploring(self, role: Role) -> Player:
        return NetworkPlayer(self.problem, role, self.networks.policy(role, direct=True), stochastic=True)
