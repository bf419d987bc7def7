"""Kernels that build, check and read the ion index.

A position is ``row << column_bits | column``, with the row counted from the segment's top. In a
packed segment, its highest byte is the entry's value, and the part for values is empty.
"""

from typing import Any

import numpy as np

from napari_mspix.compiler import Index, Signed, Word, inner, kernel
from napari_mspix.engine.kernels import BEYOND_AXIS, MISCOUNTED
from napari_mspix.engine.kernels.scan import prefetch
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.errors import EntryError

PAGE_WORDS = 1024
#: The bits of a packed word that are the position.
PACKED_BITS = 24
_STRIP, _AHEAD = 2048, 4
#: The columns of the table of segments. START is in 32-bit words from the start of the file;
#: ENDS to SIZE are in words from START, where the segment's channels are.
TOP, BOTTOM, START, N_CHANNELS, ENDS, POSITIONS, VALUES, MZ, MOBILITY, SUMS, SIZE = range(11)
# Odd multipliers, fixed for ever: a change to any one word changes a page's sum.
_MULTIPLIERS = (np.arange(1, PAGE_WORDS + 1, dtype=np.uint32) ** 3 * np.uint32(0x9E3779B2)) | 1


class DamagedIndex(Exception):
    """A page of the index failed its checksum."""


@kernel
def count_channels(starts: Array, stops: Array, channels: Array, shift: int, sizes: Array) -> None:
    """Count a block's entries in each run of ``2**shift`` channels."""
    n_channels = Index(len(sizes))
    for row in range(len(starts)):
        for entry in range(Index(starts[row]), Index(stops[row])):
            channel = Index(channels[entry]) >> Index(shift)
            if channel >= n_channels:
                raise EntryError(BEYOND_AXIS)
            sizes[channel] += 1


@kernel
def sort_by_channel(
    counts: Array,
    starts: Array,
    stops: Array,
    channels: Array,
    intensities: Array,
    mz: Array | None,
    mobility: Array | None,
    shift: int,
    top: int,
    left: int,
    column_bits: int,
    cursors: Array,
    positions: Array,
    values: Array | None,
    points: Array,
    mobilities: Array,
    steps: Array,
) -> None:
    """Move a block's entries to their channel's next free place: a counting sort's last step.

    Without `values`, they are packed. `steps` is room for one uint32 more than the longest row
    has entries.
    """
    last_channel, last_place = Index(len(cursors) - 1), Index(len(positions) - 1)
    for row in range(counts.shape[0]):
        # Mark where pixels end, so that the loop over entries needs no branch to follow them.
        n_entries, end = Index(stops[row] - starts[row]), Index(0)
        for entry in range(n_entries + Index(1)):
            steps[entry] = 0
        for column in range(counts.shape[1]):
            end += Index(Word(counts[row, column]))
            steps[min(end, n_entries)] += 1
        if end != n_entries:
            raise EntryError(MISCOUNTED)
        origin, position = Index(starts[row]), Word(((top + row) << column_bits) + left)
        for entry in range(n_entries):
            position = Word(position + steps[entry])
            # Counting has checked the channels. A loop that could raise takes nearly twice as long.
            channel = min(Index(channels[origin + entry]) >> Index(shift), last_channel)
            place = min(Index(cursors[channel]), last_place)
            cursors[channel] = place + Index(1)
            # There are far more channels than streams that the processor would follow itself.
            prefetch(positions, Signed(place) + _AHEAD)
            if values is None:
                positions[place] = position | np.uint8(intensities[origin + entry]) << PACKED_BITS
            else:
                prefetch(values, Signed(place) + _AHEAD)
                positions[place], values[place] = position, intensities[origin + entry]
            if mz is not None:
                points[place] = mz[origin + entry]
            if mobility is not None:
                mobilities[place] = mobility[origin + entry]


