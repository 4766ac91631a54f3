"""The pathwise gradient: the paper's estimator for differentiable games.

Autograd runs through the reward, the constraint and the transition of whole games, at fixed noise:

    follower ascends, leader and λ descend    ∇ Σ_t γ^t (r_t + term_t)

with the constraint's term of `multipliers.py`. The runner does all the work, and sends each gradient as one row.
Where the game compiles, the same sums and gradients come from one compiled loop.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..config.settings import Settings
from ..errors import DivergedError, InputError
from ..game import ROLES, Game, Role, actions_of
from ..kernels.agreement import nudged
from ..kernels.compiling import compiles
from ..kernels.graph import Untraceable
from ..kernels.tracing import culprit
from ..policies.approximator import Function
from ..policies.players import FeasiblePlayer, NetworkPlayer, Player
from ..policies.statistics import units_of
from ..rollouts.differentiated import DifferentiatedPlay
from ..rollouts.draws import Draws, draw, generator_for
from ..rollouts.examples import random_rows
from ..rollouts.measuring import measured_spaces
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from . import multipliers
from .base import Columns, Estimator, GradientStep, Proposal, Sample, Share, Total, Totals
from .model import Model, Widths

#: The compiled gradient may differ from autograd's by this share of its length.
GRADIENT_AGREEMENT = 1e-2


class Pathwise(Estimator):
    keys = multipliers.KEYS | {"action_noise", "horizon_warmup"}
    differentiates = True

    @staticmethod
    def objection(game: Game, settings: Settings) -> str | None:
        if listed := [role for role in ROLES if actions_of(game, role).choices]:
            return (
                "algorithm.gradient = 'pathwise' needs continuous actions, but this game has discrete actions "
                f"for the {' and '.join(listed)}. Use 'auto' or 'reinforce'."
            )
        if not game.differentiable:
            return "algorithm.gradient = 'pathwise' needs a differentiable game. Use 'auto' or 'reinforce'."
        return None

    @staticmethod
    def proposal(game: Game) -> Proposal | None:
        if not _is_linear_quadratic(game):
            return None
        length = max(500, min(1500, 300_000 // game.horizon))
        settings = {
            "policy": "linear", "outer_iterations": length, "inner_iterations": 2, "batch_size": 128,
            "leader_lr": 6e-3, "follower_lr": 1.5e-3, "leader_lr_decay": "linear", "follower_lr_decay": "linear",
            "decay_iterations": length, "beta1": 0.8, "beta2": 0.95, "max_gradient_norm": 10.0,
            "action_noise": 0.3, "horizon_warmup": length // 8,
        }  # fmt: skip
        return Proposal("the game is linear-quadratic and unconstrained, so affine policies are optimal", settings)

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        return multipliers.multiplier_sizes(game, settings, widths)

    def __init__(self, model: Model, seed: int = 0) -> None:
        super().__init__(model, seed)
        self._compiled: dict[tuple[Role, ...], DifferentiatedPlay | None] = {}

    def _first_round(self, draws: Draws) -> int:
        """With the clock, a shortened game is the end of the whole one, so that what is learned in it stays true."""
        return self.game.horizon - len(draws.leader) if self.settings.clock else 0

    def _stepping(self, roles: tuple[Role, ...]) -> list[str]:
        return [*roles, *(["multiplier"] if multipliers.is_constrained(self.model) and "follower" in roles else [])]

    def _players(self, roles: tuple[Role, ...], functions: Mapping[str, Function]) -> list[Player]:
        """The leader's moves get noise while the follower learns, so that it learns to answer any of them."""
        model, exploring = self.model, "follower" in roles and self.settings.action_noise > 0
        return [
            model.in_training(
                role, replace(model.policy(role), function=functions.get(role)), exploring and role == "leader"
            )
            for role in ROLES
        ]

    def _summands(self, functions: Mapping[str, Function], rollout: Rollout, discounts: Tensor) -> Columns:
        """For each row, its part of the objective and of each total."""
        model, reward, figures = self.model, rollout.reward, Columns()
        if multipliers.is_constrained(model):
            network = functions.get("multiplier") or model.network("multiplier").in_torch
            term, _, figures = multipliers.constraint_term(model, rollout, network)
            reward = reward + term
        objective = discounts * reward if model.statistics is None else discounts * reward / model.statistics.reward
        return {
            "objective": objective,
            "return": discounts * rollout.reward.detach(),
            "rounds": rollout.live,
            **figures,
        }

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _by_autograd(self, roles: tuple[Role, ...], draws: Draws) -> tuple[Totals, Columns]:
        functions, leaves = {}, {}
        for name in self._stepping(roles):
            functions[name], leaves[name] = self.model.network(name).differentiable()
        leader, follower = self._players(roles, functions)
        rollout = play(self.game, leader, follower, draws, self._first_round(draws))
        sums = {
            name: each.sum()
            for name, each in self._summands(functions, rollout, rollout.discounts(self.game.discount)).items()
        }
        if not sums["objective"].requires_grad:
            raise InputError(
                "No gradient reaches the policies through this game. Run `ray-stackelberg check` on it, "
                "or set algorithm.gradient=reinforce."
            )
        every = [leaf for each in leaves.values() for leaf in each]
        pieces = iter(torch.autograd.grad(sums["objective"], every, materialize_grads=True))
        gradients = {name: torch.cat([next(pieces).flatten() for _ in each]) for name, each in leaves.items()}
        return {name: each.detach() for name, each in sums.items()}, gradients

    def _compile(self, roles: tuple[Role, ...]) -> DifferentiatedPlay | None:
        """None unless it traces, and then agrees with autograd on a round from varied states."""
        model, game = self.model, self.game
        frozen = [each.player if isinstance(each, FeasiblePlayer) else each for each in model.frozen.values()]
        plain = all(isinstance(each, NetworkPlayer) for each in frozen)
        if model.device.type != "cpu" or not plain or not compiles(game):
            return None
        states, learning = random_rows(game, 64)[0], {name: model.network(name) for name in self._stepping(roles)}
        # Later rounds are not played from these states, since the game may end there.
        draws = replace(draw(game, len(states), ("compiled",)).rounds(slice(1)), start=states)
        try:
            compiled = DifferentiatedPlay(game, self._players(roles, {}), partial(self._summands, {}), learning, draws)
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

        def distance(gradients: Columns) -> float:
            return max(float((gradients[name] - each).norm()) for name, each in theirs.items())

        others = (self._by_autograd(roles, replace(draws, start=each))[1] for each in nudged(draws.start))
        difference = distance(ours[1])
        if not difference > GRADIENT_AGREEMENT * size or any(10 * distance(each) > difference for each in others):
            return True
        self.slow_path = "its compiled gradient differs from autograd's"
        return False

    def _differentiate(self, step: GradientStep, draws: Draws) -> tuple[Mapping[str, Tensor | float], Columns]:
        roles, is_first = step.players, step.players not in self._compiled
        compiled = self._compiled[roles] = self._compile(roles) if is_first else self._compiled[roles]
        checked = is_first or (step.checks_compiled_code and step.inner in (0, self.settings.inner_iterations))
        if compiled and checked and not self._agrees(compiled, roles, draws):
            compiled = self._compiled[roles] = None
        found = compiled and compiled(draws, self._first_round(draws))
        if found and all(math.isfinite(each.numpy().sum()) for each in found[1].values()):
            return found
        return self._by_autograd(roles, draws)

    def sample(self, step: GradientStep, share: Share) -> Sample:
        exploring: list[Role] = ["leader"] if "follower" in step.players else []
        draws = self.draws(step, share, [*exploring, *self.model.frozen])
        found, gradients = self._differentiate(step, draws)
        sums = dict(found)
        objective = sums.pop("objective")
        if draws.start.is_cpu and not math.isfinite(objective):  # A NaN that is only added has a finite gradient.
            raise DivergedError(
                f"The return is not finite at outer iteration {step.iteration}. Try smaller step sizes, or run "
                "`ray-stackelberg check` on the game."
            )
        totals: Totals = {**sums, "games": len(draws), "moves": 2 * sums["rounds"]}
        return Sample({name: each.unsqueeze(0) for name, each in gradients.items()}, totals)

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        sums = {
            name: shares.sum(dim=0) if shares.shape[0] != 1 else shares.squeeze(0) for name, shares in columns.items()
        }
        yield {name: -each if name == "follower" else each for name, each in sums.items()}


