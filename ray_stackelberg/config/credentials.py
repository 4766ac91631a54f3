"""Recognising credentials, and keeping them out of run folders.

A saved config has `${NAME}` in place of each. That is read back from this process's memory, or else from the
environment variable NAME.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError

_KEY_KINDS = "api|access|secret|private|account|licen[cs]e|auth|app"
#: A name that ends so holds a credential.
_CERTAIN = rf"(?:(?:{_KEY_KINDS})[-_ ]?key(?:_id)?|password|passwd|passphrase|credentials?)"
#: A name that ends so may instead be a game's own word, such as a board game's token.
_LIKELY = r"(?:token|secret|authorization|(?<![a-z])(?:auth|pwd|dsn)|webhook(?:_url)?)"
_PASSWORD_IN_ADDRESS = re.compile(r"(?<=://)[^/@\s:]*:[^/@\s]+(?=@)")
_IN_QUERY = re.compile(rf"(?i)([?&][\w-]*(?:{_CERTAIN}|{_LIKELY}|signature)=)([^&\s]+)")
_FILE_NAME = re.compile(
    rf"(?i)(^|[-_.])({_CERTAIN}s?|secrets|client_secret|netrc|kubeconfig)([-_.]|$)|^(secret|token)(\.|$)"
    r"|^id_(rsa|dsa|ecdsa|ed25519)|\.(env|pem|key|p12|pfx|jks|keytab)$"
)
_FILE_CONTENT = re.compile(
    rf"""(?i)PRIVATE KEY-----|\blogin \S+\s+password \S"""
    rf"""|(?:{_CERTAIN}|{_LIKELY})["']?[ \t]*[:=][ \t]*["']?(?![-+.\de]+["']?[\s,}}])[^\s"',]{{6}}"""
)
#: So many bytes at a file's start are searched.
_SEARCHED_BYTES = 200_000
#: A shorter value could occur in other text by chance.
_SHORTEST = 6
_REFERENCE = re.compile(r"\$\{([A-Z][A-Z0-9_]*)\}")
_remembered: dict[str, str] = {}
#: The variables that a config has named, which are credentials whatever they are called.
_referenced: set[str] = set()


def is_credential(name: str, value: str, is_of_game: bool = False) -> bool:
    if re.search(f"(?i){_CERTAIN}$", name):
        return bool(value)
    is_word = len(value) < _SHORTEST or (is_of_game and re.fullmatch("[a-z_ ]+", value))
    return bool(re.search(f"(?i){_LIKELY}$", name)) and not is_word


def is_credential_file(path: Path) -> bool:
    """By its name, or for a data file also by its content."""
    if _FILE_NAME.search(path.name) or path.suffix == ".py":
        return bool(_FILE_NAME.search(path.name))
    with path.open("rb") as file:
        text = file.read(_SEARCHED_BYTES).decode("latin-1")
    return bool(_FILE_CONTENT.search(text) or _PASSWORD_IN_ADDRESS.search(text))


def credentials_in_environment() -> dict[str, str]:
    """The variables' names, by their values. `PWD` is the shell's current folder."""
    return {
        value: name
        for name, value in os.environ.items()
        if len(value) >= _SHORTEST
        and name.isupper()
        and name != "PWD"
        and (name in _referenced or is_credential(name, value))
    }


def concealed(value: Any, path: tuple[str, ...] = ()) -> Any:
    """A config's values, with a reference in place of each credential. `path` is the keys that lead to them."""
    if isinstance(value, Mapping):
        return {key: concealed(part, (*path, str(key))) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [concealed(part, (*path, str(at))) for at, part in enumerate(value)]
    if not isinstance(value, str) or _REFERENCE.search(value):
        return value

    def reference(secret: str, suffix: str = "") -> str:
        name = credentials_in_environment().get(secret) or re.sub(r"[^A-Za-z0-9]", "_", "_".join(path)).upper() + suffix
        _remembered[name] = secret
        return f"${{{name}}}"

    key = next((part for part in reversed(path) if not part.isdigit()), "")
    if "params" in path and (is_credential(key, value, "game" in path) or value in credentials_in_environment()):
        return reference(value)
    value = _PASSWORD_IN_ADDRESS.sub(lambda found: reference(found[0]), value)
    return _IN_QUERY.sub(lambda found: found[1] + reference(found[2], f"_{found.start()}"), value)


def concealed_text(text: str) -> str:
    """A command or an error's message, without the credentials of any config that was `concealed`."""
    for name, secret in _remembered.items():
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", f"${{{name}}}", text)
    return text


def revealed(value: Any) -> Any:
    """The reverse of `concealed`. A reference whose value is not known stays, so that the folder still opens."""
    if isinstance(value, Mapping):
        return {key: revealed(part) for key, part in value.items()}
    if isinstance(value, list):
        return [revealed(part) for part in value]
    if not isinstance(value, str):
        return value
    _referenced.update(_REFERENCE.findall(value))
    return _REFERENCE.sub(lambda found: _remembered.get(found[1], os.environ.get(found[1], found[0])), value)


def refuse_missing_credentials(owner: str, params: Mapping[str, Any]) -> None:
    if missing := _REFERENCE.search(repr(params)):
        raise InputError(
            f"{owner} needs the credential {missing[0]}, which a run folder does not keep. "
            f"Set the environment variable {missing[1]} to it."
        )
