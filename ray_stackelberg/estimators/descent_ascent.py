"""Nested descent ascent on Q, at each state: the default for wide games with real-valued actions and gradients.

`batch_size` games are always in progress. At each one's state, with `Q(s, a, b) = E[r + γV(s', t + 1)]`:

    a = the leader's policy
    b* = `inner_iterations` projected ascent steps on Q from the follower's policy, and from vertices of its set
    L = Q(s, a, b*) + λ · g(s, a, b*),   with λ the multipliers at b*

    the leader descends           ∇_a L
    the follower is fitted to     b*
    the critic is fitted to       Q(s, a, b*), and its slope to that of L

By the envelope theorem (Milgrom and Segal, 2002), `∇L` is the gradient of `max_b Q`. Some games explore: their leader
makes another move, toward which its policy is drawn if that does better. `descent_ascent_losses.py` has the
learner's half. In short games without chance, the leader also descends as `worst_sequences.py` says.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backup.ascent import MOST_FLIPS, PROBING_STEP, ReplySearch, Situation
from ..backup.q import slopes_of
from ..backup.quadrature import exact_quadrature
from ..config.settings import Settings, Spec
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import ROLES, Role
from ..policies.ascending import AscendingFollower
from ..policies.players import NearestLeader, NetworkPlayer, Player
from ..problem import Problem
from ..rollouts.draws import generator_for, shard_of
from ..rollouts.good_play import narrow_to_good_play
from ..rows import TINY
from . import worst_sequences
from .backing_up import BackingUp
from .base import CriticParameters, Gradients, GradientStep, Losses, Shard, Total, Totals
from .block_draws import Drawn
from .critics import Critic
from .descent_ascent_defaults import descent_ascent_defaults
from .descent_ascent_losses import Backups, DescentAscentBatch, FollowerRows, LeaderRows, descent_ascent_losses
from .networks import Widths
from .parallel_games import Advanced
from .worst_sequences import WorstSequences

#: The chance of an exploring move, in the game that explores most.
LARGEST_EPSILON = 0.5
#: This share of exploring moves is anywhere in a box so much wider than the set, so that some are at a bound.
GLOBAL_SHARE, OVERSHOOT = 0.25, 1.2
#: The critic's units come from this share of the games. In the others, exploring moves would swamp the rewards.
USUAL_SHARE = 0.25
#: Beside worst sequences, backups serve the follower and the critic, and are taken only once in so many iterations.
BACKUPS_EVERY = 2


@dataclass(frozen=True)
class DescentAscentParameters(CriticParameters):
    action_noise: float
    lookahead: int
    noise_nodes: int
    reachable_starts: float
    worst_sequences: bool


class _Exploration(NamedTuple):
    """One player's draws: `chance` decides whether it explores, and `step` or `anywhere` where to."""

    chance: Tensor
    step: Tensor
    anywhere: Tensor

    def applied(self, point: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
        """The points that are played, and which of them explore."""
        explores = self.chance < epsilon
        is_global = self.chance < GLOBAL_SHARE * epsilon
        other = self.anywhere.where(is_global[:, None], point + self.step)
        return other.where(explores[:, None], point), explores


class DescentAscent(BackingUp[DescentAscentParameters, DescentAscentBatch]):
    parameters_type = DescentAscentParameters
    batch_type = DescentAscentBatch
    differentiates = True
    nests_at_each_state = True

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        is_smooth = problem.has_model and problem.differentiable and problem.is_continuous
        rules = [
            (not is_smooth, "needs a differentiable Game with real-valued actions. Use 'auto'."),
            (problem.simultaneous, "needs a follower that sees the leader's move. Use 'auto'."),
            (
                settings.frozen_leader is not None or settings.frozen_follower is not None,
                "trains both players. With a frozen one, use 'minimax' or 'pathwise'.",
            ),
            (settings.lookahead > 1, f"cannot search {settings.lookahead} rounds. Set algorithm.lookahead to 0 or 1."),
            (
                settings.noise_nodes and exact_quadrature(problem) is not None,
                "needs no nodes in a game that has no noise, or that lists it. Unset algorithm.noise_nodes.",
            ),
        ]
        reason = next((text for broken, text in rules if broken), None) or cls.margin_reason(problem, settings)
        if not reason and settings.worst_sequences and (needed := worst_sequences.unsupported_reason(problem)):
            return f"algorithm.worst_sequences = true needs {needed}. Unset it."
        return reason and f"algorithm.gradient = 'descent_ascent' {reason}"

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        return descent_ascent_defaults(problem) if problem.has_model and problem.is_continuous else {}

    @classmethod
    def state_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, int]:
        sequences = WorstSequences.state_sizes(problem, settings, widths) if settings.worst_sequences else {}
        return super().state_sizes(problem, settings, widths) | sequences

    @classmethod
    def rows_per_game(cls, problem: Problem) -> float:
        return min(problem.follower_actions.dimensions, MOST_FLIPS) + 1

    def initialise_state(self) -> None:
        # Plans that ignore a safety margin say nothing of where safe play goes.
        if self.networks.statistics is not None and self.margin is None:
            narrow_to_good_play(self.problem, self.networks.statistics)
        super().initialise_state()

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.networks)

    @cached_property
    def _search(self) -> ReplySearch:
        feasible = FeasibleSet(self.problem, self.networks.space("follower"))
        return ReplySearch(self.problem, self._critic, feasible, self.settings.inner_iterations)

    @cached_property
    def _sequences(self) -> WorstSequences | None:
        return WorstSequences(self.networks, self._along_faces) if self.parameters.worst_sequences else None

    def searches(self, role: Role) -> bool:
        return role == "follower" and bool(self.parameters.lookahead)

    def deployed(self, role: Role) -> Player:
        policy = self.networks.policy(role, deployed=True, direct=True)
        player = NetworkPlayer(self.leader_problem(deployed=True), role, policy, self.settings.mixed)
        if role == "leader" and self.parameters.worst_sequences and self.problem.has_leader_constraint:
            return NearestLeader(player)
        if not self.searches(role):
            return player
        return AscendingFollower(player, self._search, self.noise.deployed())

    # The runner's half.

    @cached_property
    def _epsilons(self) -> Tensor:
        """Each game has its own ε: some stay near the best play, and others map the rest."""
        return (torch.linspace(0, 1, self.settings.batch_size) ** 2 * LARGEST_EPSILON).to(self.networks.device)

    def _exploration(self, uniform: Tensor, normal: Tensor) -> list[Tensor]:
        """A step's length is log-normal about `action_noise`, so that it probes at many scales."""
        step = self.parameters.action_noise * normal[:, :1].exp() * normal[:, 1:]
        return [uniform[:, 0], step, OVERSHOOT * (2 * uniform[:, 1:] - 1)]

    @property
    def can_fuse(self) -> bool:
        return self._sequences is None

    def _draw(self, step: GradientStep, count: int, generator: torch.Generator) -> Drawn:
        drawn: Drawn = {}
        for role in ROLES:
            size = self.problem.actions(role).dimensions
            uniform, normal = (draw(count, 1 + size, generator=generator) for draw in (torch.rand, torch.randn))
            drawn[role] = self._exploration(uniform, normal)
        drawn["backups"] = self.noise.draw(count, generator)
        drawn["round"] = [torch.randn(count, self.problem.noise_size, generator=generator)]
        drawn["restarts"] = self.games.draw_restarts(torch.rand(count, generator=generator), generator)
        return drawn

    @torch.no_grad()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[DescentAscentBatch, Totals]:
        first, last = (self.settings.batch_size * (shard[0] + edge) // shard[1] for edge in (0, 1))
        backups, sequences, count = None, None, last - first
        totals: Totals = {"moves": 0}
        if self._sequences is None or step.iteration % BACKUPS_EVERY == 0:
            drawn = self.random.of_step(step, slice(first, last))
            backups, games, returns = self.run(step, self._back_up, first, last, drawn)
            totals = {"games": games, "rounds": count, "moves": 2 * count, "return": returns}
        if self._sequences is not None:
            drawn = {"all": self._sequences.draw(step.iteration, generator_for(self.seed, step.iteration, "sequences"))}
            mine = shard_of(drawn, slice(first, last), self.settings.batch_size, self.networks.device)["all"]
            sequences = self.run(step, self._sequences.play, first, last, mine)
            rounds = count * self.problem.horizon
            moves = totals["moves"] + 2 * rounds
            totals = {"games": count, "rounds": rounds, "moves": moves, "return": sequences.weight.sum()}
        return DescentAscentBatch(backups, self.margin_batch(step, shard), sequences), totals

    def _back_up(self, first: int, last: int, drawn: Drawn) -> tuple[Backups, Tensor, Tensor]:
        """The batch of the games from `first` to `last`, and its totals `games` and `return`."""
        networks, critic, search = self.networks, self._critic, self._search
        mine, feasible, (leader_space, follower_space) = slice(first, last), search.feasible, map(networks.space, ROLES)
        epsilon = self._epsilons[mine]
        state, round = self.games.state_and_round(mine)

        # The leader's move, and the follower's best reply to it.
        observation = critic.inputs(state, round)
        point, explored = _Exploration(*drawn["leader"]).applied(networks["leader"](observation), epsilon)
        leader_action = leader_space.direct(point)
        if self._leader_projection is not None:
            wanted = leader_space.unclipped(point) if self.parameters.worst_sequences else leader_action
            leader_action = self._leader_projection(state, round, wanted)
        inputs = networks.inputs("follower")(self.problem.observe(state, round, leader_action), round)
        own_action = feasible.project_point(state, round, leader_action, networks["follower"](inputs)).action
        searched_on, judged_on = self.noise.quadratures(drawn["backups"])
        at = Situation(state, round, leader_action, searched_on)
        best_action = search.best(at, own_action).action

        # The Lagrangian there. The simultaneous schedule takes it at the follower's policy, as it is before its step.
        reply = best_action if self.settings.schedule == "nested" else own_action
        value, by_state, by_move = self._lagrangian(at._replace(quadrature=judged_on), reply)
        target = critic.as_output(self.games.clipped(value, round), round)
        leader = LeaderRows(leader_space.place(leader_action), by_move * leader_space.units.scale / critic.scale)
        if self._leader_projection is not None:
            leader = leader._replace(along_faces=self._along_faces(state, round, leader.point, leader.gradient))
        follower = FollowerRows(inputs, follower_space.place(best_action))

        # Each game goes on by one round.
        point, _ = _Exploration(*drawn["follower"]).applied(follower.best_point, epsilon)
        played, is_feasible = feasible.project_point(state, round, leader_action, point, searches=False)
        played = played.where(is_feasible[:, None], best_action)
        restarts, (noise,) = self.games.restarts(*drawn["restarts"]), drawn["round"]
        next_rows, ranges, totals = self.games.advance(state, round, leader_action, played, noise, restarts)
        advanced = Advanced(torch.arange(first, last, device=networks.device), next_rows, ranges)

        games, returns = totals.sum(dim=0).unbind()
        slope = self._by_inputs(by_state)
        return (Backups(observation, target, slope, explored.float(), leader, follower, advanced), games, returns)

    @cached_property
    def _leader_projection(self) -> LeaderProjection | None:
        return LeaderProjection.of(self.leader_problem(deployed=False), self.networks.space("leader"))

    def _along_faces(self, state: Tensor, round: Tensor, point: Tensor, gradient: Tensor) -> Tensor:
        """The leader's projected gradient: what is left of a short step down it, once that is made feasible."""
        space = self.networks.space("leader")
        step = PROBING_STEP / gradient.abs().amax(dim=1, keepdim=True).clamp(min=TINY)
        # Clipping it to the bounds first would forget that they hold it, and the projection would then leave them.
        wanted, projection = space.unclipped(point - step * gradient), self._leader_projection
        moved = space.project(wanted) if projection is None else projection(state, round, wanted, searches=False)
        return (point - space.place(moved)).clamp(-PROBING_STEP, PROBING_STEP) / step

    def _lagrangian(self, at: Situation, reply: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Q, and the gradients of `Q + λ · g` by the state and by the leader's action."""
        slopes, feasible = self._search.slopes(at, reply), self._search.feasible
        if not self.networks.widths.constraints:
            return slopes.q, slopes.state, slopes.leader
        gradient = slopes.follower * feasible.space.units.scale
        multipliers = feasible.multipliers(at.state, at.round, at.leader_action, reply, gradient)

        def term(state: Tensor, move: Tensor) -> Tensor:
            return multipliers * self.problem.constraint(state, at.round, move, reply)

        _, by_state, by_move = slopes_of(term, at.state, at.leader_action)
        return slopes.q, slopes.state + by_state, slopes.leader + by_move

    @cached_property
    def _state_by_inputs(self) -> Tensor | None:
        """`∂ state / ∂ inputs`, if the critic's inputs are the clock and an invertible, affine map of the state."""
        statistics = self.networks.statistics
        if not self.problem.observes_state("leader") or self.problem.return_range or self.settings.policy == "linear":
            return None
        if statistics is None:
            return torch.eye(self.networks.widths.state, device=self.networks.device)
        scales = statistics.observations["leader"].scale.diag()
        return scales @ statistics.whitening["leader"].inverse() if statistics.whitening else scales

    def _by_inputs(self, by_state: Tensor) -> Tensor | None:
        return None if self._state_by_inputs is None else by_state @ self._state_by_inputs / self._critic.scale

    # The learner's half.

    def gradients(self, step: GradientStep, batch: DescentAscentBatch, total: Total) -> Iterator[Gradients]:
        backups, margin, sequences = batch
        if backups is not None:
            on_policy = 1 - backups.explored
            target = self.games.levelled(self.age_of(step), backups.observation, backups.target, on_policy, total)
            backups = backups._replace(target=target)
        if self._sequences is not None and sequences is not None:
            sequences = self._sequences.weighed(sequences, step.age / self.settings.decay_iterations, total)
        yield self.differentiated(step, DescentAscentBatch(backups, margin, sequences), total)

    def losses(self, players: tuple[Role, ...], batch: DescentAscentBatch, total: Total) -> Losses:
        losses = (
            {} if batch.backups is None else descent_ascent_losses(self.networks, self._critic, batch.backups, total)
        )
        if self._sequences is not None and batch.sequences is not None:
            losses["leader"] = losses.get("leader", 0) + self._sequences.loss(batch.sequences)
        return losses | self.margin_losses(batch.margin)

    def update_state(self, step: GradientStep, batch: DescentAscentBatch, total: Total) -> None:
        self.update_margin(batch.margin, total)
        if self._sequences is not None and batch.sequences is not None:
            self._sequences.update(batch.sequences, total)
        if batch.backups is not None:
            least_exploring = slice(math.ceil(USUAL_SHARE * self.settings.batch_size))
            self.games.update(self.age_of(step), batch.backups.game, total, least_exploring)

    def policy_inputs(self, batch: DescentAscentBatch, role: Role) -> tuple[Tensor, None] | None:
        if (rows := batch.backups) is None:
            return None
        return rows.observation if role == "leader" else rows.follower.observation, None

    def explained_variance(self, step: GradientStep, batch: DescentAscentBatch) -> Tensor | None:
        if (rows := batch.backups) is None:
            return None
        return self._critic.explained_variance(rows.observation[rows.explored == 0], rows.target[rows.explored == 0])
