"""Starting and resuming runs and sweeps."""

import math
import re
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..config.credentials import refuse_missing_credentials
from ..config.sections import Config, Resources
from ..errors import InputError, RunError
from ..evaluation.solving import SOLVED
from ..evaluation.target import refuse_unsupported_target
from ..runs.files import WritableFolder
from ..runs.folder import ASSETS, Run
from ..runs.occupancy import clear_unbegun, refuse_occupied
from ..runs.storage import LocalFolder
from ..runs.writing import rewrite_config, start_folder
from ..saved.assets import refuse_changed_data
from .connection import Cluster, connection
from .ledger import Ledger
from .observer import Observer
from .plan import Plan, trial_config
from .population import is_population
from .preflight import checked_values

_RESUMABLE = re.compile(
    r"algorithm\.(outer_iterations|time_limit|target_gap)|sweep\.samples|(resources|checkpoint|report)(\..+)?"
)


def launch(
    plan: Plan, folder: WritableFolder, command: str = "", address: str | None = None, observer: Observer | None = None
) -> dict[str, Any]:
    """Run what `preparing.configure` gave, and return the summary."""
    refuse_occupied(folder)
    with (
        _stop_on_signals() as stop,
        connection(address, _requests(plan.config), _name(folder)) as connect,
        folder.lock(),
    ):
        refuse_occupied(folder)
        clear_unbegun(folder)
        start_folder(folder, plan.config, plan.assets, command, chosen=plan.chosen, notes=plan.notes)
        return _run(Ledger(folder, _name(folder), plan), connect, observer or Observer(), stop)


def resume(
    folder: WritableFolder,
    overrides: Mapping[str, Any],
    address: str | None = None,
    observer: Observer | None = None,
) -> dict[str, Any]:
    run = Run(folder)
    if run.config.algorithm.gradient == SOLVED:
        raise InputError(f"{folder} was solved outright, so there is no training to resume.")
    for key, value in overrides.items():
        run.config.changed({key: value})
        if not _RESUMABLE.fullmatch(key):
            raise InputError(
                f"{key} = {value!r} would make this another experiment. `resume` can change "
                "algorithm.outer_iterations, algorithm.time_limit, algorithm.target_gap, sweep.samples, resources.*, "
                "checkpoint.* and report.*; else train anew."
            )
    config = run.config.changed(overrides)
    refuse_unsupported_target(config)
    refuse_missing_credentials(str(folder), config.model_dump())
    refuse_changed_data(folder / ASSETS)
    if (config.sweep is None) != (run.config.sweep is None) or config.trial_count() < run.config.trial_count():
        raise InputError("sweep.samples can only grow, and only for a sweep. Leave it out.")
    if is_population(config) and (config.trial_count(), config.checkpoint.every) != (
        run.config.trial_count(),
        run.config.checkpoint.every,
    ):
        raise InputError(
            "A population keeps its size and its generations. Leave out sweep.samples and checkpoint.every."
        )
    if "values" in run.manifest:
        raise InputError(f"{folder} is one trial of a sweep. Resume the sweep's own folder, two levels up.")
    trials = run.summary().get("trials", [run.summary()])
    done = max((each.get("outer_iterations", 0) for each in trials), default=0)
    if "algorithm.outer_iterations" in overrides and any(each.get("restarts") for each in trials):
        raise InputError(
            f"{folder} has restarted toward a target, so its length is no longer algorithm.outer_iterations. "
            "To train it further, lower algorithm.target_gap or raise algorithm.time_limit."
        )
    if "algorithm.outer_iterations" in overrides and config.algorithm.moves:
        raise InputError(f"The length of {folder} is algorithm.moves. To train it further, set algorithm.target_gap.")
    if "algorithm.outer_iterations" in overrides and config.algorithm.outer_iterations < done:
        raise InputError(
            f"algorithm.outer_iterations = {config.algorithm.outer_iterations} is behind the {done} done. Use more."
        )
    with (
        _stop_on_signals() as stop,
        folder.lock(),
        connection(address, _requests(config), _name(folder)) as connect,
    ):
        rewrite_config(
            folder, config, chosen=[key for key in run.manifest["chosen"] if not key.startswith(tuple(overrides))]
        )
        return _run(Ledger(folder, _name(folder)), connect, observer or Observer(), stop)


def _name(folder: WritableFolder) -> str:
    path = str(folder.path.resolve() if isinstance(folder, LocalFolder) else folder)
    return path.partition("?")[0].rpartition("/")[2]


def _requests(config: Config) -> list[Resources]:
    if config.sweep is None or not any(key.startswith("resources") for key in config.sweep.space):
        return [config.resources]
    return list({trial_config(config, values, config.seed).resources for values in checked_values(config)})


def _run(ledger: Ledger, connect: Callable[[], Cluster], observer: Observer, stop: threading.Event) -> dict[str, Any]:
    try:
        ledger.publish()
        if not ledger.is_done():
            cluster = connect()
            _announce(cluster, ledger.folder, observer)
            from .tuning import run_trials

            _catch_signals(stop)  # Ray has put in a handler of its own.
            capacity = (
                math.inf
                if ledger.config.resources.wait_for_nodes
                else sum(node.get("CPU", 0) for node in cluster.nodes)
            )
            run_trials(ledger, observer, stop, capacity)
    except Exception as error:
        # Tune wraps what a callback raises. A signal to the whole process group takes Ray down under it.
        if (cause := _find(error, RunError)) is not None:
            raise cause from None
        if not stop.is_set():
            raise
    finally:
        summary = ledger.finish()
    return summary


def _find(error: BaseException | None, kind: type[BaseException]) -> BaseException | None:
    seen = set()  # Ray raises some errors from themselves.
    while error is not None and not isinstance(error, kind) and id(error) not in seen:
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return error if isinstance(error, kind) else None


def _announce(cluster: Cluster, folder: WritableFolder, observer: Observer) -> None:
    if cluster.dashboard:
        observer.note(f"Dashboard: {cluster.dashboard} (`ray get-auth-token` prints its token)")
    observer.note(f"Prometheus metrics: {cluster.metrics} (needs Ray's token, as in cluster/prometheus.yml)")
    if len(cluster.nodes) > 1 and isinstance(folder, LocalFolder):
        observer.note(
            f"This cluster has several nodes. Unless {folder} is on shared storage, the results exist on this "
            "node alone and are lost with it. To keep them, give --out a shared mount or s3://BUCKET/PREFIX."
        )


def _catch_signals(stop: threading.Event) -> None:
    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, handle)


@contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM set the event, so that trials are saved in good order. A second one does not wait."""
    stop, before = (
        threading.Event(),
        {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)},
    )
    _catch_signals(stop)
    try:
        yield stop
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)
