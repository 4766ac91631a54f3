"""The constraint's term in a Markov game's Lagrangian, for the estimators that follow a gradient of it.

    L = Σ_t γ^t (r_t + term(g_t, λ_t)),    term = -(max(0, λ - ρg)² - λ²) / 2ρ,  or the paper's  λ min(g, 0)

g is taken at the follower's raw action, before any projection, so its slope tells the leader what its move takes from
the follower. Where the run is normalised, g and the term are in the measured units of g and of a reward.
"""

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import Game
from ..minmax.lagrangian import augmented_term, hinge_term, violation
from ..policies.approximator import Function
from ..rollouts.rollout import Rollout
from .base import Columns
from .model import Model, Widths, input_width

KEYS = frozenset({"lagrangian", "penalty", "multiplier", "multiplier_max", "multiplier_lr", "multiplier_lr_decay"})


def multiplier_sizes(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
    if not widths.constraints:
        return {}
    if settings.multiplier == "constant":
        return {"multiplier": (0, widths.constraints)}
    affine = settings.policy == "linear"
    inputs = input_width(game, settings, widths.observed["follower"], affine)
    return {"multiplier": (inputs, *([] if affine else settings.policy_layers), widths.constraints)}


def is_constrained(model: Model) -> bool:
    """A frozen follower does not answer to multipliers, so they would only mislead the leader."""
    return "multiplier" in model.networks and "follower" not in model.frozen


def _multipliers(settings: Settings, network: Function, inputs: Tensor) -> Tensor:
    """λ for each of the follower's inputs, `[rows, constraints]`."""
    if settings.multiplier == "constant":
        return network(inputs[:, :0])
    return torch.nn.functional.softplus(network(inputs)).clamp(max=settings.multiplier_max)


def _term(settings: Settings, slack: Tensor, values: Tensor) -> Tensor:
    if settings.lagrangian == "paper":
        return hinge_term(slack, values)
    return augmented_term(slack, values, settings.penalty)


def constraint_term(model: Model, rollout: Rollout, network: Function) -> tuple[Tensor, Tensor, Columns]:
    """For each row: the term, in the reward's units; g as the multipliers see it; and `violation` and `multiplier`."""
    moves, statistics = rollout.follower, model.statistics
    assert moves.observation is not None
    raw_action = moves.action if moves.raw_action is None else moves.raw_action
    slack = model.game.constraint(rollout.state, rollout.leader.action, raw_action)
    values = _multipliers(model.settings, network, moves.observation)
    prices = values.detach() if statistics is None else values.detach() * statistics.reward / statistics.slack
    figures = {"violation": rollout.live * violation(slack.detach()), "multiplier": rollout.live * prices.mean(dim=1)}
    if statistics is None:
        return _term(model.settings, slack, values) * rollout.live, slack, figures
    slack = slack / statistics.slack
    return _term(model.settings, slack, values) * rollout.live * statistics.reward, slack, figures


@torch.inference_mode(False)
@torch.enable_grad()
def multiplier_direction(model: Model, columns: Columns, weights: Tensor) -> Tensor:
    """`∇_λ Σ_i weights_i term_i`, from the columns `slack` and `follower_observation`."""
    network, inputs = model.network("multiplier"), columns["follower_observation"]
    trace = network.trace(inputs[:, : network.sizes[0]])
    output = trace.output.clone().requires_grad_()
    term = _term(model.settings, columns["slack"].clone(), _multipliers(model.settings, lambda _: output, inputs))
    return network.gradient(trace, torch.autograd.grad(term, output, weights.clone())[0])
