"""Sums over the cells of a level, taken from the source's own blocks."""

from typing import Any, Literal, TypeAlias

import numpy as np

from napari_mspix.engine.entries import compact, pixel_lengths, select_entries, tidy
from napari_mspix.engine.entries.windows import Span, WindowSet, span_of
from napari_mspix.engine.kernels import scan as kernels
from napari_mspix.engine.kernels.entries import pixel_medians, squares_and_maxima
from napari_mspix.engine.sums import dense
from napari_mspix.engine.threads import tiling
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import naming
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.axis import ion_channels
from napari_mspix.model.mz.window import Window

Normalizer: TypeAlias = Literal["rms", "max", "median"] | Span
#: The normalisers that are worked out from a pixel's whole spectrum.
OWN_NORMS = ("rms", "max", "median")


def normalizer_of(info: ImageInfo, normalize: Window | str | None) -> Normalizer | None:
    """Return what a ``normalize`` argument stands for in a source."""
    if normalize is None:
        return None
    if normalize in ("rms", "max"):
        return "rms" if normalize == "rms" else "max"
    if normalize == "tic":
        return span_of(info, None)
    is_median = normalize == "median" and normalize not in (info.axis.names or ())
    return "median" if is_median else span_of(info, normalize)


def add_window(
    block: Block, info: ImageInfo, windows: WindowSet, level: int, pixels: Region, out: Array
) -> None:
    """Add a labelled block's entries in one window to `out`, whose first cell is at `pixels`."""
    window, dtype = windows.covered, block.intensities.dtype
    # The file's index type may be too narrow to reach the window, or the end of it.
    low, high = window.start, max(min(window.stop, 256**block.channels.itemsize), window.start)
    place = *_place(block.region, level, pixels), kernels.ends_buffer(block.counts)
    task: Any = (windows.n_labels, low, high, *place, out)
    with naming(info.path):
        if dtype.kind == "f" or dtype.itemsize > 4 or low == high:
            kernels.add_window(*block.arrays, *task)
            return
        # A large image's total need not read the channels; whatever reads them checks them.
        skip = len(window) == windows.n_labels and info.n_entries >= tiling.TASK_ENTRIES
        arrays: Any = (*block.arrays[:3], None if skip else block.channels, block.intensities)
        kernels.add_window_running(*arrays, *(*task, kernels.running_buffer(dtype)))


def add_windows(source: Source, windows: WindowSet, level: int, pixels: Region, out: Array) -> None:
    """Scan `pixels` into `out`, which has a slot for each window and, if many, a spare one."""
    info = source.info
    for block in windows.blocks(source, pixels):
        if len(windows) == 1:
            add_window(block, info, windows, level, pixels, out.reshape(out.shape[:2]))
            continue
        place = *_place(block.region, level, pixels), kernels.ends_buffer(block.counts)
        with naming(info.path):
            for slots in windows.slots:
                kernels.add_windows(
                    *block.arrays, windows.n_labels, windows.covered.start, slots, *place, out
                )


def add_norms(source: Source, kind: Normalizer, level: int, pixels: Region, out: Array) -> None:
    """Add each pixel's normaliser."""
    if (norms := _dense_norms(source, kind, pixels)) is not None:
        add_pixels(norms, pixels, level, pixels, out)
        return
    for block in source.blocks(pixels):
        add_pixels(pixel_norms(block, source.info, kind), block.region, level, pixels, out)


def _dense_norms(source: Source, kind: Normalizer, pixels: Region) -> Array | None:
    info, depth = source.info, len(source.info.axis)
    if isinstance(kind, Span) or (rows := source.rows(pixels)) is None:
        return None
    if kind != "median":
        folded = dense.fold(rows, depth)
        return None if folded is None else dense.as_plane(rows, folded.figures[kind])
    are_whole = all(own.is_profile and own.n_channels == depth for own in info.sections)
    return dense.medians(rows, depth) if are_whole and not ion_channels(info.axis).start else None


def pixel_norms(block: Block, info: ImageInfo, kind: Normalizer) -> Array:
    """Return each pixel's sum in a span, or one of `OWN_NORMS`."""
    if isinstance(kind, Span):
        norms, windows = np.zeros(block.region.shape), WindowSet([kind], len(info.axis))
        add_window(windows.label(block), info, windows, 0, block.region, norms)
        return norms
    return medians(block, info) if kind == "median" else own_norms(block, info)[kind]


def medians(block: Block, info: ImageInfo) -> Array:
    """Return the median of all channels of a profile, or of a pixel's positive centroids."""
    sizes, block = np.zeros(block.region.shape, np.int64), tidy(block, info)
    for section in info.sections:
        if section.is_profile and (part := section.region & block.region).size:
            sizes[part.within(block.region)] = section.n_channels
    if first := ion_channels(info.axis).start:
        block = select_entries(block, block.channels >= first)
    found = np.zeros(block.region.size)
    values = block.intensities.astype(np.float64)
    pixel_medians(pixel_lengths(block), sizes.ravel(), values, found)
    return found.reshape(block.region.shape)


def own_norms(block: Block, info: ImageInfo) -> dict[str, Array]:
    """Return each pixel's ``"rms"`` and ``"max"``."""
    n_channels, found = (
        np.full(block.region.shape, len(info.axis)),
        np.empty((2, *block.region.shape)),
    )
    for section in info.sections:
        if section.n_channels != len(info.axis) and (part := section.region & block.region).size:
            n_channels[part.within(block.region)] = section.n_channels

    if first := ion_channels(info.axis).start:
        block = compact(block)
        block, n_channels = select_entries(block, block.channels >= first), n_channels - first

    def measure(block: Block) -> bool:
        points = block.channels if block.mz is None else block.mz
        with naming(info.path):
            return squares_and_maxima(*block.arrays[:3], points, block.intensities, found)

    # Only among negative values does it matter whether a channel, and so a zero, is missing.
    if not measure(block) or found[1].min(initial=0) < 0:
        measure(block := tidy(block, info))
        np.maximum(found[1], 0, out=found[1], where=block.counts.astype(np.int64) < n_channels)
    return {"rms": np.sqrt(found[0] / n_channels), "max": found[1]}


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
