"""Mid-run scores that a free core finds while the trial trains on.

A report waits here for its score, and no later state is sent before it but the last. So the run folder gets the same
rows, in the same order, as from a trial that stops for each score.
"""

import time
from collections import deque
from typing import NamedTuple

from ..evaluation.helper import can_be_split
from ..evaluation.scoring import score_kind
from ..problem import Problem
from ..training.players import PlayerPair
from .judging_tasks import JudgingTasks, StartedScore
from .messages import Job, Progress
from .plan import CHOSEN_CHECKPOINTS

#: After so many seconds the trial stops for a score, which bounds the training that an interrupt can lose.
LONGEST_WAIT = 45


class _Waiting(NamedTuple):
    report: Progress
    score: StartedScore
    deadline: float


class DeferredScores:
    def __init__(self, job: Job, tasks: JudgingTasks) -> None:
        self.job = job
        self.tasks = tasks
        self.waiting: deque[_Waiting] = deque()

    def may_defer(self, problem: Problem) -> bool:
        """Not where a score decides anything or has listeners, nor where checkpoints were asked for more often."""
        job, config = self.job, self.job.config
        decides = job.shared_by or job.pause_at or config.algorithm.target_gap or config.algorithm.time_limit
        is_frequent = config.algorithm.outer_iterations // config.checkpoint.every > CHOSEN_CHECKPOINTS
        is_frozen = config.algorithm.frozen_leader or config.algorithm.frozen_follower
        is_dear = score_kind(problem, config.evaluation) != "reference" and not is_frozen
        if decides or config.callbacks or is_frequent or not is_dear:
            return False
        return can_be_split(problem) and self.tasks.has_core()

    def add(self, report: Progress, pair: PlayerPair) -> None:
        self.waiting.append(_Waiting(report, self.tasks.start_score(pair), time.monotonic() + LONGEST_WAIT))

    def is_due(self) -> bool:
        """Whether the oldest should be taken now."""
        return bool(self.waiting) and (self.waiting[0].score.is_ready() or time.monotonic() > self.waiting[0].deadline)

    def take(self) -> tuple[Progress, dict[str, float]]:
        """The oldest report and its score. This waits for a task that has begun, and else finds the score itself."""
        report, score, _ = self.waiting.popleft()
        return report, score.result()
