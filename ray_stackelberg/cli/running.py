"""`train`, `sweep` and `resume`."""

from .. import api
from ..config.files import parse_overrides


def start(verb: str, source: str, arguments: list[str], out: str | None, address: str | None) -> None:
    (api.sweep if verb == "sweep" else api.train)(source, out, parse_overrides(arguments), address)


def resume(directory: str, arguments: list[str], address: str | None) -> None:
    api.resume(directory, parse_overrides(arguments), address)
