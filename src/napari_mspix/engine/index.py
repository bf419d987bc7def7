"""The ion index: the image's entries again, channel by channel within bands of rows.

The index is one file of segments and a small table of them. A segment holds, each padded to
whole pages: the channels that it has, where each one's entries end, the entries' positions,
their values, and a checksum for every page before. Only the pages that a window needs are read,
and they are checked every time, so damage is found without ever reading the whole index.
"""

import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from napari_mspix.engine import cache, parallel, tiling
from napari_mspix.engine.kernels import index as kernels
from napari_mspix.model.arrays import Array, DType, frozen
from napari_mspix.model.block import Block
from napari_mspix.model.errors import naming
from napari_mspix.model.progress import Progress
from napari_mspix.model.region import Region
from napari_mspix.model.source import ImageInfo, Source

NAME = "index"
_PAGE = 4 * kernels.PAGE_WORDS
_BUILD_THREADS = 4


class DamagedIndex(Exception):
    """A page of the index failed its checksum."""


def estimate_size(info: ImageInfo) -> int:
    """Return about how many bytes the index of an image takes."""
    n_bands = len(_bands(info))
    directories = 8 * min(n_bands * len(info.axis), info.n_entries)
    entries = info.n_entries * (4 + info.dtype.itemsize)
    return int((directories + entries) * (1 + 8 / _PAGE)) + 5 * _PAGE * n_bands


