"""Pairing an ``.imzML`` file with its ``.ibd``."""

import contextlib
import re
import uuid
from pathlib import Path

from napari_mspix.model.errors import MassImageError

UUID_BYTES = 16


def partner(path: Path, suffix: str) -> Path | None:
    """Return the file beside `path` with another suffix, in whatever letter case."""
    wanted = (path.stem + suffix).casefold()
    with contextlib.suppress(OSError):
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
        found = [p for p in path.parent.iterdir() if p.name.casefold() == wanted and p.is_file()]
        return min(found, key=lambda p: (p.stem != path.stem, p.name), default=None)
    return None


def binary_beside(path: Path) -> Path:
    """Return the ``.ibd`` of an ``.imzML``, or raise."""
    if (found := partner(path, ".ibd") or partner(path.resolve(), ".ibd")) is None:
        raise MassImageError(
            f"{path}: its spectra are in {path.stem}.ibd, which is missing; "
            "put both files in one folder, under one name."
        )
    return found


def uuid_warnings(declared: str, binary: Path) -> list[str]:
    """Return a warning if the XML's UUID, where it has one, is not how the ``.ibd`` begins."""
    with binary.open("rb") as file:
        start = file.read(UUID_BYTES).ljust(UUID_BYTES, b"\0")
    digits = re.sub(r"^urn:uuid:|[-{}\s]", "", declared.lower())
    if digits in ("", start.hex()):
        return []
    if digits == uuid.UUID(bytes_le=start).hex:
        return [f"{binary.name} has its UUID in the other byte order; the values are not affected."]
    return [f"its UUID is not that of {binary.name}; check that the two files belong together."]
