"""Reading little more of a huge mapped file than is needed.

On the first touch of a page, the system reads up to megabytes round it. An ion's entries are many
short runs, so that would be most of what it read. Pages that were asked for beforehand are spared.
"""

import contextlib
import mmap
import sys
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_mspix.engine.cache.maps import map_bytes
from napari_mspix.model.arrays import Array

#: Smaller files soon sit whole in memory, where asking would only cost time.
LARGE_BYTES = 2**31
#: Linux takes no more than its read-ahead at a time, and this is the usual setting.
_STEP = 2**17
_PROBES = 2


class MappedFile:
    """A whole file as a read-only array, `values`."""

    def __init__(self, path: Path, dtype: DTypeLike) -> None:
        self._map = map_bytes(path)
        self.values: Array = np.frombuffer(self._map, dtype)

    def expect(self, starts: Array, stops: Array, probing: bool = False) -> bool:
        """Have Linux start reading some runs of `values`. Other systems are left to themselves.

        Asking for pages that are in memory doubles the time to use them. So, when `probing`, this
        gives up and returns False if the first few were there.
        """
        if sys.platform != "linux":
            return False
        size, used = self.values.itemsize, stops > starts
        firsts = starts[used] * size // mmap.PAGESIZE * mmap.PAGESIZE
        runs = zip(firsts.tolist(), (stops[used] * size).tolist(), strict=True)
        steps = (
            (s, min(_STEP, last - s)) for first, last in runs for s in range(first, last, _STEP)
        )
        before = _blocks_read()
        with contextlib.suppress(OSError, ValueError):  # it is only a hint
            for number, (start, length) in enumerate(steps):
                if probing and number == _PROBES and _blocks_read() == before:
                    return False
                self._map.madvise(mmap.MADV_WILLNEED, start, length)
        return True


def _blocks_read() -> int:
    import resource

    return resource.getrusage(resource.RUSAGE_THREAD).ru_inblock
