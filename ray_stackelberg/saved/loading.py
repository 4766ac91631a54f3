"""`load`: a run's policies, as a user's program calls them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..catalog.precision import default_dtype
from ..errors import InputError
from ..evaluation.calibration import safe_set_of
from ..evaluation.plans import PlanPair
from ..evaluation.prices import value_gradient
from ..evaluation.safe_set import SafeSet, SafetyFilter
from ..game import ROLES, Role
from ..policies.players import NetworkPlayer, Player
from ..policies.statistics import units_of
from ..rollouts.draws import generator_for
from ..rollouts.examples import random_rows
from ..rollouts.gradients import FiniteDifferences
from ..rows import TINY, Round, repeated, rounds_of
from ..training.players import PlayerPair
from .controllers import PROBE
from .players import open_pair

Infos = Sequence[Mapping[str, Any]] | None


class Policies:
    """A run's two policies. They take arrays or tensors, batch first, and answer in kind. A tensor that asks
    for gradients gets them.

    `round` counts from 0, and is a number or `[batch]`. Policies that depend on it must be given it.
    For another library's environment, `states` is a list of its own
    observations, and `infos` one of its infos, which may hold the legal moves.
    """

    def __init__(self, pair: PlayerPair, sample: bool | None = None, seed: int | None = None) -> None:
        self.game = pair.problem.game
        self._problem, self._sample = pair.problem, sample
        self._pair, self._safe_set = pair, safe_set_of(pair)
        self._needs_round = pair.depends_on_round
        self._players = pair.players(sampled=bool(sample))
        self._draws = {role: sample is not False or role in pair.frozen for role in ROLES}
        self._state_size = pair.problem.own_state(pair.problem.start(1, generator_for(0))).shape[1]
        self._generator = torch.Generator()
        self._generator.seed() if seed is None else self._generator.manual_seed(seed)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy builds its players anew, since they may hold machine code."""
        return Policies, (replace(self._pair), self._sample), {"_generator": self._generator}

    def leader(self, states: Any, round: Any = None, infos: Infos = None) -> Any:
        """The leader's actions: `[batch]` for `Discrete`, else `[batch, size]`."""
        if self._problem.sensors is not None:
            raise InputError(
                f"The leader of {self._problem.name} sees only measure(), and has a memory. Call "
                "`actions, memory = policies.control(measurements, memory)`, with None as the first memory."
            )
        return self._act("leader", states, None, round, infos)

    @default_dtype()
    def control(self, measurements: Any, memory: Any = None, round: Any = None, infos: Infos = None) -> tuple[Any, Any]:
        """The leader's actions, and the memory for its next call. None starts a game, and so does a row of zeros.

        In a game without `measure`, the measurements are the states. The memory counts the rounds, so `round` is needed
        only to start in another than the first.
        """
        sensors, batch = self._problem.sensors, len(measurements)
        size = 1 if sensors is None else sensors.sizes.memory
        kept = torch.zeros(batch, size) if memory is None else _tensor(memory, keeps_gradient=True).float()
        if kept.shape != (batch, size):
            raise InputError(
                f"memory has shape {list(kept.shape)}, and these {batch} measurements need [{batch}, {size}]. "
                "Pass what the last call of the same games returned, or None to start new ones."
            )
        _refuse_nan("memory", kept.numpy(force=True))
        counted = kept[:, 0].detach().long() * (not self._problem.is_endless)
        rounds = counted if round is None else round
        if sensors is None:
            actions = self._act("leader", measurements, None, rounds, infos)
        else:
            state = sensors.without_state(_rows("measurements", measurements, sensors.sizes.measurement), kept)
            with torch.set_grad_enabled(state.requires_grad):
                moves = self._move("leader", state, None, self._rounds(rounds, batch))
            actions, kept = _like(measurements, moves), sensors.next_memory(state, moves)
        count = (torch.ones(batch) + torch.as_tensor(self._rounds(rounds, batch)))[:, None]
        count = kept[:, :1] if self._problem.is_endless else count
        return actions, _like(measurements, torch.cat([count, kept[:, 1:]], dim=1))

    def follower(self, states: Any, leader_actions: Any = None, round: Any = None, infos: Infos = None) -> Any:
        """The follower's replies, feasible whenever any is."""
        return self._act("follower", states, leader_actions, round, infos)

    @default_dtype()
    def value(self, states: Any, round: Any = None) -> Any:
        """The return from each state on under best play, `[batch]`, as the run's critic has it."""
        critic = self._pair.critic()
        if critic is None and self._safe_set is None:
            raise InputError(
                f"This run has no critic of the game's value, since its estimator is {self._pair.settings.gradient}. "
                "For a Game, train with algorithm.gradient=minimax or descent_ascent."
            )
        state = self._states(states)
        rounds = rounds_of(self._rounds(round, len(state)), state)
        self._pair.check_known(state, rounds)
        if critic is None or not len(state):
            return _like(states, torch.zeros(len(state)))
        with torch.no_grad():
            value = critic(state, rounds)
        if getattr(states, "requires_grad", False) and (slopes := value_gradient(critic, state, rounds)) is not None:
            value = value + (slopes * (states.cpu() - states.detach().cpu())).sum(dim=1).to(value)
        return _like(states, value)

    @default_dtype()
    def value_gradient(self, states: Any, round: Any = None) -> Any:
        """The slopes of `value` by the state, `[batch, size]`: the shadow price of one more unit of each entry."""
        self.value(states, round)
        state, critic = self._states(states), self._pair.critic()
        if critic is None or not len(state):
            return _like(states, torch.zeros_like(state))
        if (slopes := value_gradient(critic, state, rounds_of(self._rounds(round, len(state)), state))) is None:
            raise InputError(
                "This run's value is a table of listed states, and has no slopes. Take differences of `value`."
            )
        return _like(states, slopes)

    @torch.no_grad()
    @default_dtype()
    def safety_margin(self, states: Any, round: Any = None) -> Any:
        """The least margin that the leader can guarantee from each state on, `[batch]`. The safe set is >= 0."""
        safe_set, state = self._require_safe_set(), self._states(states)
        self._pair.check_known(state, rounds := self._rounds(round, len(state)), with_returns=False)
        return _like(states, safe_set.margin(state, rounds))

    @torch.no_grad()
    @default_dtype()
    def filter(self, states: Any, actions: Any, round: Any = None) -> Any:
        """Each of the leader's actions if it is safe, or else the nearest that is. Where none is, the safest."""
        self._require_safe_set()
        if self._problem.has_target:
            raise InputError(f"{self._problem.name} has a target_margin(), and so no filter. Deploy its `leader`.")
        state = self._states(states)
        action, rounds = self._leader_actions(actions, len(state), "actions"), self._rounds(round, len(state))
        self._pair.check_known(state, rounds, with_returns=False)
        return _like(states, self._filter(state, rounds_of(rounds, state), action) if len(state) else action)

    @cached_property
    def _filter(self) -> SafetyFilter:
        return SafetyFilter(self._require_safe_set())

    def _require_safe_set(self) -> SafeSet:
        if isinstance(self._pair, PlanPair) and self._pair.plan.model.has_margin:
            raise InputError(
                "A convex plan keeps the safety margin as a hard limit, and has no safe set or filter. "
                "For those, solve with --method grid, or train."
            )
        if self._safe_set is None:
            raise InputError(f"{self._problem.name} has no safety_margin(). Define one, and train anew.")
        return self._safe_set

    def _states(self, states: Any) -> Tensor:
        return _rows("states", states, self._state_size).detach()

    def _leader_actions(self, actions: Any, batch: int, name: str) -> Tensor:
        _refuse_nan(name, (action := _tensor(actions, keeps_gradient=True)).numpy(force=True))
        return self._problem.leader_actions.checked(action, batch, name)

    def _act(self, role: Role, states: Any, leader_actions: Any, round: Any, infos: Infos) -> Any:
        if torch.get_default_dtype() != torch.float32:  # Entering it at every call would slow a control loop.
            with default_dtype():
                return self._act(role, states, leader_actions, round, infos)
        wants_gradient = getattr(states, "requires_grad", False) or getattr(leader_actions, "requires_grad", False)
        with torch.set_grad_enabled(wants_gradient and torch.is_grad_enabled()):
            return self._action(role, states, leader_actions, round, infos)

    def _action(self, role: Role, states: Any, leader_actions: Any, round: Any, infos: Infos) -> Any:
        problem, player = self._problem, self._players[role]
        if problem.simulator:
            if infos is not None and len(infos) != len(states):
                raise InputError(f"There are {len(infos)} infos for {len(states)} observations. Give one for each.")
            if isinstance(states, np.ndarray) or all(isinstance(each, np.ndarray | list) for each in states):
                _refuse_nan("states", np.asarray(states, float))
            rounds = self._rounds(round, len(states))
            noise = self._noise(player, len(states))
            return problem.simulator.act_on(player, states, infos, leader_actions, noise, rounds)
        state, first = _rows("states", states, self._state_size), None
        batch = state.shape[0]
        if role == "follower" and leader_actions is None and problem.simultaneous:
            first = problem.leader_actions.idle(state)
        elif role == "follower":
            first = self._leader_actions(0 if leader_actions is None else leader_actions, batch, "leader_actions")
        if not batch:
            return _like(states, player.space.idle(state))
        return _like(states, self._move(role, state, first, self._rounds(round, batch)))

    def _move(self, role: Role, state: Tensor, first: Tensor | None, rounds: Round) -> Tensor:
        player = self._players[role]
        self._pair.check_known(state, rounds)
        noise = self._noise(player, len(state))
        if not torch.is_grad_enabled() or type(player) is NetworkPlayer or not player.space.dimensions:
            return player.move(state, first, noise, rounds).action

        # No gradient passes through a search or a projection, so the action is probed.
        real = [state, *([first] if first is not None and first.is_floating_point() else [])]

        def of_joined(inputs: Tensor) -> Tensor:
            times, parts = len(inputs) // len(state), inputs.split([each.shape[1] for each in real], dim=1)
            move, drawn = (None if each is None else repeated(each, times) for each in (first, noise))
            move = parts[1] if len(parts) > 1 else move
            return player.move(parts[0], move, drawn, repeated(rounds_of(rounds, state), times)).action

        return FiniteDifferences.apply(of_joined, torch.cat(real, dim=1), torch.cat(self._probes[: len(real)]))

    @cached_property
    def _probes(self) -> list[Tensor]:
        """A finite difference's step for each entry of the state, and of the leader's action."""
        state = self._problem.own_state(random_rows(self._problem).state)
        return [PROBE * units_of(state).scale, PROBE * self._problem.leader_actions.units.scale.clamp(min=TINY)]

    def _noise(self, player: Player, batch: int) -> Tensor | None:
        return player.space.noise((batch,), self._generator) if player.stochastic and self._draws[player.role] else None

    def _rounds(self, round: Any, batch: int) -> Round:
        return checked_rounds(round, batch, self._problem.round_limit, self._needs_round)


