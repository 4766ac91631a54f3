"""The types that settings have, and refusals that name the key, the value and the fix."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from ..errors import InputError, nearest


def _whole(value: Any) -> Any:
    """People write `1e4` for a count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _built_in_or_own(built_in: tuple[str, ...], value: Any) -> Any:
    """With no `built_in` names, any will do."""
    if not isinstance(value, str) or ":" in value:
        return value
    if built_in and _lower(value) not in built_in:
        raise ValueError(f"not a choice. {nearest(value, built_in)} Your own is named 'path/to/file.py:Class'")
    return _lower(value)


LowerOrOwn = Annotated[str, BeforeValidator(partial(_built_in_or_own, ()))]
NetworkName = Annotated[str, BeforeValidator(partial(_built_in_or_own, ("mlp", "tanh", "linear", "skip")))]
OptimizerName = Annotated[str, BeforeValidator(partial(_built_in_or_own, ("adam", "radam", "sgd", "soap")))]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Momentum = Annotated[float, Field(ge=0, lt=1)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _as_people_write(cls, values: Any) -> Any:
        return as_meant(cls, values) if isinstance(values, Mapping) else values


def as_meant(model: type[BaseModel], values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with a choice in any letter case as that choice, and a quoted number or boolean as itself."""
    fields = model.model_fields
    return {key: _meant(fields[key].annotation, value) if key in fields else value for key, value in values.items()}


def _kinds(annotation: Any) -> list[Any]:
    """The types and literal choices within an annotation."""
    parts = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return [kind for part in parts for kind in _kinds(part)] if parts else [annotation]


def _meant(annotation: Any, value: Any) -> Any:
    kinds = _kinds(annotation)
    if isinstance(value, list):
        return [_meant(annotation, part) for part in value]
    if not isinstance(value, str) or str in kinds or Any in kinds or value in kinds:
        return value
    word = _lower(value)
    for kind in kinds:
        if isinstance(kind, str) and kind.lower() == word:
            return kind
    for kind in [bool] * (bool in kinds) + [int, float] * (int in kinds or float in kinds):
        with suppress(ValidationError):
            return TypeAdapter(kind).validate_strings(word)
    return value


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
        return section.model_validate(dict(values))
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
