"""An attack's progress, and the worst case that it has found so far, for when it is stopped."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ..errors import InputError
from ..evaluation.bounds import searched_bound
from ..evaluation.control_variates import returns_of
from ..evaluation.figures import precise
from ..evaluation.gap import WorstCase
from ..evaluation.matches import Match, best_of, evaluation_draws, meet
from ..evaluation.meter import usual_starts
from ..evaluation.replies import held_reply, mean_gain, sign_of
from ..game import other
from ..policies.players import IdlePlayer, Player, kept_feasible
from ..problem import Method, Problem

#: A line of progress is shown at least this often, and no more often than the second number, in seconds.
LONGEST_SILENCE, SHORTEST_SILENCE = 10.0, 1.0


class _TimeIsUp(BaseException):
    """No search may catch it."""


class AttackWatch:
    def __init__(self, time_limit: float | None = None, show: Callable[[str], None] = lambda _: None) -> None:
        if time_limit is not None and not time_limit > 0:
            raise InputError(f"time_limit = {time_limit!r} is no time. Give a number of seconds above 0.")
        self.time_limit, self.show = time_limit or math.inf, show
        self.started, self.shown = time.monotonic(), -math.inf
        #: Why the search was cut short, if it was.
        self.stop_note: str | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def until_stopped(
        self, game: Problem, player: Player, games: int | None, seed: int, search: Callable[[Problem], WorstCase]
    ) -> WorstCase:
        """What `search` finds; or after Ctrl-C or the time limit, the worst games that were played by then."""
        role, player = other(player.role), kept_feasible(player)
        self.sign, draws = sign_of(role), evaluation_draws(game, games or usual_starts(game, "training"), seed)
        self.merges = game.has_model and not (game.is_random or game.is_endless or player.stochastic)
        if game.has_model:
            self.best = held_reply(game, player, draws)
        else:
            self.best = meet(game, player, kept_feasible(IdlePlayer(game, role)), draws)
        try:
            self._report(SHORTEST_SILENCE)
            if not self.stop_note:
                return search(game.wrapped(["step"], lambda _, step: partial(self._timed, step)))
        except (KeyboardInterrupt, _TimeIsUp) as stop:
            cause = "at its time limit" if isinstance(stop, _TimeIsUp) else "by Ctrl-C"
            self.finish()
            self.stop_note = f"The search was stopped {cause}, after {self.seconds:.0f} s. This is the worst so far."
        best, returns = self.best, returns_of(self.best)
        return WorstCase(searched_bound(returns, returns, self.sign, "training", lambda: best, 0), "stopped")

    def finish(self) -> None:
        """The games that were kept may be stepped again, at any later time."""
        self.time_limit = self.shown = math.inf

    def take(self, match: Match) -> None:
        if self.merges and torch.equal(match.draws.start, self.best.draws.start):
            self.best = best_of([self.best, match], self.sign)
        elif mean_gain(self.sign * match.returns) > mean_gain(self.sign * self.best.returns):
            self.best = match
        self._report(SHORTEST_SILENCE)

    def _report(self, silence: float) -> None:
        if self.seconds >= self.shown + silence:
            self.shown = self.seconds
            self.show(f"{self.seconds:6.1f} s   the worst case so far: {precise(float(self.best.returns.mean()))}")

    def _timed(self, step: Method, *arguments: Any) -> Any:
        self._report(LONGEST_SILENCE)
        if self.seconds > self.time_limit:
            raise _TimeIsUp
        return step(*arguments)