def build(source: Source, folder: Path, progress: Progress | None) -> None:
    """Write the index of a source into an empty folder."""
    info, seed, lock = source.info, uuid.uuid4().int >> 70, threading.Lock()
    table = []
    with (folder / "entries.bin").open("wb") as file:

        def write_band(band: Region) -> None:
            # A band that is denser than the average becomes several segments.
            for blocks in _batches(source.blocks(band), 3 * tiling.TASK_ENTRIES // 2):
                with naming(info.path):
                    data, n_used, n_entries = _encode(blocks, band.top, info, seed + band.top)
                with lock:
                    table.append((band.top, band.bottom, file.tell(), n_used, n_entries))
                    file.write(data.data)

        threads = min(parallel.THREADS, _BUILD_THREADS)
        for _ in parallel.imap(write_band, _bands(info), progress, threads=threads):
            pass
    np.savez(folder / "segments.npz", table=np.array(sorted(table), np.int64), seed=seed)


@dataclass(frozen=True, eq=False)
class Hits:
    """Where the entries of some windows lie in one segment."""

    segment: "_Segment"
    starts: Array
    stops: Array

    @property
    def n_entries(self) -> int:
        return int((self.stops - self.starts).sum())


class IonIndex:
    """A finished index, memory-mapped."""

    def __init__(self, segments: list["_Segment"], column_bits: int) -> None:
        self._segments, self._column_bits = segments, column_bits
        self._tops = np.array([segment.top for segment in segments])
        self._bottoms = np.array([segment.bottom for segment in segments])

    @classmethod
    def open(cls, folder: Path, info: ImageInfo) -> "IonIndex | None":
        """Return the index in a folder, or None if it is incomplete."""
        stored = cache.load_arrays(folder / "segments.npz")
        if stored is None:
            return None
        try:
            data = frozen(np.memmap(folder / "entries.bin", dtype=np.uint8, mode="r"))
            segments = [
                _Segment(top, bottom, data[at:], *sizes, info.dtype, int(stored["seed"]) + top)
                for top, bottom, at, *sizes in stored["table"].tolist()
            ]
        except (OSError, ValueError, KeyError, DamagedIndex):
            return None
        return cls(segments, _column_bits(info))

    def is_intact(self, progress: Progress | None) -> bool:
        """Check every page."""
        return all(parallel.imap(_Segment.is_intact, self._segments, progress))

    def find(self, windows: Sequence[range], pixels: Region) -> list[Hits]:
        """Locate the entries of some windows in the rows of a region."""
        edges = np.array([(window.start, window.stop) for window in windows], dtype=np.uint32).T
        first = np.searchsorted(self._bottoms, pixels.top, side="right")
        last = np.searchsorted(self._tops, pixels.bottom, side="left")
        return [Hits(segment, *segment.locate(edges)) for segment in self._segments[first:last]]

    def add(self, found: list[Hits], level: int, pixels: Region, out: Array) -> None:
        """Add located entries to `out`: (rows, columns, windows) cells that start at `pixels`."""
        for hits in found:
            place = (level, hits.segment.top - pixels.top, -pixels.left)
            for slot, run in enumerate(zip(hits.starts.tolist(), hits.stops.tolist(), strict=True)):
                if run[1] > run[0]:
                    entries = hits.segment.entries(*run)
                    kernels.add_positions(*entries, self._column_bits, *place, slot, out)


class _Segment:
    """Views of one segment's parts. `data` starts at the segment and may run on past it."""

    def __init__(
        self, top: int, bottom: int, data: Array, n_used: int, n_entries: int, dtype: DType, seed: int
    ) -> None:
        self.top, self.bottom, self._seed = top, bottom, seed
        self._offsets = offsets = _layout(n_used, n_entries, dtype)
        if len(data) < offsets[-1]:
            raise DamagedIndex
        self.channels = data[: offsets[1]].view(np.uint32)[:n_used]
        self.ends = data[offsets[1] : offsets[2]].view(np.uint32)[: n_used + 1]
        self.positions = data[offsets[2] : offsets[3]].view(np.uint32)[:n_entries]
        self.values = data[offsets[3] : offsets[4]].view(dtype)[:n_entries]
        self._words = data[: offsets[4]].view(np.uint32)
        self._sums = data[offsets[4] : offsets[5]].view(np.uint64)[: offsets[4] // _PAGE]

    def seal(self) -> None:
        self._sums[:] = kernels.page_sums(frozen(self._words), 0, len(self._sums), self._seed)

    def is_intact(self) -> bool:
        return kernels.pages_intact(self._words, self._sums, self._seed, 0, self._offsets[4])

    def locate(self, edges: Array) -> Array:
        """Return the first entry at or above each channel in `edges`."""
        self._verify(0, self._offsets[2])
        return self.ends[self.channels.searchsorted(edges)]

    def entries(self, start: int, stop: int) -> tuple[Array, Array]:
        for offset, size in ((self._offsets[2], 4), (self._offsets[3], self.values.itemsize)):
            self._verify(offset + start * size, offset + stop * size)
        return self.positions[start:stop], self.values[start:stop]

    def _verify(self, start: int, stop: int) -> None:
        if not kernels.pages_intact(self._words, self._sums, self._seed, start, stop):
            raise DamagedIndex


def _layout(n_used: int, n_entries: int, dtype: DType) -> list[int]:
    """Return the byte offsets of a segment's five parts, and its size."""
    sizes = (4 * n_used, 4 * (n_used + 1), 4 * n_entries, dtype.itemsize * n_entries)
    offsets = [0, *accumulate(_whole_pages(size) for size in sizes)]
    return [*offsets, offsets[-1] + _whole_pages(8 * offsets[-1] // _PAGE)]


def _whole_pages(size: int) -> int:
    return -(-size // _PAGE) * _PAGE


def _encode(blocks: list[Block], top: int, info: ImageInfo, seed: int) -> tuple[Array, int, int]:
    sizes = np.zeros(len(info.axis), dtype=np.uint32)
    for block in blocks:
        kernels.count_channels(block.starts, block.stops, block.channels, sizes)
    used, ends = np.flatnonzero(sizes), np.cumsum(sizes, dtype=np.uint32)
    n_entries = int(ends[-1])
    data = np.zeros(_layout(len(used), n_entries, info.dtype)[-1], dtype=np.uint8)
    segment = _Segment(top, top, data, len(used), n_entries, info.dtype, seed)
    segment.channels[:], segment.ends[1:] = used, ends[used]
    cursors = ends - sizes
    for block in blocks:
        place = (block.region.top - top, block.region.left, _column_bits(info))
        kernels.sort_by_channel(*block.arrays, *place, cursors, segment.positions, segment.values)
    segment.seal()
    return data, len(used), n_entries


def _batches(blocks: Iterable[Block], limit: int) -> Iterator[list[Block]]:
    batch: list[Block] = []
    size = 0
    for block in blocks:
        batch.append(block)
        size += block.n_entries
        if size >= limit:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _bands(info: ImageInfo) -> list[Region]:
    # `tiling.bands` keeps a band under 2**24 pixels, or one row, so positions fit 32 bits.
    return tiling.bands(info, Region.whole(info.shape))


def _column_bits(info: ImageInfo) -> int:
    return (info.shape[1] - 1).bit_length()
