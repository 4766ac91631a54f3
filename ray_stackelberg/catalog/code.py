"""Importing a user's code so that each copy of it keeps to itself.

A folder of code is imported as a private package, in which `import helper` finds that folder's own `helper`. So two
runs whose helpers differ can meet in one process.
"""

import builtins
import hashlib
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import itertools
import sys
import sysconfig
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError

_OWN_PACKAGES = ("ray_stackelberg", "ray_stackelberg_envs", "ray_stackelberg_presets", "__main__", "__mp_main__")
_numbers = itertools.count()


def fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def is_installed(file: str | Path) -> bool:
    path = Path(file)
    in_packages = bool({"site-packages", "dist-packages"} & set(path.parts))
    return in_packages or path.is_relative_to(sysconfig.get_path("stdlib"))


def is_users(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    return file is not None and not is_installed(file) and module.__name__.split(".")[0] not in _OWN_PACKAGES


class _Loader(importlib.machinery.SourceFileLoader):
    """Reads the source each time: cached bytecode can miss an edit that is made within a second."""

    package: "Package"

    def exec_module(self, module: ModuleType) -> None:
        source = self.package.sources[Path(self.path)] = Path(self.path).read_bytes()
        vars(module)["__builtins__"] = self.package.builtins
        exec(compile(source, self.path, "exec", dont_inherit=True), vars(module))


class Package(importlib.abc.MetaPathFinder):
    """The code under `root`. With `first`, it comes before installed packages of the same name."""

    def __init__(self, root: Path, first: bool) -> None:
        self.root, self.first, self.name = root, first, f"_users_code_{next(_numbers)}"
        #: Each file imported so far, as it was then.
        self.sources: dict[Path, bytes] = {}
        self.builtins = {**vars(builtins), "__import__": self._import}
        spec = importlib.machinery.ModuleSpec(self.name, None, is_package=True)
        spec.submodule_search_locations = [str(root)]
        sys.modules[self.name] = importlib.util.module_from_spec(spec)
        sys.meta_path.insert(0, self)
        if str(root) not in sys.path:  # For `importlib.import_module`, which no module's `import` passes through.
            sys.path.append(str(root))

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> Any:
        if not fullname.startswith(f"{self.name}."):
            return None
        importlib.machinery.PathFinder.invalidate_caches()
        spec = importlib.machinery.PathFinder.find_spec(fullname, path)
        if spec is not None and isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            spec.loader = _Loader(fullname, spec.loader.path)
            spec.loader.package = self
        return spec

    def holds(self, top: str) -> bool:
        if f"{self.name}.{top}" in sys.modules:
            return True
        here = (self.root / f"{top}.py").is_file() or any((self.root / top).glob("**/*.py"))
        return (
            here
            and top not in _OWN_PACKAGES
            and top not in sys.stdlib_module_names
            and (self.first or not _elsewhere(top))
        )

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        top = name.partition(".")[0]
        if level or not self.holds(top):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.name}.{name}", globals, locals, fromlist, 0)
        return module if fromlist else sys.modules[f"{self.name}.{top}"]

    def load(self, location: str) -> ModuleType:
        """Import `package.module`, or the file of that name in the root."""
        try:
            if not location.endswith(".py"):
                return importlib.import_module(f"{self.name}.{location}")
            file = self.root / Path(location).name
            name = f"{self.name}.{file.stem.replace('.', '_')}"
            if name not in sys.modules:
                loader = _Loader(name, str(file))
                loader.package = self
                spec = importlib.util.spec_from_file_location(name, file, loader=loader)
                assert spec is not None
                module = sys.modules[name] = importlib.util.module_from_spec(spec)
                try:
                    loader.exec_module(module)
                except BaseException:
                    del sys.modules[name]
                    raise
            return sys.modules[name]
        except Exception as error:
            raise import_failure(location, error, self.name) from error

    def is_current(self) -> bool:
        return all(path.is_file() and path.read_bytes() == source for path, source in self.sources.items())


def _elsewhere(top: str) -> bool:
    """Whether an installed package has this name."""
    installed = [place for place in sys.path if place and is_installed(place)]
    return importlib.machinery.PathFinder.find_spec(top, installed) is not None


def root_of(location: str) -> Path | None:
    """The folder that a user's file or module is imported from; None for an installed module."""
    if location.endswith(".py"):
        if not (path := Path(location).expanduser().resolve()).is_file():
            raise InputError(f"There is no file {path}. Give its path from the current folder.")
        return path.parent
    top = location.partition(".")[0]
    if top in _OWN_PACKAGES or top in sys.stdlib_module_names or _elsewhere(top):
        return None
    importlib.invalidate_caches()
    spec = importlib.machinery.PathFinder.find_spec(top, [str(Path.cwd()), *sys.path])
    if spec is None and top in sys.modules and is_users(sys.modules[top]):
        spec = sys.modules[top].__spec__
    if spec is None:
        return None
    places = spec.submodule_search_locations
    return Path(next(iter(places)) if places else str(spec.origin)).resolve().parent


def import_installed(location: str) -> ModuleType:
    try:
        return importlib.import_module(location)
    except Exception as error:
        raise import_failure(location, error) from error


def import_failure(location: str, error: Exception, package: str = "") -> InputError:
    if isinstance(error, ModuleNotFoundError):
        reason = str(error).replace(f"{package}.", "") if package else error
        return InputError(f"Importing '{location}' failed: {reason}. Check the name, or install what is missing.")
    return InputError(f"Importing '{location}' failed:\n{users_traceback(error)}")


def users_traceback(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parents[1])
    own = [frame for frame in frames if not frame.filename.startswith((ours + "/", "<frozen"))]
    return "".join([*traceback.format_list(own or frames), *traceback.format_exception_only(error)]).rstrip()
