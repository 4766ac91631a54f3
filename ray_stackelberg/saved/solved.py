"""Writing a game that was solved outright as a run folder."""

from typing import Any

from ..config.sections import Config
from ..config.settings import Spec
from ..evaluation.calibration import safe_set_of
from ..evaluation.judging import Judge, headline_metrics
from ..evaluation.plans import PlanPair, SolvedPlan
from ..evaluation.solving import SOLVED, Solved, SolvedPair
from ..problem import Problem
from ..runs.checkpoints import Checkpoint
from ..runs.files import WritableFolder
from ..runs.storage import MemoryFolder
from ..runs.writing import write_finished_run
from .assets import with_defaults


def _settings(problem: Problem) -> Spec:
    return Spec(
        gradient=SOLVED, normalize=False, clock=not problem.is_endless, mixed=problem.simultaneous, outer_iterations=1
    )


def solved_pair(problem: Problem, solved: Solved, is_deployed: bool = True) -> SolvedPair:
    """Its safe set, if it has one, is calibrated."""
    safe_set_of(pair := SolvedPair(problem, _settings(problem), {}, {}, solved.tables(is_deployed)))
    return pair


def plan_pair(problem: Problem, solved: SolvedPlan) -> PlanPair:
    return PlanPair(problem.shielded(None), _settings(problem), {}, {}, solved.tables())


def write_solved(
    folder: WritableFolder,
    config: Config,
    assets: MemoryFolder,
    command: str,
    pair: SolvedPair | PlanPair,
    solved: Solved = Solved(None),  # noqa: B008
) -> None:
    """Its players are judged as any run's are."""
    judgement: dict[str, Any] = Judge(pair, tolerance=config.evaluation.tolerance, solved=solved).judgement()
    metrics = headline_metrics(judgement["gap"]) | {"score": -judgement["gap"]["gap"]}
    config = with_defaults(config.model_copy(update={"algorithm": pair.settings, "sweep": None}), assets)
    write_finished_run(folder, config, assets, command, Checkpoint(1, 0, dict(pair.tables)), metrics, judgement)
