"""The `algorithm` section of a config. docs/configuration.md explains each key."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..errors import InputError, nearest
from ..minmax.steps import Decay


def _whole(value: Any) -> Any:
    """People write `1e4` for a count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Momentum = Annotated[float, Field(ge=0, lt=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class Settings(Section):
    schedule: Literal["nested", "simultaneous"] = "nested"
    gradient: Literal["reinforce", "pathwise"] = "reinforce"
    outer_iterations: Count = 1000
    inner_iterations: Count = 3
    batch_size: Count = 32

    leader_lr: Positive = 1e-3
    follower_lr: Positive = 1e-3
    critic_lr: Positive = 1e-3
    multiplier_lr: Positive = 2e-2
    leader_lr_decay: Decay = "constant"
    follower_lr_decay: Decay = "constant"
    critic_lr_decay: Decay = "constant"
    multiplier_lr_decay: Decay = "constant"
    decay_iterations: Count = 1000
    optimizer: Literal["adam", "radam", "sgd"] = "adam"
    beta1: Momentum = 0.9
    beta2: Momentum = 0.99
    max_gradient_norm: Positive | None = None

    policy: Literal["mlp", "linear"] = "mlp"
    policy_layers: list[Count] = Field(default=[64, 64])
    init: Literal["orthogonal", "uniform"] = "orthogonal"
    parameter_bound: Positive | None = None
    action_noise: NonNegative = 0.1
    entropy: NonNegative = 0.03
    exploring_starts: Fraction = 0.0
    horizon_warmup: Natural = 0

    critic: Literal["separate", "shared", "minimax"] = "separate"
    critic_layers: list[Count] = Field(default=[64, 64])
    gae_lambda: Fraction = 0.9
    normalize_advantages: bool = True
    backup_states: Count = 512
    tremble: Fraction = 0.0
    lookahead: Annotated[Natural, Field(le=6)] = 0

    lagrangian: Literal["augmented", "paper"] = "augmented"
    penalty: Positive = 2.0
    multiplier: Literal["constant", "state"] = "constant"
    multiplier_max: Positive = 100.0

    iterate: Literal["last", "average"] = "last"
    average_from: Natural = 0
    frozen_leader: str | None = None
    frozen_follower: str | None = None

    kernel: bool = True
    compile: bool = False


SectionType = TypeVar("SectionType", bound=BaseModel)
_LIMITS = {
    "ge": "Use {} or more.",
    "gt": "Use more than {}.",
    "le": "Use {} or less.",
    "lt": "Use less than {}.",
}


def validated(section: type[SectionType], values: Mapping[str, Any], prefix: str = "") -> SectionType:
    """Build a section, or refuse with each bad key, its value and the nearest valid one."""
    try:
        return section.model_validate(values)
    except ValidationError as error:
        raise refusal(section, error, prefix) from None


def refusal(section: type[BaseModel], error: ValidationError, prefix: str) -> InputError:
    problems: dict[str, str] = {}
    for problem in error.errors():
        key, message = _explain(section, problem)
        value = "" if problem["type"] == "missing" or not key else f" = {_short(problem['input'])}"
        problems.setdefault(key, f"{prefix}{key}{value}: {message}")
    return InputError("\n".join(problems.values()))


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def _explain(section: Any, problem: Any) -> tuple[str, str]:
    path, annotation = [], section
    for part in problem["loc"]:
        fields = getattr(_section_in(annotation), "model_fields", None)
        if fields is None:
            break
        path.append(str(part))
        if part not in fields:
            return ".".join(path), f"unknown key. {nearest(part, fields)}"
        annotation = fields[part].annotation
    context = problem.get("ctx", {})
    limits = [text.format(context[name]) for name, text in _LIMITS.items() if name in context]
    if limits:
        message = f"out of range. {limits[0]}"
    elif problem["type"] == "literal_error":
        message = f"not a choice. {nearest(problem['input'], get_args(annotation))}"
    elif problem["type"] == "missing":
        message = "this key is required."
    elif problem["type"] in ("model_type", "dict_type"):
        message = "this is a section. Give it keys with values."
    else:
        message = problem["msg"].removeprefix("Value error, ").rstrip(".") + "."
    return ".".join(path), message


def _section_in(annotation: Any) -> Any:
    """The section inside `Section | None`."""
    return next((each for each in get_args(annotation) if hasattr(each, "model_fields")), annotation)
