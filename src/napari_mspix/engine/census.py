"""A first pass for writers: how many entries there are, and which types hold them."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.engine import scan
from napari_mspix.engine.entries import tidy_blocks
from napari_mspix.engine.exact import check_unwrapped, is_wide
from napari_mspix.engine.windows import WindowSet
from napari_mspix.model.arrays import Array, DType, smallest_unsigned, sum_dtype
from napari_mspix.model.block import Block
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress
from napari_mspix.model.source import ImageInfo, Source


@dataclass(eq=False)
class ValueRange:
    """What some values need of a type."""

    smallest: int = 0
    largest: int = 0
    floats: bool = False
    needs_float64: bool = False

    def include(self, values: Array) -> None:
        if values.dtype.kind != "f":
            self.smallest = min(self.smallest, int(values.min(initial=0)))
            self.largest = max(self.largest, int(values.max(initial=0)))
            return
        self.floats = True
        if values.itemsize == 8 and not self.needs_float64:
            with np.errstate(over="ignore"):
                narrow = values.astype(np.float32)
            self.needs_float64 = not np.array_equal(narrow, values)

    def float_dtype(self, name: object) -> DType:
        """Return the narrowest float that holds every value exactly."""
        reach = max(self.largest, -self.smallest)
        if reach > 2**53:
            raise MassImageError(f"{name}: no type of this format holds {reach:,} exactly.")
        return np.dtype(np.float64 if self.needs_float64 or reach > 2**24 else np.float32)

    def unsigned_or_float(self, name: object) -> DType:
        """Return the narrowest unsigned type, or else float, that holds every value exactly."""
        if self.floats or self.smallest < 0:
            return self.float_dtype(name)
        return smallest_unsigned(self.largest)


@dataclass(frozen=True)
class Census:
    """Facts about an image's `tidy` entries.

    Attributes
    ----------
    n_entries, max_count
        The entries: in all, and the most in one pixel.
    n_sampled, n_empty
        Sampled pixels, and those of them with no such entry.
    intensities, pixel_totals, mz
        The range of the entries, of each pixel's sum, and of the entries' own m/z, if any.
    used
        Whether each channel has such an entry.
    """

    n_entries: int
    max_count: int
    n_sampled: int
    n_empty: int
    intensities: ValueRange
    pixel_totals: ValueRange
    mz: ValueRange
    used: Array


def take_census(source: Source, progress: Progress | None = None, zeros: bool = False) -> Census:
    """Read a whole source once. Repeats are added up first, as writers will do."""
    n_entries = max_count = n_sampled = n_empty = 0
    floats = source.info.dtype.kind == "f"
    intensities, totals = ValueRange(floats=floats), ValueRange(floats=floats)
    mz, used = ValueRange(floats=True), np.zeros(len(source.info.axis), dtype=bool)
    for block, sampled in tidy_blocks(source, progress, zeros):
        used[block.channels] = True
        n_entries += block.n_entries
        max_count = max(max_count, int(block.counts.max()))
        n_sampled += int(np.count_nonzero(sampled))
        n_empty += int(np.count_nonzero(sampled & (block.counts == 0)))
        intensities.include(block.intensities)
        totals.include(pixel_totals(block, source.info))
        if block.mz is not None:
            mz.include(block.mz)
    return Census(n_entries, max_count, n_sampled, n_empty, intensities, totals, mz, used)


def pixel_totals(block: Block, info: ImageInfo) -> Array:
    """Return the sum of each pixel of a block."""
    everything, sums = WindowSet.of(info, [None]), []
    rough = [np.dtype(np.float64)] if is_wide(info.dtype) else []
    for dtype in (sum_dtype(info.dtype), *rough):
        sums.append(np.zeros(block.region.shape, dtype=dtype))
        scan.add_window(block, info, everything, 0, block.region, sums[-1])
    return check_unwrapped(info.path, *sums) if rough else sums[0]
