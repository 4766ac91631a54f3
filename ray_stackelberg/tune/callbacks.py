"""A config's `callbacks`: Tune's run beside the driver, and RLlib's inside each trial."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ray import tune

from ..catalog.bundles import working_in
from ..catalog.code import users_traceback
from ..catalog.games import class_named, source_of
from ..config.credentials import refuse_missing_credentials
from ..config.sections import Config
from ..errors import InputError
from ..runs.files import Folder
from ..saved.assets import code_of

_HOOKS = [name for name in vars(tune.Callback) if name.startswith("on_") or name == "setup"]


def built_callbacks(config: Config, assets: Folder, for_trial: bool = False) -> list[Any]:
    """Tune's callbacks, or `for_trial` a maker of each of RLlib's."""
    found = []
    for each in config.callbacks:
        refuse_missing_credentials(f"The callback {each.name}", each.params)
        kind: Any = class_named(
            "callbacks", each.name, object, source_of(each.name, code_of(assets, each.name).get(each.name))
        )
        if not issubclass(kind, tune.Callback) and not hasattr(kind, "on_train_result"):
            raise InputError(f"callbacks: {each.name} is neither a ray.tune.Callback nor an RLlibCallback. Name one.")
        if for_trial and not issubclass(kind, tune.Callback):
            found.append(partial(kind, **each.params))
        elif not for_trial and issubclass(kind, tune.Callback):
            try:
                found.append(kind(**each.params))
            except Exception as error:
                raise InputError(
                    f"callbacks: {each.name} failed with the params {list(each.params)}:\n{users_traceback(error)}"
                ) from error
    return found


class Relay(tune.Callback):
    """Passes on only results with a score, in the folder where the user started: Tune works in a temporary one.

    To Tune, a trial that reports its own failure has completed, and a step is a report, which comes by the clock.
    Callbacks are told of an error instead, and of outer iterations.
    """

    def __init__(self, callbacks: list[Any], note: Callable[[str], None]) -> None:
        self.callbacks, self.note, self.folder = callbacks, note, Path.cwd()
        self.failed: set[str] = set()
        for name in _HOOKS:
            setattr(self, name, partial(self._call, name))

    def __reduce__(self) -> Any:
        return tune.Callback, ()

    def _call(self, hook: str, *arguments: Any, **keywords: Any) -> None:
        if hook == "on_trial_result":
            result = dict(keywords["result"])
            if result.pop("failed"):
                self.failed.add(keywords["trial"].trial_id)
            if "score" not in result:
                return
            keywords["result"] = result | {"training_iteration": result["outer_iterations"]}
        elif hook == "on_trial_complete" and keywords["trial"].trial_id in self.failed:
            hook = "on_trial_error"
        for callback in list(self.callbacks):
            try:
                with working_in(self.folder):
                    getattr(callback, hook)(*arguments, **keywords)
            except Exception as error:
                self.callbacks.remove(callback)
                self.note(
                    f"The callback {type(callback).__name__} failed and is no longer called:\n{users_traceback(error)}"
                )
