"""The transitions that a backup averages over, in training and when deployed."""

import torch
from torch import Tensor

from ..backup.q import Value
from ..backup.quadrature import (
    EXACT_COST,
    Quadrature,
    exact_quadrature,
    fixed_quadrature,
    small_exact_quadrature,
    stratified_noise,
)
from ..config.settings import Spec
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.measuring import GAMES, measured_spaces, random_play
from ..rollouts.rare_events import fitted_quadrature, has_rare_events, next_reward
from ..rollouts.reachable import Decisions, reachable_decisions
from .networks import Networks

#: Transitions averaged in a backup of a noisy game: in training, and by a deployed player.
DRAWS, DEPLOYED_DRAWS = 4, 8
#: A few draws would miss a rare event. A game that has one is averaged over so many fixed, weighted nodes instead.
RARE_EVENT_NODES = 16
#: The noise's effects are measured at so many decisions of random play, and at so many anywhere in reach.
USUAL_PROBES, REACHABLE_PROBES = 384, 128


def _probes(problem: Problem) -> tuple[Decisions, Value]:
    """Where the noise's effects are measured before training, and what stands in for V."""
    spaces = measured_spaces(problem)
    usual = Decisions.of(random_play(problem, spaces, GAMES)).sample(USUAL_PROBES, generator_for("probes"))
    return usual.joined(reachable_decisions(problem, REACHABLE_PROBES)), next_reward(problem, spaces)


def default_noise_nodes(problem: Problem) -> int:
    is_drawn = exact_quadrature(problem) is None and not problem.hidden_chance
    return RARE_EVENT_NODES if is_drawn and has_rare_events(problem, *_probes(problem), DEPLOYED_DRAWS) else 0


def transitions_per_backup(problem: Problem, noise_nodes: int) -> int:
    exact = exact_quadrature(problem)
    return noise_nodes or (DRAWS if exact is None else min(len(exact.weights), EXACT_COST * DRAWS))


class BackupNoise:
    """The run's fitted `noise_nodes`; or else the game's own list, if that is short; or else draws for each state."""

    def __init__(self, networks: Networks) -> None:
        self.problem = networks.problem
        self.nodes: Quadrature | None = None
        with torch.inference_mode(False):
            if count := networks.settings.noise_nodes:  # The saved vector holds the nodes' weights, then their noise.
                vector = networks.state("noise_nodes")
                self.nodes = Quadrature(vector[count:].view(1, count, -1), vector[:count])
            self.draw_weights = torch.full((DRAWS,), 1 / DRAWS).to(networks.device)
            exact = small_exact_quadrature(self.problem, DRAWS)
            self.fixed = self.nodes or (exact and exact.to(self.draw_weights))
        #: Whether a backup's draws stand for a distribution that the game does not list.
        self.is_sampled = self.nodes is None and exact_quadrature(self.problem) is None

    @staticmethod
    def state_sizes(problem: Problem, settings: Spec) -> dict[str, int]:
        return {"noise_nodes": settings.noise_nodes * (problem.noise_size + 1)} if settings.noise_nodes else {}

    def initialise(self) -> None:
        if self.nodes is not None:
            fitted = fitted_quadrature(self.problem, *_probes(self.problem), len(self.nodes.weights))
            for saved, values in zip(self.nodes, fitted, strict=True):
                saved.copy_(values)

    def deployed(self) -> Quadrature:
        return self.nodes or fixed_quadrature(self.problem, DEPLOYED_DRAWS)

    def draw(self, states: int, generator: torch.Generator) -> list[Tensor]:
        """The argument of `quadratures`."""
        return [] if self.fixed else stratified_noise(2, states, DRAWS, self.problem.noise_size, generator)

    def quadratures(self, drawn: list[Tensor]) -> tuple[Quadrature, Quadrature]:
        """One to choose the best actions by, and one to value them by, as in double Q-learning.

        The best of several noisy estimates is biased, so the two have draws of their own.
        """
        if self.fixed:
            return self.fixed, self.fixed
        return Quadrature(drawn[0], self.draw_weights), Quadrature(drawn[1], self.draw_weights)
