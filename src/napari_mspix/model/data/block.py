"""Sparse pixels in mspix's own shape: what every format is read as."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_mspix.model.arrays import Array, frozen, smallest_unsigned
from napari_mspix.model.errors import EntryError
from napari_mspix.model.geometry.region import Region

#: A block holds about this many entries and pixels at most, unless one pixel has more.
BLOCK_SIZE = 2**21


@dataclass(frozen=True, eq=False)
class Block:
    """The entries of a rectangle of pixels.

    A row's entries are consecutive, pixel after pixel, from ``starts[row]`` to ``stops[row]``.
    Rows need not be adjacent, so a tile of a memory-mapped file needs no copy. Within a pixel,
    channels may come in any order and may repeat; repeats add up.

    Attributes
    ----------
    region
        Where the pixels lie in the image.
    counts
        The number of entries in each pixel: unsigned, in the shape of `region`.
    channels
        Each entry's position on the image's ascending axis: unsigned.
    intensities
        Each entry's value.
    mz
        Each entry's own m/z as float64, in an image with `ImageInfo.own_mz`. It lies between
        the positions of the two channels beside the entry's own.
    mobility
        Each entry's 1/K0 as float64, in an image with `ImageInfo.mobility`.
    """

    region: Region
    counts: Array
    starts: Array
    stops: Array
    channels: Array
    intensities: Array
    mz: Array | None = None
    mobility: Array | None = None

    def __post_init__(self) -> None:
        for name in ("starts", "stops"):
            object.__setattr__(self, name, frozen(getattr(self, name).astype(np.int64, copy=False)))
        for name in ("counts", "channels"):
            object.__setattr__(self, name, _unsigned(frozen(getattr(self, name))))
        object.__setattr__(self, "intensities", frozen(self.intensities))
        for name in ("mz", "mobility"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, frozen(values.astype(np.float64, copy=False)))
        # Kernels run without bounds checks, and rely on these.
        if not (
            self.counts.shape == self.region.shape
            and self.starts.shape == self.stops.shape == self.region.shape[:1]
            and all(values.shape == (self.channels.size,) for values in self.entries)
            and ((self.starts >= 0) & (self.starts <= self.stops)).all()
            and self.stops.max(initial=0) <= self.channels.size
        ):
            raise EntryError("the pixels' counts do not match the stored entries")

    @classmethod
    def from_entries(
        cls,
        region: Region,
        counts: Array,
        channels: Array,
        intensities: Array,
        mz: Array | None = None,
        mobility: Array | None = None,
    ) -> "Block":
        """Make a block from entries that follow one another in reading order."""
        counts = counts.reshape(region.shape)
        lengths = counts.sum(axis=1, dtype=np.int64)
        stops = np.cumsum(lengths)
        return cls(region, counts, stops - lengths, stops, channels, intensities, mz, mobility)

    @classmethod
    def from_dense(cls, region: Region, cube: Array, first_channel: int = 0) -> "Block":
        """Make a block of every value, zeros included, in a (rows, columns, channels) array."""
        depth = cube.shape[2]
        stop = first_channel + depth
        channels = np.arange(first_channel, stop, dtype=smallest_unsigned(stop))
        counts = np.full(region.shape, depth, dtype=np.uint32)
        return cls.from_entries(region, counts, np.tile(channels, region.size), cube.reshape(-1))

    @property
    def n_entries(self) -> int:
        return int((self.stops - self.starts).sum())

    @property
    def entries(self) -> tuple[Array, ...]:
        """The arrays that have one item for each entry."""
        optional = (values for values in (self.mz, self.mobility) if values is not None)
        return self.channels, self.intensities, *optional

    def refilled(
        self, counts: Array, entries: Iterable[Array], region: Region | None = None
    ) -> "Block":
        """Do `from_entries` with other arrays in the place of `entries`."""
        channels, intensities, *optional = entries
        mz = None if self.mz is None else optional.pop(0)
        region = self.region if region is None else region
        return self.from_entries(region, counts, channels, intensities, mz, *optional)

    def runs(self, values: Array) -> list[Array]:
        """Return the parts of one of `entries` that belong to the block, without copying."""
        if (self.starts[1:] == self.stops[:-1]).all():
            return [values[self.starts[0] : self.stops[-1]]]
        return [values[start:stop] for start, stop in zip(self.starts, self.stops, strict=True)]

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """The leading arguments of most kernels."""
        return self.counts, self.starts, self.stops, self.channels, self.intensities


def block_regions(
    region: Region, row_entries: Array | int, pixel_entries: Callable[[int], Array] | int
) -> Iterator[Region]:
    """Cut a region, in reading order, into pieces that each fit a block.

    Parameters
    ----------
    row_entries
        The entries in each row of `region` (an upper bound will do), or one number for all.
    pixel_entries
        The same for each pixel of `region` in a given image row. It is asked only about
        rows that are too long for one block.
    """
    rows, columns = region.shape
    if not region.size:
        return
    sizes = np.maximum(np.broadcast_to(row_entries, rows), columns)
    for start, stop in _partition(sizes):
        top = region.top + start
        if sizes[start] <= BLOCK_SIZE:
            yield Region(top, region.top + stop, region.left, region.right)
            continue
        entries = pixel_entries(top) if callable(pixel_entries) else pixel_entries
        for left, right in _partition(np.maximum(np.broadcast_to(entries, columns), 1)):
            yield Region(top, top + 1, region.left + left, region.left + right)


def _partition(sizes: Array) -> Iterator[tuple[int, int]]:
    ends = np.cumsum(sizes, dtype=np.int64)
    start = 0
    while start < len(ends):
        before = ends[start - 1] if start else 0
        stop = max(int(np.searchsorted(ends, before + BLOCK_SIZE, side="right")), start + 1)
        yield start, stop
        start = stop


def _unsigned(array: Array) -> Array:
    if array.dtype.kind == "u":
        return array
    if array.min(initial=0) < 0:
        raise EntryError("a count or a channel index is negative")
    return array.view(f"u{array.itemsize}")


@dataclass(frozen=True, eq=False)
class DenseRows:
    """The sampled pixels of a region, where each is a row of floats with one for every channel.

    Attributes
    ----------
    values, starts
        The file's own array, and where in it each pixel's row begins. All rows lie inside it.
    pixels
        Which of the region's pixels each is, in reading order.
    scales
        What each row is to be multiplied by, if anything.
    """

    region: Region
    values: Array
    starts: Array
    pixels: Array
    scales: Array | None = None

    def copied(self, length: int, batch: slice = slice(None)) -> Array | None:
        """Return some of the rows as a table; None if they are scaled, or not all finite."""
        if self.scales is not None:
            return None
        table = np.lib.stride_tricks.sliding_window_view(self.values, length)[self.starts[batch]]
        return table if np.isfinite(table).all() else None


def count_nonfinite(block: Block) -> int:
    """Return how many of a block's intensities are not finite."""
    if block.intensities.dtype.kind != "f":
        return 0
    return int(
        sum(len(run) - np.count_nonzero(np.isfinite(run)) for run in block.runs(block.intensities))
    )


def zero_nonfinite(block: Block) -> Block:
    """Return a copy of a block with zeros for the intensities that are not finite."""
    entries = (np.concatenate(block.runs(values)) for values in block.entries)
    copy = block.refilled(block.counts, entries)
    values = copy.intensities
    return replace(copy, intensities=np.where(np.isfinite(values), values, values.dtype.type(0)))
