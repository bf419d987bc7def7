"""Formats that can only be read in sequence: converted once to an mspix in the cache."""

import contextlib
import json
import shutil
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.formats.mspix.parts import Parts, open_parts
from napari_mspix.formats.mspix.source import MspixSource
from napari_mspix.formats.mspix.writer import write_loose
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError, naming, recorded_warnings, repeat_warning
from napari_mspix.model.progress import Progress, report, stage

#: Given an empty folder for scratch files, reads the originals and returns a source. That is
#: read twice from start to end, and then closed.
Builder: TypeAlias = Callable[[Path, Progress], Source]

_NAME = "conversion"
_IMAGE = "image.mspix"
_READING_SHARE = 0.6


@dataclass(frozen=True)
class _Notes:
    """What the mspix does not hold: whose it is, and what reading the originals warned of."""

    format: str
    metadata_keys: list[str]
    warnings: list[str]


def open_converted(
    fingerprint: Fingerprint, path: Path, build: Builder, progress: Progress | None = None
) -> Source:
    """Return the image that `build` makes, calling it only if the cache does not have it.

    Parameters
    ----------
    fingerprint
        Of the original files, and of every option that changes the image.
    path
        What the user opened. The name of the format comes from the source that is built.
    """
    try:
        source = _from_cache(fingerprint, path, build, progress)
    except cache.CacheError:
        source = _from_temporary_folder(fingerprint, path, build, progress)
    try:
        for message in source.notes.warnings:
            repeat_warning(message)
        report(progress, 1)
    except BaseException:
        source.close()
        raise
    return source


class _Converted(MspixSource):
    """An mspix that goes by its originals' name."""

    def __init__(self, parts: Parts, notes: _Notes) -> None:
        super().__init__(parts)
        self.notes = notes
        self.clean_up: Callable[[], object] = lambda: None
        metadata = {key: self.info.metadata.get(key) for key in notes.metadata_keys}
        self.info = replace(self.info, format=notes.format, metadata=metadata)

    def check(self) -> None:
        # The copy stays whole whatever becomes of the originals, which may be thousands of files.
        if self.closed:
            super().check()

    def _close(self) -> None:
        super()._close()
        self.clean_up()


def _from_cache(
    fingerprint: Fingerprint, path: Path, build: Builder, progress: Progress | None
) -> _Converted:
    entry = cache.Entry(fingerprint, path, progress)
    if source := _reopen(entry, fingerprint, path):
        return source
    with entry.locked(_NAME, progress):
        if source := _reopen(entry, fingerprint, path):  # another process has just built it
            return source
        with entry.building(_NAME, sum(size for _, size, _ in fingerprint.files)) as folder:
            notes = _convert(fingerprint, path, build, folder, progress)
        if (built := entry.find(_NAME)) is None:
            raise cache.CacheError(f"{path}: the cache was cleared during its conversion.")
        entry.store(_NAME, seal=np.array(_seal(built)), notes=np.array(json.dumps(asdict(notes))))
        return _open(built, fingerprint, path, notes)


def _from_temporary_folder(
    fingerprint: Fingerprint, path: Path, build: Builder, progress: Progress | None
) -> _Converted:
    folder = Path(tempfile.mkdtemp(prefix="napari-mspix-"))
    try:
        notes = _convert(fingerprint, path, build, folder, progress)
        source = _open(folder, fingerprint, path, notes)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    source.clean_up = weakref.finalize(source, shutil.rmtree, folder, ignore_errors=True)
    return source


def _reopen(entry: cache.Entry, fingerprint: Fingerprint, path: Path) -> _Converted | None:
    """Return an earlier conversion, unless anything has touched it since it was sealed."""
    folder, stored = entry.find(_NAME), entry.load(_NAME)
    with contextlib.suppress(OSError, MassImageError):
        if folder and stored and stored["seal"].item() == _seal(folder):
            return _open(folder, fingerprint, path, _Notes(**json.loads(stored["notes"].item())))
    return None


def _seal(folder: Path) -> str:
    fingerprint = Fingerprint.of(sorted((folder / _IMAGE).iterdir()))
    return repr((fingerprint.key, fingerprint.touches))


def _open(folder: Path, fingerprint: Fingerprint, path: Path, notes: _Notes) -> _Converted:
    return _Converted(
        replace(open_parts(folder / _IMAGE), path=path, fingerprint=fingerprint), notes
    )


def _convert(
    fingerprint: Fingerprint, path: Path, build: Builder, folder: Path, progress: Progress | None
) -> _Notes:
    scratch = folder / "scratch"
    scratch.mkdir()
    with recorded_warnings() as messages:
        with naming(path):
            source = build(scratch, stage(progress, 0, _READING_SHARE))
        with contextlib.closing(source):
            write_loose(source, folder / _IMAGE, progress=stage(progress, _READING_SHARE, 1))
    fingerprint.check()
    shutil.rmtree(scratch, ignore_errors=True)
    return _Notes(source.info.format, list(source.info.metadata), list(dict.fromkeys(messages)))