def checked_rounds(round: Any, batch: int, horizon: float, is_needed: bool) -> Round:
    """The round that a user gave with a batch of states. `is_needed` says that the answer depends on it."""
    if round is None and is_needed:
        raise InputError(
            f"This game ends after {horizon} rounds, and the answer depends on which one it is. "
            f"Give `round`, from 0 to {horizon - 1}."
        )
    if round is None or (type(round) is int and 0 <= round < horizon):
        return round or 0
    rounds = _tensor(round)
    if (
        list(rounds.shape) not in ([], [batch])
        or ((rounds < 0) | (rounds >= horizon) | (rounds != rounds.long())).any()
    ):
        raise InputError(
            f"round = {round!r} is out of range. Give 0 to {horizon - 1}: one number, or one for each state."
        )
    return rounds.long() if rounds.dim() else int(rounds)


def _rows(name: str, values: Any, size: int) -> Tensor:
    rows = _tensor(values, keeps_gradient=True).float()
    if rows.dim() != 2 or rows.shape[1] != size:
        raise InputError(f"{name} has shape {list(rows.shape)}. Give [batch, {size}].")
    _refuse_nan(name, rows.numpy(force=True))
    return rows


def _refuse_nan(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0])
        raise InputError(f"{name}[{row}] is {np.atleast_1d(values)[row].tolist()}. Give finite numbers, with no NaN.")


def _like(given: Any, answer: Tensor) -> Any:
    if not isinstance(given, Tensor):
        return answer.numpy(force=True)
    return answer if given.is_cpu else answer.to(given.device)


def _tensor(values: Any, keeps_gradient: bool = False) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.from_numpy(np.array(values))
    values = values.detach() if values.requires_grad and not keeps_gradient else values
    return values if values.is_cpu else values.cpu()


@default_dtype()
def load(
    folder: str | os.PathLike[str], iterate: str | None = None, *, sample: bool | None = None, seed: int | None = None
) -> Policies:
    """A run's policies, or those of a sweep's best trial. Starts no Ray.

    `iterate` is "last" or "average"; by default the run's own `algorithm.iterate`. With `sample`, actions are drawn
    from the policies, by `seed` if one is given. That is the default where the answer is mixed.
    """
    return Policies(open_pair(folder, iterate), sample, seed)
