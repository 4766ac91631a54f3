"""Whether a new run may be written into a folder. It never overwrites or deletes a file that we did not write."""

import json
import re

from ..errors import InputError
from . import checkpoints
from .files import LOCK, WritableFolder
from .folder import ASSETS, MANIFEST, digest_of

#: They say nothing of what a folder is for, and stay as they are.
_HARMLESS = {LOCK, ".DS_Store", ".gitignore", ".gitkeep"}
#: All that is written by a run or a sweep that ends before its first iteration, besides its assets.
_OF_UNBEGUN_RUN = re.compile(
    r"(trials/\d+/)?"
    rf"(run\.json|summary\.json|report\.html|results\.csv|history\.csv|checkpoints/{checkpoints.file_name(0)})"
)
_ASSET = re.compile(rf"((?:trials/\d+/)?){ASSETS}/.+")


def refuse_occupied(folder: WritableFolder) -> None:
    """A run that ended before its first iteration holds nothing to lose, and does not count."""
    names = [name for name in folder.names() if name not in _HARMLESS]
    if names and _manifest(folder) is None:
        raise InputError(
            f"{folder} holds files that are not a run's, such as {names[0]}. Choose a new or empty folder for --out."
        )
    if names and (kept := _first_to_keep(folder)):
        raise InputError(
            f"{folder} already holds a run, and {kept} would be lost. Choose another --out, "
            f"or go on with it: ray-stackelberg resume {folder}"
        )


def clear_unbegun(folder: WritableFolder) -> None:
    """Removes the files of a run that `refuse_occupied` let pass. The manifest goes last."""
    for path in sorted(_files(folder), key=lambda path: path == MANIFEST):
        folder.remove(path)


def _manifest(folder: WritableFolder) -> dict[str, str] | None:
    try:
        manifest = json.loads(folder.read(MANIFEST) or b"")
    except ValueError:
        return None
    return manifest if isinstance(manifest, dict) and {"format_version", "kind", "config"} <= manifest.keys() else None


def _files(folder: WritableFolder) -> list[str]:
    return [path for path in folder.names(recursive=True) if path.rpartition("/")[2] not in _HARMLESS]


def _first_to_keep(folder: WritableFolder) -> str | None:
    """A result, a file of the user's, or assets that the user has added to or edited."""
    owners = set()
    for path in _files(folder):
        if asset := _ASSET.fullmatch(path):
            owners.add(asset[1])
        elif not _OF_UNBEGUN_RUN.fullmatch(path):
            return path
    for owner in sorted(owners):
        run = folder / owner.rstrip("/") if owner else folder
        if (_manifest(run) or {}).get("assets_sha256") != digest_of(run / ASSETS):
            return f"what was changed in {owner}{ASSETS}"
    return None
