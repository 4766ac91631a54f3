"""Learning the least margin that the leader can guarantee, by fitted minimax value iteration.

`batch_size` games are in progress, and a step gives their states to the backup of `fitted_backup.py`. With l the game's
safety margin, its objective makes `Q(s, a, b) = E[max(-l(s'), U(s', t + 1))]`.

With no last round that backup is no contraction, so the target is `(1 - γ)(-l(s)) + γ min max Q`, and γ rises toward 1
(Fisac et al., ICRA 2019). With a target margin, the objective is
`ReachAvoid`. A margin is scaled and never shifted, since its sign is the answer.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..backup.options import Options, follower_options, leader_options, only
from ..backup.q import Replier
from ..backup.quadrature import fixed_quadrature
from ..config.settings import Spec
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import ROLES, Role
from ..policies.players import NetworkPlayer, Player, RandomPlayer, kept_feasible
from ..policies.searching import SearchingPlayer, replier_of
from ..policies.shield import Safety
from ..policies.statistics import units_of
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.measuring import GAMES, SETTLING_ROUNDS, random_play, unless_far_too_large
from ..rows import huber, picked, repeated, where_rows
from ..spaces import ActionSpace
from ..spaces.continuous import OPEN_REACH, cube
from .base import Estimator, GradientStep, Shard, Total, variance_explained
from .block_draws import BlockDraws, Drawn, block_of_starts
from .critics import FittedCritic
from .fitted_backup import FittedBackup, FittedBatch
from .networks import Networks, Widths, input_width
from .parallel_games import GOLDEN_RATIO, Advanced

CRITIC, GAMES_TABLE, SCALE, CALIBRATION = "safety_critic", "safety_games", "safety_scale", "safety_calibration"
#: The numbers of a `Calibration`, after a 1 that says that they are of these weights.
CALIBRATION_SIZE = 7
#: Beside the networks of a game that also has rewards, these are the hidden layers of the margin's.
POLICY_LAYERS, CRITIC_LAYERS = (64, 64), (64, 64, 64)
#: With no last round, 1 - γ falls from the first to the second, over this share of the decay.
FIRST_LEAK, LAST_LEAK, ANNEALING_SHARE = 0.05, 5e-4, 0.6
#: With more entries in an action, several share a flip. With no more than the second, all corners are tried.
MOST_FLIPS, MOST_CORNER_ENTRIES = 6, 3
#: The transitions that stand for normal noise.
NOISE_NODES = 4
#: The usual length of a step near a policy's own action, in the action's units.
LOCAL_STEP = 0.3
#: Of the softmax that a discrete policy is fitted to, in the margin's scale.
TEMPERATURE = 0.01
#: Errors count half as much at this many scales from a margin of 0, and up to the second number.
RELEVANT, LARGEST_ERROR = 0.8, 0.5
#: With a target, the values of all wins are discounted toward 0, so the errors that count lie nearer to it.
RELEVANT_WITH_TARGET = 0.3
#: A margin of so many scales only says that there is no limit in that round. The critic sees 0 in its place.
NO_LIMIT = 8
#: With a target, the critic sees no larger margin than this.
FAR_FROM_LIMIT = 3
#: A game starts again once the margin that it can keep is so many scales below 0.
LOST = 1.5
#: The games of a batch last between one round and so many, on average. This share of new ones begin in round 0.
LONGEST_GAME, FIRST_ROUND_SHARE = 40, 0.1
#: A reckless player holds a random action for so many rounds. The leader gives it up within this many scales of 0.
HELD_ROUNDS, CAUTION = 15, 0.05


def policy_name(role: Role, is_alone: bool) -> str:
    """A game that has no rewards has no other policies."""
    return role if is_alone else f"{role}_safety"


def margin_networks(problem: Problem, settings: Spec, widths: Widths, is_alone: bool) -> dict[str, tuple[int, ...]]:
    inputs = {
        role: input_width(problem, settings, widths.observed[role], settings.policy == "linear") for role in ROLES
    }
    hidden = ([] if settings.critic_network == "linear" else settings.critic_layers) if is_alone else CRITIC_LAYERS
    sizes = {CRITIC: (inputs["leader"] + 1 + problem.has_target, *hidden, 1)}
    for role in () if is_alone else ROLES:
        sizes[policy_name(role, False)] = (inputs[role], *POLICY_LAYERS, problem.actions(role).outputs)
    return sizes


def margin_state(settings: Spec, widths: Widths) -> dict[str, int]:
    return {GAMES_TABLE: settings.batch_size * (widths.state + 1), SCALE: 1, CALIBRATION: CALIBRATION_SIZE}


class MarginCritic(FittedCritic):
    """`U = scale · output - l(s)`. The network also sees l, whose kinks it need then not learn."""

    name = CRITIC

    def __init__(self, networks: Networks) -> None:
        self.problem, self.network = networks.problem, networks[CRITIC]
        self.transform, self.margin_scale = networks.inputs("leader"), networks.state(SCALE)

    @property
    def horizon(self) -> float:
        return self.problem.round_limit

    @property
    def scale(self) -> Tensor:
        return self.margin_scale

    def loss(self, inputs: Tensor, wanted: Tensor) -> Tensor:
        return huber(self.network(inputs)[:, 0] - wanted, LARGEST_ERROR)

    def inputs(self, state: Tensor, round: Tensor) -> Tensor:
        margin = self.problem.margin(state, round) / self.margin_scale
        margin = margin.where(margin < NO_LIMIT, 0) if "safety_margin" in self.problem.timed_methods else margin
        return torch.cat([self.transform(self.problem.observe(state, round), round), margin[:, None]], dim=1)

    def offset(self, inputs: Tensor) -> Tensor:
        """The output at which U is 0."""
        return inputs[:, -1]

    def at_once(self, inputs: Tensor) -> Tensor:
        """The output at which U is that of a game which ends where it is."""
        return 0 * inputs[:, -1]

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        inputs = self.inputs(state, round)
        return (self.network.forward(inputs)[:, 0] - self.offset(inputs)) * self.margin_scale


class TargetCritic(MarginCritic):
    """`U = scale · output`, since neither margin is near U in most states. The network sees both."""

    def inputs(self, state: Tensor, round: Tensor) -> Tensor:
        margins = torch.stack([self.problem.margin(state, round), self.problem.target(state, round)], dim=1)
        margins = (margins / self.margin_scale).clamp(-NO_LIMIT, FAR_FROM_LIMIT)
        return torch.cat([self.transform(self.problem.observe(state, round), round), margins], dim=1)

    def offset(self, inputs: Tensor) -> Tensor:
        return 0 * inputs[:, -1]

    def at_once(self, inputs: Tensor) -> Tensor:
        return -inputs[:, -2:].amin(dim=1)


def _flips(size: int) -> Tensor:
    """Steps that take each entry to either end of its range, `[2 · flips, size]`."""
    flips = min(size, MOST_FLIPS)
    entries = (torch.arange(size) % max(1, flips) == torch.arange(flips)[:, None]).float()
    return 2 * OPEN_REACH * torch.cat([entries, -entries])


class MarginLearning:
    """`is_alone` says that the game has no rewards, so that these are its only players."""

    def __init__(self, networks: Networks, is_alone: bool, seed: int) -> None:
        self.problem = problem = networks.problem.for_safety()
        self.networks = networks = networks.in_game(problem)
        self.settings, self.is_alone, self.seed = networks.settings, is_alone, seed
        self.names = {role: policy_name(role, is_alone) for role in ROLES}
        self.spaces = {role: networks.space(role) for role in ROLES}
        self.critic = (TargetCritic if problem.has_target else MarginCritic)(networks)
        self.backup = FittedBackup(networks, self.critic, TEMPERATURE, names=self.names)
        self.random = BlockDraws(networks, self._draw, seed, "margin")
        self.quadrature = fixed_quadrature(problem, NOISE_NODES)
        self.projection = FeasibleSet.of(problem, self.spaces["follower"])
        self.leader_projection = LeaderProjection.of(problem, self.spaces["leader"])
        self.inputs = {role: self._policy(role).inputs_at for role in ROLES}
        with torch.inference_mode(False):
            self.table = networks.state(GAMES_TABLE).view(self.settings.batch_size, -1)
            self.flips = {role: _flips(space.dimensions).to(networks.device) for role, space in self.spaces.items()}

    def _policy(self, role: Role, deployed: bool = False) -> NetworkPlayer:
        policy = self.networks.policy(role, deployed, direct=True)
        policy = policy if self.is_alone else replace(policy, network=self.networks[self.names[role]])
        return NetworkPlayer(self.problem, role, policy)

    def initialise(self) -> None:
        rows = random_play(self.problem, self.spaces, GAMES)
        scale = float(units_of(rows.worse_margins()[rows.round < SETTLING_ROUNDS, None]).scale)
        self.networks.state(SCALE).fill_(unless_far_too_large(scale, rows, self.problem))
        self.table.copy_(self._new_games(len(self.table), generator_for(self.seed, GAMES_TABLE)))

    def _new_games(self, count: int, generator: torch.Generator) -> Tensor:
        """Rows of the table. Most begin at a random round, since a start's margin is wanted for every round."""
        start = block_of_starts(self.networks, count, generator)
        share = (torch.rand(count, 1, generator=generator) - FIRST_ROUND_SHARE).clamp(min=0) / (1 - FIRST_ROUND_SHARE)
        return torch.cat([start, (share * self.problem.horizon).floor() * (not self.problem.is_endless)], dim=1)

    # The trained players.

    def safety(self, deployed: bool) -> Safety:
        problem, policies = self.problem, {role: self._policy(role, deployed) for role in ROLES}

        def extremes(role: Role, state: Tensor, leader_action: Tensor | None, round: Tensor) -> Tensor:
            space, own = self.spaces[role], policies[role].output(state, leader_action, round)
            if space.dimensions > MOST_CORNER_ENTRIES:
                return _around(space, own, self.flips[role])
            corners = cube(space.dimensions, 3**space.dimensions)[: 2**space.dimensions].to(own)
            return space.candidates(own, own[:, None][:, :0], corners.expand(own.shape[0], -1, -1))

        proposers = {role: partial(extremes, role) for role in ROLES}
        counts = [each.choices or 1 + min(2**each.dimensions, 2 * MOST_FLIPS) for each in self.spaces.values()]

        def searching(role: Role) -> Player:
            leaves = len(self.quadrature.weights) * math.prod(counts[role == "follower" :])
            return SearchingPlayer(problem, role, self.critic, self.quadrature, self.spaces, proposers, leaves)

        searches = problem.is_masked("leader") or (self.is_alone and self.settings.lookahead)
        leader = searching("leader") if searches else kept_feasible(policies["leader"])
        replier = replier_of(problem, self.spaces["follower"], proposers["follower"])
        scale = self.networks.state(SCALE)
        return Safety(problem, self.critic, leader, searching("follower"), replier, self.quadrature, scale)

    # The runner's half.

    @cached_property
    def _habits(self) -> Tensor:
        """For each game: its chance of starting again in a round, and 1 for each of its players that is reckless."""
        number = torch.arange(self.settings.batch_size)
        restart_chance = LONGEST_GAME ** -((number * GOLDEN_RATIO % 1 * 1.3 - 0.3).clamp(min=0))
        return torch.stack([restart_chance, number % 2 == 1, number % 4 >= 3], dim=1).to(self.networks.device)

    def _draw(self, step: GradientStep, count: int, generator: torch.Generator) -> Drawn:
        games = self.settings.batch_size
        holds = [(step.iteration + at) // HELD_ROUNDS for at in range(count // games)]
        held = {each: generator_for(self.seed, each, "held") for each in holds}
        drawn: Drawn = {}
        for role, space in self.spaces.items():
            normal = torch.randn(count, 2, space.dimensions, generator=generator)
            actions = {each: space.noise((games,), held[each]) * (2 if space.dimensions else 1) for each in held}
            drawn[role] = [normal, torch.cat([actions[each] for each in holds])]
        noise = torch.randn(count, self.problem.noise_size, generator=generator)
        drawn["round"] = [noise, torch.rand(count, generator=generator), self._new_games(count, generator)]
        return drawn

    def _candidates(self, role: Role, inputs: Tensor, normal: Tensor) -> Tensor | None:
        """The policy's own action, that with each entry at each end, a step each way, and a corner."""
        if self.problem.is_masked(role):
            return None
        space, own = self.spaces[role], self.networks[self.names[role]](inputs)
        nearby, corner = LOCAL_STEP * normal[:, :1], 2 * OPEN_REACH * normal[:, 1:].sign()
        steps = [self.flips[role].expand(len(own), -1, -1), nearby, -nearby, *[corner] * (space.dimensions > 1)]
        return _around(space, own, torch.cat(steps, dim=1))

    def _likely_replies(self, state: Tensor, round: Tensor, moves: Options) -> Replier | None:
        """Each of the leader's candidates meets only the policy's reply to the first, and the opposite corner."""
        if self.problem.is_masked("follower"):
            return None
        space = self.spaces["follower"]
        own = self.networks[self.names["follower"]](self.inputs["follower"](state, round, moves.actions[:, 0]))
        corner = torch.where(own < 0, -1.0, 1.0)[:, None]
        likely = space.candidates(own, corner[:, :0], torch.cat([corner, -corner], dim=1))
        likely = repeated(likely[:, space.dimensions == 1 :], moves.actions.shape[1])
        return lambda state, move, round: follower_options(self.problem, state, round, move, likely, self.projection)

    def sample(self, step: GradientStep, shard: Shard, estimator: Estimator) -> tuple[FittedBatch, Tensor]:
        """The batch, and the sum of its backups."""
        first, last = (self.settings.batch_size * (shard[0] + edge) // shard[1] for edge in (0, 1))
        batch, values = estimator.run(step, self._back_up, first, last, self.random.of_step(step, slice(first, last)))
        if not self.problem.is_endless:
            return batch, values
        target = batch.target.lerp(self.critic.at_once(batch.critic_observation), self._leak(estimator.age_of(step)))
        return batch._replace(target=target), values

    def _back_up(self, first: int, last: int, drawn: Drawn) -> tuple[FittedBatch, Tensor]:
        problem, critic, scale, mine = self.problem, self.critic, self.networks.state(SCALE), slice(first, last)
        state, round = self.table[mine, :-1].contiguous(), self.table[mine, -1].long()
        observation, quadrature = critic.inputs(state, round), self.quadrature.to(state)

        # The leader's best candidate, and then the follower's best reply to it.
        seen = observation[:, : -1 - problem.has_target].contiguous()
        candidates = self._candidates("leader", seen, drawn["leader"][0])
        moves = leader_options(problem, state, round, candidates, self.leader_projection)
        first_try = self.backup(state, round, quadrature, moves, self._likely_replies(state, round, moves))
        move = picked(moves.actions, first_try.table.choice())
        candidates = self._candidates("follower", self.inputs["follower"](state, round, move), drawn["follower"][0])
        replies = follower_options(problem, state, round, move, candidates, self.projection)
        backup = self.backup(state, round, quadrature, only(move), lambda *_: replies)

        value = backup.value / scale
        leader = self.backup.leader_targets(first_try, state, round)
        follower = self.backup.follower_targets(backup, state, round, torch.zeros_like(round))
        next_rows = self._advance(state, round, backup.best(), value, self._habits[mine], drawn)
        advanced = Advanced(torch.arange(first, last, device=state.device), next_rows)
        relevant = RELEVANT_WITH_TARGET if problem.has_target else RELEVANT
        target, weight = value + critic.offset(observation), 1 / (1 + (value / relevant).square())
        return FittedBatch(observation, target, weight, leader, follower, advanced), backup.value.sum()

    def _leak(self, age: Tensor) -> Tensor:
        """1 - γ."""
        progress = (age / (ANNEALING_SHARE * self.settings.decay_iterations)).clamp(max=1)
        return (FIRST_LEAK * (LAST_LEAK / FIRST_LEAK) ** progress).float()

    @cached_property
    def _reckless(self) -> dict[Role, Player]:
        return {role: RandomPlayer(self.problem, role, space) for role, space in self.spaces.items()}

    def _advance(
        self,
        state: Tensor,
        round: Tensor,
        best: tuple[Tensor, Tensor],
        value: Tensor,
        habits: Tensor,
        drawn: Drawn,
    ) -> Tensor:
        """Each game's next row. A reckless leader takes its game where a careless controller would take the filter.

        `value` is the backup, in the margin's scale.
        """
        problem, (noise, uniform, new_game) = self.problem, drawn["round"]
        move = self._reckless["leader"].move(state, None, drawn["leader"][1], round).action
        move = where_rows((value < -CAUTION) & (habits[:, 1] > 0), move, best[0])
        random = self._reckless["follower"].move(state, move, drawn["follower"][1], round)
        is_random = habits[:, 2] > 0
        if random.mask is not None:  # The best reply was to another move, and this one may forbid it.
            is_random = is_random | ~picked(random.mask, self.spaces["follower"].index(best[1]))
        reply = where_rows(is_random, random.action, best[1])
        reply = reply if self.projection is None else self.projection.project(state, round, move, reply).action

        next_state, _, outcome = problem.step(state, round, move, reply, noise)
        goes_on = (uniform >= habits[:, 0]) & (round + 1 < problem.round_limit)
        goes_on = goes_on & (value < LOST)
        if problem.has_target:  # A second round in the target shows how deep the leader can get.
            goes_on = goes_on & (problem.target(state, round).minimum(problem.target(next_state, round + 1)) < 0)
        goes_on = goes_on if outcome is None else goes_on & (outcome == 0)
        next_round = (round[:, None] + 1) * (not problem.is_endless)
        return torch.cat([next_state, next_round], dim=1).where(goes_on[:, None], new_game)

    # The learner's half.

    def update_state(self, batch: FittedBatch, total: Total) -> None:
        assert batch.game is not None
        number, rows, _ = batch.game
        if len(rows) < len(self.table):  # Other learners have the rest.
            rows = total(torch.zeros_like(self.table).index_copy_(0, number, rows))
        self.table.copy_(rows)
        self.networks.state(CALIBRATION).zero_()

    def explained_variance(self, batch: FittedBatch) -> Tensor:
        return variance_explained(self.networks[CRITIC](batch.critic_observation)[:, 0], batch.target)


def _around(space: ActionSpace, output: Tensor, steps: Tensor) -> Tensor:
    """The policy's own action, and those that these steps lead to, no further out than a search goes."""
    own = space.place(space.direct(output))[:, None]
    return space.direct(torch.cat([own, (own + steps).clamp(-OPEN_REACH, OPEN_REACH)], dim=1))
