"""The grid or the rival pair behind a quick score, found once for all the trials of a sweep that a process runs."""

from collections.abc import Callable
from typing import ClassVar

from ..evaluation.helper import Groundwork, Helper
from ..evaluation.meter import QUICK, GapMeter
from ..evaluation.scoring import SCORING_SEED
from ..problem import Problem
from ..rollouts.rewards import contested
from ..training.players import PlayerPair
from .messages import Job


class SharedGroundwork(Helper):
    _last: ClassVar[dict[tuple[object, ...], Groundwork]] = {}

    def __init__(self, job: Job) -> None:
        self.tolerance = job.config.evaluation.tolerance
        self.key = job.shared_by, repr(job.config.game), self.tolerance

    def groundwork(self, problem: Problem) -> Groundwork:
        if self.key not in self._last:
            self._last.clear()
            self._last[self.key] = GapMeter(contested(problem), None, SCORING_SEED, QUICK, self.tolerance).groundwork()
        return self._last[self.key]

    def start_follower(self, pair: PlayerPair, groundwork: Groundwork) -> Callable[[], None]:
        return lambda: None