@kernel
def seal(words: Array, segment: Array, seed: int) -> None:
    """Write the checksum of each of a segment's pages."""
    sums = words[segment[SUMS] :].view(np.uint64)
    for page in range(segment[SUMS] // PAGE_WORDS):
        sums[page] = _page_sum(words, page * PAGE_WORDS, seed + segment[TOP] + page)


@kernel
def verify(words: Array, segment: Array, seed: int, start: int, stop: int) -> None:
    """Raise unless the pages that hold some of a segment's words still have their checksums."""
    if not 0 <= start <= stop <= segment[SUMS]:
        raise DamagedIndex
    for page in range(start // PAGE_WORDS, -(-stop // PAGE_WORDS)):
        found = _page_sum(words, segment[START] + page * PAGE_WORDS, seed + segment[TOP] + page)
        place = segment[START] + segment[SUMS] + 2 * page
        if found != Index(words[place]) | Index(words[place + 1]) << Index(32):
            raise DamagedIndex


@inner
def _page_sum(words: Array, start: int, seed: int) -> Any:
    total = Index(seed)
    for word in range(Index(PAGE_WORDS)):
        total += Index(words[Index(start) + word]) * Index(_MULTIPLIERS[word])
    return total


@kernel
def locate(words: Array, segments: Array, seed: int, edges: Array) -> Array:
    """Return, for each segment, how many of its entries lie below each channel in `edges`."""
    found = np.empty((len(segments), len(edges)), np.int64)
    for number in range(len(segments)):
        segment = segments[number]
        channels = words[segment[START] :][: segment[N_CHANNELS]]
        for edge in range(len(edges)):
            rank, above = 0, len(channels)
            while rank < above:
                middle = (rank + above) >> 1
                rank, above = (
                    (middle + 1, above) if channels[middle] < edges[edge] else (rank, middle)
                )
            # If the two channels on either side are sound, so is the search's answer.
            verify(words, segment, seed, max(rank - 1, 0), min(rank + 1, len(channels)))
            verify(words, segment, seed, segment[ENDS] + rank, segment[ENDS] + rank + 1)
            found[number, edge] = words[segment[START] + segment[ENDS] + rank]
    return found


@kernel
def add_entries(
    words: Array,
    values: Array,
    segments: Array,
    seed: int,
    runs: Array,
    bounds: tuple[float, float] | None,
    mobilities: Array | None,
    mobility: tuple[float, float],
    column_bits: int,
    level: int,
    top: int,
    left: int,
    out: Array,
) -> None:
    """Check one run of entries in each segment, and add it to `out`, which starts at a pixel.

    `values` is the same memory as `words`, in the intensities' type. With `bounds`, only the
    entries whose own m/z is within them count. `mobilities` is that memory too, in the type of
    those, if they must be within `mobility`.
    """
    cells, size = np.empty(_STRIP, np.uint32), values.itemsize
    for number in range(len(segments)):
        segment, start, stop = segments[number], runs[number, 0], runs[number, 1]
        if start == stop:
            continue
        verify(words, segment, seed, segment[POSITIONS] + start, segment[POSITIONS] + stop)
        positions = words[segment[START] + segment[POSITIONS] :][start:stop]
        if segment[VALUES] == segment[MZ]:
            added, n_bits = _unpacked(positions, values), PACKED_BITS
        else:
            first, last = 4 * segment[VALUES] + start * size, 4 * segment[VALUES] + stop * size
            verify(words, segment, seed, first // 4, -(-last // 4))
            added, n_bits = values[(4 * segment[START] + first) // size :][: stop - start], 32
        place = (column_bits, level, segment[TOP] - top, -left)
        if bounds is not None:
            added = _within(words, segment, seed, MZ, words.view(np.float64), start, bounds, added)
        if mobilities is not None:
            added = _within(words, segment, seed, MOBILITY, mobilities, start, mobility, added)
        _add_positions(positions, added, n_bits, *place, cells, out)


@kernel
def _unpacked(packed: Array, like: Array) -> Array:
    """Return the values in packed words. Adding them from where they lie is slower."""
    values = np.empty(len(packed), like.dtype)
    for entry in range(Index(len(packed))):
        values[entry] = packed[entry] >> Word(PACKED_BITS)
    return values


@kernel
def _within(
    words: Array,
    segment: Array,
    seed: int,
    column: int,
    keys: Array,
    start: int,
    bounds: tuple[float, float],
    values: Array,
) -> Array:
    """Return a run's values, with zeros where its keys in a part of the segment lie outside."""
    first, size = 4 * segment[column] + start * keys.itemsize, len(values) * keys.itemsize
    verify(words, segment, seed, first // 4, -(-(first + size) // 4))
    own, inside = keys[(4 * segment[START] + first) // keys.itemsize :], values.copy()
    for entry in range(Index(len(inside))):
        if not (bounds[0] <= own[entry]) & (own[entry] <= bounds[1]):
            inside[entry] = 0
    return inside


@inner
def _add_positions(
    positions: Array,
    values: Array,
    n_bits: int,
    column_bits: int,
    level: int,
    top: int,
    left: int,
    cells: Array,
    out: Array,
) -> None:
    bits, mask = Word(column_bits), Word((1 << column_bits) - 1)
    rows, columns, shift = Word(out.shape[0]), Word(out.shape[1]), Word(min(level, 31))
    flat, used = out.reshape(out.size), Word((1 << n_bits) - 1)
    # Finding the cells is vectorised. That leaves the loop that misses the cache so short
    # that the processor has many of its misses under way at once.
    for done in range(0, len(positions), _STRIP):
        length = Index(min(_STRIP, len(positions) - done))
        for entry in range(length):
            position = Word(positions[Index(done) + entry] & used)
            # Above or left of `out`, these wrap round to huge numbers.
            row = Word(Word(position >> bits) + Word(top))
            column = Word(Word(position & mask) + Word(left))
            inside = Word(row | column) < Word(2**31)
            row, column = Word(row >> shift), Word(column >> shift)
            inside &= (row < rows) & (column < columns)
            cells[entry] = Word(row * columns + column) if inside else Word(2**32 - 1)
        for entry in range(length):
            if cells[entry] < Index(len(flat)):
                flat[cells[entry]] += values[Index(done) + entry]


def row_checksums(plane: Array) -> Array:
    """Return a checksum for each row of a table of numbers of four or eight bytes."""
    return _row_sums(frozen(plane).view(np.uint32))


@kernel
def _row_sums(words: Array) -> Array:
    """Add words up with odd weights, so that a change to any one changes its row's sum."""
    sums = np.empty(len(words), np.uint64)
    for row in range(len(words)):
        total = Index(1)
        for column in range(Index(words.shape[1])):
            total += Index(words[row, column]) * Index(
                np.uint32(column * Index(0x9E3779B2) + Index(1))
            )
        sums[row] = total
    return sums
