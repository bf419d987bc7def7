"""Images whose file lists its pixels one by one, in any order."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from napari_mspix.engine.cache.maps import map_array
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_PIXEL_ENTRIES, check_limit, check_size

#: Some records' numbers of entries; their channels and intensities; any own m/z and mobility.
Decoded: TypeAlias = tuple[Array, Array, Array, *tuple[Array | None, ...]]

#: Looking a record up takes about as much memory as this many entries.
_LOOKUP_COST = 16
#: An image of more pixels than this must have a record for every `_MAX_PIXELS_A_RECORD` of them.
_SMALL_IMAGE, _MAX_PIXELS_A_RECORD = 10**8, 10**4


class PixelList:
    """Records sorted by pixel, so that memory follows their number and not the grid's size.

    Attributes
    ----------
    order
        The file's number for each sorted record.
    """

    def __init__(self, path: Path, shape: tuple[int, int], rows: Array, columns: Array) -> None:
        check_size(path, shape)
        pixels = rows.astype(np.int64) * shape[1] + columns.astype(np.int64)
        self.shape, self.order = shape, np.argsort(pixels, kind="stable")
        self._path, self._pixels = path, pixels[self.order]
        self._firsts = np.flatnonzero(np.diff(self._pixels, prepend=-1))
        self.n_sampled = len(self._firsts)
        self.n_repeats = len(pixels) - self.n_sampled
        if self.n_repeats:
            warn(
                path, f"{self.n_repeats:,} of its spectra repeat a position, and were added to it."
            )

    def most(self, sizes: Array) -> int:
        """Return the most points in any pixel, given those of each sorted record."""
        most = int(np.add.reduceat(sizes, self._firsts).max())
        check_limit(self._path, "points in one pixel", most, MAX_PIXEL_ENTRIES)
        return most

    def within(self, region: Region) -> tuple[Array, Array]:
        """Return the sorted records in a region, and which of its pixels each is at."""
        corners = np.arange(region.top, region.bottom) * self.shape[1] + region.left
        firsts = np.searchsorted(self._pixels, corners)
        counts = np.searchsorted(self._pixels, corners + region.shape[1]) - firsts
        rows = np.repeat(np.arange(len(corners)), counts)
        records = np.arange(len(rows)) + (firsts - (np.cumsum(counts) - counts))[rows]
        return records, self._pixels[records] - corners[rows] + rows * region.shape[1]

    def sampled(self, region: Region) -> Array:
        sampled = np.zeros(region.size, dtype=bool)
        sampled[self.within(region)[1]] = True
        return sampled.reshape(region.shape)

    def parts(self, region: Region) -> Iterator[tuple[Region, Array, Array]]:
        """Cut a region into parts that are cheap to look up, each with what is `within` it."""
        for part in block_regions(region, region.shape[1] * _LOOKUP_COST, _LOOKUP_COST):
            yield part, *self.within(part)


def pieces(part: Region, cells: Array, costs: Array) -> Iterator[tuple[Region, slice, Array]]:
    """Cut a part into blocks by what its records cost. Yield each with its records and cells."""
    plane = np.bincount(cells, costs, part.size).astype(np.int64).reshape(part.shape)
    start = done = 0
    for piece in block_regions(part, plane.sum(axis=1), lambda row: plane[row - part.top]):
        stop = int(np.searchsorted(cells, done + piece.size))
        yield piece, slice(start, stop), cells[start:stop] - done
        start, done = stop, done + piece.size


def block_of(piece: Region, cells: Array, decoded: Decoded) -> Block:
    counts = np.bincount(cells, decoded[0], piece.size).astype(np.uint32)
    return Block.from_entries(piece, counts, *decoded[1:])


def check_spread(path: Path, shape: tuple[int, int], n_records: int) -> None:
    """Refuse a huge image with next to nothing in it, which one damaged position makes."""
    room = max(_SMALL_IMAGE, _MAX_PIXELS_A_RECORD * n_records)
    check_limit(path, "pixels", shape[0] * shape[1], room)


def warn_of_interruption(path: Path, kept: int, planned: float, what: str = "pixels") -> None:
    if not kept:
        raise MassImageError(f"{path}: it was cut short, and none of its {what} is whole.")
    if kept < planned:
        total = f"{planned:,} " * (planned < np.inf)
        whole = f"{kept:,} of its {total}{what} are whole, and were kept"
        warn(path, f"it was interrupted or cut short; {whole}.")


def planes_note(numbers: range, count: int, is_chosen: bool) -> str:
    """Return which of `count` planes an image is made of, for its metadata."""
    chosen = f"{numbers[0]}{f' to {numbers[-1]}' * (len(numbers) > 1)} of " * is_chosen
    return f"{chosen}{count}" + ", summed" * (len(numbers) > 1)


def map_file(path: Path) -> Array:
    """Return a file's bytes. The map closes when nothing refers to it any more."""
    if not path.stat().st_size:
        raise MassImageError(f"{path}: it is empty.")
    return map_array(path, np.uint8)


class PixelSource(Source):
    """A source that decodes whole records of mapped `data`. `sizes` bound their entries."""

    def __init__(self, info: ImageInfo, pixels: PixelList, sizes: Array, data: Array) -> None:
        super().__init__(info)
        self._pixels, self._sizes = pixels, sizes
        self._data: Array | None = data

    @abstractmethod
    def _decode(self, data: Array, records: Array, channels: range | None) -> Decoded:
        """Read some records, by the file's numbers. Entries outside `channels` may be left out."""

    def count_sampled(self) -> int:
        return self._pixels.n_sampled

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self._read(region, channels, self._decode)

    def _read(
        self, region: Region, channels: range | None, decode: Callable[..., Decoded]
    ) -> Iterator[Block]:
        for part, found, cells in self._pixels.parts(region):
            records = self._pixels.order[found]
            for piece, own, places in pieces(part, cells, self._sizes[records]):
                if (data := self._data) is None:
                    raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
                yield block_of(piece, places, decode(data, records[own], channels))

    def _sampled(self, region: Region) -> Array:
        return self._pixels.sampled(region)

    def _close(self) -> None:
        self._data = None


class RowSource(PixelSource):
    """Records that are the rows of a table, in which `columns` hold the channels, in order."""

    def __init__(self, info: ImageInfo, pixels: PixelList, table: Array, columns: Array) -> None:
        super().__init__(info, pixels, np.broadcast_to(len(columns), len(table)), table)
        self._columns = columns

    def _decode(self, data: Array, records: Array, channels: range | None) -> Decoded:
        wanted = np.array(channels or range(len(self._columns)), np.uint32)
        values = data[np.ix_(records, self._columns[wanted])].astype(self.info.dtype, copy=False)
        return (
            np.full(len(records), len(wanted)),
            np.tile(wanted, len(records)),
            values.ravel(),
            None,
        )
