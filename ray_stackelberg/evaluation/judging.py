"""A pair's whole judgement: its gap, its safe set, its worst scenario, and the pictures that go with them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from ..backup.q import Value
from ..config.sections import DEFAULT_TOLERANCE
from ..game import Role
from ..policies.players import Player, ScriptedPlayer, scripted_names, scripted_player
from ..policies.shield import Safety
from ..problem import Problem
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import generator_for
from ..rollouts.examples import play_signature
from ..rollouts.rewards import contested, margin_game, pays_nothing
from ..training.players import Baseline, PlayerPair
from .bounds import error_of, heeding_safety
from .calibration import safe_set_of
from .gap import Gap, WorstCase
from .helper import Groundwork, Helper, can_be_split
from .meter import GapMeter
from .pictures import pictures
from .plan_meter import PlanMeter
from .plans import PlanPair
from .replies import Effort
from .robustness import robustness
from .safe_set import SafeSet, played_margin
from .scenario import as_csv, scenario_of
from .solving import Solution, Solved, safe_game, safety_of

FULL = Effort()
#: The starts on which a run's safe set is held against a solution's.
COMPARED_STARTS = 2000
#: A saved scenario has whole games, up to about so many rows.
SCENARIO_ROWS = 50_000


@dataclass
class Judge:
    """Measures a pair, whose weights may change between measures.

    A game with a safety margin and no rewards is judged on its least margin. One with both is judged on its return,
    from the starts that can be kept safe, and against leaders that keep them so.
    """

    pair: PlayerPair
    games: int | None = None
    seed: int = 0
    effort: Effort = FULL
    tolerance: float = DEFAULT_TOLERANCE
    solved: Solved = Solved(None)  # noqa: RUF009
    helper: Helper | None = None

    def _meter(self, problem: Problem, known: Solution | None) -> GapMeter:
        return GapMeter(problem, self.games, self.seed, self.effort, self.tolerance, known)

    def _prepared_meter(self, groundwork: Groundwork) -> GapMeter:
        meter = self._meter(contested(self.pair.problem), groundwork.solution)
        meter.take(groundwork)
        return meter

    @cached_property
    def _margin_meter(self) -> GapMeter:
        if self.helper is not None and can_be_split(self.pair.problem):
            return self.meter
        return self._meter(margin_game(self.pair.problem), self.solved.margin)

    @cached_property
    def _reference(self) -> Safety | None:
        """The solution of the game of the margin, which shares no flaw with the run's own."""
        solution = self._margin_meter.finite or self._margin_meter.any_solution
        return None if solution is None else safety_of(solution)

    @cached_property
    def meter(self) -> GapMeter:
        pair = self.pair
        if isinstance(pair, PlanPair):
            return PlanMeter(pair, self.games, self.seed, self.effort, self.tolerance)
        if self.helper is not None and can_be_split(pair.problem):
            return self._prepared_meter(self.helper.groundwork(pair.problem))
        if pair.safety is None:
            return self._meter(pair.problem, self.solved.returns)
        safe = None if pays_nothing(pair.problem) else safe_game(pair.problem, self._reference or pair.safety)
        return self._margin_meter if safe is None else self._meter(safe, self.solved.returns)

    def _players(self) -> tuple[dict[Role, Player], Value | None]:
        safety = self.pair.safety
        if safety is None or self.meter.problem.objective.is_sum:
            return self.pair.players(), self.pair.critic()
        return {"leader": safety.leader, "follower": safety.follower}, safety.value

    def gap(self) -> Gap:
        follower = None
        if self.helper is not None and can_be_split(self.pair.problem) and self.meter.method != "exact":
            follower = self.helper.start_follower(self.pair, self.meter.groundwork())
        return self.meter.measure(*self._players(), follower)

    def follower_worst_case(self, groundwork: Groundwork) -> WorstCase:
        """A helper's part of `gap`."""
        return self._prepared_meter(groundwork).first_worst_case("follower", *self._players())

    def judgement(self) -> dict[str, Any]:
        problem, safe_set = self.pair.problem, safe_set_of(self.pair)
        gap, (players, critic) = self.gap(), self._players()
        summary = gap.summary()
        rows = gap.leader.match.rollout
        if not (is_known := self.pair.is_known(rows.state, rows.round)).all():
            summary["unsolved_rate"] = 1 - float(is_known.double().mean())
        if safe_set is not None:
            summary["safety"] = safety = self._safety(safe_set)
            decision = heeding_safety(gap.decision, safety["missed_share"], safety["lost"], self.tolerance)
            summary.update(decision._asdict())
        if scripted := scripted_names(problem, "leader")[1:]:
            leaders = {name: scripted_player(problem, "leader", name) for name in scripted}
            cases = {
                name: self.meter.worst_case(each, players["follower"], critic, False) for name, each in leaders.items()
            }
            summary["scripted_leaders"] = {name: each.value for name, each in cases.items()}
        if self.pair.baseline is not None:
            summary["baseline"] = self._baseline(self.pair.baseline, gap, players["follower"], critic)
        with keyed_chance(problem, "pictures"):
            scenario = scenario_of(gap.leader.match, problem)
            last_game = scenario["game"].iloc[:SCENARIO_ROWS].max()
            return {
                "gap": summary | robustness(problem, players, self.seed),
                "pictures": pictures(gap, problem, players, critic, safe_set) | self._bounds_against_time(),
                "scenario": as_csv(scenario[scenario["game"] <= last_game]),
                "signature": play_signature(problem),
            }

    def _baseline(self, baseline: Baseline, gap: Gap, follower: Player, critic: Value | None) -> dict[str, Any]:
        """The worst case of the controller that the run started from, by the searches that found our leader's."""
        meter, problem, draws = (
            self.meter,
            self.meter.problem,
            gap.leader.match.draws.rounds(slice(self.meter.problem.horizon)),
        )
        with baseline(problem.shielded(None) if problem.shield else problem) as controller:
            size, arena = draws.start.shape[1], controller.problem
            if (memory := arena.start(1, generator_for(0)).shape[1] - size) and arena.has_model:
                meter = GapMeter(arena, len(draws), self.seed, self.effort, self.tolerance)
                meter.draws = replace(draws, start=torch.nn.functional.pad(draws.start, (0, memory)))
                own, value = follower, critic
                follower = ScriptedPlayer(
                    arena, "follower", lambda state, move, round: own.act(state[:, :size], move, round)
                )
                critic = value and (lambda state, round: value(state[:, :size], round))
            theirs = meter.worst_case(controller, follower, critic, trains=True)
        errors = error_of(theirs.bound) + error_of(gap.leader.bound) if problem.is_random else 0
        is_beaten = not gap.leader.value + errors >= theirs.value and math.isfinite(gap.leader.value)
        return {"name": self.pair.settings.start_from, "worst_case": theirs.value, "is_beaten": is_beaten}

    def _bounds_against_time(self) -> dict[str, Any]:
        return {"bounds": self.pair.tables["history"].T.tolist()} if isinstance(self.pair, PlanPair) else {}

    @torch.no_grad()
    def _safety(self, safe_set: SafeSet) -> dict[str, Any]:
        summary = safe_set.summary()
        if self._reference is None or self.pair.problem.is_random:
            return summary | {"savable_share": None, "missed_share": None}
        start = self.pair.problem.start(COMPARED_STARTS, generator_for("savable", self.seed))
        is_savable = self._reference.problem.margin_with(start, 0, played_margin(self._reference, start, 0)) >= 0
        is_claimed = safe_set.margin(start, 0) >= 0
        missed = int((is_savable & ~is_claimed).sum()) / max(1, int(is_savable.sum()))
        # On top of the share that is reported, which is of other starts.
        savable = min(1.0, summary["safe_share"] + float((is_savable & ~is_claimed).double().mean()))
        return summary | {"savable_share": savable, "missed_share": missed}


def judge(
    pair: PlayerPair,
    games: int | None = None,
    seed: int = 0,
    effort: Effort = FULL,
    tolerance: float = DEFAULT_TOLERANCE,
) -> dict[str, Any]:
    """With no options but the run's tolerance, the run's one judgement."""
    return Judge(pair, games, seed, effort, tolerance).judgement()


def headline_metrics(gap: dict[str, Any]) -> dict[str, float]:
    """What a run's last row of metrics takes from its judgement."""
    found = gap | {"safe_share": gap.get("safety", {}).get("safe_share")}
    names = "gap", "gap_error", "outcome_gap", "worst_case", "value", "safe_share", "planted_loss_found"
    return {name: found[name] for name in names if found.get(name) is not None}
