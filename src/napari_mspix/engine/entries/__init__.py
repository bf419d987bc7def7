"""Rearranging a block's entries: selecting, merging and tidying them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from napari_mspix.engine.entries.intervals import nearest_channels
from napari_mspix.engine.entries.overflow import check_unwrapped, is_wide
from napari_mspix.engine.kernels import entries as kernels
from napari_mspix.engine.threads import parallel
from napari_mspix.model.arrays import Array, DType, frozen, sum_dtype
from napari_mspix.model.data import block as blocks
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import naming
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report

#: `tidy`, or what takes its place.
Arrange: TypeAlias = Callable[[Block, ImageInfo, bool], Block]
_ENTRIES = "channels", "intensities", "mz", "mobility"


def compact(block: Block) -> Block:
    """Return the block with nothing in its entry arrays but its own rows, end to end."""
    if (block.starts[1:] == block.stops[:-1]).all():
        entries = [values[block.starts[0] : block.stops[-1]] for values in block.entries]
    else:
        entries = _gather(block, block.starts, block.stops)
    lengths = block.stops - block.starts
    stops, names = np.cumsum(lengths), (n for n in _ENTRIES if getattr(block, n) is not None)
    named = dict(zip(names, entries, strict=True))
    return Block(block.region, block.counts, stops - lengths, stops, **named)


def runs_in(block: Block, mask: Array) -> tuple[Array, Array]:
    """Return where the entries of the pixels in `mask` start and stop."""
    starts, stops = np.empty((2, mask.shape[0] * (mask.shape[1] // 2 + 1)), np.int64)
    count = kernels.masked_runs(*block.arrays[:3], frozen(mask), starts, stops)
    return frozen(starts[:count]), frozen(stops[:count])


def select_pixels(block: Block, mask: Array) -> Block:
    """Return a compact block in which the pixels outside `mask` are empty."""
    entries = _gather(block, *runs_in(block, mask))
    return block.refilled(block.counts * mask, entries)


def select_entries(block: Block, keep: Array) -> Block:
    """Return those entries of a compact block for which `keep` is true."""
    if keep.all():
        return block
    counts = kernels.count_kept(block.counts.ravel(), frozen(keep))
    return block.refilled(counts, (values[keep] for values in block.entries))


def tidy(block: Block, info: ImageInfo, zeros: bool = False) -> Block:
    """Return a compact block whose pixels have ascending, distinct points, with `zeros` or not.

    A point is an entry's own m/z where it has one, and otherwise its channel, at any mobility.
    Where adding up repeats outgrows the intensities' type, they come back in a wider one.
    """
    with naming(info.path):
        block = compact(block if block.mobility is None else replace(block, mobility=None))
        kernels.check_channels(block.channels, len(info.axis))
        if not kernels.inspect_order(
            block.counts, block.channels if block.mz is None else block.mz
        ):
            merged = _merge(block, info, sum_dtype(info.dtype, int(block.counts.max())))
            if is_wide(info.dtype):
                rough = _merge(block, info, np.dtype(np.float64))
                check_unwrapped(info.path, merged.intensities, rough.intensities)
            block = _narrowed(merged, info.dtype)
        return block if zeros else select_entries(block, block.intensities != 0)


def tidy_channels(block: Block, info: ImageInfo) -> Block:
    """Return a `tidy` block without its own m/z: a pixel's points in one channel add up."""
    return tidy(replace(block, mz=None), info)


def in_order(block: Block, info: ImageInfo, zeros: bool = False) -> Block:
    """Do `tidy` without adding up repeats, so that each point keeps its mobility."""
    block = compact(block)
    points, ends = point_mz(block, info), np.cumsum(block.counts, dtype=np.int64).tolist()
    runs = (
        start + points[start:stop].argsort(kind="stable") for start, stop in pairwise([0, *ends])
    )
    order = np.concatenate(list(runs))
    block = block.refilled(block.counts, (values[order] for values in block.entries))
    return block if zeros else select_entries(block, block.intensities != 0)


def tidy_blocks(
    source: Source,
    progress: Progress | None = None,
    zeros: bool = False,
    arrange: Arrange = tidy,
) -> Iterator[tuple[Block, Array]]:
    """Yield the whole image, in reading order, as `tidy` blocks with their sampled pixels."""
    rows, columns = source.info.shape

    def prepare(block: Block) -> tuple[Block, Array]:
        return arrange(block, source.info, zeros), source.sampled(block.region)

    # Tidying widens the entries, and several blocks wait for the caller at a time.
    halves = (
        half for block in source.blocks(Region(0, rows, 0, columns)) for half in _halves(block)
    )
    for block, sampled in parallel.imap(prepare, halves):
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


def pixel_lengths(block: Block) -> Array:
    """Return each pixel's number of entries, as `np.repeat` takes them."""
    return block.counts.ravel().astype(np.int64)


def point_mz(block: Block, info: ImageInfo) -> Array:
    """Return the m/z of each entry of a compact block: its own, or else its channel's."""
    if block.mz is not None:
        return block.mz
    with naming(info.path):
        kernels.check_channels(block.channels, len(info.axis))
    return np.asarray(info.axis.values[block.channels])


def to_dense(block: Block, n_channels: int, dtype: DType) -> Array:
    """Return a `tidy_channels` block as (rows, columns, channels). Mind the size."""
    cube = np.zeros((block.region.size, n_channels), dtype=dtype)
    pixels = np.repeat(np.arange(block.region.size), pixel_lengths(block))
    cube[pixels, block.channels] = block.intensities
    return cube.reshape(*block.region.shape, n_channels)


def _halves(block: Block) -> Iterator[Block]:
    """Yield a block's upper and lower rows, without copying; or all of it, if it is small."""
    region, rows = block.region, block.region.shape[0]
    height = -(-rows // 2) if 2 * block.n_entries > blocks.BLOCK_SIZE else rows
    for start in range(0, rows, height):
        own = slice(start, min(start + height, rows))
        part = replace(region, top=region.top + own.start, bottom=region.top + own.stop)
        rows_of = {name: getattr(block, name)[own] for name in ("counts", "starts", "stops")}
        yield replace(block, region=part, **rows_of)


def _gather(block: Block, starts: Array, stops: Array) -> list[Array]:
    return [kernels.gather(starts, stops, values) for values in block.entries]


def _narrowed(block: Block, dtype: DType) -> Block:
    with np.errstate(over="ignore"):
        narrow = block.intensities.astype(dtype)
    return replace(block, intensities=narrow) if (narrow == block.intensities).all() else block


def _merge(block: Block, info: ImageInfo, dtype: DType) -> Block:
    # Fixed types keep the number of compiled versions of this large kernel small.
    counts, intensities = block.counts.astype(np.uint32).ravel(), block.intensities.astype(dtype)
    points = block.channels.astype(np.uint32) if block.mz is None else block.mz.copy()
    is_short = block.mz is None and counts.max() <= kernels.SHORT_PIXEL
    merge = kernels.sort_and_merge_short if is_short else kernels.sort_and_merge
    kept = merge(counts, points, intensities)
    points, intensities = points[:kept], intensities[:kept]
    if block.mz is None:
        return Block.from_entries(block.region, counts, points, intensities)
    channels = nearest_channels(info.axis, points)
    return Block.from_entries(block.region, counts, channels, intensities, points)
