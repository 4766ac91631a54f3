"""A whole config: its sections, and setting keys by their dotted names."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..errors import InputError, nearest
from .credentials import concealed
from .settings import Settings
from .validation import Count, Natural, NonNegative, Positive, Section, validated

MAX_TRIALS = 100_000
DEFAULT_TOLERANCE = 0.05
AXIS_KINDS = ("grid", "choice", "uniform", "loguniform", "integer")
_SPACE = "sweep.space."


class GameChoice(Section):
    name: str
    """A built-in game, `module:Class` or `path/to/file.py:Class` ([games](games.md)); or `gymnasium:ID`,
    `pettingzoo:MODULE` or `rllib:module:Class` ([environments](environments.md)). Setting it on the command line drops
    the file's `params`.
    """
    params: dict[str, Any] = Field(default={})
    """The game's constructor arguments. `horizon` and `discount` are among them."""


class Resources(Section):
    env_runners: Natural = 0
    """Remote actors that play, for each trial. With 0, the trial's own process plays."""
    learners: Natural = 0
    """Remote actors that learn, for each trial. With 0, the trial's own process learns."""
    gpus_per_learner: NonNegative = 0.0
    """Whole or fractional. With 0 learners, the trial's process gets them."""
    gpus_per_env_runner: NonNegative = 0.0
    """Whole or fractional."""
    cpus_per_env_runner: Positive | None = None
    """By default, as [clusters](cluster.md#resources) says."""
    cpus_per_trial: Positive | None = None
    """For the trial's own process. By default, as [clusters](cluster.md#resources) says."""
    concurrent_trials: Count | None = None
    """By default, all that fit."""
    wait_for_nodes: bool = False
    """Wait for nodes to join, in place of refusing a request that does not fit."""
    dashboard: bool = True
    """Start the dashboard with a local Ray."""

    @model_validator(mode="after")
    def _whole_above_one(self) -> Self:
        for name in ("gpus_per_learner", "gpus_per_env_runner", "cpus_per_env_runner", "cpus_per_trial"):
            if (value := getattr(self, name) or 0) > 1 and value % 1:
                raise ValueError(f"{name} = {value} is a fraction above 1. Use {math.ceil(value)}")
        return self


class Evaluation(Section):
    """The `evaluation` section of a config."""

    score: Literal["auto", "gap", "outcome_gap", "reference", "searched"] = "auto"
    """`gap`, `outcome_gap` or `reference`. `auto` is the gap wherever the game has a model; `searched`, only where it
    is exact or by beam search.
    """
    games: Count = 128
    """Games against each reference opponent. A slow environment gets fewer by default."""
    gap_games: Count = 24
    """Starts behind the gap in mid-run. A sweep uses `games` in its place, unless the search is a beam."""
    bellman: Literal["never", "played", "sampled"] = "never"
    """Also log the Bellman error of the policies as `played`, or as `sampled` in training."""
    tolerance: Annotated[Positive, Field(lt=1)] = DEFAULT_TOLERANCE
    """The [verdict's threshold](evaluation.md#the-tolerance), as a share."""


class Checkpointing(Section):
    every: Count = 200
    """Outer iterations between checkpoints, scores and rows of metrics. Where the estimator chooses the run's length, a
    quarter of that.
    """
    keep: Annotated[Count, Field(ge=2)] = 2
    """The newest checkpoints that are kept."""


class Reporting(Section):
    at_end: bool = True
    """Write the report when the run or sweep ends."""


class Sweep(Section):
    space: dict[str, Any] = Field(default={})
    """For any config key, one of `{grid: [...]}`, `{choice: [...]}`, `{uniform: [low, high]}`, `{loguniform: [low,
    high]}` or `{integer: [low, high]}`, with both ends included.
    """
    seeds: Annotated[list[Natural], Field(min_length=1)] | None = None
    """Each setting runs once with each. By default, with `seed` alone."""
    search: Literal["grid", "random", "optuna"] = "grid"
    """`grid` crosses the grid axes and draws the others. `random` and `optuna` draw every axis."""
    samples: Count | None = None
    """With `grid`: draws at each grid point, by default 4 if any axis is random and else 1. Otherwise: settings in all,
    by default 16.
    """
    scheduler: Literal["none", "asha", "pbt"] = "none"
    """`asha` stops trials whose score lags. `pbt` trains in generations, after each of which the worst settings copy
    the best and perturb its values; it takes only keys that can change in mid-run, such as step sizes. Both resume.
    """
    grace_iterations: Count | None = None
    """With `asha`: no trial stops sooner, by default at a ninth of the run. With `pbt`: a generation's length, by
    default `checkpoint.every`.
    """
    reduction_factor: Annotated[Count, Field(ge=2)] = 3
    """With `asha`: one in so many goes on at each rung. With `pbt`: one in so many is replaced."""

    def axes(self) -> dict[str, tuple[str, list[Any]]]:
        """For each swept key, its kind and its values or bounds."""
        return {key: _axis(key, entry) for key, entry in self.space.items()}

    def setting_count(self) -> int:
        axes = self.axes().values()
        if self.search != "grid":
            return self.samples or 16
        points = math.prod(len(values) for kind, values in axes if kind == "grid")
        return points * (self.samples or (1 if all(kind == "grid" for kind, _ in axes) else 4))


