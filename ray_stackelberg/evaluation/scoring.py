"""What a run is scored on. Never self-play return: a high one may only mean a bad leader."""

from functools import cached_property
from typing import Any, NamedTuple

from ..config.sections import Evaluation
from ..errors import InputError
from ..game import ROLES, Role
from ..policies.players import Player, kept_feasible, scripted_names, scripted_player
from ..problem import Problem
from ..rollouts.rewards import contested
from ..training.players import PlayerPair, frozen_source
from .bellman import bellman_check, has_bellman_error
from .finite import is_finite
from .helper import Helper
from .judging import Judge, headline_metrics
from .matches import evaluation_draws, meet
from .meter import QUICK, can_beam, is_one_sided
from .robustness import rising_attack

# Kept apart from the starts of `evaluate`, so that stopping trials by their scores does not flatter its figures.
SCORING_SEED = -1


def reference_opponents(problem: Problem) -> list[tuple[Role, str]]:
    """The game's own reference opponents, and the random player for a role that has none."""
    named = [(each.role, name) for name, each in problem.opponents().items() if each.reference and each.arena is None]
    return named + [(role, "random") for role in ROLES if role not in dict(named)]


def score_kind(problem: Problem, evaluation: Evaluation) -> str:
    """`gap`, `outcome_gap`, `reference`; or `worst_case`, where the game may have no equilibrium."""
    by_gap = {"auto": problem.has_model, "searched": is_finite(problem) or can_beam(problem)}
    kind = evaluation.score if evaluation.score not in by_gap else "gap" if by_gap[evaluation.score] else "reference"
    return "worst_case" if kind == "gap" and is_one_sided(problem) else kind


def refuse_unsupported_evaluation(problem: Problem, evaluation: Evaluation) -> None:
    if evaluation.bellman != "never" and not has_bellman_error(problem):
        raise InputError(
            f"evaluation.bellman = '{evaluation.bellman}' needs a Game whose actions are all discrete, "
            "or all continuous and differentiable. Use 'never'."
        )
    if evaluation.score == "outcome_gap" and not any(problem.outcomes.values()):
        raise InputError("evaluation.score = 'outcome_gap' needs a game whose `outcomes` have a worth. Use 'gap'.")


class FullMeasure(NamedTuple):
    """In a sweep over a game's parameters, `study` is the largest disturbance of any of its trials, or else 0.

    With `needs_gap`, the gap is measured even where the score does not rest on it.
    """

    study: float | None = None
    needs_gap: bool = False
    helper: Helper | None = None


class Scorer:
    """`score` is minus the gap, or our follower's mean return against the reference leaders less the
    reference followers' against our leader. Higher is better. With a frozen player, it is the other's
    return against that one.
    """

    def __init__(self, pair: PlayerPair, evaluation: Evaluation, quick_helper: Helper | None = None) -> None:
        problem = pair.problem
        self.pair, self.evaluation, self.quick_helper = pair, evaluation, quick_helper
        self.kind = "reference" if pair.frozen else score_kind(problem, evaluation)
        self.arena = contested(problem)
        self.draws = evaluation_draws(self.arena, evaluation.games, SCORING_SEED)
        self.references = {
            (role, name): scripted_player(problem, role, name) for role, name in reference_opponents(problem)
        }
        for role, player in pair.frozen.items():
            source = frozen_source(pair.settings, role)
            self.references[role, str(source) if source in scripted_names(problem, role) else "frozen"] = player
        #: Of the last measure: the whole judgement if it made one, and the gap's JSON if it found a gap.
        self.judgement: dict[str, Any] | None = None
        self.gap: dict[str, Any] | None = None

    @property
    def _is_judged_in_full(self) -> bool:
        return self.kind != "reference" and self.evaluation.score != "searched"

    @cached_property
    def _quick_judge(self) -> Judge:
        problem = self.pair.problem
        is_ranked = self.quick_helper is not None and not can_beam(problem)  # A sweep's order needs more starts.
        games = self.evaluation.games if is_ranked else self.evaluation.gap_games
        return Judge(self.pair, games, SCORING_SEED, QUICK, self.evaluation.tolerance, helper=self.quick_helper)

    def measure(self, full: FullMeasure | None = None) -> dict[str, float]:
        """In mid-run the gap is from a quick search. A `full` one is the run's own."""
        pair, players = self.pair, self.pair.players()
        metrics = self._against_references(players)
        self.judgement = self.gap = None
        if full and (full.needs_gap or full.study is not None or self._is_judged_in_full):
            self.judgement = Judge(pair, tolerance=self.evaluation.tolerance, helper=full.helper).judgement()
            self.gap = self.judgement["gap"]
            metrics.update(headline_metrics(self.gap))
        if self.kind != "reference":
            self.gap = gap = self.gap or self._quick_judge.gap().summary()
            names = ("worst_case",) if self.kind == "worst_case" else ("gap", "gap_error", "outcome_gap")
            metrics.update({name: gap[name] for name in names if gap.get(name) is not None})
            metrics["score"] = -metrics[self.kind]
        if full and full.study:
            metrics.update(rising_attack(pair, players["leader"], full.study))
        if self.evaluation.bellman != "never":
            players = pair.players(sampled=self.evaluation.bellman == "sampled")
            metrics.update(bellman_check(pair.problem, players, SCORING_SEED))
        return metrics

    def _against_references(self, players: dict[Role, Player]) -> dict[str, float]:
        metrics: dict[str, float] = {}
        gains: dict[Role, list[float]] = {role: [] for role in ROLES if role not in self.pair.frozen}
        for (role, name), opponent in self.references.items():
            ours = players["follower" if role == "leader" else "leader"]
            if ours.role in gains:
                match = meet(self.arena, kept_feasible(ours), kept_feasible(opponent), self.draws)
                figures = {"return": float(match.returns.mean()), **match.rates()}
                metrics.update({f"{ours.role}_vs_{name}/{key}": value for key, value in figures.items()})
                if opponent is self.pair.frozen.get(role, opponent):
                    gains[ours.role].append(figures["return"] * (1 if role == "leader" else -1))
        return metrics | {"score": sum(sum(each) / len(each) for each in gains.values())}
