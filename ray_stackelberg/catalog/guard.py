"""Making a game sound as people write it: one that writes into its arguments, or draws chance of its own."""

import pickle
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..game import Game
from ..rollouts.chance import seeded, sources_of
from ..rollouts.draws import draw, generator_for
from .bundles import files_opened, working_in

METHODS = ("observe_leader", "observe_follower", "leader_mask", "follower_mask", "constraint", "step")
GAMES, ROUNDS = 48, 40


class _Watch:
    """Calls a game's methods, and notes their habits."""

    def __init__(self, game: Game) -> None:
        self.game, self.writes, self.varies = game, False, False
        self.last: dict[str, tuple[list[Tensor], list[Tensor]]] = {}

    def __call__(self, name: str, *arguments: Tensor) -> Any:
        given = [each.clone() for each in arguments]
        versions = [each._version for each in given]
        result = getattr(self.game, name)(*given)
        self.writes |= versions != [each._version for each in given] or not _same(given, arguments)
        # A method that returns one buffer again and again overwrites its earlier results.
        self.writes |= name in self.last and not _same(*self.last[name])
        kept = tree_map_only(Tensor, torch.clone, result)
        if name not in self.last:
            self.varies |= not _same(kept, getattr(self.game, name)(*(each.clone() for each in arguments)))
        self.last[name] = _tensors(result), [each.clone() for each in _tensors(result)]
        return kept


def _tensors(values: Any) -> list[Tensor]:
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


def _same(first: Any, second: Any) -> bool:
    pairs = zip(_tensors(first), _tensors(second), strict=True)
    return all(torch.equal(one.nan_to_num(), other.nan_to_num()) for one, other in pairs)


def _states(game: Game) -> bytes:
    return pickle.dumps([tree_map_only(Tensor, Tensor.numpy, source.state()) for source in sources_of(game)])


def _play(watch: _Watch) -> None:
    game = watch.game
    watch.varies |= not _same(*(game.start(GAMES, generator_for(0)).clone() for _ in range(2)))
    draws = draw(game, GAMES, ("guard",), anywhere=0.5).rounds(slice(ROUNDS))
    state, blank = draws.start, draws.start.new_zeros
    for leader_noise, follower_noise, noise in zip(draws.leader, draws.follower, draws.transition, strict=True):
        watch("observe_leader", state)
        space, mask = game.leader_actions, watch("leader_mask", state)
        first = space.act(blank(GAMES, space.outputs), mask, leader_noise, 1.0)
        watch("observe_follower", state, first)
        space, mask = game.follower_actions, watch("follower_mask", state, first)
        second = space.act(blank(GAMES, space.outputs), mask, follower_noise, 1.0)
        slack = watch("constraint", state, first, second)
        after, _, outcome = watch("step", state, first, second, noise)
        # The game need not be defined after its end, nor where only an infeasible action leads.
        goes_on = (slack >= 0).all(dim=1) & (True if outcome is None else outcome == 0)
        state = after.where(goes_on[:, None], draws.start)


@torch.no_grad()
def guard(game: Game, home: Path | None = None) -> None:
    """Play a few random games to learn the game's habits. Give it copies of its arguments if it writes into them,
    and mark it as random if it draws for itself. If it opens files as it plays, it does so in the folder `home`.

    A fault that stops the play is left for `check` and for training to report.
    """
    watch = _Watch(game)
    with torch.inference_mode(False), seeded(game, "guard"), files_opened() as opened:
        before = _states(game)
        with working_in(home) if home else nullcontext(), suppress(Exception):
            _play(watch)
        drew = _states(game) != before
    folder = home if opened else None
    if drew or watch.varies:
        vars(game)["hidden_chance"] = True
    if watch.writes or folder:
        vars(game).update(
            {name: _on_copies(getattr(game, name), folder) for name in (*METHODS, "start", "start_anywhere")}
        )
    elif drew or watch.varies:
        vars(game)["step"] = game.step  # Marks it as not to be traced.


def _on_copies(method: Callable[..., Any], folder: Path | None) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        with working_in(folder) if folder else nullcontext():
            return tree_map_only(Tensor, torch.clone, method(*tree_map_only(Tensor, torch.clone, arguments)))

    return call
