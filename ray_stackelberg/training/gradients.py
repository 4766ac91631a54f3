"""From a sample's columns to the direction in which each network descends, summed over the sample."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..game import Game, Role
from ..policies.players import masked
from ..rollouts.play import Rows, discounts
from ..rollouts.reinforce import Total, advantages, categorical_gradient, gaussian_gradient, standardise
from .model import Networks, constraint_term, multipliers
from .settings import Settings

#: What the player gains from a unit of the follower's reward.
SIGN = {"leader": -1.0, "follower": 1.0}


class Returns(NamedTuple):
    """All that a learner must know of the game."""

    discount: float
    scale: float
    bounds: tuple[float, float] | None

    @staticmethod
    def of(game: Game) -> "Returns":
        return Returns(game.discount, game.return_scale, game.return_range)


def descent_directions(
    networks: Networks,
    settings: Settings,
    returns: Returns,
    players: tuple[Role, ...],
    rows: Rows,
    total: Total,
) -> dict[str, Tensor]:
    if settings.gradient == "pathwise":
        return {name: shares.sum(dim=0) * (-1 if name == "follower" else 1) for name, shares in rows.items()}
    if settings.critic == "minimax":
        return _from_backups(networks, settings, returns, players, rows)
    continuous = "slack" in rows or any(f"{role}_jitter" in rows for role in players)
    if not continuous and networks[players[0]].runs_compiled(rows["reward"]):
        from . import fused

        return fused.descent_directions(
            networks, settings, float(returns.discount), returns.scale, players, rows, total
        )
    return _from_returns(networks, settings, returns, players, rows, total)


def _from_returns(
    networks: Networks,
    settings: Settings,
    returns: Returns,
    players: tuple[Role, ...],
    rows: Rows,
    total: Total,
) -> dict[str, Tensor]:
    """REINFORCE: `Σ_t γ^t A_t ∇ log π(a_t)`, with a baseline that has not seen the action it judges."""
    live, weights = rows["live"], discounts(rows, returns.discount)
    goes_on = (rows["round"].roll(-1) > 0) * live.roll(-1)
    reward = rows["reward"] / returns.scale
    directions: dict[str, Tensor] = {}
    for role in players:
        critic, viewer = ("critic", "leader") if settings.critic == "shared" else (f"{role}_critic", role)
        if critic not in directions:
            trace = networks[critic].trace(rows[f"{viewer}_observation"])
            value = trace.output.squeeze(1) * live
            advantage = advantages(reward, value, goes_on, returns.discount, settings.gae_lambda)
            directions[critic] = networks[critic].gradient(trace, -advantage[:, None])
        mask, observation = rows.get(f"{role}_mask"), rows[f"{role}_observation"]
        # A cornered player took no action, so its row must not reach the policy.
        acted = live if mask is None else live * mask.any(dim=1)
        gain = standardise(advantage, acted, total) if settings.normalize_advantages else advantage
        gain = SIGN[role] * gain
        if f"{role}_jitter" in rows:
            jitter = rows[f"{role}_jitter"]
            ascent = gaussian_gradient(networks[role], observation, jitter, settings.action_noise, gain * weights)
        else:
            gains = gain.new_zeros(len(gain), networks[role].sizes[-1])
            gains.scatter_(1, rows[f"{role}_action"][:, None], gain[:, None])
            ascent = categorical_gradient(networks[role], observation, mask, gains, weights * acted, settings.entropy)
        directions[role] = ascent.neg_()
    if "slack" in rows and "follower" in players:
        directions["multiplier"] = _multiplier_gradient(networks, settings, rows, weights)
    return directions


@torch.inference_mode(False)
@torch.enable_grad()
def _multiplier_gradient(networks: Networks, settings: Settings, rows: Rows, weights: Tensor) -> Tensor:
    network, observation = networks["multiplier"], rows["follower_observation"]
    trace = network.trace(observation[:, : network.sizes[0]])
    output = trace.output.clone().requires_grad_()
    term = constraint_term(settings, rows["slack"].clone(), multipliers(settings, lambda _: output, observation))
    return network.gradient(trace, torch.autograd.grad(term, output, weights.clone())[0])


def _from_backups(
    networks: Networks, settings: Settings, returns: Returns, players: tuple[Role, ...], rows: Rows
) -> dict[str, Tensor]:
    """The critic moves toward `min_a max_b (r + γV)`, and each policy toward its advantages' softmax."""
    live, target = rows["live"], rows["target"]
    trace = networks["critic"].trace(rows["leader_observation"])
    output = trace.output.squeeze(1)
    if returns.bounds is None:
        error = output - target / returns.scale
    else:  # The cross-entropy's gradient, which stays alive near the bounds.
        low, high = returns.bounds
        error = output.sigmoid() - ((target - low) / (high - low)).clamp(0, 1)
    directions = {"critic": networks["critic"].gradient(trace, (error * live)[:, None])}
    for role in players:
        mask, gain = rows[f"{role}_mask"], SIGN[role] * rows[f"{role}_values"] / returns.scale
        advantage = gain - masked(gain, mask).amax(dim=1, keepdim=True)
        # The policy that maximises E[advantage] + entropy · H. Fitting it, unlike following the gradient
        # of that sum, still corrects a policy that has grown sure of the wrong action.
        wanted = (advantage.where(mask, -math.inf) / max(settings.entropy, 1e-9)).softmax(dim=1)
        directions[role] = -categorical_gradient(networks[role], rows[f"{role}_observation"], mask, wanted, live, 0)
    return directions
