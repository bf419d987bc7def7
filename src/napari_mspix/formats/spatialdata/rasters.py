"""Images and labels as pyramids, which are filled a tile at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.geometry.grids import by_cell, pixels_under
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.progress import Progress, report

#: About how many values are in memory at a time, and the fewest that are worth a file.
TILE_VALUES, CHUNK_VALUES = 2**24, 2**18
CHUNK_SIDE = 1024
#: Levels are added until one is no longer than this.
COARSEST_SIDE = 256


@dataclass(frozen=True, eq=False)
class Raster:
    """An image of (channels, rows, columns), or labels of (rows, columns).

    Attributes
    ----------
    read
        Returns a region at full resolution, with all channels.
    systems
        The matrix that takes (y, x, 1) into each coordinate system.
    channels
        Their names; labels have none.
    """

    name: str
    plane: tuple[int, int]
    dtype: DType
    read: Callable[[Region], Array]
    systems: dict[str, Array]
    channels: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.channels), *self.plane) if self.channels else self.plane

    @property
    def level_shapes(self) -> list[tuple[int, ...]]:
        count = 1 + ((max(self.plane) - 1) // COARSEST_SIDE).bit_length()
        return [(*self.shape[:-2], *level_shape(self.plane, level)) for level in range(count)]

    def fill(self, levels: Sequence[Any], progress: Progress | None) -> None:
        """Write it into arrays of its `level_shapes`. Each is made from the one before."""
        done, total = 0, sum(math.prod(level.shape[-2:]) for level in levels)
        for finer, level in zip([None, *levels], levels, strict=False):
            for tile in tiles_of(level.shape):
                report(progress, done, total)
                values = self.read(tile) if finer is None else self._halved(finer, tile)
                level[..., *tile.slices] = values
                done += tile.size

    def _halved(self, finer: Any, cells: Region) -> Array:
        """Return one label of each four, or the mean of those that were measured."""
        under = pixels_under(cells, 2).slices
        if not self.channels:
            return np.asarray(finer[under])[::2, ::2]
        values = np.empty((len(self.channels), *cells.shape), self.dtype)
        step = chunk_shape(finer.shape)[0]
        step *= max(TILE_VALUES // (16 * step * cells.size), 1)
        for first in range(0, len(values), step):
            part = np.moveaxis(finer[first : first + step, *under], 0, -1)
            margins = (0, len(part) % 2), (0, part.shape[1] % 2), (0, 0)
            part = np.pad(part, margins, "edge").astype(np.result_type(part, np.float32))
            counts = by_cell(np.add, (known := part == part).view(np.uint8), 2)
            with np.errstate(invalid="ignore"):
                means = by_cell(np.add, np.where(known, part, 0), 2) / counts
            means = means if self.dtype.kind == "f" else np.rint(means)
            values[first : first + step] = np.moveaxis(means, -1, 0)
        return values


def chunk_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape of what one file holds. It is wide, since spectra are stored by rows."""
    *channels, rows, columns = shape
    cells = max(TILE_VALUES // math.prod(channels), 1)
    width = min(columns, CHUNK_SIDE, cells)
    height = min(rows, CHUNK_SIDE, cells // width)
    return (*(min(max(CHUNK_VALUES // (height * width), 1), n) for n in channels), height, width)


def tiles_of(shape: Sequence[int]) -> Iterator[Region]:
    """Cut an array into regions of whole chunks, each of which fits in memory with all channels."""
    height, width = chunk_shape(shape)[-2:]
    # Labels take several times their own size while they are looked up.
    depth = math.prod(shape[:-2]) if len(shape) > 2 else 8
    across = max(TILE_VALUES // (depth * height * width), 1)
    return Region.whole(tuple(shape[-2:])).tiles(height, width * across)
