"""Paths in saved work, which still lead somewhere after its folder has moved."""

import os
import re
from pathlib import Path
from typing import Any

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.long_paths import ordinary, unlimited


def to_place(file: Path, folder: Path) -> dict[str, str | None]:
    # Links are resolved so that ".." means on loading what it means now.
    file, folder = (
        Path(ordinary(str(p))) for p in (file.parent.resolve() / file.name, folder.resolve())
    )
    try:
        relative = Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # on another drive
        relative = None
    return {"relative": relative, "absolute": str(file)}


def find_place(place: Any, folder: Path) -> Path:
    """Look for a file relative to `folder` first, then where it was, then by its name alone."""
    if not isinstance(place, dict):
        raise MassImageError('Expected an object with "relative".')
    relative, absolute = place.get("relative"), place.get("absolute")
    if not (isinstance(absolute, str) and isinstance(relative, str | None)):
        raise MassImageError('"absolute" and "relative" must be text.')
    name = re.split(r"[/\\]", absolute)[-1]
    guesses = [Path(os.path.normpath(folder.resolve() / relative))] if relative else []
    guesses += [folder / absolute, folder / name] if name else []
    if not guesses:
        raise MassImageError("A path is empty.")
    guesses = list(map(unlimited, guesses))
    return next(filter(os.path.exists, guesses), guesses[0])
