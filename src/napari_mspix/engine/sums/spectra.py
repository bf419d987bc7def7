"""The spectrum of an ROI."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_mspix.engine.entries import runs_in, select_pixels, tidy_channels
from napari_mspix.engine.entries.overflow import check_unwrapped, is_wide
from napari_mspix.engine.kernels import entries as kernels
from napari_mspix.engine.sums import dense
from napari_mspix.model.arrays import Array, frozen, sum_dtype
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import naming
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi, strips
from napari_mspix.model.mz.axis import is_uneven
from napari_mspix.model.mz.spectrum import CROWDED_PPM, Presence

#: An ROI is rasterised only in the strips of this many columns that its edge crosses.
STRIP = 256


@dataclass(eq=False)
class Sums:
    """Each channel's sum over some pixels. Partial results are joined with `merge`."""

    exact: Array
    #: The same in float64, where `exact` could wrap.
    rough: Array | None = None

    @classmethod
    def empty(cls, info: ImageInfo) -> "Sums":
        exact = np.zeros(len(info.axis), dtype=sum_dtype(info.dtype))
        small = info.dtype.kind == "f" or info.n_entries << (8 * info.dtype.itemsize) < 2**63
        return cls(exact, None if small and not is_wide(info.dtype) else np.zeros(len(exact)))

    def add(self, block: Block, mask: Array | None, info: ImageInfo) -> None:
        with naming(info.path):
            runs = (block.starts, block.stops) if mask is None else runs_in(block, mask)
            for out in (self.exact, self.rough):
                if out is not None:
                    kernels.add_runs(*runs, block.channels, block.intensities, out)

    def merge(self, other: "Sums") -> None:
        self.exact += other.exact
        if self.rough is not None:
            self.rough += other.rough

    def result(self, info: ImageInfo) -> Array:
        if self.rough is None:
            return self.exact
        return check_unwrapped(info.path, self.exact, self.rough)


@dataclass(eq=False)
class Maxima:
    """Each channel's largest value in some pixels. Partial results are joined with `merge`."""

    largest: Array
    #: How many pixels have an entry in each channel.
    present: Array

    @classmethod
    def empty(cls, info: ImageInfo) -> "Maxima":
        n_channels = len(info.axis)
        return cls(np.zeros(n_channels, sum_dtype(info.dtype)), np.zeros(n_channels, np.int64))

    def add(self, block: Block, mask: Array | None, info: ImageInfo) -> None:
        with naming(info.path):
            block = tidy_channels(block if mask is None else select_pixels(block, mask), info)
        values = block.intensities.astype(self.largest.dtype)
        kernels.raise_maxima(block.channels.astype(np.uint32), values, self.largest, self.present)

    def merge(self, other: "Maxima") -> None:
        either = np.where(self.present > 0, self.largest, other.largest)
        self.largest = np.where(other.present > 0, np.maximum(either, other.largest), either)
        self.present += other.present

    def result(self, n_pixels: int) -> Array:
        # A pixel without an entry has a zero there, which beats negative values.
        return np.where(self.present < n_pixels, np.maximum(self.largest, 0), self.largest)


@dataclass(eq=False)
class Tally:
    """What a spectrum needs of some pixels. Partial results are joined with `merge`."""

    values: Any
    #: The table of `count_pixels`, where `find_peaks` has use for it.
    marks: Array | None
    n_pixels: int = 0

    @classmethod
    def empty(cls, info: ImageInfo, maximum: bool = False) -> "Tally":
        is_open = info.own_mz and info.axis.centroid is None
        counted = is_open or info.axis.is_centroid or is_uneven(info.axis.values)
        dtype = np.uint32 if info.shape[0] * info.shape[1] < 2**32 else np.uint64
        marks = np.zeros((len(info.axis) + 1, 5), dtype) if counted else None
        return cls((Maxima if maximum else Sums).empty(info), marks)

    @property
    def presence(self) -> Presence | None:
        return None if self.marks is None else Presence(*map(frozen, self.marks[:-1, :4].T))

    def add(self, block: Block, mask: Array | None, info: ImageInfo) -> None:
        if self.marks is not None:
            with naming(info.path):
                if mask is not None:
                    block, mask = select_pixels(block, mask), None
                seen = np.zeros(kernels.MZ_CELLS, np.uint16)
                kernels.count_pixels(*block.arrays, info.axis.values, CROWDED_PPM, seen, self.marks)
        self.values.add(block, mask, info)

    def add_folded(self, folded: dense.Folded) -> None:
        present = np.full(len(folded.sums), len(folded.figures["tic"]))
        is_maximum = isinstance(self.values, Maxima)
        self.values.merge(Maxima(folded.maxima, present) if is_maximum else Sums(folded.sums))

    def merge(self, other: "Tally") -> None:
        self.values.merge(other.values)
        self.n_pixels += other.n_pixels
        if self.marks is not None and other.marks is not None:
            kernels.merge_presence(other.marks, None, self.marks)

    def add_presence(self, presence: Presence | None, channels: Array) -> None:
        """Add what was counted on another axis, whose channels are these of ours."""
        if self.marks is not None and presence is not None:
            kernels.merge_presence(np.column_stack(presence), channels, self.marks)

    def result(self, info: ImageInfo) -> Array:
        if isinstance(self.values, Maxima):
            return self.values.result(self.n_pixels)
        return np.asarray(self.values.result(info))


def tally(source: Source, roi: Roi | None, maximum: bool, band: Region) -> Tally:
    """Return the sums, or the maxima, of an ROI's pixels within one band of rows."""
    result = Tally.empty(source.info, maximum)
    for region, mask in _pieces(roi, band, source.info):
        sampled = source.sampled(region)
        result.n_pixels += int(np.count_nonzero(sampled if mask is None else sampled & mask))
        if result.marks is None and (
            folded := dense.fold(source.rows(region), len(source.info.axis), mask)
        ):
            result.add_folded(folded)
            continue
        for block in source.binned(region):
            part = None if mask is None else mask[block.region.within(region)]
            result.add(block, part, source.info)
    return result


def joined(parts: Iterable[Tally], info: ImageInfo, maximum: bool = False) -> Tally:
    """Merge partial results, each as it comes."""
    parts = iter(parts)
    total = next(parts, None) or Tally.empty(info, maximum)
    for part in parts:
        total.merge(part)
    return total


def _pieces(
    roi: Roi | None, band: Region, info: ImageInfo
) -> Iterator[tuple[Region, Array | None]]:
    parts: Iterable[tuple[Region, bool]] = [(band, roi is None)]
    if roi is not None and band.shape[1] > 4 * STRIP and not info.compressed:
        parts = strips(roi, band, STRIP)
    for part, is_filled in parts:
        if is_filled or roi is None:
            yield part, None
        else:
            yield from ((region, None if mask.all() else mask) for region, mask in roi.pieces(part))
