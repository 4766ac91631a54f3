"""Making a game sound as people write it: one that writes into its arguments, or draws chance of its own."""

import pickle
from contextlib import nullcontext, suppress
from functools import partial, wraps
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..game import ROLES
from ..policies.players import RandomPlayer, kept_feasible
from ..problem import Method, Problem
from ..rollouts.chance import seeded, sources_of
from ..rollouts.draws import draw, generator_for
from ..rollouts.measuring import Observed
from ..rollouts.play import play
from .bundles import files_opened, working_in

#: The random play that shows a game's habits.
GAMES, ROUNDS = 48, 40


class _Watch:
    """Stands before a game's methods, and notes their habits."""

    def __init__(self) -> None:
        self.writes = self.varies = False
        #: For each method, the tensors that it last returned, and copies of them.
        self.last: dict[str, tuple[list[Tensor], list[Tensor]]] = {}

    def call(self, name: str, method: Method, *arguments: Tensor) -> Any:
        given = [each.clone() for each in arguments]
        versions = [each._version for each in given]
        result = method(*given)
        self.writes |= versions != [each._version for each in given] or not _same(given, arguments)
        # A method that returns one buffer again and again overwrites its earlier results.
        self.writes |= name in self.last and not _same(*self.last[name])
        kept = tree_map_only(Tensor, torch.clone, result)
        if name not in self.last:
            self.varies |= not _same(kept, method(*(each.clone() for each in arguments)))
        self.last[name] = _tensors(result), [each.clone() for each in _tensors(result)]
        return kept


def _tensors(values: Any) -> list[Tensor]:
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


def _same(first: Any, second: Any) -> bool:
    pairs = zip(_tensors(first), _tensors(second), strict=True)
    return all(torch.equal(one.nan_to_num(), other.nan_to_num()) for one, other in pairs)


def _states(problem: Problem) -> bytes:
    return pickle.dumps([tree_map_only(Tensor, Tensor.numpy, source.state()) for source in sources_of(problem.game)])


def _play(problem: Problem, watch: _Watch) -> None:
    watch.varies |= not _same(*(problem.start(GAMES, generator_for(0)).clone() for _ in range(2)))
    watched = problem.wrapped(problem.per_round_methods, lambda name, method: partial(watch.call, name, method))
    leader, follower = (Observed(kept_feasible(RandomPlayer(watched, role))) for role in ROLES)
    draws = draw(watched, GAMES, ("guard",), anywhere=0.5).rounds(slice(ROUNDS))
    # A second batch shows a reused buffer even in a game of one round.
    for batch in (draws, draws.rounds(slice(1)).select(torch.arange(GAMES).flip(0))):
        rows = play(watched, leader, follower, batch)
        watched.constraint(rows.state[:GAMES], 0, rows.leader.action[:GAMES], rows.follower.action[:GAMES])
        if problem.has_margin:
            watched.margin_with(rows.state[:GAMES], 0, rows.reward[:GAMES])


@torch.no_grad()
def guard(problem: Problem, home: Path | None = None) -> None:
    """Play a few random games to learn the game's habits. Give it copies of its arguments if it writes into them,
    and mark it as random if it draws for itself. If it opens files as it plays, it does so in the folder `home`.

    A fault that stops the play is left for `check` and for training to report.
    """
    watch = _Watch()
    with torch.inference_mode(False), seeded(problem.game, "guard"), files_opened() as opened:
        before = _states(problem)
        with working_in(home) if home else nullcontext(), suppress(Exception):
            _play(problem, watch)
        drew = _states(problem) != before
    folder = home if opened else None
    if drew or watch.varies:
        problem.hidden_chance = True
        problem.why_uncompiled = "it draws chance of its own"
    if watch.writes or folder:
        problem.wrap(
            (*problem.per_round_methods, "start", "start_anywhere"), lambda _, method: _on_copies(method, folder)
        )
        problem.wrap_opponents(partial(_on_copies, folder=folder))
        problem.why_uncompiled = "it writes into its arguments" if watch.writes else "it opens files as it plays"


def _on_copies(method: Method, folder: Path | None) -> Method:
    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with working_in(folder) if folder else nullcontext():
            return tree_map_only(
                Tensor, torch.clone, method(*tree_map_only(Tensor, torch.clone, arguments), **keywords)
            )

    return call
