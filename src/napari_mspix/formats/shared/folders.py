"""Finding an instrument's files, in any letter case."""

import contextlib
import unicodedata
from pathlib import Path

from napari_mspix.formats.shared.staging import is_litter


def folded(name: str) -> str:
    """Return a name in lower case, with its accents composed, which macOS may have undone."""
    return unicodedata.normalize("NFC", name).lower()


def contents(folder: Path | None) -> dict[str, Path]:
    """Return what a folder holds, by `folded` name; nothing if it cannot be listed."""
    if folder is not None:
        with contextlib.suppress(OSError):
            return {folded(p.name): p for p in sorted(folder.iterdir()) if not is_litter(p.name)}
    return {}


def find(folder: Path, *names: str) -> Path | None:
    """Return the path that `names` lead to, if it exists."""
    found: Path | None = folder
    for name in names:
        found = contents(found).get(name.lower())
    return found


def starts_with(path: Path, signature: bytes) -> bool:
    """Return whether a file begins with some bytes; False if it cannot be read."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(signature)) == signature
    return False
