"""What the two estimators share that fit a critic of the return to backups of single states."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import torch

from ..config.settings import Settings, Spec
from ..game import Role
from ..policies.players import NetworkPlayer, Player
from ..policies.shield import MarginShield, Safety
from ..problem import Problem
from ..rollouts.rewards import pays_nothing
from .backup_noise import BackupNoise
from .base import CriticParameters, Estimator, GradientStep, Losses, Shard, Total
from .batches import Batch
from .block_draws import BlockDraws, Drawn
from .critics import Critic
from .fitted_backup import FittedBatch
from .margin import unkept_margin_reason
from .margin_learning import CALIBRATION, SCALE, MarginLearning, margin_networks, margin_state
from .networks import Widths, input_width
from .parallel_games import ParallelGames

#: Until a run is calibrated, its shield keeps this share of the margin's scale in reserve.
TRAINING_LEVEL = 0.02

Parameters = TypeVar("Parameters", bound=CriticParameters)


class BackingUp(Estimator[Parameters, Batch]):
    """In a game with a safety margin, each step also learns that. The leader then chooses among the safe actions."""

    direct = True
    backs_up = True

    @classmethod
    def margin_reason(cls, problem: Problem, settings: Settings) -> str | None:
        """Why it cannot serve this game's safety margin."""
        if not problem.has_margin:
            return None
        if pays_nothing(problem):
            return "has no return to minimise, since all of this game's rewards are 0. Use 'auto'."
        if settings.lookahead > 1:
            return f"cannot search {settings.lookahead} rounds under a safety_margin(). Lower algorithm.lookahead."
        return unkept_margin_reason(problem, settings)

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        inputs = input_width(problem, settings, widths.observed["leader"], settings.policy == "linear")
        sizes = {"critic": (inputs, *cls.parameters_from(settings).hidden_layers, 1)}
        return sizes | (margin_networks(problem, settings, widths, is_alone=False) if problem.has_margin else {})

    @classmethod
    def state_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, int]:
        sizes = ParallelGames.state_sizes(problem, settings, widths) | BackupNoise.state_sizes(problem, settings)
        return sizes | (margin_state(settings, widths) if problem.has_margin else {})

    def shipped(self) -> list[str]:
        return [name for name in self.networks.vectors if not name.endswith("_average")]

    def initialise_state(self) -> None:
        self.games.initialise(self.seed)
        self.noise.initialise()
        if self.margin is not None:
            self.margin.initialise()

    @abstractmethod
    def critic(self) -> Critic: ...

    @cached_property
    def games(self) -> ParallelGames:
        return ParallelGames(self.networks, self.critic())

    @cached_property
    def noise(self) -> BackupNoise:
        return BackupNoise(self.networks)

    @abstractmethod
    def _draw(self, step: GradientStep, count: int, generator: torch.Generator) -> Drawn: ...

    @cached_property
    def random(self) -> BlockDraws:
        return BlockDraws(self.networks, self._draw, self.seed)

    def stacked_draws(self, steps: Sequence[GradientStep]) -> Any:
        return self.random.stacked(steps) | (self.margin.random.stacked(steps) if self.margin else {})

    def exploring(self, role: Role) -> Player:
        return NetworkPlayer(self.problem, role, self.networks.policy(role, direct=True), stochastic=True)

    # The safety margin.

    @cached_property
    def margin(self) -> MarginLearning | None:
        return MarginLearning(self.networks, False, self.seed) if self.problem.has_margin else None

    def safety(self) -> Safety | None:
        return None if self.margin is None else self.margin.safety(deployed=True)

    def leader_problem(self, deployed: bool) -> Problem:
        """The game as the leader may play it."""
        if self.margin is None:
            return self.problem
        level = TRAINING_LEVEL * self.networks.state(SCALE)
        if deployed and (calibration := self.networks.state(CALIBRATION))[0]:
            level = calibration[1:2].clone()
        return self.problem.shielded(MarginShield(self.margin.safety(deployed), level))

    def margin_batch(self, step: GradientStep, shard: Shard) -> FittedBatch | None:
        return None if self.margin is None else self.margin.sample(step, shard, self)[0]

    def margin_losses(self, batch: FittedBatch | None) -> Losses:
        return {} if self.margin is None or batch is None else self.margin.backup.losses(batch)

    def update_margin(self, batch: FittedBatch | None, total: Total) -> None:
        if self.margin is not None and batch is not None:
            self.margin.update_state(batch, total)
