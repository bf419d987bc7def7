"""Telling a file that was only tagged, or given other permissions, from one that was edited.

Either moves its change time, and an edit may leave its size and modification time as they were.
Only reading all of it can tell.
"""

import hashlib
import sys
from pathlib import Path
from typing import Any

import imagecodecs

from napari_mspix.engine.threads import parallel
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.progress import Progress, report

#: The bytes that are read at once, and how many such reads make a task.
_STEP, _STEPS = 2**18, 64
_REMEMBERED = 2**16

#: By a file's path, size, modification time and change time.
_known: dict[tuple[Path, int, int, int], str] = {}


def checksum(fingerprint: Fingerprint, progress: Progress | None = None) -> str | None:
    """Return a checksum of all that some files held at their fingerprint, if they still do."""
    if sys.platform == "win32":  # it has no change time, so nothing would ask for this again
        return None
    digest = hashlib.sha256()
    try:
        for file, touch in zip(fingerprint.files, fingerprint.touches, strict=True):
            if (own := _known.get((*file, touch)) or _read(*file, touch, progress)) is None:
                return None
            digest.update(own.encode())
    except OSError:
        return None
    return digest.hexdigest()


def _read(
    path: Path, size: int, modified: int, touch: int, progress: Progress | None
) -> str | None:
    crc: Any = imagecodecs.deflate_crc32  # it is several times quicker than zlib's

    def crcs(start: int) -> bytes:
        # A CRC is many times quicker than a hash, and these edits are accidents, not attacks.
        buffer = memoryview(bytearray(min(size, _STEP)))
        with path.open("rb") as file:
            file.seek(start)
            lengths = (file.readinto(buffer) for _ in range(_STEPS))
            return b"".join(crc(buffer[:length]).to_bytes(4) for length in lengths)

    digest = hashlib.sha256()
    for found in parallel.imap(crcs, range(0, size, _STEP * _STEPS)):
        digest.update(found)
        report(progress, 0.0)
        if path.stat().st_ctime_ns != touch:
            return None
    if len(_known) > _REMEMBERED:
        _known.clear()
    return _known.setdefault((path, size, modified, touch), digest.hexdigest())
