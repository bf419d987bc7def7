"""The ion index: the image's entries again, channel by channel within bands of rows.

The index is one file of segments and a small table of them. A segment holds, each padded to
whole pages: the channels that it has, where each one's entries end, the entries' positions,
their values, any own m/z and mobility, and a checksum for every page before. Only the pages
that a window needs are read, and they are checked every time, so damage is found without ever
reading the whole index. A large image also gets `running` sums and `tile_spectra`.
"""

import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.engine.entries.intervals import nearest_channels
from napari_mspix.engine.entries.windows import Span
from napari_mspix.engine.kernels import index as kernels
from napari_mspix.engine.kernels.index import PAGE_WORDS, DamagedIndex
from napari_mspix.engine.stored import paging, running, tile_spectra
from napari_mspix.engine.sums import scan
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.model.arrays import Array, DType, frozen
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import naming
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.progress import Progress, stage

NAME = "index"
_BANDS = 128
_MIN_BAND_ENTRIES = 2**19
_BUILD_THREADS = 4
#: Where m/z decides what is in a window, channels are listed in runs, at most this many.
_MAX_RUNS = 2**17
#: A mobility that is one of the image's steps is stored as its number.
_STEP = np.dtype(np.uint16)


def estimate_size(info: ImageInfo) -> int:
    """Return about how many bytes the index of an image takes."""
    n_bands = len(_bands(info))
    directories = 8 * min(n_bands * _n_runs(info), info.n_entries)
    entries = _entries_size(info)
    sums = running.count_planes(info, entries) * running.plane_bytes(info) + tile_spectra.size(info)
    return int((directories + entries) * (1 + 2 / PAGE_WORDS)) + 20 * PAGE_WORDS * n_bands + sums


def build(source: Source, folder: Path, progress: Progress | None) -> None:
    """Write the index of a source into an empty folder."""
    # The seed ties the checksums to this build, so that a table fits no other build's file.
    info, seed, lock = source.info, uuid.uuid4().int >> 70, threading.Lock()
    table, sizes, is_packed = [], np.zeros(_n_runs(info), np.int64), _is_packed(info)
    n_planes = running.count_planes(info, _entries_size(info))
    tile_level = tile_spectra.tile_level(info)
    last = 1 if tile_level is None else 0.9
    share = last - 0.2 * bool(n_planes)
    with (folder / "entries.bin").open("wb") as file:

        def write_band(band: Region) -> None:
            # A band that is much denser than the average becomes several segments.
            for blocks in _batches(source.blocks(band), _segment_entries(info)):
                with naming(info.path):
                    segment, words, counted = _encode(blocks, band, info, seed, is_packed)
                with lock:
                    segment[kernels.START] = file.tell() // 4
                    table.append(segment.tolist())
                    file.write(words.data)
                    sizes[:] += counted

        threads = min(parallel.THREADS, _BUILD_THREADS)
        for _ in parallel.imap(
            write_band, _bands(info), stage(progress, 0, share), threads=threads
        ):
            pass
    facts: Any = {"seed": seed, "n_nonfinite": source.n_nonfinite}
    segments = frozen(np.array(sorted(table), np.int64))
    if n_planes:
        stored = paging.MappedFile(folder / "entries.bin", np.uint32)
        entries, below = IonIndex(stored, segments, seed, info, 0), np.append(0, np.cumsum(sizes))
        cuts = running.choose_cuts(below, n_planes)
        checksums = _write_planes(
            entries, cuts, folder / running.FILE, stage(progress, share, last)
        )
        facts |= {"cuts": cuts, "below": below, "checksums": checksums}
    if tile_level is not None:
        facts["tiles"] = tile_spectra.write(source, tile_level, folder, stage(progress, last, 1))
        facts["tile_level"] = tile_level
    np.savez(folder / "segments.npz", table=segments, **facts)


