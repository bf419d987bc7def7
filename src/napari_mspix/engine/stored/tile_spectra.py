"""The sum spectrum of each square tile, so that only the edge of a large ROI has to be read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.engine.cache.maps import map_array
from napari_mspix.engine.kernels.index import DamagedIndex, row_checksums
from napari_mspix.engine.kernels.scan import add_windows, ends_buffer
from napari_mspix.engine.sums import spectra
from napari_mspix.engine.threads import parallel
from napari_mspix.model.arrays import Array, frozen, sum_dtype
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import naming
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.geometry.roi import Roi, strips
from napari_mspix.model.progress import Progress

FILE = "tiles.bin"
#: A tile has at least this many entries for each channel, which keeps its spectrum small.
_ENTRIES_PER_CHANNEL = 64
_FINEST_LEVEL, _FEWEST_TILES = 8, 64
#: So many sums stay in the processor's cache while the rows of their tiles go by.
_CACHED = 2**15


def tile_level(info: ImageInfo) -> int | None:
    """Return the level whose cells are the tiles, or None if an image gains nothing by them."""
    if info.compressed or info.own_mz:
        return None
    empty, level = spectra.Tally.empty(info), _FINEST_LEVEL
    if empty.marks is not None or empty.values.rough is not None:
        return None
    while (n_tiles := Region.whole(level_shape(info.shape, level)).size) >= _FEWEST_TILES:
        if n_tiles * _ENTRIES_PER_CHANNEL * len(info.axis) <= info.n_entries:
            return level
        level += 1
    return None


def size(info: ImageInfo) -> int:
    """Return the bytes of the file."""
    return 0 if (level := tile_level(info)) is None else 8 * int(np.prod(_shape(info, level)))


def write(source: Source, level: int, folder: Path, progress: Progress) -> Array:
    """Write each tile's sums, and after them its sampled pixels. Return the checksums."""
    info, side, depth, checksums = source.info, 1 << level, len(source.info.axis), []

    slots, n_tiles = frozen(np.arange(depth + 1, dtype=np.uint32)), max(_CACHED // depth, 1)

    def add_up(band: Region) -> Array:
        sums = np.zeros(_shape(info, level)[1:], sum_dtype(info.dtype))
        for strip in band.tiles(side, n_tiles * side):
            for block in source.binned(strip):
                place = level, 0, block.region.left, ends_buffer(block.counts)
                with naming(info.path):
                    add_windows(*block.arrays, depth, 0, slots, *place, sums[None])
        sums[:, -1] = [np.count_nonzero(source.sampled(tile)) for tile in band.tiles(side, side)]
        return sums

    bands = list(Region.whole(info.shape).tiles(side, info.shape[1]))
    with (folder / FILE).open("wb") as file:
        for sums in parallel.imap(add_up, bands, progress):
            file.write(sums.data)
            checksums.append(row_checksums(sums))
    return np.array(checksums)


@dataclass(frozen=True, eq=False)
class TileSpectra:
    """`sums` is (rows, columns, channels + 1), and `checksums` has one for each tile."""

    level: int
    sums: Array
    checksums: Array

    @classmethod
    def open(cls, folder: Path, info: ImageInfo, level: int, checksums: Array) -> "TileSpectra":
        sums = map_array(folder / FILE, sum_dtype(info.dtype), _shape(info, level))
        return cls(level, sums, checksums)

    def tally(self, source: Source, roi: Roi, band: Region) -> spectra.Tally:
        """Do what `spectra.tally` does for sums, or raise `DamagedIndex`."""
        info, row = source.info, band.top >> self.level
        tiles = Region(row, row + 1, 0, self.sums.shape[1]).pixels(self.level, info.shape)
        if (band.top, band.bottom) != (tiles.top, tiles.bottom):
            return spectra.tally(source, roi, False, band)
        total = spectra.Tally.empty(info)
        for part, is_filled in strips(roi, tiles, 1 << self.level):
            if is_filled:
                place = row, slice(part.left >> self.level, -(-part.right >> self.level))
                if not np.array_equal(row_checksums(self.sums[place]), self.checksums[place]):
                    raise DamagedIndex
                sums = self.sums[place].sum(axis=0)
                total.merge(spectra.Tally(spectra.Sums(sums[:-1]), None, int(sums[-1])))
            else:
                total.merge(spectra.tally(source, roi, False, part & band))
        return total

    def is_intact(self) -> bool:
        return np.array_equal([row_checksums(row) for row in self.sums], self.checksums)


def _shape(info: ImageInfo, level: int) -> tuple[int, int, int]:
    return *level_shape(info.shape, level), len(info.axis) + 1
