"""The pathwise gradient: the paper's estimator for differentiable games.

Autograd runs through the reward, the constraint and the transition of whole games, at fixed noise:

    follower ascends, leader and λ descend    ∇ Σ_t γ^t (r_t + term_t)

with the constraint's term of `multipliers.py`. The runner does all the work, and sends each gradient as one row.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..config.settings import Settings
from ..errors import DivergedError, InputError
from ..game import ROLES, Game, actions_of
from ..policies.statistics import units_of
from ..rollouts.draws import generator_for
from ..rollouts.measuring import measured_spaces
from ..rollouts.play import play
from . import multipliers
from .base import Columns, Estimator, GradientStep, Proposal, Sample, Share, Total, totals_of
from .model import Widths


class Pathwise(Estimator):
    keys = multipliers.KEYS | {"action_noise", "horizon_warmup"}
    traces = False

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
        length = max(300, min(1000, 60_000 // game.horizon))
        settings = {
            "policy": "linear", "outer_iterations": length, "inner_iterations": 2, "batch_size": 128,
            "leader_lr": 3e-2, "follower_lr": 1e-2, "leader_lr_decay": "linear", "follower_lr_decay": "linear",
            "decay_iterations": length, "beta1": 0.5, "beta2": 0.9, "max_gradient_norm": 10.0,
            "action_noise": 0.3, "horizon_warmup": length * 2 // 5,
        }  # fmt: skip
        return Proposal("the game is linear-quadratic and unconstrained, so affine policies are optimal", settings)

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        return multipliers.multiplier_sizes(game, settings, widths)

    @torch.enable_grad()
    def sample(self, step: GradientStep, share: Share) -> Sample:
        model, draws, constrained = self.model, self.draws(step, share), multipliers.is_constrained(self.model)
        stepping = [*step.players, *(["multiplier"] if constrained and "follower" in step.players else [])]
        functions, leaves = {}, {}
        for name in stepping:
            functions[name], leaves[name] = model.network(name).differentiable()
        # The leader's moves are jittered while the follower learns, so that it learns to answer any of them.
        jittered = "follower" in step.players and self.settings.action_noise > 0
        leader, follower = (
            model.in_training(
                role, replace(model.policy(role), function=functions.get(role)), jittered and role == "leader"
            )
            for role in ROLES
        )
        rollout = play(self.game, leader, follower, draws)
        totals, reward = totals_of(rollout, len(draws), self.game.discount), rollout.reward
        if constrained:
            network = functions.get("multiplier") or model.network("multiplier").in_torch
            reward = reward + multipliers.constraint_term(model, rollout, network, totals)[0]
        objective = rollout.discounts(self.game.discount).dot(reward)
        if model.statistics is not None:
            objective = objective / model.statistics.reward[0]
        if not objective.requires_grad:
            raise InputError(
                "No gradient reaches the policies through this game. Run `ray-stackelberg check` on it, "
                "or set algorithm.gradient=reinforce."
            )
        if objective.is_cpu and not objective.isfinite():  # A NaN that is only added has a finite gradient.
            raise DivergedError(
                f"The return is not finite at outer iteration {step.iteration}. Try smaller step sizes, or run "
                "`ray-stackelberg check` on the game."
            )
        every = [leaf for each in leaves.values() for leaf in each]
        pieces = iter(torch.autograd.grad(objective, every, materialize_grads=True))
        columns = {name: torch.cat([next(pieces).flatten() for _ in each])[None] for name, each in leaves.items()}
        return Sample(columns, totals)

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        yield {name: shares.sum(dim=0) * (-1 if name == "follower" else 1) for name, shares in columns.items()}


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
    units = [units_of(game.start(count, generator)), *(space.units for space in measured_spaces(game).values())]
    units.append(units_of(torch.randn(count, game.noise_size, generator=generator)))
    along = torch.tensor([-1.5, -0.5, 0.5, 1.5], requires_grad=True)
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
