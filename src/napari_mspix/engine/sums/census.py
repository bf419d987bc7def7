"""A first pass for writers: how many entries there are, and which types hold them."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.engine.entries import Arrange, tidy, tidy_blocks
from napari_mspix.engine.entries.overflow import check_unwrapped, is_wide
from napari_mspix.engine.entries.windows import Span, WindowSet
from napari_mspix.engine.sums import scan
from napari_mspix.model.arrays import Array, DType, smallest_unsigned, sum_dtype
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress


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


class Census:
    """Facts about the `tidy` entries of an image, or of as much of it as has been included.

    Attributes
    ----------
    n_entries, max_count
        The entries: in all, and the most in one pixel.
    n_sampled, n_empty
        Sampled pixels, and those of them with no such entry.
    intensities, pixel_totals, mz
        The range of the entries, of each pixel's sum, and of the entries' own m/z, if any.
    used
        Whether each channel has such an entry. Only `take_census` fills it in.
    """

    def __init__(self, info: ImageInfo) -> None:
        self.n_entries = self.max_count = self.n_sampled = self.n_empty = 0
        floats = info.dtype.kind == "f"
        self.intensities, self.pixel_totals = ValueRange(floats=floats), ValueRange(floats=floats)
        self.mz, self.used = ValueRange(floats=True), np.zeros(len(info.axis), dtype=bool)

    def include(self, block: Block, sampled: Array, totals: Array) -> None:
        self.n_entries += block.n_entries
        self.max_count = max(self.max_count, int(block.counts.max()))
        self.n_sampled += int(np.count_nonzero(sampled))
        self.n_empty += int(np.count_nonzero(sampled & (block.counts == 0)))
        self.intensities.include(block.intensities)
        self.pixel_totals.include(totals)
        if block.mz is not None:
            self.mz.include(block.mz)


def take_census(
    source: Source, progress: Progress | None = None, zeros: bool = False, arrange: Arrange = tidy
) -> Census:
    """Read a whole source once. Repeats are added up first, as writers will do."""
    census = Census(source.info)
    for block, sampled in tidy_blocks(source, progress, zeros, arrange):
        census.used[block.channels] = True
        census.include(block, sampled, pixel_totals(block, source.info))
    return census


def pixel_totals(block: Block, info: ImageInfo) -> Array:
    """Return the sum of each pixel of a block."""
    everything, sums = WindowSet([Span(range(len(info.axis)))], len(info.axis)), []
    rough = [np.dtype(np.float64)] if is_wide(info.dtype) else []
    for dtype in (sum_dtype(block.intensities.dtype, int(block.counts.max())), *rough):
        sums.append(np.zeros(block.region.shape, dtype=dtype))
        scan.add_window(block, info, everything, 0, block.region, sums[-1])
    return check_unwrapped(info.path, *sums) if rough else sums[0]
