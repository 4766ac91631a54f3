"""Fitted minimax iteration over candidate actions: the default wherever a game has a model.

`batch_size` games, the walkers, are always in progress, each at its own round. A step backs up their states:

    q(s, a, b) = E[r + γV(s', t + 1)]
    the critic moves toward          min_a max_{b feasible} q
    the follower is fitted to        argmax_{b feasible} q(s, a, b),  for the leader's own a and for others
    the leader is fitted to          argmin_a max_{b feasible} q

and then plays each walker on by one round, now and then at random. Listed actions are all tried. Real-valued
candidates are the policy's own, some near it, which give its gradient, and some across the set and at its extremes,
which find a best action that has jumped. Each of the follower's is first moved onto the constraint, so the leader
sees what its move takes from the follower, and no multiplier is needed.

Where both move at once, each state's matrix game is solved instead, and the policies are fitted to its mixed
strategies.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, action_counts, actions_of
from ..policies.backup import (
    Options,
    Table,
    action_values,
    drawn_chance,
    fixed_chance,
    follower_options,
    leader_options,
    listed_chance,
    mixed_solution,
    only,
    payoff_table,
)
from ..policies.feasibility import Projection, picked, repeated
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player, kept_feasible
from ..policies.statistics import Statistics
from ..rollouts.draws import draw_starts, generator_for
from ..rollouts.examples import random_rows
from ..rollouts.measuring import random_play
from .base import SIGN, Columns, Estimator, GradientStep, Proposal, Sample, Share, Total, Totals, variance_explained
from .critics import Critic
from .model import Widths, input_width

#: Transitions averaged in a backup of a noisy game: in training, and by a deployed player.
DRAWS, DEPLOYED_DRAWS = 4, 8
MAX_PAIRS = 4096
#: A walker whose observation is this many of its usual sizes from its usual place starts again.
ASTRAY = 30
#: The critic's units move this far toward those of the walkers at each step, during this share of the decay.
RECENTRING, SETTLING = 0.02, 0.3
#: The chance of a random move, for the walker that makes most.
MOST_SLIP = 0.6


class Minimax(Estimator):
    keys = frozenset({
        "action_noise", "entropy", "critic_network", "critic_layers", "critic_lr", "critic_lr_decay", "tremble",
        "lookahead",
    })  # fmt: skip
    always_proposes = direct = True

    @staticmethod
    def objection(game: Game, settings: Settings) -> str | None:
        listed = action_counts(game) is not None
        rules = [
            (not game.has_model, "needs a Game whose states can be stepped again. Use 'ppo'."),
            (game.simultaneous and not listed, "needs discrete actions where both move at once. Use 'reinforce'."),
            (
                settings.lookahead > (0 if game.simultaneous else 6 if listed else 1),
                f"cannot search {settings.lookahead} rounds here: real-valued actions allow 1, and moves made at "
                "once 0. Lower algorithm.lookahead.",
            ),
        ]
        return next((f"algorithm.gradient = 'minimax' {text}" for broken, text in rules if broken), None)

    @staticmethod
    def proposal(game: Game) -> Proposal | None:
        if not game.has_model:
            return None
        spaces = [actions_of(game, role) for role in ROLES]
        pairs = math.prod(space.choices or 4 + 2 * min(space.outputs, 4) for space in spaces)
        chance = listed_chance(game)
        leaves = pairs * (DRAWS if chance is None else min(len(chance.weights), 4 * DRAWS))
        batch, wide = max(16, min(256, 16_000 // leaves)), Widths.of(game).state > 1
        length = 4000 if wide and batch * leaves < 12_000 else 2500
        settings = {
            "outer_iterations": length, "decay_iterations": length, "inner_iterations": 1, "batch_size": batch,
            "optimizer": "soap", "leader_lr": 2e-3, "follower_lr": 2e-3, "critic_lr": 3e-3 if wide else 2e-3,
            "leader_lr_decay": "linear", "follower_lr_decay": "linear", "critic_lr_decay": "linear",
            "policy_layers": [64, 64], "critic_layers": [128, 128] if wide else [64, 64, 64],
            "exploring_starts": 0.5, "entropy": 0.01, "lookahead": 0 if game.simultaneous else 1,
        }  # fmt: skip
        if game.hidden_chance or pairs > MAX_PAIRS or _hides_something(game):
            return Proposal("", settings)
        how = "solved as a matrix game" if game.simultaneous else "searched for both players' best actions"
        return Proposal(f"the game has a model, so each state can be {how}", settings)

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        inputs = input_width(game, settings, widths.observed["leader"], settings.policy == "linear")
        hidden = [] if settings.critic_network == "linear" else settings.critic_layers
        return {"critic": (inputs, *hidden, 1), "walkers": (settings.batch_size * (widths.state + 1),), "rewards": (3,)}

    def shipped(self) -> list[str]:
        return [*super().shipped(), "critic", "walkers", "rewards"]

    @property
    def walkers(self) -> Tensor:
        """Each one's state and then its round, `[batch_size, size + 1]`."""
        return self.model.networks["walkers"].weights.data.view(self.settings.batch_size, -1)

    @property
    def _rewards(self) -> Tensor:
        """Of all rounds played so far: minus the least reward, the greatest, and 1 if any ended its game."""
        return self.model.networks["rewards"].weights.data

    def _bounded(self, target: Tensor, round: Tensor) -> Tensor:
        """Within what the rounds left can pay. A critic that learns from itself can otherwise run away."""
        left = self._rounds_left.index_select(0, round) if self.settings.clock else self._rounds_left[0]
        low, high, ends = -self._rewards[0], self._rewards[1], self._rewards[2]
        fewest = left + ends * (1 - left)
        return target.clamp(torch.minimum(low * left, low * fewest), torch.maximum(high * left, high * fewest))

    def prepare(self) -> None:
        """Walkers at states from random play and at rounds spread over the horizon; and a smooth baseline."""
        if (statistics := self.model.statistics) is not None:
            statistics.baseline.copy_(statistics.baseline[0] / self._rounds_left[0].cpu() * self._rounds_left.cpu())
        count, spaces = self.settings.batch_size, {role: self.model.space(role) for role in ROLES}
        played = random_play(self.game, spaces, count, ("walkers", self.seed))
        state, self._rewards[:] = played.state, _extremes(played.reward.nan_to_num(0, 0, 0), played.outcome)
        rows = torch.randint(len(state), (count,), generator=generator_for(self.seed, "walkers"))
        self.walkers.copy_(torch.cat([state[rows], (torch.arange(count) * 7919 % self.game.horizon)[:, None]], dim=1))

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.model, stretched=True)

    def _policies(self, deployed: bool = False) -> dict[Role, NetworkPlayer]:
        game = self.game
        return {
            role: NetworkPlayer(game, role, self.model.policy(role, deployed, True), self.settings.mixed)
            for role in ROLES
        }

    def deployed(self, role: Role) -> Player:
        settings, policies = self.settings, self._policies(deployed=True)
        if not settings.lookahead or self.model.frozen:  # A search would take the other player for its best.
            return policies[role]
        chance = fixed_chance(self.game, DEPLOYED_DRAWS)
        return LookaheadPlayer(self.game, role, self.critic(), chance, policies, settings.lookahead, settings.tremble)

    def exploring(self, role: Role) -> Player:
        return NetworkPlayer(self.game, role, self.model.policy(role, direct=True), stochastic=True)

    # The runner's half.

    @cached_property
    def _players(self) -> dict[Role, NetworkPlayer]:
        return self._policies()

    @cached_property
    def _projection(self) -> Projection | None:
        return Projection(self.game, self.model.space("follower")) if Projection.is_needed(self.game) else None

    def _loop(self, function: Callable[..., Any], *shapes: object) -> Callable[..., Any]:
        """The function as a compiled loop, of which each kind of call has its own."""
        key = getattr(function, "__name__", ""), id(getattr(function, "__self__", None)), *shapes
        if key not in self._loops:
            self._loops[key] = self.model.fused(function)
        return self._loops[key]

    def _inputs(self, state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> Tensor:
        player = self._players["leader" if leader_action is None else "follower"]
        return player.policy.inputs(player.observe(state, leader_action), round)

    @cached_property
    def _loops(self) -> dict[object, Callable[..., Any]]:
        return {}

    def _steps(self, role: Role, stepping: bool, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`near` and `across` for every walker. A player that does not step gets only what the other one needs:
        the leader some other moves to be answered, the follower its extremes.
        """
        size, count = self.model.space(role).outputs, self.settings.batch_size
        pairs = min(size, 4) if stepping else 0
        length = self.settings.action_noise * (1.2 * torch.randn(count, pairs, 1, generator=generator)).exp()
        near = length * torch.randn(count, pairs, size, generator=generator) / size**0.5
        inner = 2 * torch.rand(count, 3, size, generator=generator) - 1
        corner = inner[:, :1].sign()
        if role == "leader":
            across = [corner, inner[:, 1:]] if stepping else [(1.2 * inner[:, :1]).clamp(-1, 1)]
        else:
            across = [corner, -corner, *([inner[:, 1:2]] if stepping else [])]
            if size > 1:
                face = inner[:, 2:] / inner[:, 2:].abs().amax(dim=2, keepdim=True)
                across += [face, -face]
        return torch.cat([near, -near], dim=1), torch.cat(across, dim=1)

    def _options(
        self, role: Role, drawn: list[Tensor], state: Tensor, leader_action: Tensor | None, round: Tensor
    ) -> Options:
        """`drawn` is the player's noise, `near` and `across`, with a row for each walker."""
        noise, near, across = (repeated(part, len(state) // len(part)) for part in drawn)
        if role in self.model.frozen:
            return only(kept_feasible(self.model.frozen[role]).move(state, leader_action, noise, round).action)
        player = self._players[role]
        tried = None
        if not player.space.choices:
            given = (state, round) if leader_action is None else (state, round, leader_action)
            output = player.policy.network(self._loop(self._inputs, role)(*given))
            tried = self._loop(player.space.candidates, near.shape[1:], across.shape[1:])(output, near, across)
        if leader_action is None:
            return leader_options(self.game, state, tried)
        return follower_options(self.game, state, leader_action, tried, self._projection)

    @torch.inference_mode()
    def sample(self, step: GradientStep, share: Share) -> Sample:
        game, settings, critic, count = self.game, self.settings, self._critic, self.settings.batch_size
        generator = generator_for(self.seed, step.iteration, step.inner)
        first, last = (count * (share[0] + edge) // share[1] for edge in (0, 1))

        def mine(values: Tensor) -> Tensor:
            """Everything is drawn for all walkers, so that a share does not depend on how many there are."""
            return (values if len(values) < count else values[first:last]).to(self.model.device)

        state, round = self.walkers[first:last, :-1].contiguous(), self.walkers[first:last, -1].long()
        drawn = {}
        for role in ROLES:
            noise = actions_of(game, role).noise((count,), generator)
            if actions_of(game, role).choices:
                drawn[role] = [mine(noise)] * 3
            else:
                drawn[role] = [mine(part) for part in (noise, *self._steps(role, role in step.players, generator))]
        chance, fresh = (drawn_chance(game, count, DRAWS, generator) for _ in range(2))
        chance, fresh = (each._replace(noise=mine(each.noise)).to(state) for each in (chance, fresh))

        leads = self._options("leader", drawn["leader"], state, None, round)
        replier = partial(self._options, "follower", drawn["follower"])
        table, replies = payoff_table(game, critic, state, round, chance, leads, replier)
        target, gains = self._solve(table)
        if listed_chance(game) is None and not game.simultaneous and not settings.tremble:
            # The best of several noisy estimates is biased, so the winners are judged again on fresh noise.
            lead = gains["leader"].argmax(dim=1)
            winners = (
                picked(leads.actions, lead),
                picked(picked(replies, lead), picked(gains["follower"], lead).argmax(1)),
            )
            target = action_values(game, critic, state, round, winners, fresh)

        columns = {
            "critic_observation": critic.inputs(state, round),
            "target": critic.as_output(self._bounded(target, round), round),
        }
        luck = mine(torch.rand(count, 4, generator=generator))
        if "leader" in step.players:
            columns["leader_observation"] = columns["critic_observation"]
            columns.update(leader_tried=leads.actions, leader_gain=gains["leader"], leader_mask=leads.allowed)
        if "follower" in step.players:
            columns.update(self._follower_columns(state, round, leads, replies, gains, luck[:, 3]))
        for role in ROLES:
            if not actions_of(game, role).choices:
                columns.pop(f"{role}_mask", None)

        # Walkers differ in how often they slip: some stay near the best play, and others map the rest.
        slip = mine(torch.linspace(0, 1, count)) ** 2 * MOST_SLIP
        if game.simultaneous:  # The likeliest action is not the play, and a mix must hold against every reply.
            slip = torch.ones_like(slip)
        lead = self._loop(_slipping, leads.allowed.shape[1])(gains["leader"], leads.allowed, luck[:, 0], slip)
        reply = self._loop(_slipping, table.allowed.shape[2])(
            picked(gains["follower"], lead), picked(table.allowed, lead), luck[:, 1], slip
        )
        actions = picked(leads.actions, lead), picked(picked(replies, lead), reply)
        noise = mine(torch.randn(count, game.noise_size, generator=generator))
        start = mine(draw_starts(game, count, generator, settings.exploring_starts))
        columns["walker"] = torch.arange(first, last, device=state.device)
        walked, totals = self._walk(state, round, actions, noise, start, luck[:, 2])
        return Sample(columns | walked, totals)

    def _solve(self, table: Table) -> tuple[Tensor, dict[Role, Tensor]]:
        """The backup `[n]`, and each candidate's gain to its player in the critic's units, `[n, a]` and `[n, a, b]`."""
        if self.game.simultaneous and not self.model.frozen:
            value, leader, follower = mixed_solution(table)
            logs = [each.clamp(min=1e-30).log() * self._temperature for each in (leader, follower)]
            return value, {
                "leader": logs[0].where(table.legal, -math.inf),
                "follower": logs[1][:, None].expand_as(table.payoff),
            }
        scale = self._critic.scale
        gains: dict[Role, Tensor] = {
            "leader": (SIGN["leader"] * table.replies() / scale).where(table.legal, -math.inf),
            "follower": (table.payoff / scale).where(table.allowed, -math.inf),
        }
        return table.value(self.settings.tremble), gains

    @property
    def _temperature(self) -> float:
        return max(self.settings.entropy, 1e-6)

    def _follower_columns(
        self, state: Tensor, round: Tensor, leads: Options, replies: Tensor, gains: dict[Role, Tensor], luck: Tensor
    ) -> Columns:
        """The follower learns to answer two moves at each state, the leader's best and any: `[n, 2, ...]`."""
        some = self._loop(_slipping, leads.allowed.shape[1])(
            gains["leader"], leads.allowed, luck, torch.ones_like(luck)
        )
        answered = (
            torch.arange(len(state), device=state.device)[:, None],
            torch.stack([gains["leader"].argmax(1), some], 1),
        )
        inputs = self._loop(self._inputs, "follower")(
            repeated(state, 2), repeated(round, 2), leads.actions[answered].flatten(0, 1)
        )
        gain = gains["follower"][answered]
        return {
            "follower_observation": inputs.unflatten(0, (-1, 2)),
            "follower_tried": replies[answered],
            "follower_gain": gain,
            "follower_mask": gain > -math.inf,
        }

    def _walk(
        self, state: Tensor, round: Tensor, actions: tuple[Tensor, Tensor], noise: Tensor, start: Tensor, luck: Tensor
    ) -> tuple[Columns, Totals]:
        """The walkers a round later. One whose game is over starts again, a few of them at a later round."""
        game, horizon = self.game, self.game.horizon
        after, reward, outcome = game.step(state, *actions, noise)
        over = round + 1 >= horizon
        if outcome is not None:
            over |= outcome != 0
        if self.model.statistics is not None:
            over |= ~(self._critic.inputs(after, round).abs().amax(dim=1) < ASTRAY)
        late = (luck * 4 * horizon).long()
        following = (round + 1).where(~over, late.where(late < horizon, 0))
        walked = torch.cat([after.where(~over[:, None], start), following[:, None]], dim=1)
        # Each round counts as its share of a game, and an early end as the rest.
        games = (1 + over * (horizon - 1 - round)).sum() / horizon
        returns = (game.discount ** round.to(reward.dtype)).dot(reward)
        ended = torch.zeros_like(reward) if outcome is None else (outcome != 0).to(reward.dtype)
        columns = {"walked": walked, "reward": reward, "ended": ended}
        return columns, {"games": games, "rounds": len(state), "moves": 2 * len(state), "return": returns}

    # The learner's half.

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        directions = {"critic": self._critic.direction(columns["critic_observation"], columns["target"])}
        for role in step.players:
            parts = [columns[f"{role}_{name}"] for name in ("observation", "tried", "gain")]
            inputs, tried, gain = (part.flatten(0, 1) for part in parts) if role == "follower" else parts
            network = self.model.network(role)
            trace = network.trace(inputs)
            descent = self._players[role].space.fit(trace.output, tried, gain, self._temperature)
            directions[role] = network.gradient(trace, descent)
        walkers = torch.zeros_like(self.walkers).index_copy_(0, columns["walker"], columns["walked"])
        played = torch.zeros(2, len(walkers), device=walkers.device)
        reward, ended = total(
            played.index_copy_(1, columns["walker"], torch.stack([columns["reward"], columns["ended"]]))
        )
        shared = {"rewards": self._rewards.maximum(_extremes(reward, ended)), **self._recentred(step, reward)}
        learners = total(reward.new_ones(1))  # The updater sums over them.
        yield {**directions, "walkers": walkers.flatten(), **{name: each / learners for name, each in shared.items()}}

    @cached_property
    def _rounds_left(self) -> Tensor:
        """`Σ γ^k` over the rounds from t on, `[horizon + 1]`."""
        weights = self.game.discount ** torch.arange(self.game.horizon, dtype=torch.float64)
        return torch.cat([weights.cumsum(0).flip(0), torch.zeros(1)]).float().to(self.model.device)

    def _recentred(self, step: GradientStep, reward: Tensor) -> dict[str, Tensor]:
        """The statistics, with the critic's baseline and scale moved toward those that the walkers' rewards imply.

        Good play may differ from the random play that they were measured on by a hundred times, and a critic in the
        wrong units is that much coarser. Units taken from the critic itself would feed on themselves.
        """
        statistics, vector = self.model.statistics, self.model.networks.get("statistics")
        if (
            statistics is None
            or vector is None
            or self.game.return_range
            or step.age > self.settings.decay_iterations * SETTLING
        ):
            return {}
        mean = reward.mean()
        spread = (reward - mean).abs().mean() * self._rounds_left[0].sqrt()
        fresh = Statistics(moved := vector.weights.data.clone(), self.game, *self.model.widths[1:])
        fresh.baseline.lerp_(mean * self._rounds_left, RECENTRING)
        fresh.value.lerp_(spread.clamp(min=1e-3 * statistics.reward), RECENTRING)
        return {"statistics": moved}

    def explained_variance(self, step: GradientStep, columns: Columns) -> Tensor:
        critic = self._critic
        return variance_explained(critic.predicted(critic.network(columns["critic_observation"])), columns["target"])


def _extremes(reward: Tensor, outcome: Tensor) -> Tensor:
    return torch.stack([-reward.min(), reward.max(), (outcome != 0).any().to(reward.dtype)])


def _slipping(gain: Tensor, allowed: Tensor, luck: Tensor, slip: Tensor) -> Tensor:
    """The best candidate of each row, or where the uniform `luck` is under `slip`, any allowed one."""
    running = allowed.cumsum(dim=1)
    some = (running <= (luck / slip.clamp(min=1e-9))[:, None] * running[:, -1:]).sum(dim=1)
    return some.where(some < gain.shape[1], gain.argmax(dim=1))


@torch.no_grad()
def _hides_something(game: Game) -> bool:
    """Whether an entry of the state, or the leader's move, never shows in an observation. A search sees them all."""
    state, first, _, _ = random_rows(game)

    def shows(before: Tensor, after: Tensor) -> bool:
        return not torch.equal(before, after)

    seen = game.observe_leader(state), game.observe_follower(state, first)
    for entry in range(state.shape[1]):
        changed = state.clone()
        changed[:, entry] = state[:, entry].roll(len(state) // 3)
        both = game.observe_leader(changed), game.observe_follower(changed, first)
        if shows(state, changed) and not all(map(shows, seen, both)):
            return True
    other = first.roll(1, dims=0)
    return not game.simultaneous and shows(first, other) and not shows(seen[1], game.observe_follower(state, other))
