"""An image as one spectrum for each sampled pixel, for the imzML and mzMLb writers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mspix.engine.entries import (
    compact,
    in_order,
    per_pixel,
    point_mz,
    select_entries,
    tidy,
    tidy_blocks,
)
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.engine.sums.census import take_census
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.progress import Progress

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
    mobility: Array | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """What will be written.

    Attributes
    ----------
    n_points
        The points of all spectra.
    dtype
        The narrower float that holds every intensity exactly. Several readers take no integers.
    unused
        The m/z of the channels that no pixel has. These formats have no axis but their spectra's,
        so writers keep them aside. Bins that only draw spectra are not kept.
    blank
        The spectrum of a pixel without entries: one point of no intensity, at an m/z that another
        pixel has. M2aia and MassVision take the first m/z of every spectrum without looking.
    """

    n_spectra: int
    n_points: int
    dtype: DType
    unused: Array
    blank: tuple[Array, ...]
    with_mobility: bool


def plan_spectra(source: Source, progress: Progress, with_mobility: bool = False) -> Plan:
    """Read an image once."""
    info = source.info
    census = take_census(source, progress, _keeps_zeros(info), _unsorted if with_mobility else tidy)
    if not census.n_sampled:
        raise MassImageError(f"{info.path}: there is no sampled pixel to write.")
    dtype = census.intensities.float_dtype(info.path).newbyteorder("<")
    channel, mz = 0, float(info.axis.values[0])
    if census.n_empty and census.n_entries:
        blocks = (block for block, _ in tidy_blocks(source, None, _keeps_zeros(info)))
        first = next(block for block in blocks if block.n_entries)
        channel, mz = int(first.channels[0]), float(point_mz(first, info)[0])
    unused = info.axis.values[:0] if info.own_mz else info.axis.values[~census.used]
    blank = [np.array([channel]), np.array([mz], MZ_DTYPE), np.zeros(1, dtype)]
    blank += [info.mobility.values[:1].astype(MZ_DTYPE)] if with_mobility and info.mobility else []
    n_points = census.n_entries + census.n_empty
    return Plan(
        census.n_sampled, n_points, dtype, unused.astype(MZ_DTYPE), tuple(blank), with_mobility
    )


def pixels(source: Source, plan: Plan, progress: Progress) -> Iterator[Pixel]:
    """Yield the sampled pixels in reading order."""
    info, arrange = source.info, in_order if plan.with_mobility else tidy
    for block, sampled in tidy_blocks(source, progress, _keeps_zeros(info), arrange):
        intensities = block.intensities.astype(plan.dtype)
        points = point_mz(block, info).astype(MZ_DTYPE, copy=False)
        totals = per_pixel(block, np.add, intensities.astype(np.float64))[sampled]
        stops = np.cumsum(block.counts, dtype=np.int64)[sampled.ravel()]
        starts = stops - block.counts[sampled].astype(np.int64)
        rows, columns = np.nonzero(sampled)
        table = columns + block.region.left + 1, rows + block.region.top + 1, totals, starts, stops
        arrays = [block.channels, points, intensities]
        arrays += [] if block.mobility is None else [block.mobility.astype(MZ_DTYPE, copy=False)]
        for x, y, total, start, stop in zip(*(x.data for x in table), strict=True):
            own = [values[start:stop] for values in arrays]
            yield Pixel(x, y, total, *(own if start < stop else plan.blank))


def _unsorted(block: Block, info: ImageInfo, zeros: bool) -> Block:
    """Return the entries that `in_order` does, which is enough to count them."""
    with naming(info.path):
        check_channels((block := compact(block)).channels, len(info.axis))
    return block if zeros else select_entries(block, block.intensities != 0)


def _keeps_zeros(info: ImageInfo) -> bool:
    """Return whether zeros are measured points, which outline a profile's peaks.

    In an mspix, and so in whatever was converted to one, they only mark empty pixels.
    """
    return info.own_mz and info.format == "imzml"
