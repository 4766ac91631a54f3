"""From a config or a run folder to players, and the assets that make a folder stand alone."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..catalog.code import fingerprint
from ..catalog.games import build_game, game_files
from ..errors import InputError, nearest
from ..game import ROLES, Discrete, Game, Role
from ..policies.players import NetworkPlayer, Player, masked, scripted_names, scripted_player
from ..rollouts.draws import generator_for
from ..training.model import Pair, frozen_source, new_networks
from ..training.settings import Settings
from . import checkpoints
from .folder import MANIFEST, Location, Run, holds_run
from .storage import Folder, MemoryFolder

#: The user's game code and frozen opponents' runs, each under a hash of the name that the config gives it.
ASSETS = "assets"


def _asset(assets: Folder, kind: str, name: str) -> Folder:
    return assets / f"{kind}-{fingerprint(name)}"


def code_assets(game_name: str) -> dict[str, bytes]:
    return {f"game-{fingerprint(game_name)}/{path}": data for path, data in game_files(game_name).items()}


def opponent_assets(source: str) -> dict[str, bytes]:
    """Enough of a saved run to play its policies; nothing if `source` is not one."""
    if not holds_run(source):
        return {}
    run = Run(source).best()
    checkpoint = _checkpoint(run)
    files = {
        MANIFEST: run.folder.read(MANIFEST) or b"",
        f"{checkpoints.FOLDER}/{checkpoints.file_name(checkpoint.outer_iterations)}": checkpoint.encode(),
        **{f"{ASSETS}/{path}": data for path, data in (run.folder / ASSETS).tree().items()},
    }
    return {f"opponent-{fingerprint(source)}/{path}": data for path, data in files.items()}


def game_code(name: str, assets: Folder) -> dict[str, bytes]:
    return {path: data for path, data in _asset(assets, "game", name).tree().items() if path.endswith(".py")}


def game_from(name: str, params: Mapping[str, Any], assets: Folder) -> Game:
    return build_game(name, params, game_code(name, assets))


def frozen_players(game: Game, settings: Settings, assets: Folder) -> dict[Role, Player]:
    players = {}
    for role in ROLES:
        source = frozen_source(settings, role)
        if source in scripted_names(game, role):
            players[role] = scripted_player(game, role, source)
        elif source is not None:
            saved = _asset(assets, "opponent", source)
            if not holds_run(saved):
                raise InputError(
                    f"algorithm.frozen_{role} = {source!r} is neither a run folder nor a scripted {role}. "
                    + nearest(source, scripted_names(game, role))
                )
            players[role] = guest_player(open_pair(saved), role, game, source)
    return players


def guest_player(pair: Pair, role: Role, arena: Game, name: str) -> Player:
    """A saved player for another run's arena. It keeps the observations and mask of its own game."""

    def shape(game: Game) -> tuple[object, ...]:
        kind = type(game).__name__
        return kind, game.leader_actions, game.follower_actions, game.start(1, generator_for(0)).shape[1]

    if shape(pair.game)[1:] != shape(arena)[1:] or pair.game.has_model != arena.has_model:
        raise InputError(
            f"{name} was trained on {shape(pair.game)}, not on {shape(arena)}. Name a run of the same game."
        )
    if arena.has_model:
        return pair.player(role)
    # A wrapped environment's states are tickets that only the arena's own copy can read.
    return Pair(arena, pair.settings, pair.networks, {}).player(role)


def _checkpoint(run: Run) -> checkpoints.Checkpoint:
    checkpoint = checkpoints.newest_checkpoint(run.folder)
    if checkpoint is None:
        raise InputError(f"{run.folder} has no sound checkpoint. Run `ray-stackelberg resume` on it.")
    return checkpoint


def open_pair(location: Location, iterate: str | None = None) -> Pair:
    run = Run(location).best()
    config = run.config.changed({} if iterate is None else {"algorithm.iterate": iterate})
    assets = MemoryFolder((run.folder / ASSETS).tree())
    game = game_from(config.game.name, config.game.params, assets)
    networks, tensors = new_networks(game, config.algorithm, config.seed), _checkpoint(run).tensors
    for name, network in networks.items():
        if network.weights.shape != tensors[f"network.{name}"].shape:
            raise InputError(
                f"The game's observations or actions changed since {run.folder} was trained. Restore them."
            )
        network.weights.data.copy_(tensors[f"network.{name}"])
    return Pair(game, config.algorithm, networks, frozen_players(game, config.algorithm, assets))


class Policies:
    """A run's two policies. They take arrays or tensors, batch first, and answer in kind."""

    def __init__(self, pair: Pair) -> None:
        self.game, self._players = pair.game, pair.players()
        self._state_size = pair.game.start(1, generator_for(0)).shape[1]

    def leader(self, states: Any) -> Any:
        """The leader's actions: `[batch]` if discrete, else `[batch, size]`."""
        return self._act("leader", states, None)

    def follower(self, states: Any, leader_actions: Any = None) -> Any:
        """The follower's replies. Discrete ones are feasible whenever any is."""
        return self._act("follower", states, leader_actions)

    @torch.no_grad()
    def _act(self, role: Role, states: Any, leader_actions: Any) -> Any:
        player = self._players[role]
        if not self.game.has_model:
            return self._act_on_observations(player, states)
        state = _tensor(states).float()
        if state.dim() != 2 or state.shape[1] != self._state_size:
            raise InputError(f"states has shape {list(state.shape)}. Give [batch, {self._state_size}].")
        first = None if role == "leader" else self._leader_actions(leader_actions, len(state))
        noise = None
        if player.stochastic:  # Frozen to `random`.
            space = player.space
            noise = torch.rand(len(state)) if isinstance(space, Discrete) else torch.randn(len(state), space.size)
        action = player.move(state, first, noise).action
        return action.to(states.device) if isinstance(states, Tensor) else action.numpy()

    def _leader_actions(self, actions: Any, batch: int) -> Tensor:
        space = self.game.leader_actions
        shape = [batch] if isinstance(space, Discrete) else [batch, space.size]
        first = torch.zeros(()) if actions is None else _tensor(actions)
        if list(first.shape) != shape:
            raise InputError(f"leader_actions has shape {list(first.shape)}. Give {shape}, as `leader` returns.")
        if not isinstance(space, Discrete):
            return first.float()
        if ((first < 0) | (first >= space.count) | (first != first.long())).any():
            raise InputError(f"leader_actions holds {first.unique().tolist()}. Use 0 to {space.count - 1}.")
        return first.long()

    def _act_on_observations(self, player: Player, observations: Sequence[Any]) -> np.ndarray:
        if not isinstance(player, NetworkPlayer):
            raise InputError(f"This run's {player.role} was frozen to a script, so it has no policy to call.")
        seat = self.game.seats[player.role]  # type: ignore[attr-defined]
        vectors, masks = zip(*(seat.encode(observation, {}) for observation in observations), strict=True)
        output = player.network(_tensor(vectors).float())
        if isinstance(player.space, Discrete):
            actions = masked(output, _tensor(masks).bool()).argmax(dim=1)
        else:
            actions = player.space.squash(output)
        return np.array([seat.decode(action) for action in actions.tolist()])


def _tensor(values: Any) -> Tensor:
    return values.detach().cpu() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def load(folder: str | os.PathLike[str], iterate: str | None = None) -> Policies:
    """A run's policies, or those of a sweep's best trial. Starts no Ray.

    `iterate` is "last" or "average"; by default the run's own `algorithm.iterate`.
    """
    return Policies(open_pair(folder, iterate))
