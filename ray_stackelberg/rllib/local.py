"""Starting Ray on this machine so that it listens on loopback and contacts nothing outside."""

import os
import sys
import tempfile
from typing import Any

import ray

from ..errors import InputError
from .internals import environment, kept_to_this_machine

_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, 0 makes a node take 127.0.0.1 as its address on every platform.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
# A socket's path has at most 103 bytes on macOS and 107 on Linux, and Ray adds up to 71 to its folder's.
LONGEST_FOLDER = 32 if sys.platform == "darwin" else 36


def folder_for_sockets() -> dict[str, str]:
    """The variable that moves Ray's own folder, where the usual one has too long a path."""
    chosen = os.environ.get("RAY_TMPDIR")
    if len(os.fsencode(chosen or tempfile.gettempdir())) <= LONGEST_FOLDER:
        return {}
    if chosen is None and os.access("/tmp", os.W_OK):
        return {"RAY_TMPDIR": "/tmp"}
    raise InputError(
        f"Ray keeps sockets under {chosen or tempfile.gettempdir()}, whose path is too long for them. Set RAY_TMPDIR "
        f"to a folder with a path of at most {LONGEST_FOLDER} characters."
    )


def start_local_ray(**options: Any) -> Any:
    """`ray.init(address="local", **options)`, kept to this machine."""
    with environment(_PRIVATE | folder_for_sockets()), kept_to_this_machine():
        return ray.init(address="local", dashboard_host="127.0.0.1", **options)
