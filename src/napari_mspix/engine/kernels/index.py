"""Kernels that build, check and read the ion index.

A position is ``row << column_bits | column``, with the row counted from the segment's top.
"""

import numpy as np

from napari_mspix.engine.kernels import BEYOND_AXIS, MISCOUNTED, Index, kernel
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError

PAGE_WORDS = 1024
# Odd multipliers, fixed for ever: a change to any one word changes a page's sum.
_MULTIPLIERS = (np.arange(1, PAGE_WORDS + 1, dtype=np.uint32) ** 3 * np.uint32(0x9E3779B2)) | 1


@kernel
def count_channels(starts: Array, stops: Array, channels: Array, sizes: Array) -> None:
    """Count a block's entries in each channel."""
    n_channels = Index(len(sizes))
    for row in range(len(starts)):
        for entry in range(Index(starts[row]), Index(stops[row])):
            channel = Index(channels[entry])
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
    top: int,
    left: int,
    column_bits: int,
    cursors: Array,
    positions: Array,
    values: Array,
) -> None:
    """Move a block's entries to their channel's next free place: a counting sort's last step."""
    steps = np.empty((stops - starts).max() + 1, np.uint32)
    for row in range(counts.shape[0]):
        # Mark where pixels end, so that the loop over entries needs no branch to follow them.
        n_entries, end = Index(stops[row] - starts[row]), Index(0)
        steps[: n_entries + Index(1)] = 0
        for column in range(counts.shape[1]):
            end += Index(np.uint32(counts[row, column]))
            steps[min(end, n_entries)] = column + 1
        if end != n_entries:
            raise EntryError(MISCOUNTED)
        origin, first, column = Index(starts[row]), ((top + row) << column_bits) + left, 0
        for entry in range(n_entries):
            column = max(column, np.int64(steps[entry]))
            channel = Index(channels[origin + entry])
            if channel >= Index(len(cursors)) or cursors[channel] >= len(positions):
                raise EntryError(BEYOND_AXIS)
            place = cursors[channel]
            cursors[channel] = place + 1
            positions[place] = first + column
            values[place] = intensities[origin + entry]


@kernel
def page_sums(words: Array, start: int, stop: int, seed: int) -> Array:
    """Return a checksum for each of pages `start` to `stop`, which depends on its place too."""
    sums = np.empty(stop - start, np.uint64)
    for page in range(start, stop):
        total, origin = Index(seed + page), Index(page * PAGE_WORDS)
        for word in range(Index(PAGE_WORDS)):
            total += Index(words[origin + word]) * Index(_MULTIPLIERS[word])
        sums[page - start] = total
    return sums


@kernel
def pages_intact(words: Array, sums: Array, seed: int, start_byte: int, stop_byte: int) -> bool:
    """Return whether the pages that hold these bytes still have their checksums."""
    start, stop = start_byte // (4 * PAGE_WORDS), -(-stop_byte // (4 * PAGE_WORDS))
    if start < 0 or stop > min(len(sums), len(words) // PAGE_WORDS):
        return False
    found = page_sums(words, start, stop, seed)
    differ = False
    for page in range(len(found)):
        differ |= found[page] != sums[start + page]
    return not differ


@kernel
def add_positions(
    positions: Array,
    values: Array,
    column_bits: int,
    level: int,
    top: int,
    left: int,
    slot: int,
    out: Array,
) -> None:
    """Add the entries that fall in `out`, which is (rows, columns, windows), to one window."""
    bits, shift, mask = Index(column_bits), Index(level), Index((1 << column_bits) - 1)
    rows, columns = Index(out.shape[0]), Index(out.shape[1])
    for entry in range(len(positions)):
        position = Index(positions[entry])
        # Above or left of `out`, these wrap round to huge numbers.
        row = ((position >> bits) + Index(top)) >> shift
        column = ((position & mask) + Index(left)) >> shift
        if row < rows and column < columns:
            out[row, column, Index(slot)] += values[entry]
