"""Strong replies in a wide game that has gradients, by gradient steps through whole games.

Without chance, each start gets a plan of its own. With it, a plan must not know the noise to come, so one network
corrects the replier's policy in all games, and is then judged on others.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from ..config.settings import Spec
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import Role, other
from ..policies.approximator import learning
from ..policies.inputs import CLOCK_FEATURES, Chain, Clock, Standardise
from ..policies.players import Move, Player, kept_feasible
from ..policies.skip import SkipNetwork
from ..policies.statistics import units_of
from ..problem import Problem
from ..rollouts.draws import Draws, draw, generator_for
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from ..rows import Round, rounds_of
from ..spaces import ActionSpace
from ..training.optimizer import Optimizer
from .matches import Match, Planned, meet
from .replies import sign_of

#: Adam's first step on a plan, in the action's units, and on a correcting network.
PLAN_STEP, NETWORK_STEP = 0.03, 3e-3
#: A plan's steps shrink geometrically to this share, since a kink is found only as closely as the last step is long.
LAST_STEP_SHARE = 0.01
#: Before that, a stage at each of these steps lets an entry cross its whole range.
LONG_STEPS = 1.5, 0.7, 0.25
#: A stage that gains under this share of the returns' spread over the starts is the last.
NO_GAIN = 2e-3
BETAS = 0.6, 0.9
#: A planned point may lie this far beyond the follower's set, so that it stays on a face that moves.
OVERSHOOT = 0.05
#: The games behind each step of a correcting network, and its hidden layer.
NETWORK_GAMES, NETWORK_WIDTH = 128, 32
#: With no last round, it is trained on games of so many rounds. It is judged on whole ones.
ENDLESS_ROUNDS = 50

#: For `(state, leader_action, noise, round)`, a change of the action in its own units.
Correction = Callable[[Tensor, Tensor | None, Tensor, Round], Tensor]


class _Differentiable(Player):
    """The opponent as it plays. A follower's gradient is that of an action which stays on its faces."""

    def __init__(self, player: Player, feasible: FeasibleSet) -> None:
        super().__init__(player.problem, player.role)
        self.player = player
        self.feasible = feasible

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        action = self.player.act(state, leader_action, round)
        if leader_action is None or not torch.is_grad_enabled():
            return Move(action)
        return Move(
            self.feasible.following(state, rounds_of(round, state), leader_action, action, keeps_own_slope=False)
        )


class _Corrected(Player):
    """Plays `base` plus a `correction`, made feasible. With no base, the correction is the whole point."""

    def __init__(self, planner: "Planner", base: Player | None, correction: Correction) -> None:
        super().__init__(planner.problem, planner.role)
        self.space = planner.space
        self.feasible = planner.feasible
        self.leader_projection = planner.leader_projection
        self.base = base
        self.correction = correction

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        point = self.correction(state, leader_action, noise, round)
        if self.base is not None:
            point = point + self.space.place(self.base.act(state, leader_action, round))
        # The gradient passes straight through the move into the set, so that a point beyond it can come back.
        own_slope = (point - point.detach()) * self.space.units.scale
        if leader_action is None:
            action = self.space.direct(point.detach())
            if self.leader_projection is not None:
                action = self.leader_projection(state.detach(), rounds_of(round, state), action)
            return Move(action + own_slope)
        action = self.feasible.project_point(state, rounds_of(round, state), leader_action, point).action
        return Move(
            self.feasible.following(
                state, rounds_of(round, state), leader_action, action + own_slope, keeps_own_slope=True
            )
        )


def _from_noise(state: Tensor, leader_action: Tensor | None, noise: Tensor, round: Round) -> Tensor:
    """A plan reaches its player in place of noise."""
    return noise


