"""The driver's record of an experiment: which trial is next, what each reported, and the folder."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

from ..config.sections import Config, Sweep
from ..errors import InputError, RunError
from ..runs.checkpoints import Checkpoint, newest_checkpoint
from ..runs.files import WritableFolder
from ..runs.folder import ASSETS, SUMMARY, TRIALS, Run, encode_json, holds_run
from ..runs.ranking import best_trial, is_of_game, key_effects, ranked_settings
from ..runs.storage import MemoryFolder
from ..runs.tables import trial_name
from ..runs.writing import RunWriter, rewrite_config, start_folder, write_judgement
from ..saved.assets import load_own_rules
from .messages import Job, Progress
from .plan import Plan, run_identity, skips_duplicates
from .population import generation_length, is_population, replacements
from .search import Values, search_for

# A trial whose process dies this often with no progress in between has failed.
MAX_LOSSES = 4


class Ledger:
    """Trials are numbered `setting · seeds + seed's position`. A plain run is trial 0, in the folder itself."""

    def __init__(self, folder: WritableFolder, name: str, plan: Plan | None = None) -> None:
        """`plan` is that of a run that has just been started. One that resumes has its own in its folder."""
        run = Run(folder)
        self.folder, self.name, self.config, self.command = folder, name, run.config, run.manifest["command"]
        self.assets = MemoryFolder((folder / ASSETS).tree())
        load_own_rules(self.config.algorithm, self.assets)
        self.plan = plan or Plan(self.config, self.assets, run.manifest["chosen"])
        self.search = search_for(self.config.sweep or Sweep(), self.config.seed)
        self.seeds, self.count = self.config.seeds(), self.config.trial_count()
        #: How many of them will run, as far as is known at the start.
        self.expected = self.plan.trial_count()
        self.entries: dict[int, dict[str, Any]] = {}
        self.writers: dict[int, RunWriter] = {}
        self.values: dict[int, Values] = {}
        self.closed: set[int] = set()
        #: Outer iterations as last reported, which the state in hand may lag behind.
        self.reached: dict[int, int] = {}
        #: The outer iteration at which each trial ends, or next restarts.
        self.planned: dict[int, int] = {}
        #: The first setting that resolved to each run; and by number, each later one, which is not run.
        self.first_settings: dict[str, int] = {}
        self.duplicates: dict[int, dict[str, Any]] = {}
        self.losses: Counter[int] = Counter()
        self.retries: deque[int] = deque()
        #: Members of a population that have reached the end of the generation, which is at `pause_at`.
        self.paused: set[int] = set()
        self.pause_at: int | None = None
        self._summary_due, self._stale = 0.0, False
        numbers = [int(name) for name in (folder / TRIALS).names() if name.isdigit()] if run.is_sweep else [0]
        for number in numbers:
            self._recall(number)
        self.waiting: Iterator[int] = (number for number in range(self.count) if number not in self.closed)
        if is_population(self.config):
            length = generation_length(self.config)
            behind = min(
                (
                    self.entries.get(number, {}).get("outer_iterations", 0)
                    for number in range(self.count)
                    if number not in self.closed
                ),
                default=0,
            )
            ahead = max(
                (
                    entry.get("outer_iterations", 0)
                    for number, entry in self.entries.items()
                    if number not in self.closed
                ),
                default=0,
            )
            # Where all stand at a generation's end, its replacements may be unfinished, and are made again.
            self.pause_at = length * max(1, behind // length + (ahead > behind or behind % length > 0))

    def path(self, number: int) -> str:
        return f"{TRIALS}/{number:05d}" if self.config.sweep else "."

    def label(self, number: int) -> str:
        return f"{self.name}/{number:05d}" if self.config.sweep else self.name

    def _folder(self, number: int) -> WritableFolder:
        return self.folder / self.path(number) if self.config.sweep else self.folder

    def _config(self, number: int) -> Config:
        setting, position = divmod(number, len(self.seeds))
        if setting not in self.values:
            self.values[setting] = self.search.ask(setting)
        if holds_run(self._folder(number)):
            return self.plan.resumed_trial(self.values[setting], Run(self._folder(number)).config)
        return self.plan.trial(self.values[setting], self.seeds[position])

    def _recall(self, number: int) -> None:
        if not holds_run(self._folder(number)):
            return
        run = Run(self._folder(number))
        self.values[number // len(self.seeds)] = run.manifest.get("values", {})
        summary, checkpoint = run.summary(), newest_checkpoint(run.folder)
        done = checkpoint.outer_iterations if checkpoint else 0
        settings = (config := self._config(number)).algorithm
        self.first_settings.setdefault(run_identity(config), number // len(self.seeds))
        timed_out = checkpoint and settings.time_limit and checkpoint.seconds >= settings.time_limit
        is_trained = done >= settings.outer_iterations
        if settings.moves is not None:
            is_trained = checkpoint is not None and checkpoint.moves >= settings.moves
        if settings.target_gap is not None:
            is_trained = summary.get("relative_gap") is not None and summary["relative_gap"] <= settings.target_gap
        whole = summary.get("stopped_early") or timed_out or is_trained
        if summary["status"] == "diverged" or (summary["status"] == "finished" and whole):
            self._close(number, summary)
        else:
            self._enter(number, {**summary, "status": "interrupted", "outer_iterations": done})

    def _enter(self, number: int, summary: dict[str, Any]) -> None:
        setting = number // len(self.seeds)
        self.entries[number] = {
            "path": self.path(number),
            "setting": setting,
            "values": self.values[setting],
            **summary,
        }
        self._stale = True

    def _close(self, number: int, summary: dict[str, Any]) -> None:
        self._enter(number, summary)
        self.closed.add(number)
        self.writers.pop(number, None)
        first = number - number % len(self.seeds)
        if self.closed.issuperset(siblings := range(first, first + len(self.seeds))):
            scores = [self.entries[each]["score"] for each in siblings]
            self.search.tell(self.entries[number]["values"], None if None in scores else sum(scores) / len(scores))

    def is_done(self) -> bool:
        return len(self.closed) >= self.count

    def next_job(self) -> tuple[int, Job] | None:
        """The next trial to run, from its newest state; None if none is waiting."""
        while (number := self.retries.popleft() if self.retries else next(self.waiting, None)) is not None:
            try:
                config = self._config(number)
            except InputError as error:  # Values that are each valid may not be so together.
                self._close(number, {"status": "failed", "score": None, "error": str(error), "config": {}})
                continue
            if self._is_duplicate(number, config):
                continue
            if number not in self.writers:
                folder = self._folder(number)
                if not holds_run(folder):
                    start_folder(
                        folder,
                        config,
                        self.assets,
                        self.command,
                        values=self.values[number // len(self.seeds)],
                        chosen=self.plan.chosen,
                    )
                rewrite_config(folder, config)
                self.writers[number] = RunWriter(folder, config)
                self._enter(number, self.writers[number].save("running"))
            writer = self.writers[number]
            if (
                self.pause_at
                and self.pause_at < config.algorithm.outer_iterations
                and writer.iterations >= self.pause_at
                and writer.latest.get("outer_iterations") == writer.iterations
            ):
                self.paused.add(number)
                continue
            shared_by = self.name if self.count > 1 else None
            return number, Job(
                " ".join(filter(None, [self.label(number), trial_name(self.entries[number])])),
                config,
                self.assets,
                writer.state,
                self.pause_at,
                shared_by=shared_by,
                seconds=writer.seconds,
                study=self._study(),
                is_ranked=self._study() is None and self.count > len(self.seeds),
            )
        if self.paused and len(self.paused) + len(self.closed) == self.count:
            self._next_generation()
            return self.next_job()
        return None

    def _is_duplicate(self, number: int, config: Config) -> bool:
        """If so, it is closed."""
        setting = number // len(self.seeds)
        first = self.first_settings.setdefault(run_identity(config), setting)
        has_begun = any(setting * len(self.seeds) + at in self.entries for at in range(len(self.seeds)))
        if first == setting or has_begun or not skips_duplicates(self.config):
            return False
        self.duplicates[setting] = {"setting": setting, "values": self.values[setting], "same_as": first}
        self.closed.add(number)
        self._stale = True
        return True

    def _study(self) -> float | None:
        axes = self.config.sweep.axes() if self.config.sweep else {}
        if not any(map(is_of_game, axes)):
            return None
        strengths = axes.get("game.params.disturbance", ("", []))[1]
        return float(max(strengths, default=0))

    def _next_generation(self) -> None:
        """A setting with a seed that has ended neither gives nor takes."""
        assert self.pause_at is not None
        seeds = range(len(self.seeds))
        members = {number // len(seeds): [number - number % len(seeds) + at for at in seeds] for number in self.paused}
        members = {setting: numbers for setting, numbers in members.items() if self.paused.issuperset(numbers)}
        scores = {
            setting: sum(self.writers[number].latest["score"] for number in numbers)
            for setting, numbers in members.items()
        }
        for setting, (donor, values) in replacements(self.config, self.pause_at, scores, self.values).items():
            self.values[setting] = values
            for number, source in zip(members[setting], members[donor], strict=True):
                writer, state = self.writers[number], self.writers[source].state
                assert state is not None
                writer.config = self._config(number)
                writer.replace_state(state)
                lineage = Run(writer.folder).manifest.get("lineage", {}) | {str(self.pause_at): self.path(source)}
                rewrite_config(writer.folder, writer.config, values=values, lineage=lineage)
                self._enter(number, writer.save("running"))
        self.retries.extend(sorted(self.paused))
        self.paused, self.pause_at = set(), self.pause_at + generation_length(self.config)

    def history(self) -> Iterator[tuple[int, int, float]]:
        """Each score in the folder: the trial's number, its outer iterations, and the score."""
        for number in sorted(self.entries):
            for row in Run(self._folder(number)).metrics() if holds_run(self._folder(number)) else ():
                if row.get("score") is not None and row["outer_iterations"] <= self.entries[number].get(
                    "outer_iterations", 0
                ):
                    yield number, row["outer_iterations"], row["score"]

    def record(self, number: int, progress: Progress, last: bool) -> None:
        """`last` is set where Tune ends the trial, which before its end means that the scheduler did."""
        writer = self.writers[number]
        self.reached[number] = progress.ahead or progress.outer_iterations
        self.planned[number] = progress.planned or writer.config.algorithm.outer_iterations
        is_new_phase, writer.phase = writer.phase != progress.phase, progress.phase
        if progress.trained is not None:
            writer.advance(progress.outer_iterations, progress.moves, progress.trained)
            writer.seconds = progress.seconds
        if progress.state is not None:
            if progress.outer_iterations > writer.iterations:
                del self.losses[number]
            if progress.outer_iterations >= writer.saved:  # Else it comes with a score that was found late.
                writer.advance(progress.outer_iterations, progress.moves, progress.state)
                writer.seconds, writer.target = progress.seconds, progress.target
        if progress.judgement is not None and progress.state is not None:
            write_judgement(writer.folder, Checkpoint.decode(progress.state), progress.judgement)
        if progress.scored:
            writer.record(progress.metrics, progress.status == "finished", (progress.outer_iterations, progress.moves))
        if progress.status == "diverged":
            writer.rewind()
        if progress.error is not None:
            self._close(number, writer.save(progress.status, error=progress.error))
        elif progress.status == "paused":
            self.paused.add(number)
            self._enter(number, writer.save("running"))
        elif last:
            more = {"timed_out": True} if progress.timed_out else {}
            self._close(number, writer.save("finished", stopped_early=progress.status == "running", **more))
        elif progress.scored or progress.trained or writer.saved < 0:
            self._enter(number, writer.save("running"))
        elif is_new_phase and self.config.sweep is None:
            writer.show_phase()
        elif is_new_phase:  # A sweep's own summary has it, which spares a write for each trial.
            self._enter(number, self.entries[number] | {"phase": progress.phase})

    def lose(self, number: int, reason: str) -> None:
        """The trial's process died. It goes on from its newest state."""
        self.losses[number] += 1
        if self.losses[number] < MAX_LOSSES:
            self.retries.append(number)
        else:
            self._close(
                number,
                self.writers[number].save("failed", error=f"Its process died {MAX_LOSSES} times.\n{reason}"),
            )

    def iterations(self) -> tuple[float, float]:
        """Outer iterations done and planned, counting each trial as the config's own length."""
        length = self.config.algorithm.outer_iterations
        if self.count == 1:
            length = self.planned.get(0, length)
        open_ = sum(
            self.reached.get(number, writer.iterations)
            / self.planned.get(number, max(writer.iterations, writer.config.algorithm.outer_iterations))
            for number, writer in self.writers.items()
        )
        left_out = len(self.seeds) * len(self.duplicates)
        return (len(self.closed) - left_out + open_) * length, min(self.count - left_out, self.expected) * length

    def phases(self) -> Counter[str]:
        """How many of the open trials are in each phase."""
        return Counter(writer.phase for number, writer in self.writers.items() if number not in self.paused)

    def publish(self) -> None:
        """Rewrite a sweep's summary if it changed, but never spend over a twentieth of the time on it."""
        if self._stale and time.monotonic() >= self._summary_due:
            started = time.monotonic()
            self._summarise("running")
            self._summary_due = started + 20 * (time.monotonic() - started)

    def finish(self) -> dict[str, Any]:
        """Save every open trial, and write and return the final summary."""
        failure = None
        for number, writer in self.writers.items():
            try:
                self._enter(number, writer.save("interrupted"))
            except RunError as error:
                failure = error
        scored = any(entry["status"] == "finished" for entry in self.entries.values())
        summary = self._summarise("interrupted" if not self.is_done() else "finished" if scored else "failed")
        if failure is not None:
            raise failure
        return summary

    def _summarise(self, status: str) -> dict[str, Any]:
        self._stale = False
        if self.config.sweep is None:
            return Run(self.folder).summary()
        trials = [self.entries[number] for number in sorted(self.entries)]
        settings = ranked_settings(trials, len(self.seeds))
        summary = {
            "status": status,
            "planned_trials": self.count - len(self.seeds) * len(self.duplicates),
            "best": best_trial(trials, settings),
            "settings": settings,
            "duplicates": (duplicates := list(self.duplicates.values())),
            "effects": key_effects(trials, settings, duplicates),
            "trials": trials,
            "config": self.config.saved(),
        }
        self.folder.write(SUMMARY, encode_json(summary, None))
        return summary
