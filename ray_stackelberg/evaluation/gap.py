"""Best responses, and the gap between the two players' worst cases."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from ..game import ROLES, Game, Role, action_counts, other
from ..policies.lookahead import Value
from ..policies.players import Player
from ..rollouts.compiling import trace_game
from ..rollouts.draws import Draws
from ..training.settings import Settings
from ..training.trainer import Trainer
from .beam import NARROW_BEAM, beam_reply
from .exact import FiniteGame, exact_reply, is_finite
from .matches import Match, evaluation_draws, kept_feasible, meet, named_rates, outcome_names, outcome_worth

Method = Literal["exact", "beam search", "training"]


class Effort(NamedTuple):
    """How hard to look: the widest beam, or the gradient steps for a trained reply."""

    width: int = 1000
    steps: int = 400


class WorstCase:
    """One player against the strongest reply found. `match` plays that reply when it is first wanted."""

    def __init__(self, value: float, play: Callable[[], Match], rates: dict[str, float] | None = None) -> None:
        self.value, self._play, self._rates = value, play, rates

    @cached_property
    def match(self) -> Match:
        return self._play()

    @property
    def rates(self) -> dict[str, float]:
        return self._rates or self.match.rates()


@dataclass(frozen=True)
class Gap:
    game: Game
    method: Method
    games: int
    leader: WorstCase
    follower: WorstCase

    @property
    def value(self) -> float:
        """`max_y f(x, y) - min_x f(x, y)`: zero exactly at an equilibrium."""
        return self.leader.value - self.follower.value

    def summary(self) -> dict[str, Any]:
        worth = dict(zip(outcome_names(self.game), outcome_worth(self.game).tolist(), strict=True))
        wins = [f"{name}_rate" for name, value in worth.items() if value > 0]
        summary = {
            "games": self.games,
            "method": self.method,
            "exact": self.method == "exact",
            "gap": self.value,
            **self.follower.rates,
            "follower_worst_case": {"return": self.follower.value, **self.follower.rates},
            "leader_worst_case": {"return": self.leader.value, **self.leader.rates},
        }
        if wins:
            summary["conceded_rate"] = sum(self.leader.rates[name] for name in wins)
            summary["outcome_gap"] = sum(
                value * (self.leader.rates[f"{name}_rate"] - self.follower.rates[f"{name}_rate"])
                for name, value in worth.items()
            )
        return summary


def method_for(game: Game) -> Method:
    if is_finite(game):
        return "exact"
    if action_counts(game) is not None and game.has_model and game.noise_size == 0:
        return "beam search"
    return "training"


class GapMeter:
    """Measures pairs of players in one game on fixed starts. `settings` guide replies that are trained."""

    def __init__(self, game: Game, settings: Settings, games: int, seed: int, effort: Effort) -> None:
        self.game, self.settings, self.seed, self.effort = game, settings, seed, effort
        self.method = method_for(game)
        if self.method == "beam search":
            trace_game(game)
        self.finite = FiniteGame(game) if self.method == "exact" else None
        self.draws = evaluation_draws(game, games, seed)

    def measure(self, players: Mapping[Role, Player], critic: Value | None = None) -> Gap:
        """`critic`, an estimate of the game's value, gives the beam search one more guide."""
        cases = {role: self.worst_case(players[role], players[other(role)], critic) for role in ROLES}
        method = "training" if any(player.stochastic for player in players.values()) else self.method
        games = len(self.finite.starts) if self.finite and method == "exact" else len(self.draws)
        return Gap(self.game, method, games, cases["leader"], cases["follower"])

    def worst_case(self, player: Player, partner: Player, critic: Value | None = None) -> WorstCase:
        game, draws = self.game, self.draws
        if self.method == "training" or player.stochastic:
            return self._by_training(kept_feasible(player), kept_feasible(partner), draws)
        if self.finite is not None:
            value, rates, match = exact_reply(self.finite, player, draws)
            return WorstCase(value, lambda: match, named_rates(game, rates))
        width = self.effort.width
        widths = sorted({min(NARROW_BEAM, width), min(8 * NARROW_BEAM, width), width})
        returns, replay = beam_reply(game, player, draws, widths, critic)
        return WorstCase(float(returns.mean()), replay)

    def _by_training(self, player: Player, partner: Player, draws: Draws) -> WorstCase:
        """Train a fresh reply, and keep it or the player's own partner, whichever does better."""
        game, role, steps, settings = self.game, other(player.role), self.effort.steps, self.settings
        changes: dict[str, Any] = {
            "schedule": "simultaneous",
            "decay_iterations": steps,
            "horizon_warmup": steps // 4 if settings.horizon_warmup else 0,
            "critic": "separate",
            "lookahead": 0,
            "iterate": "last",
            "compile": False,
            "exploring_starts": 0.0,
            f"frozen_{role}": None,
            # A sweep may have chosen a step size too small to find anything.
            f"{role}_lr": 3e-2 if settings.policy == "linear" else 3e-3,
            f"{role}_lr_decay": "linear",
            "multiplier_lr_decay": "linear",
        }
        trainer = Trainer(game, settings.model_copy(update=changes), self.seed, {player.role: player})
        candidates = [partner]
        for _ in range(4):
            try:
                trainer.train(-(-steps // 4))
            except FloatingPointError:
                break  # A reply that blows the game up has no finite gradient; the ones before it stand.
            candidates.append(kept_feasible(trainer.snapshot(role)))
        sign = 1 if role == "follower" else -1
        matches = (meet(game, player, candidate, draws) for candidate in candidates)
        match = max(matches, key=lambda each: float((sign * each.returns.mean()).nan_to_num(nan=-1e38)))
        return WorstCase(float(match.returns.mean()), lambda: match)
