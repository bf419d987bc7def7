"""Where the measured m/z of known ions lie, pixel by pixel."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from napari_mspix.engine.entries import (
    compact,
    per_pixel,
    pixel_lengths,
    point_mz,
    select_entries,
    tidy,
)
from napari_mspix.engine.entries.windows import WindowSet
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress


def search_windows(image: MassImage, values: Sequence[float], ppm: float) -> list[Window]:
    """Return a window round each true m/z, once sure that an image can show its errors."""
    if not isinstance(image, MassImage):
        raise MassImageError(f"Expected a MassImage, not a {type(image).__name__}.")
    if image.axis.kind != "mz":
        raise MassImageError(f"{image.path}: its axis is {image.axis.label}; calibrate it first.")
    for name, value in (("ppm", ppm), *(("A true m/z", mz) for mz in values)):
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1e6:
            raise MassImageError(
                f"{name} must be a number from above 0 to a million, not {value!r}."
            )
    if image.source.info.facts.binning and not image.source.info.own_mz:
        warn(
            image.path, "its points were put in bins, so errors in m/z are only those of the bins."
        )
    return [Window.around(mz, ppm=ppm) for mz in values]


def apex_errors(source: Source, true: Array, ppm: float, progress: Progress | None) -> Array:
    """Return the error in ppm of each ion's peak, as (ions, rows, columns); NaN without one.

    Among centroids that is the tallest in reach, which a neighbour or noise does not pull aside.
    In a profile it is the centroid of what lies above half of the tallest point.
    """
    info, whole = source.info, Region.whole(source.info.shape)
    windows = WindowSet.of(info, [Window.around(mz, ppm=ppm) for mz in true])
    floor = 1 - 1e-9 if info.axis.is_centroid else 0.5
    wanted = np.zeros(windows.n_labels, bool)
    for run in windows.windows:
        wanted[run.start : run.stop] = True
    errors = np.full((len(true), *info.shape), np.nan, np.float32)

    def measure(band: Region) -> None:
        for block in map(compact, source.blocks(band, windows.channels)):
            few = select_entries(block, wanted[windows.label(block).channels])
            near = _with_mz(windows, tidy(few, info), info)
            near = select_entries(near, near.intensities > 0)
            for plane, run, mz in zip(errors, windows.windows, true, strict=True):
                own = select_entries(
                    near, (near.channels >= run.start) & (near.channels < run.stop)
                )
                values = own.intensities.astype(np.float64)
                tallest = np.repeat(per_pixel(own, np.maximum, values), pixel_lengths(own))
                weights = np.maximum(values - floor * tallest, 0)
                plane[block.region.slices] = _weighted_errors(own, weights, mz)

    with naming(info.path):
        parallel.run(measure, tiling.bands(info, whole), progress)
    return errors


def mean_errors(image: MassImage, window: Window, true: float, region: Region) -> Array:
    source, out = image.source, np.empty(region.shape)
    windows = WindowSet.of(source.info, [window])
    run = windows.covered
    for block in source.blocks(region, windows.channels):
        near = _with_mz(windows, block, source.info)
        inside = (near.channels >= run.start) & (near.channels < run.stop)
        own = select_entries(near, inside & (near.intensities > 0))
        weights = own.intensities.astype(np.float64)
        out[block.region.within(region)] = _weighted_errors(own, weights, true)
    return out


def _with_mz(windows: WindowSet, block: Block, info: ImageInfo) -> Block:
    """Return a compact, labelled block in which every entry has an m/z."""
    block = compact(block)
    return replace(windows.label(block), mz=point_mz(block, info))


def _weighted_errors(block: Block, weights: Array, true: float) -> Array:
    assert block.mz is not None
    totals = per_pixel(block, np.add, weights)
    moments = per_pixel(block, np.add, weights * (block.mz - true))
    return np.asarray(1e6 / true * moments / np.where(totals > 0, totals, np.nan))
