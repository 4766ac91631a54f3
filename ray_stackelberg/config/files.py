"""Reading config files as people save them. Nothing here runs code from a file."""

import json
import re
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from ..errors import InputError, nearest

MAX_BYTES = 1_000_000
MAX_VALUES = 200_000
MAX_DEPTH = 32
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def presets() -> dict[str, Path]:
    folder = Path(str(files("ray_stackelberg_presets")))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str) -> Path:
    """A file, or else a preset of that name."""
    path = Path(name).expanduser()
    if path.is_file() or path.is_fifo():
        return path
    if name in presets():
        return presets()[name]
    hint = " To go on with a run, use `resume`." if path.is_dir() else ""
    raise InputError(f"'{name}' is neither a config file nor a preset.{hint} {nearest(name, presets())}")


def read_config(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, too large for a config. Check that it is the file you meant.")
    values = parse(_decode(content, path), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path}, line 1: a config is a mapping. Begin with, say, `game: {{name: budget}}`.")
    return values


def _decode(content: bytes, path: Path) -> str:
    try:
        text = content.decode(json.detect_encoding(content))  # YAML allows the same encodings as JSON.
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not {error.encoding} text. Save it as UTF-8.") from None
    return "\n".join(text.replace("\xa0", " ").rstrip("\x1a").splitlines()) + "\n"


def parse(text: str, source: str) -> Any:
    """YAML 1.2, of which JSON is a subset."""
    if text.lstrip().startswith("{"):  # JSON may be indented with tabs; its strings hold none.
        text = text.replace("\t", " ")
    lines = text.split("\n")
    try:
        _screen(YAML(typ="safe", pure=True).parse(text), lines, source)
        return _plain(YAML(typ="safe", pure=True).load(text), source)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        number, problem = min(mark.line, len(lines) - 1), f"{error.problem}."
        if isinstance(error, DuplicateKeyError):
            problem = f"{str(error.problem).split(' with value')[0].removeprefix('found ')}. Keep one of them."
        elif re.match(r" *\t", lines[number]):
            problem = "indented with a tab. Indent with spaces."
        raise InputError(f"{source}, line {number + 1}: {problem}") from None
    except InputError:
        raise
    except (YAMLError, ValueError, TypeError) as error:
        raise InputError(f"{source} is not valid YAML: {error}") from None


def _screen(stream: Iterable[Any], lines: list[str], source: str) -> None:
    """Refuse decimal commas, tags and alias bombs from the parser's events, before anything is built."""
    total, opened, sizes = 0, list[tuple[str | None, int]](), dict[str | None, float]()
    for event in stream:
        where = f"{source}, line {event.start_mark.line + 1}"
        if isinstance(event, events.AliasEvent):
            total += sizes.get(event.anchor, 0)  # type: ignore[assignment]
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        elif isinstance(event, events.NodeEvent):
            if event.tag is not None and not re.search(r":(str|int|float|bool|null|map|seq)$", str(event.tag)):  # type: ignore[attr-defined]
                raise InputError(f"{where}: the tag {event.tag} is not allowed. Give a plain value.")  # type: ignore[attr-defined]
            if isinstance(event, events.CollectionStartEvent):
                opened.append((event.anchor, total))
                sizes[event.anchor] = float("inf")  # Until it closes, an alias to it is a loop.
            else:
                sizes[event.anchor] = 1
                _refuse_decimal_comma(event, lines, where)
            total += 1
        if total > MAX_VALUES or len(opened) > MAX_DEPTH:
            raise InputError(f"{where}: aliases or nesting make this config too large. Write the values out plainly.")


def _refuse_decimal_comma(event: Any, lines: list[str], where: str) -> None:
    mark = event.start_mark
    if event.style or mark.line >= len(lines):
        return
    line = lines[mark.line]
    found = _DECIMAL_COMMA.match(line, mark.column)
    # In a list, `1,3` is two numbers; `0,001` cannot be.
    if found and (
        line[: mark.column].rstrip().endswith(":") or event.value == found[0] or re.search(r",0\d", found[0])
    ):
        raise InputError(
            f"{where}: {found[0]} has a decimal comma. Write {found[0].replace(',', '.')}, "
            f"or {found[0].replace(',', '_')} for thousands."
        )


def _plain(value: Any, source: str) -> Any:
    """JSON's types alone, with no part shared between two places."""
    if isinstance(value, dict):
        return {str(key): _plain(part, source) for key, part in value.items()}
    if isinstance(value, list):
        return [_plain(part, source) for part in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def parse_overrides(arguments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` pairs. `ray submit` splits arguments at spaces, so open brackets join them again."""
    whole: list[str] = []
    for argument in arguments:
        if whole and sum(map(whole[-1].count, "[{")) > sum(map(whole[-1].count, "]}")):
            whole[-1] += " " + argument
        else:
            whole.append(argument)
    overrides = {}
    for pair in whole:
        key, equals, text = pair.partition("=")
        if not equals or not key:
            raise InputError(f"'{pair}' is not KEY=VALUE. Write, say, algorithm.leader_lr=1e-3.")
        overrides[key.strip()] = parse(text, f"The argument {key}")
    return overrides


def parse_game_overrides(arguments: list[str]) -> dict[str, Any]:
    """For a command that trains nothing, where a key with no section can only be one of the game's parameters."""
    parsed = parse_overrides(arguments)
    return {key if "." in key or key == "seed" else f"game.params.{key}": value for key, value in parsed.items()}
