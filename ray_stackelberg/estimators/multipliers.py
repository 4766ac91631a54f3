"""The constraint's term in a Markov game's Lagrangian, for the estimators that follow a gradient of it.

    L = Σ_t γ^t (r_t + term(g_t, λ_t)),    term = -(max(0, λ - ρg)² - λ²) / 2ρ,  or the paper's  λ min(g, 0)

g is taken at the follower's raw action, before any projection, so its slope tells the leader what its move takes from
the follower. Where the run is normalised, g and the term are in the measured units of g and of a reward.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..config.settings import Spec
from ..minmax.lagrangian import augmented_term, hinge_term, violation
from ..problem import Problem
from ..rollouts.rollout import Rollout
from .networks import Networks, Widths, input_width


@dataclass(frozen=True)
class MultiplierParameters:
    """The keys of every estimator that has multipliers."""

    lagrangian: str
    penalty: float
    multiplier: str
    multiplier_max: float
    multiplier_lr: float
    multiplier_lr_decay: str


class ConstraintTerm(NamedTuple):
    """For each row: the `term` in the reward's units, g as the multipliers see it, and what is logged of both."""

    term: Tensor
    slack: Tensor
    logged: dict[str, Tensor]


def multiplier_sizes(problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
    if not widths.constraints:
        return {}
    if settings.multiplier == "constant":
        return {"multiplier": (0, widths.constraints)}
    affine = settings.policy == "linear"
    inputs = input_width(problem, settings, widths.observed["follower"], affine)
    return {"multiplier": (inputs, *([] if affine else settings.policy_layers), widths.constraints)}


class Multipliers:
    """λ, as a constant or as a network of the follower's observation."""

    def __init__(self, networks: Networks, parameters: MultiplierParameters) -> None:
        self.networks = networks
        self.parameters = parameters
        self.network = networks["multiplier"]

    @staticmethod
    def of(networks: Networks, parameters: MultiplierParameters) -> "Multipliers | None":
        """A frozen follower does not answer to multipliers, so they would only mislead the leader."""
        is_needed = "multiplier" in networks.vectors and "follower" not in networks.frozen
        return Multipliers(networks, parameters) if is_needed else None

    def _values(self, output: Tensor) -> Tensor:
        """λ `[rows, constraints]`, from the network's output."""
        if self.parameters.multiplier == "constant":
            return output
        return torch.nn.functional.softplus(output).clamp(max=self.parameters.multiplier_max)

    def _inputs(self, observation: Tensor) -> Tensor:
        return observation[:, :0] if self.parameters.multiplier == "constant" else observation

    def _term(self, slack: Tensor, values: Tensor) -> Tensor:
        if self.parameters.lagrangian == "paper":
            return hinge_term(slack, values)
        return augmented_term(slack, values, self.parameters.penalty)

    def constraint_term(self, rollout: Rollout, first_round: int | Tensor = 0) -> ConstraintTerm:
        replies, statistics, live = rollout.follower, self.networks.statistics, rollout.live
        assert replies.observation is not None
        raw_action = replies.action if replies.raw_action is None else replies.raw_action
        slack = self.networks.problem.constraint(
            rollout.state, rollout.round + first_round, rollout.leader.action, raw_action
        )
        values = self._values(self.network(self._inputs(replies.observation)))

        prices = values.detach() if statistics is None else values.detach() * statistics.reward / statistics.slack
        logged = {"violation": live * violation(slack.detach()), "multiplier": live * prices.mean(dim=1)}
        if statistics is None:
            return ConstraintTerm(self._term(slack, values) * live, slack, logged)
        slack = slack / statistics.slack
        return ConstraintTerm(self._term(slack, values) * live * statistics.reward, slack, logged)

    def loss(self, observation: Tensor, slack: Tensor, weights: Tensor) -> Tensor:
        """`Σ_i weights_i term_i`, given the follower's `observation` and the `slack` of a `ConstraintTerm`."""
        return weights @ self._term(slack, self._values(self.network(self._inputs(observation))))