class Planner:
    """Searches for the best reply to a deterministic `opponent`."""

    def __init__(self, problem: Problem, opponent: Player, spaces: Mapping[Role, ActionSpace]) -> None:
        self.problem = problem
        self.role = other(opponent.role)
        self.sign = sign_of(self.role)
        self.space = spaces[self.role]
        self.feasible = FeasibleSet(problem, spaces["follower"])
        self.leader_projection = LeaderProjection.of(problem, self.space) if self.role == "leader" else None
        self.opponent = _Differentiable(opponent, self.feasible)

    def _play(self, replier: Player, draws: Draws) -> tuple[Rollout, Tensor]:
        """The rows, and each game's gain to the replier."""
        leader, follower = (replier, self.opponent) if self.role == "leader" else (self.opponent, replier)
        rows = play(self.problem, leader, follower, draws)
        return rows, self.sign * rows.returns(self.problem.objective, len(draws))

    def _by_round(self, rows: Rollout, games: int) -> Tensor:
        """The replier's actions, `[horizon, games, size]`. Rounds after a game's end hold its set's centre."""
        actions = self.space.direct(torch.zeros(self.problem.horizon, games, self.space.dimensions))
        return actions.index_put((rows.round, rows.game), rows.moves(self.role).action.detach())

    def replayed(self, actions: Tensor, draws: Draws) -> Match:
        replier = kept_feasible(Planned(self.problem, self.role))
        return meet(self.problem, replier, self.opponent, draws.with_noise(self.role, actions))

    def polished_plan(self, match: Match, steps: int) -> Match:
        """Gradient steps on the actions that the replier played in a match."""
        points = self.space.place(self._by_round(match.rollout, len(match.draws)))
        return self.replayed(self._descend(None, points, match.draws, steps)[0], match.draws)

    def ascended_plans(self, matches: Sequence[Match], steps: int) -> Iterator[Match]:
        """Long gradient steps from the plans of each of the matches, side by side. Gives the best after each stage."""
        draws, games = matches[0].draws, len(matches[0].draws)
        actions = torch.cat([self._by_round(each.rollout, games) for each in matches], dim=1)
        many = draws.select(torch.arange(games).repeat(len(matches)))
        for step in LONG_STEPS:
            points = self.space.place(actions)
            actions, before, gain = self._descend(None, points, many, -(-steps // 3), step, last_share=0.5)
            best = gain.view(len(matches), games).argmax(dim=0) * games + torch.arange(games)
            yield self.replayed(actions[:, best], draws)
            before = before.view(len(matches), games).amax(dim=0)
            if (gain[best] - before).mean() < NO_GAIN * before.std(correction=0):
                return

    def polished_policy(self, base: Player, draws: Draws, steps: int, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Gradient steps on `offsets` `[horizon, games, size]` from the actions of `base`, whose feedback stays.

        Gives the best actions found, and each game's gain before and after.
        """
        return self._descend(base, offsets, draws, steps)

    @torch.enable_grad()
    def _descend(
        self,
        base: Player | None,
        points: Tensor,
        draws: Draws,
        steps: int,
        first_step: float = PLAN_STEP,
        last_share: float = LAST_STEP_SHARE,
    ) -> tuple[Tensor, Tensor, Tensor]:
        points = points.clone(memory_format=torch.contiguous_format).requires_grad_()
        optimizer = _Adam(points)
        replier = _Corrected(self, base, _from_noise)
        for step in range(steps + 1):
            rows, gain = self._play(replier, draws.with_noise(self.role, points))
            actions = self._by_round(rows, len(draws))
            found = gain.detach().nan_to_num(-math.inf)
            if step == 0:
                best_actions, first_gain, best_gain = actions, found, found
            best_actions = actions.where((found > best_gain)[:, None], best_actions)
            best_gain = best_gain.maximum(found)
            if step == steps or not gain.requires_grad:
                break
            (gradient,) = torch.autograd.grad(gain.sum(), points, materialize_grads=True)
            if base is None:
                played = self.space.place(actions)
                points.data.clamp_(played - OVERSHOOT, played + OVERSHOOT)
            optimizer.ascend(gradient, first_step * last_share ** (step / steps))
        return best_actions, first_gain, best_gain

    @torch.enable_grad()
    def corrected_policy(self, base: Player, seen: Match, steps: int) -> Player:
        """`base` plus a network that is trained through whole games. `seen` gives the units of its inputs."""
        problem, rows = self.problem, seen.rollout
        observed = problem.observe(rows.state, rows.round, None if self.role == "leader" else rows.leader.action)
        is_clocked = not problem.is_endless
        inputs = Chain([Standardise(units_of(observed)), *[Clock(problem.horizon)] * is_clocked])
        sizes = observed.shape[1] + CLOCK_FEATURES * is_clocked, NETWORK_WIDTH, self.space.dimensions
        network = SkipNetwork(sizes, 0, is_clocked).initialise(generator_for("correction"), True, 0.0)

        def correction(state: Tensor, move: Tensor | None, _: Tensor, round: Round) -> Tensor:
            return network(inputs(problem.observe(state, round, move), round))

        optimizer, replier = _Adam(network.weights), _Corrected(self, base, correction)
        for step in range(steps):
            draws = draw(problem, NETWORK_GAMES, ("correction", step))
            with learning([network]) as weights:
                _, gain = self._play(replier, draws if is_clocked else draws.rounds(slice(ENDLESS_ROUNDS)))
                if not gain.requires_grad:
                    break
                (gradient,) = torch.autograd.grad(gain.mean(), weights, materialize_grads=True)
            optimizer.ascend(gradient, NETWORK_STEP * (1 - step / steps) ** 2)
        return kept_feasible(replier)


class _Adam:
    """With little momentum, since it must settle on kinks. An entry whose gradient is not finite stays."""

    def __init__(self, values: Tensor) -> None:
        self.optimizer = Optimizer(values.data.view(-1), Spec(gradient="pathwise", beta1=BETAS[0], beta2=BETAS[1]))

    def ascend(self, gradient: Tensor, rate: float) -> None:
        self.optimizer.descend(-gradient.nan_to_num(0, 0, 0).flatten(), rate)