class Callback(Section):
    """A Tune or RLlib callback's class, named like a game, and its constructor's arguments."""

    name: str
    params: dict[str, Any] = Field(default={})


def _named_alone(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class Config(Section):
    game: GameChoice
    algorithm: Settings = Settings()
    resources: Resources = Resources()
    checkpoint: Checkpointing = Checkpointing()
    evaluation: Evaluation = Evaluation()
    report: Reporting = Reporting()
    callbacks: list[Annotated[Callback, BeforeValidator(_named_alone)]] = Field(default=[])
    """Classes named like games, each as a name or as `{name: ..., params: {...}}`, such as
    `ray.air.integrations.mlflow:MLflowLoggerCallback`. RLlib's run inside each trial. Tune's run beside the driver:
    their step is the outer iteration, and a trial that fails or diverges reaches them as an error.
    """
    seed: Annotated[Natural, Field(lt=2**31)] = 0
    """Fixes a run on a given machine and resources, and a sweep's random settings."""
    sweep: Sweep | None = None

    def seeds(self) -> list[int]:
        return (self.sweep and self.sweep.seeds) or [self.seed]

    def trial_count(self) -> int:
        return self.sweep.setting_count() * len(self.seeds()) if self.sweep else 1

    def saved(self) -> dict[str, Any]:
        """Its values as a run folder keeps them, with no credential."""
        return concealed(self.model_dump())

    def changed(self, overrides: Mapping[str, Any]) -> "Config":
        """Keys that were left open stay open."""
        return make_config(self.model_dump(exclude_unset=True), overrides)

    def reopened(self, keys: Iterable[str]) -> "Config":
        """The config as if these keys, each `section.key`, had not been given."""
        values = self.model_dump()
        for section, _, key in (each.partition(".") for each in keys):
            values[section].pop(key, None)
        return make_config(values, {})


def _axis(key: str, entry: Any) -> tuple[str, list[Any]]:
    where = f"sweep.space.{key} = {entry!r}"
    if key == "seed" or key.split(".")[0] in ("sweep", "report"):
        raise InputError(f"{where}: this key cannot be swept. List seeds under sweep.seeds.")
    if not isinstance(entry, dict) or len(entry) != 1:
        raise InputError(f"{where}: give one of {', '.join(AXIS_KINDS)}, as in {{grid: [1, 3]}}.")
    ((kind, values),) = entry.items()
    if kind not in AXIS_KINDS:
        raise InputError(f"{where}: '{kind}' is no kind of range. {nearest(kind, AXIS_KINDS)}")
    if not isinstance(values, list) or not values:
        raise InputError(f"{where}: give a list with at least one value.")
    if kind not in ("grid", "choice"):
        types = (int,) if kind == "integer" else (int, float)
        if len(values) != 2 or any(type(bound) not in types for bound in values) or not values[0] < values[1]:
            raise InputError(
                f"{where}: give [low, high], two {'integers' if kind == 'integer' else 'numbers'} with low < high."
            )
        if kind == "loguniform" and values[0] <= 0:
            raise InputError(f"{where}: a logarithm needs low > 0. Raise it, or use uniform.")
    return kind, values


def make_config(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> Config:
    values = copy.deepcopy(dict(values))
    game = values.get("game")
    if isinstance(game, dict) and overrides.get("game.name", game.get("name")) != game.get("name"):
        game.pop("params", None)  # They were another game's.
    for key, value in overrides.items():
        path = ["sweep", "space", key.removeprefix(_SPACE)] if key.startswith(_SPACE) else key.split(".")
        section = values
        for part in path[:-1]:
            if section.get(part) is None:
                section[part] = {}
            if not isinstance(section := section[part], dict):
                raise InputError(f"{key} = {value!r}: '{part}' is a value, not a section. Set it directly.")
        section[path[-1]] = copy.deepcopy(value)
    config = validated(Config, values)

    for name in ("env_runners", "learners"):
        count = getattr(config.resources, name)
        if "batch_size" in config.algorithm.model_fields_set and count > config.algorithm.batch_size:
            raise InputError(
                f"resources.{name} = {count} would share only {config.algorithm.batch_size} games. "
                f"Use fewer, or raise algorithm.batch_size to {count}."
            )
    for key, (_, options) in config.sweep.axes().items() if config.sweep else ():
        if concealed(options, tuple(key.split("."))) != options:
            raise InputError(
                f"sweep.space.{key} holds a credential, which its trials' names would show. Do not sweep it."
            )
    if len(set(config.seeds())) < len(config.seeds()):
        raise InputError(f"sweep.seeds = {config.seeds()} repeats a seed. List each once.")
    if config.trial_count() > MAX_TRIALS:
        raise InputError(
            f"This sweep has {config.trial_count():,} trials; the limit is {MAX_TRIALS:,}. "
            "Use fewer values, or sweep.search=random with sweep.samples."
        )
    return config
