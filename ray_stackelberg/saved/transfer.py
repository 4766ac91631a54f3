"""A run's players in a game with other parameters. They stay as they were trained, and keep the new game's rules."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..backup.q import Value
from ..estimators.margin_learning import CALIBRATION
from ..evaluation.matches import Planned
from ..game import Role
from ..policies.players import Move, Player, kept_feasible
from ..policies.shield import Safety
from ..problem import Problem
from ..rows import Round, rounds_of
from ..training.players import PlayerPair
from .players import guest_player


class Visitor(Player):
    """Any search of its own is still in the game that it was trained for."""

    def __init__(self, arena: Problem, player: Player) -> None:
        super().__init__(arena, player.role)
        self.player, self.legal = player, Planned(arena, player.role)
        self.stochastic, self.depth, self.leaves = player.stochastic, player.depth, player.leaves

    def _round(self, state: Tensor, round: Round) -> Tensor:
        return rounds_of(round, state).clamp(max=self.player.problem.horizon - 1)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        action = self.player.move(state, leader_action, noise, self._round(state, round)).action
        return self.legal.move(state, leader_action, self.space.project(action), round)

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        if not self.stochastic:
            return super().probabilities(state, leader_action, round)
        return self.player.probabilities(state, leader_action, self._round(state, round))


@dataclass(frozen=True)
class VisitingPair(PlayerPair):
    """`problem` is the changed game, and `home` the pair in its own."""

    home: PlayerPair | None = None

    @staticmethod
    def of(home: PlayerPair, arena: Problem) -> "VisitingPair":
        return VisitingPair(arena, home.settings, home.vectors, home.frozen, home, baseline=home.baseline)

    def player(self, role: Role, sampled: bool = False) -> Player:
        assert self.home is not None
        if not self.problem.has_model:
            return guest_player(self.home, role, self.problem, "The run")
        return kept_feasible(Visitor(self.problem, guest_player(self.home, role, self.problem, "The run", False)))

    def is_known(self, state: Tensor, round: Tensor, with_returns: bool = True) -> Tensor:
        assert self.home is not None
        return self.home.is_known(state, round.clamp(max=self.home.problem.horizon - 1), with_returns)

    def critic(self) -> Value | None:
        return None

    @cached_property
    def _calibration(self) -> Tensor:
        assert self.home is not None
        return torch.zeros_like(self.home.state(CALIBRATION))

    def state(self, name: str) -> Tensor:
        """The safe set is calibrated anew for the changed game."""
        return self._calibration if name == CALIBRATION else super().state(name)

    @cached_property
    def safety(self) -> Safety | None:
        assert self.home is not None
        if (safety := self.home.safety) is None:
            return None
        arena = self.problem.for_safety()
        leader, follower = (kept_feasible(Visitor(arena, each)) for each in (safety.leader, safety.follower))
        return replace(safety, problem=arena, leader=leader, follower=follower)
