"""Starting Ray on this machine so that it listens on loopback and contacts nothing outside."""

import os
import sys
import tempfile
from typing import Any

import ray

from ..errors import InputError, RunError
from .internals import environment, kept_to_this_machine

_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, 0 makes a node take 127.0.0.1 as its address on every platform.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
# A socket's path has at most 103 bytes on macOS and 107 on Linux, and Ray adds up to 71 to its folder's.
LONGEST_FOLDER = 32 if sys.platform == "darwin" else 36
# Python's `multiprocessing` adds 32 bytes to `TMPDIR` for its own.
LONGEST_TMPDIR = 70


def folder_for_sockets() -> dict[str, str]:
    """The variables that move Ray's sockets, and those of its dashboard's fork server, where a path is too long."""
    chosen, usual = os.environ.get("RAY_TMPDIR"), tempfile.gettempdir()
    places = [chosen] if chosen else [usual, "/tmp"]
    short = [place for place in places if len(os.fsencode(place)) <= LONGEST_FOLDER]
    if not short or (short == ["/tmp"] and not os.access("/tmp", os.W_OK)):
        raise InputError(
            f"Ray keeps sockets under {places[0]}, whose path is too long for them. Set RAY_TMPDIR to a folder with a "
            f"path of at most {LONGEST_FOLDER} characters."
        )
    if len(os.fsencode(usual)) <= LONGEST_FOLDER:
        return {}
    return {"RAY_TMPDIR": short[0]} | ({"TMPDIR": short[0]} if len(os.fsencode(usual)) > LONGEST_TMPDIR else {})


def start_local_ray(**options: Any) -> Any:
    """`ray.init(address="local", **options)`, kept to this machine."""
    with environment(_PRIVATE | folder_for_sockets()), kept_to_this_machine():
        try:
            return ray.init(address="local", dashboard_host="127.0.0.1", **options)
        except Exception as error:
            logs = os.path.join(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir(), "ray", "session_latest", "logs")
            why = str(error).strip().partition("\n")[0]
            raise RunError(f"Ray could not start: {type(error).__name__}: {why} Its logs are in {logs}.") from None
