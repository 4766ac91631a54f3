"""What a run is scored on while it trains. Never self-play return: a high one may only mean a bad leader."""

from typing import Literal

from ..errors import InputError
from ..game import ROLES, Game, Role
from ..policies.players import Player, scripted_player
from ..training.model import Pair
from ..training.settings import Count, Section
from .bellman import bellman_check, has_bellman_error
from .gap import NARROW_BEAM, Effort, GapMeter, method_for
from .matches import evaluation_draws, kept_feasible, meet

# Kept apart from the starts of `evaluate`, so that choosing by score does not flatter its figures.
SCORING_SEED = -1


class Evaluation(Section):
    """The `evaluation` section of a config."""

    score: Literal["auto", "gap", "reference"] = "auto"
    games: Count = 128
    gap_games: Count = 24
    bellman: Literal["never", "played", "sampled"] = "never"


def reference_opponents(game: Game) -> list[tuple[Role, str]]:
    """The game's own reference opponents, and the random player for a role that has none."""
    named = [(each.role, name) for name, each in game.opponents().items() if each.reference and each.arena is None]
    return named + [(role, "random") for role in ROLES if role not in dict(named)]


def score_kind(game: Game, evaluation: Evaluation) -> Literal["gap", "reference"]:
    if evaluation.score != "auto":
        return evaluation.score
    return "reference" if method_for(game) == "training" else "gap"


def refuse_unsupported_evaluation(game: Game, evaluation: Evaluation) -> None:
    if evaluation.bellman != "never" and not has_bellman_error(game):
        raise InputError(
            f"evaluation.bellman = '{evaluation.bellman}' needs a Game whose actions are all discrete, "
            "or all continuous and differentiable. Use 'never'."
        )


class Scorer:
    """`score` is minus the gap, or our follower's mean return against the reference leaders less the
    reference followers' against our leader. Higher is better. A frozen player is left out of either.
    """

    def __init__(self, pair: Pair, evaluation: Evaluation) -> None:
        game = pair.game
        self.pair, self.evaluation = pair, evaluation
        self.draws = evaluation_draws(game, evaluation.games, SCORING_SEED)
        self.references = {(role, name): scripted_player(game, role, name) for role, name in reference_opponents(game)}
        self.meter = None
        if score_kind(game, evaluation) == "gap":
            games = evaluation.games if method_for(game) == "training" else evaluation.gap_games
            self.meter = GapMeter(game, pair.settings, games, SCORING_SEED, Effort(NARROW_BEAM, 100))

    def measure(self) -> dict[str, float]:
        pair, players = self.pair, self.pair.players()
        metrics: dict[str, float] = {}
        gains: dict[Role, list[float]] = {role: [] for role in ROLES if role not in pair.frozen}
        for (role, name), opponent in self.references.items():
            ours: Player = players["follower" if role == "leader" else "leader"]
            if ours.role in gains:
                match = meet(pair.game, kept_feasible(ours), kept_feasible(opponent), self.draws)
                figures = {"return": float(match.returns.mean()), **match.rates()}
                metrics.update({f"{ours.role}_vs_{name}/{key}": value for key, value in figures.items()})
                gains[ours.role].append(figures["return"] * (1 if role == "leader" else -1))
        metrics["score"] = sum(sum(each) / len(each) for each in gains.values())
        if self.meter is not None and not pair.frozen:
            metrics["gap"] = self.meter.measure(players, pair.critic()).value
            metrics["score"] = -metrics["gap"]
        if self.evaluation.bellman != "never":
            players = pair.players(sampled=self.evaluation.bellman == "sampled")
            metrics.update(bellman_check(pair.game, players, SCORING_SEED))
        return metrics
