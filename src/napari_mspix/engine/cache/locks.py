"""Telling whether a folder's owner is still at work, even on a disk that cannot lock files."""

import contextlib
import os
import time
from collections.abc import Iterable
from pathlib import Path

import filelock

#: Where locks do not work, what nothing has written to for this long is taken to be abandoned.
ABANDONED_SECONDS = 24 * 3600


class FolderLock:
    """A lock that is always granted where the disk has none.

    Attributes
    ----------
    is_real
        Whether holding it keeps others out.
    """

    def __init__(self, path: Path) -> None:
        self._lock, self.is_real = filelock.FileLock(path), True

    def acquire(self, timeout: float) -> bool:
        """Wait this many seconds, or for ever if that is negative; return whether it is held."""
        try:
            self._lock.acquire(timeout=timeout)
        except filelock.Timeout:
            return False
        except (PermissionError, FileNotFoundError):  # the folder is another user's, or is gone
            raise
        except (OSError, NotImplementedError):  # ENOLCK and ENOTSUP, from many network disks
            self.is_real = False
        return True

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self._lock.release()


def is_abandoned(lock: Path, folders: Iterable[Path]) -> bool:
    """Return whether nobody is writing in some folders, whose writer would hold `lock`."""
    probe = FolderLock(lock)
    if not probe.acquire(timeout=0):
        return False
    probe.release()
    return probe.is_real or all(map(is_stale, folders))


def is_stale(folder: Path) -> bool:
    """Return whether nothing in a folder has been written for a long time."""
    newest = 0.0
    for top, _, names in os.walk(folder):
        for path in (Path(top, name) for name in names if not name.endswith("lock")):
            with contextlib.suppress(OSError):
                newest = max(newest, path.stat().st_mtime)
    return time.time() - (newest or folder.stat().st_mtime) > ABANDONED_SECONDS