def _is_linear_quadratic(game: Game) -> bool:
    """Whether, on random lines through states, actions and noise, the next state and the observations are affine
    and the reward is quadratic, and whether autograd sees all of that.
    """
    spaces = [actions_of(game, role) for role in ROLES]
    if not game.has_model or not game.differentiable or game.hidden_chance or Widths.of(game).constraints:
        return False
    if any(space.choices or any(end.isfinite().any() for end in space.box()) for space in spaces):
        return False
    generator, count = generator_for("probe"), 64
    along = torch.tensor([-1.5, -0.5, 0.5, 1.5], requires_grad=True)
    # Lines between states of real play come first, so that other games are never asked about states far from theirs.
    between = [each.lerp(each.roll(7, 0), (along[:, None, None] + 2) / 4) for each in random_rows(game)]
    if _bends(game, [each.detach().flatten(0, 1) for each in between]):
        return False
    units = [units_of(game.start(count, generator)), *(space.units for space in measured_spaces(game).values())]
    units.append(units_of(torch.randn(count, game.noise_size, generator=generator)))
    reach = torch.logspace(-0.5, 1.5, count)[:, None]
    points = []
    for centre, scale in units:
        middle, way = reach * scale * torch.randn(2, count, len(scale), generator=generator)
        points.append((centre + middle + along[:, None, None] * way).flatten(0, 1))
    try:
        with torch.enable_grad():
            after, reward, outcome = game.step(*points)
            affine = torch.cat([after, game.observe_leader(points[0]), game.observe_follower(*points[:2])], dim=1)
            total = reward.view(4, -1).sum(dim=1) + after.view(4, -1).sum(dim=1)
            (slope,) = torch.autograd.grad(total.sum(), along)
    except RuntimeError:
        return False
    for values, order in ((affine, 2), (reward, 3)):
        values = values.detach().double().unflatten(0, (4, -1))
        if not (values.diff(order, dim=0).abs() <= 1e-4 * values.abs().amax(dim=0) + 1e-30).all():
            return False
    seen, true = slope[1:3].detach(), (total[2:] - total[:2]).detach() / 2
    return outcome is None and bool((seen - true).abs().max() <= 1e-2 * true.abs().max())


def _bends(game: Game, points: list[Tensor]) -> bool:
    """Whether the next state is clearly not affine, or the reward not quadratic, in four evenly spaced `points`."""
    for values, order in zip(game.step(*points)[:2], (2, 3), strict=True):
        values = values.double().unflatten(0, (4, -1))
        if (values.diff(order, dim=0).abs() > 1e-3 * values.abs().max()).any():
            return True
    return False
