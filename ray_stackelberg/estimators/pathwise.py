"""The pathwise gradient: the paper's estimator for differentiable games.

Autograd runs through the reward, the constraint and the transition of whole games, at fixed noise:

    follower ascends, leader and λ descend    ∇ Σ_t γ^t (r_t + term_t)

with the constraint's term of `multipliers.py`. The runner does all the work, and sends each gradient as one row.
Where the game compiles, the same sums and gradients come from one compiled loop.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend import Untraceable, is_compiled, nudged
from ..config.settings import Settings, Spec
from ..errors import DivergedError, InputError
from ..game import ROLES, Role
from ..policies.approximator import Function
from ..policies.players import FeasiblePlayer, NetworkPlayer, Player
from ..problem import Problem
from ..problem.tracebacks import culprit
from ..rollouts.compiled.differentiating import DifferentiatedPlay
from ..rollouts.draws import Draws, draw
from ..rollouts.examples import random_rows
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from .base import Estimator, Gradients, GradientStep, Shard, Total, Totals
from .batches import to_columns
from .multipliers import MultiplierParameters, Multipliers, multiplier_sizes
from .networks import Networks, Widths

#: The compiled gradient may differ from autograd's by this share of its length.
GRADIENT_AGREEMENT = 1e-2
#: If rounding alone moves autograd's by over this share of the difference, that is put down to rounding.
ROUNDING_SHARE = 0.1
#: The varied states on which the two are first compared.
COMPARED_STATES = 64


@dataclass(frozen=True)
class PathwiseParameters(MultiplierParameters):
    action_noise: float
    horizon_warmup: int


class PathwiseBatch(NamedTuple):
    """For each stepping network, a row `[shards, weights]` of the Lagrangian's gradient over each shard's games."""

    leader: Tensor | None = None
    follower: Tensor | None = None
    multiplier: Tensor | None = None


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
        self._compiled: dict[tuple[Role, ...], DifferentiatedPlay | None] = {}

    def _first_round(self, draws: Draws) -> int:
        """With the clock, a shortened game is the end of the whole one, so that what is learned in it stays true."""
        return self.problem.horizon - len(draws.leader) if self.settings.clock else 0

    def _stepping(self, roles: tuple[Role, ...]) -> list[str]:
        return [*roles, *(["multiplier"] if self.multipliers and "follower" in roles else [])]

    def _players(self, roles: tuple[Role, ...], functions: Mapping[str, Function]) -> list[Player]:
        """The leader's moves get noise while the follower learns, so that it learns to answer any of them."""
        leader, follower = (replace(self.networks.policy(role), function=functions.get(role)) for role in ROLES)
        explores = "follower" in roles and self.parameters.action_noise > 0
        return [
            self.networks.in_training("leader", leader, stochastic=explores),
            self.networks.in_training("follower", follower, stochastic=False),
        ]

    def _summands(
        self, functions: Mapping[str, Function], rollout: Rollout, discounts: Tensor, first_round: int = 0
    ) -> dict[str, Tensor]:
        """For each row, its part of the Lagrangian, as `objective`, and of each total."""
        reward, logged = rollout.reward, dict[str, Tensor]()
        if self.multipliers:
            term, _, logged = self.multipliers.constraint_term(rollout, functions.get("multiplier"), first_round)
            reward = reward + term
        statistics = self.networks.statistics
        objective = discounts * reward if statistics is None else discounts * reward / statistics.reward
        return {"objective": objective, "return": discounts * rollout.reward.detach(), "rounds": rollout.live, **logged}

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _by_autograd(self, roles: tuple[Role, ...], draws: Draws) -> tuple[Totals, Gradients]:
        functions, leaves = {}, {}
        for name in self._stepping(roles):
            functions[name], leaves[name] = self.networks[name].differentiable()
        leader, follower = self._players(roles, functions)
        rollout = play(self.problem, leader, follower, draws, self._first_round(draws))
        summands = self._summands(
            functions, rollout, rollout.discounts(self.problem.discount), self._first_round(draws)
        )
        sums = {name: each.sum() for name, each in summands.items()}
        # In a shortened game, no move may have reached a reward yet.
        if not sums["objective"].requires_grad and len(draws.leader) == self.problem.horizon:
            raise InputError(
                "No gradient reaches the policies through this game. Run `ray-stackelberg check` on it, "
                "or set algorithm.gradient=reinforce."
            )
        every = [leaf for each in leaves.values() for leaf in each]
        pieces = iter(torch.autograd.grad(sums["objective"].requires_grad_(), every, materialize_grads=True))
        gradients = {name: torch.cat([next(pieces).flatten() for _ in each]) for name, each in leaves.items()}
        return {name: each.detach() for name, each in sums.items()}, gradients

    def _compile(self, roles: tuple[Role, ...]) -> DifferentiatedPlay | None:
        """None unless it traces, and then agrees with autograd on a round from varied states."""
        networks, problem = self.networks, self.problem
        frozen = [each.player if isinstance(each, FeasiblePlayer) else each for each in networks.frozen.values()]
        plain = all(isinstance(each, NetworkPlayer) for each in frozen)
        if networks.device.type != "cpu" or not plain or not is_compiled(problem):
            return None
        states = random_rows(problem, COMPARED_STATES)[0]
        learning = {name: networks[name] for name in self._stepping(roles)}
        # Later rounds are not played from these states, since the game may end there.
        draws = replace(draw(problem, len(states), ("compiled",)).rounds(slice(1)), start=states)
        try:
            compiled = DifferentiatedPlay(
                problem, self._players(roles, {}), partial(self._summands, {}), learning, draws
            )
        except Untraceable as error:
            self.slow_path = f"for its gradient, {culprit(error)}"
            return None
        return compiled if self._agrees(compiled, roles, draws) else None

    def _agrees(self, compiled: DifferentiatedPlay, roles: tuple[Role, ...], draws: Draws) -> bool:
        """Whether the compiled gradients are autograd's, as nearly as rounding allows.

        In a chaotic game, or at a jump, rounding changes the gradient. Autograd then differs as much from itself when
        the starts are moved by a few roundings.
        """
        if (ours := compiled(draws, self._first_round(draws))) is None:
            return True  # Such a batch is left to torch anyway.
        theirs = self._by_autograd(roles, draws)[1]
        size = max(float(each.norm()) for each in theirs.values())

        def distance(gradients: Gradients) -> float:
            return max(float((gradients[name] - each).norm()) for name, each in theirs.items())

        others = (self._by_autograd(roles, replace(draws, start=each))[1] for each in nudged(draws.start))
        difference = distance(ours[1])
        if not difference > GRADIENT_AGREEMENT * size or any(
            distance(each) > ROUNDING_SHARE * difference for each in others
        ):
            return True
        self.slow_path = "its compiled gradient differs from autograd's"
        return False

    def _differentiate(self, step: GradientStep, draws: Draws) -> tuple[Mapping[str, Tensor | float], Gradients]:
        roles = step.players
        if is_first := roles not in self._compiled:
            self._compiled[roles] = self._compile(roles)
        compiled = self._compiled[roles]
        checked = is_first or (step.checks_compiled_code and step.inner in (0, self.settings.inner_iterations))
        if compiled and checked and not self._agrees(compiled, roles, draws):
            compiled = self._compiled[roles] = None
        found = compiled and compiled(draws, self._first_round(draws))
        if found and all(math.isfinite(each.numpy().sum()) for each in found[1].values()):
            return found
        return self._by_autograd(roles, draws)

    def sample(self, step: GradientStep, shard: Shard) -> tuple[PathwiseBatch, Totals]:
        exploring: list[Role] = ["leader"] if "follower" in step.players else []
        draws = self.draws(step, shard, [*exploring, *self.networks.frozen], self.parameters.horizon_warmup)
        found, gradients = self._differentiate(step, draws)
        sums = dict(found)
        objective = sums.pop("objective")
        if draws.start.is_cpu and not math.isfinite(objective):  # A NaN that is only added has a finite gradient.
            raise DivergedError(
                f"The return is not finite at outer iteration {step.iteration}. Try smaller step sizes, or run "
                "`ray-stackelberg check` on the game."
            )
        totals: Totals = {**sums, "games": len(draws), "moves": 2 * sums["rounds"]}
        return PathwiseBatch(**{name: each.unsqueeze(0) for name, each in gradients.items()}), totals

    def gradients(self, step: GradientStep, batch: PathwiseBatch, total: Total) -> Iterator[Gradients]:
        sums = {name: rows.sum(dim=0) if rows.shape[0] != 1 else rows[0] for name, rows in to_columns(batch).items()}
        yield {name: -each if name == "follower" else each for name, each in sums.items()}
