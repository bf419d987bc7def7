"""An image as dense tiles, and those as a compressed HDF5 cube."""

import h5py
import numpy as np

from napari_mspix.engine.entries import tidy_channels, to_dense
from napari_mspix.engine.threads import parallel
from napari_mspix.formats.shared.hdf5 import filters
from napari_mspix.formats.shared.hdf5.appending import CHUNK_VALUES
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report

#: A tile holds at most this many values, unless one pixel has more.
TILE_VALUES = 2**22
#: A chunk is this deep at least. An ion image decodes only the chunks that its window meets.
_CHUNK_CHANNELS = 64


def read_tile(source: Source, region: Region, dtype: DType) -> Array:
    """Return (rows, columns, channels) for a region, with repeats added up."""
    depth = len(source.info.axis)
    tile = np.empty((*region.shape, depth), dtype=dtype)
    for block in source.blocks(region):
        tile[block.region.within(region)] = to_dense(
            tidy_channels(block, source.info), depth, dtype
        )
    return tile


def write_cube(
    group: h5py.Group,
    name: str,
    source: Source,
    dtype: DType,
    level: int,
    progress: Progress | None,
) -> None:
    """Write a dataset of (rows, columns, channels), with gzip at `level` or, at 0, plainly."""
    whole, depth = Region.whole(source.info.shape), len(source.info.axis)
    chunk, tile_shape = _layout(*whole.shape, depth)
    layout = {"chunks": chunk, "shuffle": True, "compression": level} if level else {}
    dataset = group.create_dataset(name, (*whole.shape, depth), dtype, **layout)
    blank = filters.encode(np.zeros(chunk, dtype), level)

    def prepare(region: Region) -> tuple[Region, Array | dict[tuple[int, int, int], bytes]]:
        tile = read_tile(source, region, dtype)
        if not level:
            return region, tile
        packed = {}
        for part in region.tiles(*chunk[:2]):
            for first in range(0, depth, chunk[2]):
                values = tile[(*part.within(region), slice(first, first + chunk[2]))]
                packed[part.top, part.left, first] = (
                    filters.encode(_padded(values, chunk), level) if values.any() else blank
                )
        return region, packed

    for region, content in parallel.imap(prepare, whole.tiles(*tile_shape)):
        if isinstance(content, dict):
            for corner, data in content.items():
                dataset.id.write_direct_chunk(corner, data)
        else:
            dataset[region.slices] = content
        report(progress, (region.bottom - 1) * whole.right + region.right, whole.size)


def _layout(rows: int, columns: int, depth: int) -> tuple[tuple[int, int, int], tuple[int, int]]:
    """Return a chunk that suits both spectra and ion images, and a tile of whole chunks."""
    pixels = max(TILE_VALUES // depth, 1)
    width = _even_step(columns, min(pixels, CHUNK_VALUES // min(depth, _CHUNK_CHANNELS)))
    channels = _even_step(depth, CHUNK_VALUES // width)
    height = _even_step(rows, min(CHUNK_VALUES // (width * channels), pixels // columns))
    if pixels < columns:
        return (height, width, channels), (1, pixels // width * width)
    return (height, width, channels), (pixels // columns // height * height, columns)


def _even_step(length: int, most: int) -> int:
    """Return the step, of at most `most`, that leaves least padding in the fewest steps."""
    n_steps = -(-length // max(most, 1))
    return -(-length // n_steps)


def _padded(values: Array, shape: tuple[int, ...]) -> Array:
    out = np.zeros(shape, dtype=values.dtype)
    out[tuple(map(slice, values.shape))] = values
    return out