def _write_planes(entries: "IonIndex", cuts: Array, path: Path, progress: Progress) -> Array:
    """Add the index's entries up between some cuts, a strip at a time; return the checksums."""
    info, lock = entries.info, threading.Lock()
    level, dtype = tiling.overview_level(info.shape), running.plane_type(info)
    (rows, columns), spans = (
        level_shape(info.shape, level),
        [Span(range(*pair)) for pair in pairwise(cuts)],
    )
    checksums = np.empty((len(cuts), rows), np.uint64)
    with path.open("wb") as file:

        def write_strip(cells: Region) -> None:
            pixels, sums = cells.pixels(level, info.shape), np.zeros((*cells.shape, 1), dtype)
            hits = entries.find(spans, pixels)
            for cut in range(len(cuts)):
                if cut:
                    entries.add(
                        Hits(spans[:1], hits.segments, hits.runs[cut - 1 : cut]),
                        level,
                        pixels,
                        sums,
                    )
                checksums[cut, cells.top : cells.bottom] = kernels.row_checksums(sums[..., 0])
                with lock:
                    file.seek((cut * rows + cells.top) * columns * dtype.itemsize)
                    file.write(sums.data)

        height = max(8 * _band_rows(info) >> level, 1)
        parallel.run(
            write_strip, list(Region(0, rows, 0, columns).tiles(height, columns)), progress
        )
    return checksums


@dataclass(frozen=True, eq=False)
class Hits:
    """Where the entries of some windows lie: `runs` is (windows, segments, start and stop)."""

    spans: Sequence[Span]
    segments: Array
    runs: Array

    @property
    def n_entries(self) -> int:
        return int((self.runs[..., 1] - self.runs[..., 0]).sum())


