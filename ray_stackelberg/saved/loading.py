"""`load`: a run's policies, as a user's program calls them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..catalog.precision import default_dtype
from ..errors import InputError
from ..game import ROLES, Role
from ..policies.inputs import Round
from ..policies.players import Player
from ..rollouts.draws import generator_for
from ..training.players import PlayerPair
from .opening import open_pair

Infos = Sequence[Mapping[str, Any]] | None


class Policies:
    """A run's two policies. They take arrays or tensors, batch first, and answer in kind.

    `round` counts from 0, and is a number or `[batch]`. For another library's environment, `states` is a list of its
    own observations, and `infos` one of its infos, which may hold the legal moves.
    """

    def __init__(self, pair: PlayerPair, sample: bool | None = None, seed: int | None = None) -> None:
        self.game = pair.problem.game
        self._problem = pair.problem
        self._players = pair.players(sampled=bool(sample))
        self._draws = {role: sample is not False or role in pair.frozen for role in ROLES}
        self._state_size, self._generator = pair.problem.start(1, generator_for(0)).shape[1], torch.Generator()
        self._generator.seed() if seed is None else self._generator.manual_seed(seed)

    def leader(self, states: Any, round: Any = 0, infos: Infos = None) -> Any:
        """The leader's actions: `[batch]` for `Discrete`, else `[batch, size]`."""
        return self._act("leader", states, None, round, infos)

    def follower(self, states: Any, leader_actions: Any = None, round: Any = 0, infos: Infos = None) -> Any:
        """The follower's replies, feasible whenever any is."""
        return self._act("follower", states, leader_actions, round, infos)

    @torch.no_grad()
    @default_dtype()
    def _act(self, role: Role, states: Any, leader_actions: Any, round: Any, infos: Infos) -> Any:
        problem, player = self._problem, self._players[role]
        if problem.simulator:
            if infos is not None and len(infos) != len(states):
                raise InputError(f"There are {len(infos)} infos for {len(states)} observations. Give one for each.")
            rounds = self._rounds(round, len(states))
            noise = self._noise(player, len(states))
            return problem.simulator.act_on(player, states, infos, leader_actions, noise, rounds)
        state = _tensor(states).float()
        if state.dim() != 2 or state.shape[1] != self._state_size:
            raise InputError(f"states has shape {list(state.shape)}. Give [batch, {self._state_size}].")
        first = None
        if role == "follower" and leader_actions is None and problem.simultaneous:
            first = problem.leader_actions.idle(state)
        elif role == "follower":
            first = problem.leader_actions.checked(
                _tensor(0 if leader_actions is None else leader_actions), len(state), "leader_actions"
            )
        action = player.space.idle(state)
        if len(state):
            action = player.move(state, first, self._noise(player, len(state)), self._rounds(round, len(state))).action
        return action.to(states.device) if isinstance(states, Tensor) else action.numpy()

    def _noise(self, player: Player, batch: int) -> Tensor | None:
        return player.space.noise((batch,), self._generator) if player.stochastic and self._draws[player.role] else None

    def _rounds(self, round: Any, batch: int) -> Round:
        rounds, horizon = _tensor(round), self._problem.horizon
        if (
            list(rounds.shape) not in ([], [batch])
            or ((rounds < 0) | (rounds >= horizon) | (rounds != rounds.long())).any()
        ):
            raise InputError(
                f"round = {round!r} is out of range. Give 0 to {horizon - 1}: one number, or one for each state."
            )
        return rounds.long() if rounds.dim() else int(rounds)


def _tensor(values: Any) -> Tensor:
    return values.detach().cpu() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


@default_dtype()
def load(
    folder: str | os.PathLike[str], iterate: str | None = None, *, sample: bool | None = None, seed: int | None = None
) -> Policies:
    """A run's policies, or those of a sweep's best trial. Starts no Ray.

    `iterate` is "last" or "average"; by default the run's own `algorithm.iterate`. With `sample`, actions are drawn
    from the policies, by `seed` if one is given. That is the default where the answer is mixed.
    """
    return Policies(open_pair(folder, iterate), sample, seed)
