"""The cache folder: derived data that is always safe to delete.

Each state of each source has one entry, a folder named by its fingerprint. Everything in an
entry is written under a temporary name and renamed, so a reader sees it whole or not at all. It
is renamed before it is deleted too, which Windows refuses, harmlessly, while any of it is open.

An entry in which something was built outlasts a tag or a new permission on its source. Anything
else takes about as long to work out again as the source takes to compare.
"""

import contextlib
import math
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import platformdirs

from napari_mspix.engine.cache import contents
from napari_mspix.engine.cache.locks import FolderLock, is_abandoned, is_stale
from napari_mspix.engine.cache.mapped import load_mapped, save_mappable
from napari_mspix.model import long_paths
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, report

#: Raise this whenever the layout or meaning of anything in an entry changes.
VERSION = 10
DEFAULT_LIMIT_GB = 50.0
_LABEL = "source.txt"
#: What the source held, and the marks of the later states that were found to hold the same.
_CHECKSUM, _SAME = "checksum", ".same"
_PARTIAL, _REMOVED = ".partial", ".removed"
#: An entry's name is this much of its fingerprint's key, and then a digest of its `touches`.
_KEY_LETTERS = 24
_ABANDONED_SECONDS = 3600
_RECOUNT_SECONDS = 60
_SMALL_BYTES = 2**24

_last_total: dict[tuple[Path, float], int] = {}


def folder() -> Path:
    """Return the cache folder: ``NAPARI_MSPIX_CACHE``, or the user's usual one."""
    chosen = os.environ.get("NAPARI_MSPIX_CACHE")
    usual = platformdirs.user_cache_path("napari-mspix", appauthor=False)
    return long_paths.unlimited(Path(chosen).expanduser().absolute() if chosen else usual)


def limit() -> int:
    """Return the most bytes that the cache may hold: ``NAPARI_MSPIX_CACHE_GB``, or 50 GB."""
    text = os.environ.get("NAPARI_MSPIX_CACHE_GB") or DEFAULT_LIMIT_GB
    with contextlib.suppress(ValueError):
        if 0 <= (gigabytes := float(text)) < math.inf:
            return int(gigabytes * 1e9)
    raise MassImageError(f"NAPARI_MSPIX_CACHE_GB must be a number of gigabytes, not {text!r}.")


@dataclass(frozen=True)
class Usage:
    """What one entry holds: for which source, how many bytes, and when it was last used."""

    folder: Path
    source: str
    size: int
    last_used: float


def usage() -> list[Usage]:
    """Return the entries, of every cache version, most recently used first."""
    found = []
    # The user may have pointed the cache at a folder with other things in it.
    for entry in folder().glob("entries-v*/" + "[0-9a-f]" * 32):
        size = 0
        for path in (Path(top, name) for top, _, names in os.walk(entry) for name in names):
            with contextlib.suppress(OSError):
                size += path.stat().st_size
        try:
            label = entry / _LABEL
            source, used = label.read_text("utf-8", errors="replace"), label.stat().st_mtime
        except OSError:
            source, used = "", 0.0
        found.append(Usage(entry, source, size, used))
    return sorted(found, key=lambda item: -item.last_used)


def clear() -> int:
    """Delete every entry that is not being built or, on Windows, read; return the bytes freed."""
    _sweep()
    return sum(item.size for item in usage() if _remove(item.folder))


