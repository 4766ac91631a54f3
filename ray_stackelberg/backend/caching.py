"""Where numba keeps machine code.

numba's own cache watches only the file of the function itself, so it would keep a stale callee from another
file; and it raises where the package's folder is read-only.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_HERE = Path(__file__).parent


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ray-stackelberg"
    yield _HERE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ray-stackelberg"


@cache
def cache_folder() -> Path:
    """The first writable place; failing all, a private one for this process."""
    for place in _places():
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
            return place
    return Path(tempfile.mkdtemp(prefix="ray-stackelberg-kernels-"))


@cache
def _digest(file: Path) -> str:
    """Of a file, and of the files beside it that it imports."""
    source = file.read_text("utf-8")
    callees = [_digest(file.with_name(f"{name}.py")) for name in re.findall(r"^from \.(\w+) import", source, re.M)]
    return hashlib.sha256(repr([source, callees]).encode()).hexdigest()[:16]


def kernel(*signature: str, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached under the content of the function's file and of its callees' files."""
    import numba

    def decorate(function: Callable[..., Any]) -> Any:
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(cache_folder() / _digest(Path(function.__code__.co_filename)))
        try:
            return numba.njit(*signature, cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual

    return decorate
