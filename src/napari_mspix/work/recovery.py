"""Copies of unsaved work, in the user's data folder, for after a crash or a hasty close."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import platformdirs

from napari_mspix.model.errors import naming
from napari_mspix.work.document import Document, Work, new_key
from napari_mspix.work.records import SavedSource
from napari_mspix.work.storage import WORK_SUFFIX, write_work

#: The most copies that are kept for one image.
_KEPT = 10


class Copy(NamedTuple):
    time: float
    path: Path


def folder() -> Path:
    """Return where the copies are: ``NAPARI_MSPIX_RECOVERY``, or the user's data folder."""
    if chosen := os.environ.get("NAPARI_MSPIX_RECOVERY"):
        return Path(chosen).expanduser().absolute()
    return platformdirs.user_data_path("napari-mspix", appauthor=False) / "recovery"


def new_path(source: SavedSource) -> Path:
    """Return a name for one opening's copy, so that it replaces no earlier one."""
    return folder() / f"{_prefix(source)}-{new_key()}{WORK_SUFFIX}"


def copies_of(source: SavedSource) -> list[Copy]:
    """Return the copies of an image's work, the newest first."""
    dated = []
    with contextlib.suppress(OSError):
        for path in folder().glob(f"{_prefix(source)}-*{WORK_SUFFIX}"):
            with contextlib.suppress(OSError):
                dated.append(Copy(path.stat().st_mtime, path))
    return sorted(dated, reverse=True)


def keep(document: Document, path: Path) -> None:
    assert document.source is not None
    with naming(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_work(Work((document,)), path, overwrite=True)
    for old in copies_of(document.source)[_KEPT:]:
        discard(old.path)


def discard(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _prefix(source: SavedSource) -> str:
    if source.sections:  # a study is known by its files, however they were named and ordered
        each = sorted(_prefix(section.source) for section in source.sections)
        return hashlib.sha256(repr(each).encode()).hexdigest()[:16]
    options = sorted((name, value) for name, value in source.options.items() if value)
    facts = [os.path.realpath(path) for path in source.paths], source.image, options
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:16]