def describe_size(size: float) -> str:
    """Return a number of bytes as people write it, such as ``"8.5 GB"``."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


class Entry:
    """The cached data of one source. With no fingerprint, nothing is kept."""

    def __init__(
        self, fingerprint: Fingerprint | None, source: Path, progress: Progress | None = None
    ) -> None:
        self._source, self._fingerprint = source, fingerprint
        self._folder = None if fingerprint is None else _folder_of(fingerprint, progress)
        self._is_alone = True

    def load(self, name: str) -> dict[str, Array] | None:
        """Return stored arrays, or None if they are missing or fail their checksums."""
        path = self.find(f"{name}.npz")
        return None if path is None else load_arrays(path)

    def store(self, name: str, **arrays: Array) -> None:
        """Keep some arrays if the cache can take them; it is no error if it cannot."""
        self._store(f"{name}.npz", arrays, lambda file: np.savez(file, **arrays))  # type: ignore[arg-type]

    def mapped(self, name: str, make: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        """Return arrays that stay in the cache, making them if need be. They are read-only."""
        file_name = f"{name}.arrays"
        if (path := self.find(file_name)) is None or (arrays := load_mapped(path)) is None:
            made = make()
            self._store(file_name, made, lambda file: save_mappable(file, made))
            return (load_mapped(path) if (path := self.find(file_name)) else None) or made
        return arrays

    def _store(
        self, file_name: str, arrays: dict[str, Array], save: Callable[[BinaryIO], None]
    ) -> None:
        size = sum(array.nbytes for array in arrays.values())
        if self._folder is None or size > limit():
            return
        partial = self._folder / f"{uuid.uuid4().hex}{_PARTIAL}"
        try:
            self._create()
            self._make_room(size)
            with partial.open("wb") as file:
                save(file)
            partial.replace(self._folder / file_name)
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()

    def find(self, name: str) -> Path | None:
        """Return a finished file or folder of this entry, and note that the entry was used."""
        if self._folder is None or not os.path.exists(self._folder / name):  # noqa: PTH110
            return None
        with contextlib.suppress(OSError):
            os.utime(self._folder / _LABEL)
        return self._folder / name

    def discard(self, name: str) -> None:
        """Delete a folder of this entry that turned out to be damaged."""
        if self._folder is not None:
            _delete_whole(self._folder / name, self._folder.parent)

    @contextlib.contextmanager
    def locked(self, name: str, progress: Progress | None = None) -> Iterator[None]:
        """Wait, cancellably, until no other thread or process is building `name`."""
        with self._explained():
            lock = FolderLock(self._create() / f"{name}.lock")
            while not lock.acquire(timeout=0.1):
                report(progress, 0.0)
        self._is_alone = lock.is_real
        try:
            self._note_contents(progress)
            yield
        finally:
            lock.release()

    def _note_contents(self, progress: Progress | None) -> None:
        assert self._fingerprint is not None
        if self.load(_CHECKSUM) is None and (
            checksum := contents.checksum(self._fingerprint, progress)
        ):
            self.store(_CHECKSUM, checksum=np.array(checksum))

    @contextlib.contextmanager
    def building(self, name: str, size: int) -> Iterator[Path]:
        """Yield an empty folder for about `size` bytes, which becomes `name` on success.

        Hold `locked` meanwhile.
        """
        with self._explained():
            entry = self._create()
            for leftover in entry.glob(f"{name}.*{_PARTIAL}"):
                if self._is_alone or is_stale(leftover):
                    shutil.rmtree(leftover, ignore_errors=True)
            self._check_space(name, size)
            partial = entry / f"{name}.{uuid.uuid4().hex}{_PARTIAL}"
            partial.mkdir()
            try:
                yield partial
                if not _delete_whole(entry / name, entry.parent):
                    raise CacheError(
                        f"{self._source}: its old {name} is in use, and cannot be replaced; "
                        "close the image wherever else it is open."
                    )
                partial.rename(entry / name)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
            self._make_room(0)

    def _check_space(self, name: str, size: int) -> None:
        need = f"{self._source}: its {name} needs {describe_size(size)}"
        if size > limit():
            raise CacheError(
                f"{need}, above the cache's limit of {describe_size(limit())}; "
                "raise NAPARI_MSPIX_CACHE_GB."
            )
        self._make_room(size)
        if size > (free := shutil.disk_usage(folder()).free):
            raise CacheError(
                f"{need} but {folder()} has {describe_size(free)} free; "
                "make room, or point NAPARI_MSPIX_CACHE at another disk."
            )

    def _make_room(self, size: int) -> None:
        # Adding up a cache of many entries is slow, so small additions rely on a recent total.
        key = folder(), time.monotonic() // _RECOUNT_SECONDS
        if 0 < size < _SMALL_BYTES and _last_total.get(key, math.inf) + size <= limit():
            _last_total[key] = _last_total.get(key, 0) + size
            return
        _sweep()
        entries = usage()
        excess = sum(item.size for item in entries) + size - limit()
        for item in reversed(entries):
            if excess > 0 and item.folder != self._folder and _remove(item.folder):
                excess -= item.size
        _last_total.clear()
        _last_total[key] = excess + limit()

    def _create(self) -> Path:
        if self._folder is None:
            raise CacheError(f"{self._source}: an image in memory has no cache; save it first.")
        self._folder.mkdir(parents=True, exist_ok=True)
        (self._folder / _LABEL).write_text(str(self._source), "utf-8", errors="replace")
        for leftover in self._folder.glob("[0-9a-f]" * 32 + _PARTIAL):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                    leftover.unlink()
        return self._folder

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CacheError(
                f"{self._source}: cannot write to the cache in {folder()} "
                f"({error.strerror or error}); point NAPARI_MSPIX_CACHE at another folder."
            ) from error


class CacheError(MassImageError):
    """The cache cannot take something that is of no use anywhere else."""


def load_arrays(path: Path) -> dict[str, Array] | None:
    """Return the arrays of an ``.npz`` file, or None if anything is wrong with it."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return {name: stored[name] for name in stored.files}
    except Exception:  # zipfile and numpy each have many ways to say "damaged"
        return None


def _folder_of(fingerprint: Fingerprint, progress: Progress | None) -> Path:
    """Return a source's entry: that of an earlier state, if the files still hold the same."""
    entries, start = folder() / f"entries-v{VERSION}", fingerprint.key[:_KEY_LETTERS]
    own = entries / (start + fingerprint.moment[_KEY_LETTERS - 32 :])
    mark, others = own.name + _SAME, []
    with contextlib.suppress(OSError):
        others = [] if own.exists() else sorted(entries.glob(start + "?" * (32 - _KEY_LETTERS)))
    if marked := [other for other in others if os.path.exists(other / mark)]:  # noqa: PTH110
        return marked[0]
    for other in others:
        stored = load_arrays(other / f"{_CHECKSUM}.npz")
        if stored and stored["checksum"].item() == contents.checksum(fingerprint, progress):
            with contextlib.suppress(OSError):
                (other / mark).touch()
            return other
    return own


def _remove(entry: Path) -> bool:
    with contextlib.suppress(OSError):
        for lock in entry.glob("*.lock"):
            if not is_abandoned(lock, entry.glob(f"{lock.stem}.*{_PARTIAL}")):
                return False
    return _delete_whole(entry, entry.parent)


def _delete_whole(path: Path, entries: Path) -> bool:
    """Delete all of a folder or none of it; return whether it is gone."""
    try:
        shutil.rmtree(path.rename(entries / f"{uuid.uuid4().hex}{_REMOVED}"), ignore_errors=True)
    except OSError:
        return not os.path.lexists(path)
    return True


def _sweep() -> None:
    """Finish deleting what was still open when it was removed."""
    for leftover in folder().glob(f"entries-v*/*{_REMOVED}"):
        shutil.rmtree(leftover, ignore_errors=True)
