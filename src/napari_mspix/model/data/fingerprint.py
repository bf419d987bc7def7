"""Knowing whether the files behind an image are still the same."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from napari_mspix.model.errors import MassImageError

_SAMPLE_BYTES = 2**14


@dataclass(frozen=True)
class Fingerprint:
    """The state of some files at one moment.

    Attributes
    ----------
    key
        Names this state, and the options it was read with, in the cache.
    files
        Each file's path, size and modification time.
    touches
        Each file's change time. The key leaves it out, since a tag or a permission moves it too.
    """

    key: str
    files: tuple[tuple[Path, int, int], ...]
    touches: tuple[int, ...] = ()

    @classmethod
    def of(cls, paths: Iterable[Path], *options: object) -> "Fingerprint":
        """Take the fingerprint before reading the files, so that a change meanwhile shows.

        `options` is everything else that decides the image's values; their `repr` is hashed.
        """
        digest = hashlib.sha256(repr(options).encode())
        files, touches = [], []
        for path in (path.resolve() for path in paths):
            status = path.stat()
            files.append((path, status.st_size, status.st_mtime_ns))
            touches.append(status.st_ctime_ns)
            digest.update(repr((files[-1], status.st_ino)).encode())
            # Copy tools restore the modification time, and Windows has no change time.
            with path.open("rb", buffering=0) as file:
                last = max(status.st_size - _SAMPLE_BYTES, 0)
                for offset in sorted({0, last // 2, last}):
                    file.seek(offset)
                    digest.update(file.read(_SAMPLE_BYTES))
        return cls(digest.hexdigest()[:32], tuple(files), tuple(touches))

    @property
    def moment(self) -> str:
        """The key, and then letters that change whenever a file is touched in any way."""
        return self.key + hashlib.sha256(repr(self.touches).encode()).hexdigest()[:8]

    def check(self) -> None:
        """Raise if a file has changed. One that was moved or deleted still reads, if open."""
        for path, size, modified in self.files:
            try:
                status = os.stat(path)  # noqa: PTH116 (this runs for every block)
            except OSError:
                continue
            if (status.st_size, status.st_mtime_ns) != (size, modified):
                raise MassImageError(f"{path}: it changed on disk while open; open it again.")
