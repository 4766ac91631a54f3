"""Starting Ray on this machine so that it listens on loopback and contacts nothing outside."""

import os
import site
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ray
from ray._private import ray_constants, services

_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, 0 makes a node take 127.0.0.1 as its address on every platform.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def start_local_ray(**options: Any) -> Any:
    """`ray.init(address="local", **options)`, kept to this machine.

    Ray's API server asks the clouds' metadata addresses who hosts it, even with statistics off, unless its
    home folder has a ray_bootstrap_config.yaml. So that one process gets a home that does.
    """
    start_api_server = services.start_api_server

    def start_with_private_home(*arguments: Any, **keywords: Any) -> Any:
        home = Path(tempfile.mkdtemp(prefix="home-", dir=keywords.get("session_dir") or arguments[8]))
        (home / "ray_bootstrap_config.yaml").write_text("{}\n")
        values = {"HOME": str(home), "USERPROFILE": str(home), "PYTHONUSERBASE": site.getuserbase()}
        token = Path.home() / ".ray" / "auth_token"
        if token.exists() and "RAY_AUTH_TOKEN_PATH" not in os.environ:
            values["RAY_AUTH_TOKEN_PATH"] = str(token)
        with environment(values):
            return start_api_server(*arguments, **keywords)

    services.start_api_server, clustered = start_with_private_home, ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = False  # Ray read the variable when it was imported.
    try:
        with environment(_PRIVATE):
            return ray.init(address="local", dashboard_host="127.0.0.1", **options)
    finally:
        services.start_api_server, ray_constants.ENABLE_RAY_CLUSTER = start_api_server, clustered
