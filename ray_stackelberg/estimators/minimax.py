"""Fitted minimax iteration over candidate actions: the default wherever a game has a model.

`batch_size` games, the walkers, are always in progress, each at its own round. A step backs up their states:

    q(s, a, b) = E[r + γV(s', t + 1)]
    the critic moves toward          min_a max_{b feasible} q
    the follower is fitted to        argmax_{b feasible} q(s, a, b),  for the leader's own a and for others
    the leader is fitted to          argmin_a max_{b feasible} q

and then plays each walker on by one round, now and then at random. `candidates.py` says which actions are tried.

Where both move at once, each state's matrix game is solved instead, and the policies are fitted to its mixed
strategies.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, action_counts, actions_of
from ..policies.backup import (
    Chance,
    Table,
    Value,
    action_values,
    few_listed,
    fixed_chance,
    listed_chance,
    mixed_solution,
    payoff_table,
    stratified_noise,
)
from ..policies.feasibility import picked
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player
from ..policies.pruned import PrunedPlayer
from ..rollouts.draws import generator_for, sent_together
from ..rollouts.examples import random_rows
from ..rollouts.measuring import measured_spaces, random_play
from ..rollouts.quadrature import fitted_chance, has_rare_events, next_reward
from ..rollouts.reachable import Decisions, reachable_decisions
from .base import SIGN, Columns, Estimator, GradientStep, Proposal, Sample, Share, Total, variance_explained
from .candidates import Candidates
from .critics import Critic
from .model import Widths, input_width
from .walkers import Walkers

#: Transitions averaged in a backup of a noisy game: in training, and by a deployed player.
DRAWS, DEPLOYED_DRAWS = 4, 8
#: A few draws would miss a rare event. A game that has one is averaged over so many fixed, weighted nodes instead.
RARE_EVENT_NODES = 16
#: The share of games that begin anywhere that play can reach, and not at a start. With more state dimensions than
#: these, so much can be reached that it would take the critic away from where good play goes.
REACHABLE_STARTS, REACHABLE_DIMENSIONS = 0.2, 3
#: Those states are saved and sent with the networks, so they take about this many numbers, but no fewer rows.
REACHABLE_NUMBERS, FEWEST_REACHABLE = 8192, 64
MAX_PAIRS = 4096
#: The chance of a random move, for the walker that makes most.
MOST_SLIP = 0.6


class _Choices(NamedTuple):
    """At each state: the best pair of actions, the pair that the walker plays, and the two of the leader's moves that
    the follower learns to answer, its best and any, with the replies and their gains, `[n, 2, ...]`.
    """

    best: tuple[Tensor, Tensor]
    played: tuple[Tensor, Tensor]
    answered: Tensor
    replies: Tensor
    gains: Tensor
    mask: Tensor


class Minimax(Estimator):
    keys = frozenset({
        "action_noise", "entropy", "critic_network", "critic_layers", "critic_lr", "critic_lr_decay", "tremble",
        "lookahead", "pruning", "noise_nodes", "reachable_starts",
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
            (
                settings.pruning and settings.lookahead < 3,
                f"has nothing to prune in a search of {settings.lookahead} rounds. Raise algorithm.lookahead to 3 or "
                "more, which needs discrete actions, or unset algorithm.pruning.",
            ),
            (
                settings.noise_nodes and listed_chance(game) is not None,
                "needs no nodes in a game that has no noise, or that lists it. Unset algorithm.noise_nodes.",
            ),
        ]
        return next((f"algorithm.gradient = 'minimax' {text}" for broken, text in rules if broken), None)

    @staticmethod
    def proposal(game: Game) -> Proposal | None:
        if not game.has_model:
            return None
        pairs, chance = _candidate_pairs(game), listed_chance(game)
        nodes = RARE_EVENT_NODES if chance is None and not game.hidden_chance and _has_rare_events(game) else 0
        leaves = pairs * (nodes or (DRAWS if chance is None else min(len(chance.weights), 4 * DRAWS)))
        batch, size = max(48 if nodes else 16, min(256, 16_000 // leaves)), Widths.of(game).state
        wide = size > 1
        length = 4000 if wide and batch * leaves < 12_000 else 2500
        settings = {
            "outer_iterations": length, "decay_iterations": length, "inner_iterations": 1, "batch_size": batch,
            "optimizer": "soap", "leader_lr": 2e-3, "follower_lr": 2e-3, "critic_lr": 3e-3 if wide else 2e-3,
            "leader_lr_decay": "linear", "follower_lr_decay": "linear", "critic_lr_decay": "linear",
            "policy_layers": [64, 64], "critic_layers": [128, 128] if wide else [64, 64, 64],
            "exploring_starts": 0.5, "entropy": 0.01, "lookahead": 0 if game.simultaneous else 1,
            "noise_nodes": nodes, "reachable_starts": REACHABLE_STARTS * (size <= REACHABLE_DIMENSIONS),
        }  # fmt: skip
        if game.hidden_chance or pairs > MAX_PAIRS or _hides_something(game):
            return Proposal("", settings)
        how = "solved as a matrix game" if game.simultaneous else "searched for both players' best actions"
        return Proposal(f"the game has a model, so each state can be {how}", settings)

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        inputs = input_width(game, settings, widths.observed["leader"], settings.policy == "linear")
        hidden = [] if settings.critic_network == "linear" else settings.critic_layers
        row = widths.state + 1
        sizes = {"critic": (inputs, *hidden, 1), "walkers": (settings.batch_size * row,), "rewards": (3,)}
        if settings.noise_nodes:
            sizes["noise_nodes"] = (settings.noise_nodes * (game.noise_size + 1),)
        if settings.reachable_starts:
            sizes["reachable"] = (max(FEWEST_REACHABLE, REACHABLE_NUMBERS // row) * row,)
        return sizes

    @staticmethod
    def rows_per_game(game: Game) -> float:
        return _candidate_pairs(game)

    def shipped(self) -> list[str]:
        own = ("critic", "walkers", "rewards", "noise_nodes", "reachable")
        return [*super().shipped(), *(name for name in own if name in self.model.networks)]

    @cached_property
    def _noise_nodes(self) -> Chance | None:
        """Views of the saved vector, which holds the nodes' weights and then their noise."""
        if not (count := self.settings.noise_nodes):
            return None
        with torch.inference_mode(False):
            vector = self.model.networks["noise_nodes"].weights.data
            return Chance(vector[count:].view(1, count, -1), vector[:count])

    @cached_property
    def walkers(self) -> Walkers:
        return Walkers(self.model, self._critic)

    def prepare(self) -> None:
        self.walkers.prepare(self.seed)
        if self._noise_nodes is not None:
            fitted = fitted_chance(self.game, *_probes(self.game), self.settings.noise_nodes)
            for saved, values in zip(self._noise_nodes, fitted, strict=True):
                saved.copy_(values)

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.model, stretched=True)

    def deployed(self, role: Role) -> Player:
        settings, policy = self.settings, partial(self.model.policy, deployed=True, direct=True)
        policies = {each: NetworkPlayer(self.game, each, policy(each), settings.mixed) for each in ROLES}
        if not settings.lookahead or self.model.frozen:  # A search would take the other player for its best.
            return policies[role]
        chance = self._noise_nodes or fixed_chance(self.game, DEPLOYED_DRAWS)
        searcher = PrunedPlayer if settings.pruning else LookaheadPlayer
        return searcher(self.game, role, self.critic(), chance, policies, settings.lookahead, settings.tremble)

    def exploring(self, role: Role) -> Player:
        return NetworkPlayer(self.game, role, self.model.policy(role, direct=True), stochastic=True)

    @property
    def _temperature(self) -> float:
        return max(self.settings.entropy, 1e-6)

    @cached_property
    def _loops(self) -> dict[str, Callable[..., Any]]:
        """The work between the networks and the game. In torch, its many small operations would cost the most."""
        functions: dict[str, Any] = {"gains": self._gains, "choose": _choose, "target": self._target}
        functions |= {role: partial(self.model.space(role).fit, temperature=self._temperature) for role in ROLES}
        return {name: self.model.fused(function, calls_game=False) for name, function in functions.items()}

    # The runner's half.

    @cached_property
    def _candidates(self) -> dict[Role, Candidates]:
        return {role: Candidates(self.model, role) for role in ROLES}

    @cached_property
    def _slips(self) -> Tensor:
        """Walkers differ in how often they slip: some stay near the best play, and others map the rest. Where both
        move at once, the likeliest action is not the play, and a mix must hold against every reply.
        """
        slips = torch.linspace(0, 1, self.settings.batch_size) ** 2 * MOST_SLIP
        return (torch.ones_like(slips) if self.game.simultaneous else slips).to(self.model.device)

    @cached_property
    def _chance(self) -> tuple[Chance, bool]:
        """The transitions, with no noise yet if that is drawn; and whether the winners are judged again. The best of
        several noisy estimates is biased, and fresh noise is not.
        """
        if self._noise_nodes is not None:
            return self._noise_nodes, False
        drawn = Chance(torch.empty(0), torch.full((DRAWS,), 1 / DRAWS))
        again = listed_chance(self.game) is None and not self.game.simultaneous and not self.settings.tremble
        return (few_listed(self.game, DRAWS) or drawn).to(self._slips), again

    def _drawn(self, step: GradientStep, mine: slice) -> dict[str, list[Tensor]]:
        """A step's randomness. It is drawn for all walkers, so that a share does not depend on how many there are."""
        game, count = self.game, self.settings.batch_size
        generator, device = generator_for(self.seed, step.iteration, step.inner), self.model.device
        drawn: dict[str, list[Tensor]] = {
            role: each.draw(count, role in step.players, generator) for role, each in self._candidates.items()
        }
        if not self._chance[0].noise.shape[0]:
            drawn["backups"] = list(stratified_noise(2, count, DRAWS, game.noise_size, generator))
        uniform = torch.rand(count, 4, generator=generator)
        noise = torch.randn(count, game.noise_size, generator=generator)
        drawn["walk"] = [uniform, noise, *self.walkers.draw_restarts(uniform[:, 2], generator)]
        if device.type == "cpu" and mine.stop - mine.start == count:
            return drawn
        sent = iter(sent_together([each[mine] for group in drawn.values() for each in group], device))
        return {name: [next(sent) for _ in group] for name, group in drawn.items()}

    @torch.inference_mode()
    def sample(self, step: GradientStep, share: Share) -> Sample:
        game, critic, walkers, device = self.game, self._critic, self.walkers, self.model.device
        first, last = (self.settings.batch_size * (share[0] + edge) // share[1] for edge in (0, 1))
        drawn, table, slips = self._drawn(step, mine := slice(first, last)), walkers.table[mine], self._slips[mine]
        options = {
            role: partial(each.options, role in step.players, drawn[role]) for role, each in self._candidates.items()
        }
        (chance, again), (luck, noise, *restart) = self._chance, drawn["walk"]
        fresh, state, round = chance, table[:, :-1].contiguous(), table[:, -1].long()
        if "backups" in drawn:
            chance, fresh = (Chance(each, chance.weights) for each in drawn["backups"])

        leads = options["leader"](state, None, round)
        payoffs, replies = payoff_table(game, critic, state, round, chance, leads, options["follower"])
        value, leader_gain, follower_gain = self._solve(payoffs)
        choices: _Choices = self._loops["choose"](
            leads.actions, replies, leader_gain, follower_gain, payoffs.legal, payoffs.allowed, slips, luck
        )
        if again:
            value = action_values(game, critic, state, round, choices.best, fresh)

        seen = critic.inputs(state, round)
        columns = {"critic_observation": seen, "target": self._loops["target"](walkers.rewards[None], value, round)}
        if "leader" in step.players:
            columns.update(leader_observation=seen, leader_tried=leads.actions, leader_gain=leader_gain)
            columns.update({"leader_mask": leads.allowed} if game.leader_actions.choices else {})
        if "follower" in step.players:
            seen = self._candidates["follower"].inputs(state, round, choices.answered).view(last - first, 2, -1)
            columns.update(follower_observation=seen, follower_tried=choices.replies, follower_gain=choices.gains)
            columns.update({"follower_mask": choices.mask} if game.follower_actions.choices else {})

        walked, played, totals = walkers.walk(state, round, *choices.played, noise, walkers.restarts(*restart))
        columns.update(walked=walked, played=played, walker=torch.arange(first, last, device=device))
        games, returns = totals.sum(dim=0).unbind()
        return Sample(columns, {"games": games, "rounds": last - first, "moves": 2 * (last - first), "return": returns})

    def _solve(self, table: Table) -> tuple[Tensor, Tensor, Tensor]:
        """The backup `[n]`, and each candidate's gain to its player in the critic's units, `[n, a]` and `[n, a, b]`."""
        if not self.game.simultaneous or self.model.frozen:
            return self._loops["gains"](*table)
        value, *strategies = mixed_solution(table)
        leader, follower = (each.clamp(min=1e-30).log() * self._temperature for each in strategies)
        return value, leader.where(table.legal, -math.inf), follower[:, None].expand_as(table.payoff)

    def _gains(self, payoff: Tensor, allowed: Tensor, legal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        table, scale = Table(payoff, allowed, legal), self._critic.scale
        leader = (SIGN["leader"] * table.replies() / scale).where(legal, -math.inf)
        return table.value(self.settings.tremble), leader, (payoff / scale).where(allowed, -math.inf)

    def _target(self, rewards: Tensor, value: Tensor, round: Tensor) -> Tensor:
        return self._critic.as_output(self.walkers.bounded(rewards, value, round), round)

    # The learner's half.

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        directions = {"critic": self._critic.direction(columns["critic_observation"], columns["target"])}
        for role in step.players:
            parts = [columns[f"{role}_{name}"] for name in ("observation", "tried", "gain")]
            inputs, tried, gain = (part.flatten(0, 1) for part in parts) if role == "follower" else parts
            network = self.model.network(role)
            trace = network.trace(inputs)
            directions[role] = network.gradient(trace, self._loops[role](trace.output, tried, gain))
        yield directions | self.walkers.vectors(step.age, columns, total)

    def explained_variance(self, step: GradientStep, columns: Columns) -> Tensor:
        critic = self._critic
        return variance_explained(critic.predicted(critic.network(columns["critic_observation"])), columns["target"])


def _choose(
    leads: Tensor,
    replies: Tensor,
    leader_gain: Tensor,
    follower_gain: Tensor,
    legal: Tensor,
    allowed: Tensor,
    slip: Tensor,
    luck: Tensor,
) -> _Choices:
    best, lead = leader_gain.argmax(dim=1), _slipping(leader_gain, legal, luck[:, 0], slip)
    reply = _slipping(picked(follower_gain, lead), picked(allowed, lead), luck[:, 1], slip)
    some = _slipping(leader_gain, legal, luck[:, 3], torch.ones_like(slip))
    answered, answers, gains = (
        torch.stack([picked(part, best), picked(part, some)], dim=1) for part in (leads, replies, follower_gain)
    )
    winners = answered[:, 0], picked(answers[:, 0], gains[:, 0].argmax(dim=1))
    played = picked(leads, lead), picked(picked(replies, lead), reply)
    return _Choices(winners, played, answered.flatten(0, 1), answers, gains, gains > -math.inf)


def _slipping(gain: Tensor, allowed: Tensor, luck: Tensor, slip: Tensor) -> Tensor:
    """The best candidate of each row, or where the uniform `luck` is under `slip`, any allowed one."""
    running = allowed.cumsum(dim=1)
    some = (running <= (luck / slip.clamp(min=1e-9))[:, None] * running[:, -1:]).sum(dim=1)
    return some.where(some < gain.shape[1], gain.argmax(dim=1))


def _candidate_pairs(game: Game) -> int:
    """About how many pairs of actions are tried at a state."""
    spaces = [actions_of(game, role) for role in ROLES]
    return math.prod(space.choices or 4 + 2 * min(space.outputs, 4) for space in spaces)


def _probes(game: Game) -> tuple[Decisions, Value]:
    """Where the noise's effects are measured before training, and what stands in for V."""
    spaces = measured_spaces(game)
    usual = Decisions.of(random_play(game, spaces, 256)).sample(384, generator_for("probes"))
    return usual.joined(reachable_decisions(game, 128)), next_reward(game, spaces)


def _has_rare_events(game: Game) -> bool:
    return has_rare_events(game, *_probes(game), DEPLOYED_DRAWS)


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
