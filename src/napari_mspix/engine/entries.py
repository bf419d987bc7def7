"""Rearranging a block's entries: selecting, merging and tidying them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_mspix.engine import parallel
from napari_mspix.engine.exact import check_unwrapped, is_wide
from napari_mspix.engine.kernels import entries as kernels
from napari_mspix.model.arrays import Array, DType, frozen, sum_dtype
from napari_mspix.model.block import Block
from napari_mspix.model.errors import naming
from napari_mspix.model.progress import Progress, report
from napari_mspix.model.region import Region
from napari_mspix.model.source import ImageInfo, Source


def compact(block: Block) -> Block:
    """Return the block with nothing in its entry arrays but its own rows, end to end."""
    if (block.starts[1:] == block.stops[:-1]).all():
        part = slice(block.starts[0], block.stops[-1])
        channels, intensities = block.channels[part], block.intensities[part]
    else:
        channels, intensities = _gather(block, block.starts, block.stops)
    lengths = block.stops - block.starts
    stops = np.cumsum(lengths)
    return Block(block.region, block.counts, stops - lengths, stops, channels, intensities)


def runs_in(block: Block, mask: Array) -> tuple[Array, Array]:
    """Return where the entries of the pixels in `mask` start and stop."""
    starts, stops = kernels.masked_runs(block.counts, block.starts, block.stops, frozen(mask))
    return frozen(starts), frozen(stops)


def select_pixels(block: Block, mask: Array) -> Block:
    """Return a compact block in which the pixels outside `mask` are empty."""
    entries = _gather(block, *runs_in(block, mask))
    return Block.from_entries(block.region, block.counts * mask, *entries)


def select_entries(block: Block, keep: Array) -> Block:
    """Return those entries of a compact block for which `keep` is true."""
    if keep.all():
        return block
    counts = kernels.count_kept(block.counts.ravel(), frozen(keep))
    return Block.from_entries(block.region, counts, block.channels[keep], block.intensities[keep])


def tidy(block: Block, info: ImageInfo) -> Block:
    """Return a compact block whose pixels have ascending, distinct channels and no zeros.

    Where adding up repeats outgrows the intensities' type, they come back in a wider one.
    """
    with naming(info.path):
        block = compact(block)
        if not kernels.inspect_order(block.counts, block.channels, len(info.axis)):
            merged = _merge(block, sum_dtype(info.dtype))
            if is_wide(info.dtype):
                rough = _merge(block, np.dtype(np.float64))
                check_unwrapped(info.path, merged.intensities, rough.intensities)
            block = _narrowed(merged, info.dtype)
        return select_entries(block, block.intensities != 0)


def tidy_blocks(source: Source, progress: Progress | None = None) -> Iterator[tuple[Block, Array]]:
    """Yield the whole image, in reading order, as `tidy` blocks with their sampled pixels."""
    rows, columns = source.info.shape

    def prepare(block: Block) -> tuple[Block, Array]:
        return tidy(block, source.info), source.sampled(block.region)

    for block, sampled in parallel.imap(prepare, source.blocks(Region(0, rows, 0, columns))):
        yield block, sampled
        report(progress, (block.region.bottom - 1) * columns + block.region.right, rows * columns)


def per_pixel(block: Block, reduction: np.ufunc, values: Array) -> Array:
    """Reduce one value for each entry of a compact block to one for each pixel; 0 if empty."""
    out = np.zeros(block.region.shape, dtype=values.dtype)
    used = block.counts > 0
    lengths = block.counts[used].astype(np.int64)
    if len(lengths):
        out[used] = reduction.reduceat(values, np.cumsum(lengths) - lengths)
    return out


def to_dense(block: Block, n_channels: int, dtype: DType) -> Array:
    """Return a tidy block as (rows, columns, channels). Mind the size on a long axis."""
    cube = np.zeros((block.region.size, n_channels), dtype=dtype)
    pixels = np.repeat(np.arange(block.region.size), block.counts.ravel().astype(np.int64))
    cube[pixels, block.channels] = block.intensities
    return cube.reshape(*block.region.shape, n_channels)


def _gather(block: Block, starts: Array, stops: Array) -> tuple[Array, Array]:
    return (
        kernels.gather(starts, stops, block.channels),
        kernels.gather(starts, stops, block.intensities),
    )


def _narrowed(block: Block, dtype: DType) -> Block:
    with np.errstate(over="ignore"):
        narrow = block.intensities.astype(dtype)
    return replace(block, intensities=narrow) if (narrow == block.intensities).all() else block


def _merge(block: Block, dtype: DType) -> Block:
    # Fixed types keep the number of compiled versions of this large kernel small.
    counts = block.counts.astype(np.uint32).ravel()
    channels, intensities = block.channels.astype(np.uint32), block.intensities.astype(dtype)
    kept = kernels.sort_and_merge(counts, channels, intensities)
    return Block.from_entries(block.region, counts, channels[:kept], intensities[:kept])
