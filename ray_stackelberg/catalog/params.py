"""Checking `game.params` against a constructor's arguments."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, PositiveInt, ValidationError, create_model

from ..config.validation import as_meant, refusal


@cache
def params_model(function: Callable[..., Any]) -> type[BaseModel]:
    """A model of a constructor's arguments, from its annotations or else the types of its defaults."""
    try:
        hints = get_type_hints(function, include_extras=True)
    except (NameError, TypeError):
        hints = {}
    fields: dict[str, Any] = {}
    open_ended = False
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            open_ended = function is not object.__init__
        elif name != "self" and parameter.kind is not parameter.VAR_POSITIONAL:
            default = ... if parameter.default is parameter.empty else parameter.default
            guess = {bool: bool, int: int | float, float: float, str: str}.get(type(default), Any)
            fields[name] = (hints.get(name, guess), default)
    if "horizon" in fields and function.__name__ == "__init__":  # Any game may be given no last round.
        hint, default = fields["horizon"]
        fields["horizon"] = (hint | None if hint is not type(None) else PositiveInt | None, default)
    config = ConfigDict(
        extra="allow" if open_ended else "forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        protected_namespaces=(),
    )
    return create_model("Params", __config__=config, **fields)


def checked_params(function: Callable[..., Any], params: Mapping[str, Any]) -> dict[str, Any]:
    model = params_model(function)
    params = as_meant(model, params)
    try:
        try:
            # As JSON, strict types still let a list stand for a tuple.
            checked = model.model_validate_json(json.dumps(params), strict=True)
        except TypeError:  # Objects, given from Python.
            checked = model.model_validate(params)
    except ValidationError as error:
        raise refusal(model, error, "game.params.") from None
    return {name: getattr(checked, name) for name in params}
