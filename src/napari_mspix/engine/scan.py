"""Sums over the cells of a level, taken from the source's own blocks."""

from typing import Any

import numpy as np

from napari_mspix.engine import tiling
from napari_mspix.engine.entries import per_pixel, tidy
from napari_mspix.engine.kernels import scan as kernels
from napari_mspix.engine.windows import WindowSet
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.block import Block
from napari_mspix.model.errors import naming
from napari_mspix.model.region import Region, level_shape
from napari_mspix.model.source import ImageInfo, Source


def add_window(
    block: Block, info: ImageInfo, window: range, level: int, pixels: Region, out: Array
) -> None:
    """Add one block's entries in a window to `out`, whose first cell starts at `pixels`."""
    # The file's index type may be too narrow to reach the window, or the end of it.
    low, high = window.start, max(min(window.stop, 256**block.channels.itemsize), window.start)
    arguments: list[Any] = [*block.arrays, len(info.axis), low, high]
    arguments += [*_place(block.region, level, pixels), out]
    dtype = block.intensities.dtype
    with naming(info.path):
        if dtype.kind == "f" or dtype.itemsize > 4 or low == high:
            kernels.add_window(*arguments)
            return
        if len(window) == len(info.axis) and info.n_entries >= tiling.TASK_ENTRIES:
            # A large image's total need not read the channels; whatever reads them checks them.
            arguments[3] = None
        arguments.append(kernels.running_buffer(dtype))
        kernels.add_window_running(*arguments)


def add_windows(source: Source, windows: WindowSet, level: int, pixels: Region, out: Array) -> None:
    """Scan `pixels` into `out`, which has a slot for each window and, if many, a spare one."""
    info = source.info
    for block in source.blocks(pixels, windows.span):
        if len(windows) == 1:
            add_window(block, info, windows.span, level, pixels, out.reshape(out.shape[:2]))
            continue
        place = _place(block.region, level, pixels)
        with naming(info.path):
            for slots in windows.slots:
                kernels.add_windows(
                    *block.arrays, len(info.axis), windows.span.start, slots, *place, out
                )


def add_norms(source: Source, kind: str, level: int, pixels: Region, out: Array) -> None:
    """Add each pixel's ``"rms"`` or ``"max"``, taken over every channel of the axis."""
    n_channels = len(source.info.axis)
    for block in (tidy(block, source.info) for block in source.blocks(pixels)):
        values = block.intensities.astype(np.float64)
        if kind == "rms":
            norms = np.sqrt(per_pixel(block, np.add, values**2) / n_channels)
        else:
            norms = per_pixel(block, np.maximum, values)
            # A channel without an entry is a zero, which beats negative values.
            np.maximum(norms, 0, out=norms, where=block.counts.astype(np.int64) < n_channels)
        add_pixels(norms, block.region, level, pixels, out)


def add_pixels(values: Array, region: Region, level: int, pixels: Region, out: Array) -> None:
    """Add one value for each pixel of `region` to `out`, whose first cell starts at `pixels`."""
    kernels.add_pixels(frozen(values), *_place(region, level, pixels), out)


def coarsen(sums: Array, levels: int) -> Array:
    """Return the sums of a level that is some levels coarser."""
    out, whole = np.zeros(level_shape(sums.shape, levels)), Region.whole(sums.shape)
    add_pixels(sums, whole, levels, whole, out)
    return out


def _place(region: Region, level: int, pixels: Region) -> tuple[int, int, int]:
    if region & pixels != region:
        raise ValueError(f"A source gave the block {region} when asked for {pixels}.")
    return level, region.top - pixels.top, region.left - pixels.left
