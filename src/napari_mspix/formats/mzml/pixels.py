"""An image as one spectrum for each sampled pixel, for the imzML and mzMLb writers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mspix.engine.census import take_census
from napari_mspix.engine.entries import per_pixel, point_mz, tidy_blocks
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress
from napari_mspix.model.source import ImageInfo, Source

#: The share of a writer's progress that goes to `plan_spectra`.
PLAN_SHARE = 0.2
MZ_DTYPE = np.dtype("<f8")


class Pixel(NamedTuple):
    """A spectrum: its position, counted from 1, its total, and its ascending entries."""

    x: int
    y: int
    total: float
    channels: Array
    mz: Array
    intensities: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """What will be written.

    Attributes
    ----------
    n_points
        The points of all spectra, with `padding`.
    dtype
        A type of these formats that holds every intensity exactly.
    padding
        The channels that no pixel has. These formats have no axis but their spectra's, so the
        first spectrum holds them as zeros. Bins that only draw spectra are not kept.
    """

    n_spectra: int
    n_points: int
    dtype: DType
    padding: Array


def plan_spectra(source: Source, progress: Progress, *, floats: bool = False) -> Plan:
    """Read an image once. With `floats`, integers get a floating-point type too."""
    info = source.info
    if info.axis.kind != "mz":
        warn(info.path, f"its axis is {info.axis.label}, but was written as m/z.")
    census = take_census(source, progress, _keeps_zeros(info))
    if not census.n_sampled:
        raise MassImageError(f"{info.path}: there is no sampled pixel to write.")
    values = census.intensities
    fits = not (floats or values.floats) and -(2**31) <= values.smallest <= values.largest < 2**31
    dtype = np.dtype(np.int32) if fits else values.float_dtype(info.path)
    padding = np.flatnonzero(~census.used & (not (info.own_mz and census.n_entries)))
    return Plan(census.n_sampled, census.n_entries + len(padding), dtype.newbyteorder("<"), padding)


def pixels(source: Source, plan: Plan, progress: Progress) -> Iterator[Pixel]:
    """Yield the sampled pixels in reading order."""
    info, padding = source.info, plan.padding
    for block, sampled in tidy_blocks(source, progress, _keeps_zeros(info)):
        intensities, points = block.intensities.astype(plan.dtype), point_mz(block, info)
        totals = per_pixel(block, np.add, intensities.astype(np.float64))[sampled]
        stops = np.cumsum(block.counts, dtype=np.int64)[sampled.ravel()]
        starts = stops - block.counts[sampled].astype(np.int64)
        rows, columns = np.nonzero(sampled)
        table = columns + block.region.left + 1, rows + block.region.top + 1, totals, starts, stops
        for x, y, total, start, stop in zip(*(x.data for x in table), strict=True):
            channels, values = block.channels[start:stop], intensities[start:stop]
            mz = points[start:stop]
            if len(padding):
                places = np.searchsorted(channels, padding)
                channels = np.insert(channels.astype(np.int64), places, padding)
                mz = np.insert(mz, places, info.axis.values[padding])
                values, padding = np.insert(values, places, 0), padding[:0]
            yield Pixel(x, y, total, channels, mz.astype(MZ_DTYPE, copy=False), values)


def _keeps_zeros(info: ImageInfo) -> bool:
    """Return whether zeros are measured points, which outline a profile's peaks.

    In an mspix, and so in whatever was converted to one, they only mark empty pixels.
    """
    return info.own_mz and info.format == "imzml"
