"""Putting the system's errors into words that name the true file and the true cause."""

import errno
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from napari_mspix.model import long_paths

#: A folder that is being written has this ending. Its name means nothing to the user.
PARTIAL = ".partial"
_HELD = "another program is using it; close it there, or wait until it has finished"
_TOO_MANY = "too many files are open; close some images, or raise the system's limit with ulimit -n"
#: Windows' errors for a file that is not shared, partly locked, or mapped.
_IN_USE = (32, 33, 1224)
_MISSING = (2, 3)
_READ, _DELETE, _SHARE_ALL = 0x8000_0000, 0x1_0000, 7
_MOST_TRIED = 1000


def describe(path: Path | str, error: OSError) -> str:
    """Return ``path: cause.``, with the file that is at fault in between if it is another."""
    given = (error.filename, error.filename2)
    named = [Path(os.fsdecode(name)) for name in given if isinstance(name, str | bytes | Path)]
    named = [file for file in named if not any(part.endswith(PARTIAL) for part in file.parts)]
    file, cause = [*named, Path(path)][0], str(error.strerror or error).rstrip(".")
    if getattr(error, "winerror", None) in _MISSING:
        cause = os.strerror(errno.ENOENT)
    elif error.errno == errno.EMFILE:
        file, cause = Path(path), _TOO_MANY
    elif getattr(error, "winerror", None) in _IN_USE:
        cause = _HELD
    # Python's open(), and the renaming of a folder, say only that access is denied.
    elif error.errno == errno.EACCES and (held := _held(file, error.filename2 is not None)):
        file, cause = held, _HELD
    return f"{path}: {_beside(file, Path(path))}{cause}."


def not_loading(error: BaseException) -> str:
    """Say why a library that is installed cannot be imported, and what to do."""
    cause = " ".join(str(error).split()).rstrip(".")
    if "DLL" in cause or "WinError" in cause or ".dll" in cause:
        advice = "install Microsoft's Visual C++ Redistributable, or reinstall the package"
    else:
        advice = "reinstall the package"
    return f"does not load ({cause}); {advice}"


def _beside(file: Path, path: Path) -> str:
    if file != path:
        file, path = (Path(long_paths.ordinary(os.path.realpath(own))) for own in (file, path))
    if file == path:
        return ""
    home = next((top for top in (path, path.parent) if top in file.parents), None)
    return f"{file.relative_to(home) if home else file}: "


def _within(path: Path) -> Iterator[Path]:
    yield path
    yield from (Path(top, name) for top, _, names in os.walk(path) for name in sorted(names))


def _held(path: Path, to_move: bool) -> Path | None:
    """Return this file, or one in this folder, if a program keeps it from being read or moved."""
    if sys.platform == "win32":
        import _winapi as windows

        access = _DELETE if to_move else _READ
        for file in itertools.islice(_within(path), _MOST_TRIED):
            try:
                windows.CloseHandle(
                    windows.CreateFile(
                        str(file), access, _SHARE_ALL, 0, windows.OPEN_EXISTING, 0, 0
                    )
                )
            except OSError as error:
                if error.winerror in _IN_USE:
                    return file
    return None
