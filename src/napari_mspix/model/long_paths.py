"""Paths beyond the 259 characters that Windows takes unless it has been set up for more."""

import ntpath
import sys
from pathlib import Path

#: What lies in a folder of this length, or is staged beside such a file, may pass the limit.
_LONG = 180
_EXTENDED, _EXTENDED_SHARE = "\\\\?\\", "\\\\?\\UNC\\"


def unlimited(path: Path) -> Path:
    """Return an absolute path in a form that works however much longer it gets."""
    is_limited = sys.platform == "win32" and len(str(path)) > _LONG
    return Path(extended(str(path))) if is_limited else path


def extended(path: str) -> str:
    """Return a Windows path in the form that has no limit, and in which ``..`` means nothing."""
    if path.startswith((_EXTENDED, "\\\\.\\")):
        return path
    plain = ntpath.normpath(path)
    return _EXTENDED_SHARE + plain[2:] if plain.startswith("\\\\") else _EXTENDED + plain


def ordinary(path: str) -> str:
    """Return a path as people write it, to keep or to compare with others."""
    if path.startswith(_EXTENDED_SHARE):
        return "\\\\" + path.removeprefix(_EXTENDED_SHARE)
    return path.removeprefix(_EXTENDED)
