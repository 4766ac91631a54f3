"""The searches for a best reply in a game that cannot be listed. Each gives matches, and the best one stands."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backup.q import Value
from ..backup.quadrature import fixed_quadrature
from ..config.settings import Settings
from ..estimators.registry import ESTIMATORS
from ..estimators.resolution import resolve
from ..game import Role, other
from ..policies.players import Player, kept_feasible
from ..problem import Problem
from ..rollouts.draws import Draws
from ..rollouts.measuring import measured_spaces
from ..rows import repeated
from ..spaces import ActionSpace
from ..training.trainer import Trainer
from .guided import GuidedReply
from .matches import Holding, Match, Planned, meet

NOISE_NODES = 8
#: At most so many actions are each held for a whole game.
HELD_ACTIONS = 8
#: In a longer game, a trained reply gets fewer steps in proportion.
USUAL_HORIZON = 200


class Effort(NamedTuple):
    """How hard to look: the widest beam, the gradient steps of a trained reply, and a factor on every budget."""

    width: int = 1000
    steps: int = 400
    work: float = 1.0


def cost_of(player: Player) -> int:
    """About how many network evaluations one of its moves takes. Each discrete action has an output and a mask."""
    return 4 + player.leaves + player.space.choices // 16


def sign_of(role: Role) -> int:
    return 1 if role == "follower" else -1


def mean_gain(gains: Tensor) -> float:
    """A reply whose return is not a number ranks last."""
    return float(gains.double().mean().nan_to_num(-math.inf))


def _guided(
    problem: Problem, player: Player, partner: Player | None, space: ActionSpace, value: Value, closer: int
) -> GuidedReply:
    along = 7 if player.role == "leader" else 13
    count = along if space.outputs == 1 else 25 if space.outputs == 2 else 32
    partner = None if partner is None or partner.stochastic else partner
    return GuidedReply(problem, player, partner, space, value, fixed_quadrature(problem, NOISE_NODES), count, closer)


def trained_replies(problem: Problem, player: Player, effort: Effort, seed: int) -> Iterator[tuple[str, Player]]:
    """Fresh policies trained against the frozen player: by gradients from one or two starts, and by minimax backups."""
    role, searches = other(player.role), player.leaves > 0
    # A player that searches is slow to play against, and its critic guides a reply that is seldom beaten.
    steps = -(-effort.steps // 4) if searches else effort.steps
    if problem.has_model:
        steps = math.ceil(steps * min(1, USUAL_HORIZON / problem.horizon))
    common: dict[str, Any] = {"schedule": "simultaneous", f"{role}_lr_decay": "linear", "feasibility": "always"}
    usual = resolve(Settings(), problem).spec
    is_smooth = problem.is_continuous and problem.differentiable
    name = "ppo" if not problem.has_model else "pathwise" if is_smooth else "reinforce"
    if usual.gradient in (name, "reinforce"):  # What `auto` would train a pair with suits a reply too.
        kept = usual.model_dump() | {"policy": "linear" if usual.policy == "linear" else "mlp"}
    else:
        kept = {"gradient": name, "max_gradient_norm": 10.0}
    steps_each = steps // 8 + 1 if kept["gradient"] == "ppo" else steps
    gradient = kept | common | {
        "decay_iterations": steps_each, "horizon_warmup": steps // 4 if usual.horizon_warmup else 0,
        "multiplier_lr_decay": "linear", "disturbance_warmup": 0,
        f"{role}_lr": 3e-2 if kept.get("policy") == "linear" else 3e-3,
    }  # fmt: skip
    starts = 2 if effort.work >= 1 and problem.has_model and not searches else 1
    for start in range(0 if ESTIMATORS[name].unserved_reason(problem) else starts):
        trainer = Trainer(problem, Settings.model_validate(gradient), seed + 7919 * start, {player.role: player})
        for _ in range(4):
            try:
                trainer.train(-(-steps_each // 4))
            except FloatingPointError:
                break  # A reply that blows the game up has no finite gradient; the ones before it stand.
            yield "gradients", trainer.snapshot(role)

    # `auto` picks pathwise only where gradients cannot get stuck.
    if usual.gradient == "pathwise" or ESTIMATORS["minimax"].unserved_reason(problem):
        return
    backups = Settings(
        gradient="minimax", outer_iterations=2 * effort.steps, decay_iterations=2 * effort.steps, lookahead=0, **common
    )
    if ESTIMATORS["minimax"].unsupported_reason(problem, backups) is None and not (
        problem.simultaneous and player.stochastic
    ):
        backups = resolve(backups, problem).spec
        size = max(16, min(backups.batch_size, 4000 // cost_of(player)))
        trainer = Trainer(problem, backups.model_copy(update={"batch_size": size}), seed, {player.role: player})
        try:
            own, critic = trainer.train().pair.player(role), trainer.pair.critic()
        except FloatingPointError:
            return
        yield "minimax", own
        if critic is not None and not player.stochastic:
            yield "minimax", _guided(problem, player, own, trainer.pair.space(role), critic, 1)


def held_reply(problem: Problem, player: Player, draws: Draws) -> Match:
    """The best of some extreme actions, each held for a whole game. Each start has its own."""
    role = other(player.role)
    space, sign = measured_spaces(problem)[role], sign_of(role)
    count = min(HELD_ACTIONS, space.choices or 2**space.dimensions)
    actions = space.spanning(3**space.dimensions if space.dimensions <= 3 else 2 * space.dimensions + count)[:count]
    if problem.is_endless or problem.hidden_chance or player.stochastic:
        matches = (meet(problem, player, kept_feasible(Holding(problem, role, each)), draws) for each in actions)
        return max(matches, key=lambda each: mean_gain(sign * each.returns))
    # Each start's action is chosen with no noise, since the replier cannot know what is to come.
    count, planner = len(draws), kept_feasible(Planned(problem, role))
    many = draws.select(torch.arange(count).repeat(len(actions)))
    many = many.with_noise(role, repeated(actions, count).expand(problem.horizon, -1, *actions.shape[1:]))
    gains = sign * meet(problem, player, planner, replace(many, transition=0 * many.transition)).returns
    chosen = actions[gains.nan_to_num(-math.inf).view(-1, count).argmax(dim=0)]
    return meet(problem, player, planner, draws.with_noise(role, chosen.expand(problem.horizon, *chosen.shape)))


def critic_reply(problem: Problem, player: Player, partner: Player, critic: Value) -> Player:
    """Guided by the run's own critic, but with many more candidates than the run's own player tries."""
    return _guided(problem, player, partner, measured_spaces(problem)[partner.role], critic, 2)