@dataclass(frozen=True, eq=False)
class IonIndex:
    """A finished index, memory-mapped. Its methods raise `DamagedIndex`."""

    file: paging.MappedFile
    segments: Array
    seed: int
    info: ImageInfo
    #: How many intensities were not finite, and are zeros here.
    n_nonfinite: int
    sums: running.RunningSums | None = None
    tiles: tile_spectra.TileSpectra | None = None

    @classmethod
    def open(cls, folder: Path, info: ImageInfo) -> "IonIndex | None":
        """Return the index in a folder, or None if it is incomplete."""
        stored = cache.load_arrays(folder / "segments.npz") or {}
        try:
            file = paging.MappedFile(folder / "entries.bin", np.uint32)
            segments, seed = frozen(stored["table"]), int(stored["seed"])
            sums = running.RunningSums.open(folder, info, stored) if "cuts" in stored else None
            tiles = None
            if "tiles" in stored:
                level = int(stored["tile_level"])
                tiles = tile_spectra.TileSpectra.open(folder, info, level, stored["tiles"])
        except (OSError, ValueError, KeyError):
            return None
        if segments[:, kernels.SIZE].sum() != len(file.values):
            return None
        return cls(file, segments, seed, info, int(stored["n_nonfinite"]), sums, tiles)

    @property
    def words(self) -> Array:
        return self.file.values

    def is_intact(self, progress: Progress | None) -> bool:
        """Check every page."""

        def verify(segment: Array) -> None:
            kernels.verify(self.words, segment, self.seed, 0, segment[kernels.SUMS])

        try:
            parallel.run(verify, self.segments, progress)
        except DamagedIndex:
            return False
        return all(part.is_intact() for part in (self.sums, self.tiles) if part is not None)

    def find(self, windows: Sequence[Span], pixels: Region) -> Hits:
        """Locate the entries of some windows in the rows of a region."""
        first = self.segments[:, kernels.BOTTOM].searchsorted(pixels.top, side="right")
        segments = self.segments[first : self.segments[:, kernels.TOP].searchsorted(pixels.bottom)]
        shift, runs = _shift(self.info), (window.channels or range(0) for window in windows)
        edges = np.array([(r.start >> shift, -(-r.stop >> shift)) for r in runs], dtype=np.int64)
        if self._is_sparing(windows):
            self._expect(
                segments, np.zeros(len(segments), int), segments[:, kernels.POSITIONS], True
            )
        found = kernels.locate(self.words, segments, self.seed, edges.ravel())
        found = found.reshape(len(segments), len(windows), 2).transpose(1, 0, 2)
        return Hits(windows, segments, np.ascontiguousarray(found))

    def add_wide(self, span: Span, level: int, pixels: Region, out: Array) -> bool:
        """Do what `add` does for one window, from the running sums, if they save any work."""
        sums, channels = self.sums, span.channels
        if sums is None or span.mobility or level < sums.level:
            return False
        if (cuts := sums.nearest(channels)) is None:
            return False
        own = Region.whole(level_shape(pixels.shape, sums.level))
        cells = own.shifted(pixels.top >> sums.level, pixels.left >> sums.level)
        found, (low, high) = sums.between(*cuts, cells)[..., None], sums.cuts[list(cuts)].tolist()
        lacking = range(channels.start, low), range(high, channels.stop)
        surplus = range(low, channels.start), range(channels.stop, high)
        for runs in (lacking, surplus):  # the index only adds, so the signs are turned instead
            for run in filter(None, runs):
                self.add(self.find([Span(run)], pixels), sums.level, pixels, found)
            np.negative(found, out=found)
        coarser = level - sums.level
        out[...] = scan.coarsen(found[..., 0], coarser) if coarser else found[..., 0]
        return True

    def add(self, hits: Hits, level: int, pixels: Region, out: Array) -> None:
        """Add located entries to `out`: (rows, columns, windows) cells that start at `pixels`."""
        stored = (self.words, self.words.view(self.info.dtype), hits.segments, self.seed)
        place = (_column_bits(self.info), level, pixels.top, pixels.left)
        if self._is_sparing(hits.spans):
            self._expect_entries(hits.segments, *hits.runs[0].T)
        planes = out.transpose(2, 0, 1)[: len(hits.runs)]
        # Scattering into one window's strided slots would miss the cache on every entry.
        own = planes if planes[0].flags.c_contiguous else np.zeros(planes.shape, out.dtype)
        for runs, span, plane in zip(hits.runs, hits.spans, own, strict=True):
            kernels.add_entries(*stored, runs, span.bounds, *self._mobility(span), *place, plane)
        if own is not planes:
            planes[...] = own

    def pooled(self, hits: Hits) -> Iterator[Block]:
        """Yield the entries of one window in each segment, as if they were those of one pixel."""
        info = self.info
        for segment, (start, stop) in zip(hits.segments, hits.runs[0].tolist(), strict=True):
            if start == stop:
                continue
            read = partial(self._read, segment)
            mz = read(kernels.MZ, np.dtype(np.float64), start, stop) if info.own_mz else None
            if mz is None:
                count, word = int(segment[kernels.N_CHANNELS]), np.dtype(np.uint32)
                ends = read(kernels.ENDS, word, 0, count + 1).clip(start, stop)
                channels = read(None, word, 0, count).repeat(np.diff(ends))
            else:
                channels = np.zeros(stop - start, np.uint8)
            mobility = read(kernels.MOBILITY, _mobility_type(info), start, stop)
            if mobility.dtype == _STEP and info.mobility is not None:
                mobility = info.mobility.values[mobility]
            if _is_packed(info):
                values = read(kernels.POSITIONS, info.dtype, 4 * start, 4 * stop)[3::4].copy()
            else:
                values = read(kernels.VALUES, info.dtype, start, stop)
            counts = np.array(stop - start)
            yield Block.from_entries(Region(0, 1, 0, 1), counts, channels, values, mz, mobility)

    def _read(self, segment: Array, part: int | None, dtype: DType, start: int, stop: int) -> Array:
        origin = 0 if part is None else 4 * int(segment[part])
        first, last = origin + start * dtype.itemsize, origin + stop * dtype.itemsize
        kernels.verify(self.words, segment, self.seed, first // 4, -(-last // 4))
        return self.words[segment[kernels.START] :].view(np.uint8)[first:last].view(dtype)

    def _mobility(self, span: Span) -> tuple[Array | None, tuple[float, float]]:
        """Return the stored mobilities, and a span's range in their terms."""
        if span.mobility is None or (steps := self.info.mobility) is None:
            return None, (0.0, 0.0)
        (low, high), dtype = span.mobility, _mobility_type(self.info)
        if dtype == _STEP:
            find = steps.values.searchsorted
            low, high = float(find(low)), float(find(high, "right") - 1)
        return self.words.view(dtype), (low, high)

    def _is_sparing(self, spans: Sequence[Span]) -> bool:
        # Many windows need most pages, and so do the running sums while they are being built.
        return len(spans) == 1 and self.words.nbytes > paging.LARGE_BYTES and self.sums is not None

    def _expect_entries(self, segments: Array, starts: Array, stops: Array) -> None:
        size, positions, values = (
            self.info.dtype.itemsize,
            *segments[:, [kernels.POSITIONS, kernels.VALUES]].T,
        )
        is_cold = self._expect(segments, positions + starts, positions + stops, probing=True)
        if is_cold and not _is_packed(self.info):
            self._expect(segments, values + starts * size // 4, values - (-stops * size // 4))

    def _expect(self, segments: Array, starts: Array, stops: Array, probing: bool = False) -> bool:
        """Ask for the pages that hold some words of each segment, and for their checksums."""
        firsts, origins = starts // PAGE_WORDS, segments[:, kernels.START]
        lasts = np.where(stops > starts, -(-stops // PAGE_WORDS), firsts)
        sums = origins + segments[:, kernels.SUMS]
        pages = origins + firsts * PAGE_WORDS, origins + lasts * PAGE_WORDS
        return self.file.expect(*pages, probing) and self.file.expect(
            sums + 2 * firsts, sums + 2 * lasts
        )


def _encode(
    blocks: list[Block], band: Region, info: ImageInfo, seed: int, is_packed: bool
) -> tuple[Array, ...]:
    """Return a segment's row of the table, its words, and its entries in each run of channels."""
    sizes, shift = np.zeros(_n_runs(info), dtype=np.uint32), _shift(info)
    for block in blocks:
        kernels.count_channels(block.starts, block.stops, block.channels, shift, sizes)
    used, ends = np.flatnonzero(sizes), np.cumsum(sizes, dtype=np.uint32)
    n_entries = int(ends[-1])
    value_words = 0 if is_packed else -(-n_entries * info.dtype.itemsize // 4)
    lengths = (len(used), len(used) + 1, n_entries, value_words, 2 * n_entries * info.own_mz)
    mobility_words = -(-n_entries * _mobility_bytes(info) // 4)
    offsets = list(accumulate(map(_whole_pages, (*lengths, mobility_words))))
    size = offsets[-1] + _whole_pages(2 * offsets[-1] // PAGE_WORDS)
    segment = np.array([band.top, band.bottom, 0, len(used), *offsets, size], dtype=np.int64)

    words = np.zeros(size, dtype=np.uint32)
    channels, starts, positions, values, mz, mobilities, _ = np.split(words, offsets)
    channels[: len(used)], starts[1 : len(used) + 1] = used, ends[used]
    targets = ends - sizes, positions[:n_entries], None if is_packed else values.view(info.dtype)
    for block in blocks:
        place = (block.region.top - band.top, block.region.left, _column_bits(info))
        steps = np.empty((block.stops - block.starts).max() + 1, np.uint32)
        mobility = block.mobility if info.mobility else None
        if info.mobility and mobility is not None and _mobility_type(info) == _STEP:
            mobility = nearest_channels(info.mobility, mobility)
        own = mz.view(np.float64), mobilities.view(_mobility_type(info))
        kernels.sort_by_channel(
            *block.arrays, block.mz, mobility, shift, *place, *targets, *own, steps
        )
    kernels.seal(words, segment, seed)
    return segment, words, sizes


def _is_packed(info: ImageInfo) -> bool:
    """Return whether an entry fits one word, which halves the time to sort it."""
    bits = (_band_rows(info) - 1).bit_length() + _column_bits(info)
    is_plain = not info.own_mz and info.mobility is None
    return is_plain and info.dtype.itemsize == 1 and bits <= kernels.PACKED_BITS


def _entries_size(info: ImageInfo) -> int:
    value = 0 if _is_packed(info) else info.dtype.itemsize
    return info.n_entries * (4 + value + 8 * info.own_mz + _mobility_bytes(info))


def _mobility_type(info: ImageInfo) -> DType:
    steps = info.mobility
    return (
        _STEP if steps and steps.is_exact and len(steps.values) <= 2**16 else np.dtype(np.float64)
    )


def _mobility_bytes(info: ImageInfo) -> int:
    return 0 if info.mobility is None else _mobility_type(info).itemsize


def _whole_pages(n_words: int) -> int:
    return -(-n_words // PAGE_WORDS) * PAGE_WORDS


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
    return list(Region.whole(info.shape).tiles(_band_rows(info), info.shape[1]))


def _band_rows(info: ImageInfo) -> int:
    # Low bands keep the part of an ion image that is being filled in the processor's cache;
    # but each band lists its channels again, and costs every window a seek.
    entries = max(info.n_entries // _BANDS, 16 * _n_runs(info), _MIN_BAND_ENTRIES)
    rows = tiling.band_rows(info, min(entries, _segment_entries(info) // 2), info.shape[1])
    return min(rows, info.shape[0])


def _segment_entries(info: ImageInfo) -> int:
    """Return how many entries are sorted at once. With their m/z they are thrice as large."""
    return tiling.TASK_ENTRIES // (4 if info.own_mz else 1)


def _shift(info: ImageInfo) -> int:
    return ((len(info.axis) - 1) // _MAX_RUNS).bit_length() if info.own_mz else 0


def _n_runs(info: ImageInfo) -> int:
    return -(-len(info.axis) >> _shift(info))


def _column_bits(info: ImageInfo) -> int:
    return (info.shape[1] - 1).bit_length()
