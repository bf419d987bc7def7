"""Where each pixel's entries start, without a table of eight bytes a pixel.

Offsets are kept for every `SEGMENT` columns of each row; the rest is added up from the counts
of the tile that is being read.
"""

from dataclasses import dataclass

import numpy as np

from napari_mspix.compiler import Index, Signed, Word, kernel
from napari_mspix.engine import cache
from napari_mspix.engine.threads import parallel
from napari_mspix.formats.mspix.parts import CHANNELS, COUNTS, Parts
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_PIXEL_ENTRIES, check_limit
from napari_mspix.model.progress import Progress

SEGMENT = 2048
_BAND_PIXELS = 2**24


@dataclass(frozen=True, eq=False)
class Offsets:
    """``table[row, k]`` is the first entry of column ``k * SEGMENT``; the last ends the row."""

    table: Array
    max_count: int
    n_occupied: int


def find_offsets(parts: Parts, progress: Progress | None) -> Offsets:
    """Return the offsets from the cache, or else add up the counts and check them."""
    entry, name = cache.Entry(parts.fingerprint, parts.path, progress), f"offsets-{SEGMENT}"
    if stored := entry.load(name):
        return Offsets(frozen(stored["table"]), *stored["figures"].tolist())
    offsets = _add_up(parts, progress)
    entry.store(
        name, table=offsets.table, figures=np.array([offsets.max_count, offsets.n_occupied])
    )
    return offsets


def read_counts(parts: Parts, region: Region) -> Array:
    """Return a region's counts as unsigned numbers, in which a negative one is huge."""
    counts = frozen(parts.get(COUNTS)[region.slices])
    return counts.view(f"u{counts.itemsize}")


def row_sums(counts: Array, start: int, stop: int) -> Array:
    """Return each row's sum over some columns."""
    out = np.zeros(len(counts), dtype=np.int64)
    _add_columns(counts, start, stop, out)
    return out


def _add_up(parts: Parts, progress: Progress | None) -> Offsets:
    rows, columns = parts.header.shape
    n_entries, label = len(parts.get(CHANNELS)), parts.labels[COUNTS]
    table = np.zeros((rows, -(-columns // SEGMENT) + 1), dtype=np.int64)

    def add_band(band: Region) -> tuple[int, int]:
        return _add_segments(read_counts(parts, band), SEGMENT, table[band.top : band.bottom])

    bands = list(Region(0, rows, 0, columns).tiles(max(_BAND_PIXELS // columns, 1), columns))
    largest, occupied = zip(*parallel.imap(add_band, bands, progress), strict=True)
    if max(largest) > np.iinfo(parts.get(COUNTS).dtype).max:
        raise MassImageError(f"{parts.path}: {label} holds a negative count.")
    check_limit(parts.path, "entries in one pixel", max(largest), MAX_PIXEL_ENTRIES)
    np.cumsum(table.reshape(-1), out=table.reshape(-1))
    if table[-1, -1] != n_entries:
        raise MassImageError(
            f"{parts.path}: {parts.labels[CHANNELS]} holds {n_entries:,} entries but {label} "
            f"adds up to {table[-1, -1]:,}; the copy may be incomplete."
        )
    return Offsets(frozen(table), max(largest), sum(occupied))


@kernel
def _add_segments(counts: Array, segment: int, out: Array) -> tuple[int, int]:
    """Put each segment's sum after its place in `out`; return the largest count and the used."""
    largest, occupied = counts[0, 0], 0
    for row in range(counts.shape[0]):
        for number in range(out.shape[1] - 1):
            total, used = 0, Word(0)
            stop = min((number + 1) * segment, counts.shape[1])
            for column in range(Index(number * segment), Index(stop)):
                count = counts[row, column]
                total += Signed(count)
                used = Word(used + (count != 0))
                largest = max(largest, count)
            out[row, number + 1] = total
            occupied += Signed(used)
    return largest, occupied


@kernel
def _add_columns(counts: Array, start: int, stop: int, out: Array) -> None:
    for row in range(counts.shape[0]):
        total = 0
        for column in range(Index(start), Index(min(stop, counts.shape[1]))):
            total += Signed(counts[row, column])
        out[row] = total
