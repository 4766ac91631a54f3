"""`cluster-config`: what `ray up` and `ray submit` need for a folder of games, with no checkout."""

import json
import platform
import re
import shutil
from importlib.metadata import distribution, version
from importlib.resources import files
from pathlib import Path

from ..errors import InputError, nearest
from ..report.terminal import say

KINDS = ("on_premises", "aws", "gcp")
PACKAGES = ("ray_stackelberg", "ray_stackelberg_envs", "ray_stackelberg_presets", "ray_stackelberg_cluster")
#: Within the user's folder: a copy of this installation, as a project that nodes install.
COPY = ".ray-stackelberg"
_PINNED = ("ray", "torch", "numpy", "jax")


def write(folder: Path, kind: str) -> None:
    if kind not in KINDS:
        raise InputError(f"--kind {kind}: not a choice. {nearest(kind, KINDS)}")
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder. Name the one that holds your games and configs.")
    shipped = files("ray_stackelberg_cluster")
    config = shipped.joinpath(f"{kind}.yaml").read_text("utf-8")
    config = config.replace("~/project/constraints.txt", f"~/project/{COPY}/constraints.txt")
    config = config.replace("--editable ~/project", f"--editable ~/project/{COPY}")
    _copy_installation(folder / COPY)
    config = re.sub(r"(?s)# Paths are from the checkout.*?(?=# `ray up` sends)", lambda _: _mounts(folder), config)
    for name, text in {"cluster.yaml": config, "submit.py": shipped.joinpath("submit.py").read_text("utf-8")}.items():
        if (folder / name).exists():
            say(f"Kept {folder / name}, which exists. Delete it to get a new one.")
        else:
            (folder / name).write_text(text.replace("cluster/aws.yaml cluster/", "cluster.yaml "), "utf-8")
            say(f"Wrote {folder / name}.")
    say(
        f"Copied this installation into {folder / COPY}, for the nodes. Fill in each YOUR_ value, and then in {folder}:"
    )
    say("  ray up cluster.yaml\n  ray submit cluster.yaml submit.py -- train my_game.py:MyGame")


def _mounts(folder: Path) -> str:
    """`ray up` reads every file of a mount. So beside a virtual environment, each other entry is its own mount."""
    entries = sorted(folder.iterdir())
    environments = [each for each in entries if (each / "pyvenv.cfg").exists() or (each / "conda-meta").exists()]
    excluded, mounts = ["**/.git", "**/.venv", "**/__pycache__", "/runs"], {"~/project": "."}
    comment = "The folder that you run `ray up` in, with your games and configs. Keep virtual environments out of it."
    if environments:
        skipped = {"runs", "__pycache__", *(each.name for each in environments)}
        names = [each.name for each in entries if each.exists() and each.name not in skipped and each.name[0] != "."]
        excluded, mounts = excluded[:-1], {f"~/project/{name}": name for name in (COPY, *names)}
        comment = "Paths are from the folder that you run `ray up` in. Add a line for each new file or folder."
    return (
        f"# {comment}\nfile_mounts: {json.dumps(mounts, indent=2, ensure_ascii=False)}\n"
        f"file_mounts_sync_continuously: true\nrsync_exclude: {json.dumps(excluded)}\n"
    )


def _copy_installation(target: Path) -> None:
    """Nodes then run the very code that is installed here, wherever it came from."""
    ours = distribution("ray-stackelberg")
    shutil.rmtree(target, ignore_errors=True)
    for package in PACKAGES:
        shutil.copytree(str(files(package)), target / package, ignore=shutil.ignore_patterns("__pycache__"))
    needs = [each.partition(";")[0].strip() for each in ours.requires or () if "extra" not in each]
    lines = [
        "[build-system]", 'requires = ["setuptools>=77"]', 'build-backend = "setuptools.build_meta"',
        "[project]", 'name = "ray-stackelberg"', f'version = "{ours.version}"', f"dependencies = {needs}",
        'optional-dependencies = {optuna = ["optuna>=4"]}',
        "[project.scripts]", 'ray-stackelberg = "ray_stackelberg.cli:main"',
        '[project.entry-points."ray_stackelberg.games"]',
        *(f'{point.name} = "{point.value}"' for point in ours.entry_points.select(group="ray_stackelberg.games")),
        "[tool.setuptools.packages.find]", 'include = ["ray_stackelberg*"]',
    ]  # fmt: skip
    (target / "pyproject.toml").write_text("\n".join(lines) + "\n", "utf-8")
    pins = [f"{name}=={version(name).partition('+')[0]}" for name in _PINNED]
    (target / "constraints.txt").write_text(
        "\n".join([f"# As with Python {platform.python_version()} here.", *pins, ""])
    )
