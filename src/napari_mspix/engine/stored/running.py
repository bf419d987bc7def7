"""Running sums over channels at the overview level, so that a wide window is two planes apart.

Plane k holds each cell's sum of all channels below ``cuts[k]``. The cuts share the entries out
evenly, so that the ion index has few to add between any channel and the nearest cut. Only integers
have planes, since the difference of two sums of floats would lose a faint window's digits.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.engine.entries.overflow import is_wide
from napari_mspix.engine.kernels.index import DamagedIndex, row_checksums
from napari_mspix.engine.stored import paging
from napari_mspix.engine.threads import tiling
from napari_mspix.model.arrays import Array, DType, frozen
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.geometry.region import Region, level_shape

FILE = "running.bin"
_MOST_PLANES, _FEWEST_PLANES = 384, 8
#: The planes take at most this share of the room that the entries do.
_SHARE = 0.21


def plane_type(info: ImageInfo) -> DType:
    terms = (info.max_count or 2**32) << 2 * tiling.overview_level(info.shape)
    return np.dtype(np.int32 if terms << 8 * info.dtype.itemsize < 2**31 else np.int64)


def plane_bytes(info: ImageInfo) -> int:
    cells = Region.whole(level_shape(info.shape, tiling.overview_level(info.shape)))
    return cells.size * plane_type(info).itemsize


def count_planes(info: ImageInfo, entries_size: int) -> int:
    """Return how many planes an image gets at most; none if its index is quick without them."""
    if (
        info.own_mz
        or info.dtype.kind == "f"
        or is_wide(info.dtype)
        or not tiling.overview_level(info.shape)
    ):
        return 0
    count = int(_SHARE * entries_size / plane_bytes(info))
    return min(count, _MOST_PLANES, len(info.axis) + 1) * (count >= _FEWEST_PLANES)


def choose_cuts(below: Array, count: int) -> Array:
    """Return the channels nearest to even shares. `below` counts the entries below each."""
    wanted = np.linspace(0, below[-1], count)[1:-1]
    after = np.clip(below.searchsorted(wanted), 1, len(below) - 1)
    nearest = after - (wanted - below[after - 1] < below[after] - wanted)
    return np.unique([0, *nearest, len(below) - 1])


@dataclass(frozen=True, eq=False)
class RunningSums:
    """`planes` is (cuts, rows, columns), and `checksums` has one for each of its rows."""

    level: int
    cuts: Array
    below: Array
    planes: Array
    checksums: Array
    file: paging.MappedFile

    @classmethod
    def open(cls, folder: Path, info: ImageInfo, stored: dict[str, Array]) -> "RunningSums":
        level, cuts = tiling.overview_level(info.shape), stored["cuts"]
        shape = len(cuts), *level_shape(info.shape, level)
        file = paging.MappedFile(folder / FILE, plane_type(info))
        planes = file.values.reshape(shape)
        return cls(level, cuts, stored["below"], planes, frozen(stored["checksums"]), file)

    def nearest(self, channels: range) -> tuple[int, int] | None:
        """Return the cuts nearest to the ends of a run, unless its own entries are less work."""
        ends, at_cuts = self.below[[channels.start, channels.stop]], self.below[self.cuts]
        distances = np.abs(at_cuts - ends[:, None])
        first, last = distances.argmin(axis=1).tolist()
        work = distances.min(axis=1).sum() + self.planes[0].size
        return (first, last) if work < ends[1] - ends[0] else None

    def between(self, first: int, last: int, cells: Region) -> Array:
        """Return the sums of the channels between two cuts, or raise `DamagedIndex`."""
        rows = slice(cells.top, cells.bottom)
        tops, width = np.array([first, last]) * self.planes.shape[1], self.planes.shape[2]
        self.file.expect((tops + cells.top) * width, (tops + cells.bottom) * width, probing=True)
        for cut in (first, last):
            if not np.array_equal(row_checksums(self.planes[cut, rows]), self.checksums[cut, rows]):
                raise DamagedIndex
        return np.asarray(self.planes[last][cells.slices] - self.planes[first][cells.slices])

    def is_intact(self) -> bool:
        pairs = zip(self.planes, self.checksums, strict=True)
        return all(np.array_equal(row_checksums(plane), sums) for plane, sums in pairs)
