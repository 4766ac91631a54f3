"""Importing a user's code, and carrying it to workers and into run folders."""

import atexit
import hashlib
import importlib
import importlib.util
import shutil
import sys
import sysconfig
import tempfile
import traceback
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

from ..errors import InputError

#: File contents by path, relative to the folder that they are imported from.
Files = Mapping[str, bytes]
_OWN_PACKAGES = (
    "ray_stackelberg",
    "ray_stackelberg_envs",
    "ray_stackelberg_presets",
    "__main__",
    "__mp_main__",
)
_unpacked: dict[str, Path] = {}


def fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def is_installed(file: str) -> bool:
    path = Path(file)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(
        sysconfig.get_path("stdlib")
    )


def import_user_module(location: str, files: Files | None = None) -> ModuleType:
    """Import `package.module` or `path/to/file.py`: from `files` if given, else from where it lies."""
    root = _unpack(files) if files else Path.cwd()
    is_file = location.endswith(".py")
    path = (root / (Path(location).name if files else Path(location).expanduser())).resolve()
    if is_file and not path.is_file():
        raise InputError(f"There is no file {path}. Give the game's path from the current folder.")
    folder = str(path.parent if is_file else root)
    if folder not in sys.path:
        sys.path.insert(0 if files else len(sys.path), folder)
    try:
        return _import_file(path) if is_file else importlib.import_module(location)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Importing '{location}' failed: {error}. Check the name, or install what is missing."
        ) from error
    except Exception as error:
        raise InputError(f"Importing '{location}' failed:\n{users_traceback(error)}") from error


def users_traceback(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parents[1])
    own = [frame for frame in frames if not frame.filename.startswith((ours + "/", "<frozen"))]
    return "".join([*traceback.format_list(own or frames), *traceback.format_exception_only(error)]).rstrip()


def _import_file(path: Path) -> ModuleType:
    # Named by its content, so that two runs' `game.py` can meet in one process.
    name = f"{path.stem}_{fingerprint(str(path), path.read_bytes())}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _unpack(files: Files) -> Path:
    key = fingerprint(sorted(files.items()))
    if key not in _unpacked:
        root = _unpacked[key] = Path(tempfile.mkdtemp(prefix="ray-stackelberg-game-"))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
        for name, content in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
    return _unpacked[key]


def source_files(module: ModuleType) -> dict[str, bytes]:
    """The module's file and those imported from beside it. An installed module needs none carried."""
    file = getattr(module, "__file__", None)
    if file is None or is_installed(file) or module.__name__.split(".")[0] in _OWN_PACKAGES:
        return {}
    root = Path(file).resolve().parents[module.__name__.count(".") + (Path(file).name == "__init__.py")]
    files = {}
    for name, loaded in list(sys.modules.items()):
        path = getattr(loaded, "__dict__", {}).get("__file__")
        if not isinstance(path, str) or not path.startswith(str(root)) or name.split(".")[0] in _OWN_PACKAGES:
            continue
        if path.endswith(".py") and not is_installed(path) and Path(path).is_relative_to(root) and Path(path).is_file():
            files[Path(path).relative_to(root).as_posix()] = Path(path).read_bytes()
    return files | {Path(file).resolve().relative_to(root).as_posix(): Path(file).read_bytes()}
