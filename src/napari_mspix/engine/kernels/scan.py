"""Kernels that add a block's entries into the cells of an image.

A cell is 2**level pixels square. `top` and `left` place the block, in pixels, relative to the
first cell of `out`.
"""

import numpy as np

from napari_mspix.engine.kernels import BEYOND_AXIS, MISCOUNTED, Index, kernel
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError

#: Entries whose running sum is kept at once; small enough for the first-level cache.
_STRIP = 2048


@kernel
def cell_ends(counts: Array, left: int, level: int, n_entries: int, ends: Array) -> int:
    """Find where each cell's entries end in one row of pixels; return the number of cells."""
    total = Index(0)
    n_cells = 0
    if level == 0:
        for pixel in range(len(counts)):
            total += Index(np.uint32(counts[pixel]))
            ends[pixel] = total
        n_cells = len(counts)
    else:
        start = 0
        while start < len(counts):
            stop = min((((left + start) >> level) + 1 << level) - left, len(counts))
            count = np.uint32(0)
            for pixel in range(Index(start), Index(stop)):
                count = np.uint32(count + np.uint32(counts[pixel]))
            total += Index(count)
            ends[n_cells] = total
            n_cells += 1
            start = stop
    if total != Index(n_entries):
        raise EntryError(MISCOUNTED)
    return n_cells


@kernel
def add_window(
    counts: Array,
    starts: Array,
    stops: Array,
    channels: Array,
    intensities: Array,
    n_channels: int,
    low: int,
    high: int,
    level: int,
    top: int,
    left: int,
    out: Array,
) -> None:
    """Add the entries of channels `low` to `high` (excluded), one cell after another."""
    ends = np.empty(counts.shape[1], np.uint64)
    zero = np.zeros(1, out.dtype)[0]
    nothing = np.zeros(1, intensities.dtype)[0]
    first, width, largest = Index(low), Index(high - low), Index(0)
    for row in range(counts.shape[0]):
        cells = out[(top + row) >> level, left >> level :]
        origin = start = Index(starts[row])
        for cell in range(cell_ends(counts[row], left, level, stops[row] - starts[row], ends)):
            total, stop = zero, origin + ends[cell]
            for entry in range(start, stop):
                channel, value = Index(channels[entry]), intensities[entry]
                largest = max(largest, channel)
                total += value if channel - first < width else nothing
            cells[cell] += total
            start = stop
    if largest >= Index(n_channels):
        raise EntryError(BEYOND_AXIS)


@kernel
def add_window_running(
    counts: Array,
    starts: Array,
    stops: Array,
    channels: Array,
    intensities: Array,
    n_channels: int,
    low: int,
    high: int,
    level: int,
    top: int,
    left: int,
    out: Array,
) -> None:
    """Do what `add_window` does, for integers of up to 32 bits and few entries a cell.

    A loop over each cell's few entries mispredicts its end every time. So this takes a running
    sum along the row, without a branch, and differences it at the cells' ends. That is exact
    only for integers.
    """
    ends = np.empty(counts.shape[1], np.uint64)
    kept = np.empty(_STRIP, intensities.dtype)
    running = np.zeros(_STRIP + 1, np.int64)
    for row in range(counts.shape[0]):
        n_entries = stops[row] - starts[row]
        n_cells = Index(cell_ends(counts[row], left, level, n_entries, ends))
        cells = out[(top + row) >> level, left >> level :]
        cell, total, previous = Index(0), 0, 0
        for done in range(0, n_entries, _STRIP):
            start, length = starts[row] + done, min(_STRIP, n_entries - done)
            part = slice(start, start + length)
            _keep_window(channels[part], intensities[part], n_channels, low, high, kept)
            running[0] = total
            for entry in range(length):
                total += np.int64(kept[entry])
                running[entry + 1] = total
            while cell < n_cells and ends[cell] <= Index(done + length):
                current = running[ends[cell] - Index(done)]
                cells[cell] += current - previous
                previous = current
                cell += Index(1)


@kernel
def _keep_window(
    channels: Array, intensities: Array, n_channels: int, low: int, high: int, kept: Array
) -> None:
    first, width, largest = np.uint32(low), np.uint32(high - low), channels[0]
    for entry in range(len(channels)):
        channel, value = channels[entry], intensities[entry]
        largest = max(largest, channel)
        kept[entry] = value * (np.uint32(np.uint32(channel) - first) < width)
    if Index(largest) >= Index(n_channels):
        raise EntryError(BEYOND_AXIS)


@kernel
def add_windows(
    counts: Array,
    starts: Array,
    stops: Array,
    channels: Array,
    intensities: Array,
    n_channels: int,
    low: int,
    slots: Array,
    level: int,
    top: int,
    left: int,
    out: Array,
) -> None:
    """Add each entry to ``out[row, column, slots[channel - low]]``.

    Channels outside `slots` take its last item, which points at a slot that nobody reads.
    """
    ends = np.empty(counts.shape[1], np.uint64)
    first, last, largest = Index(low), Index(len(slots) - 1), Index(0)
    for row in range(counts.shape[0]):
        cells = out[(top + row) >> level, left >> level :]
        origin = start = Index(starts[row])
        for cell in range(cell_ends(counts[row], left, level, stops[row] - starts[row], ends)):
            stop = origin + ends[cell]
            for entry in range(start, stop):
                channel = Index(channels[entry])
                largest = max(largest, channel)
                cells[cell, slots[min(channel - first, last)]] += intensities[entry]
            start = stop
    if largest >= Index(n_channels):
        raise EntryError(BEYOND_AXIS)


@kernel
def add_pixels(values: Array, level: int, top: int, left: int, out: Array) -> None:
    """Add one value for each pixel."""
    for row in range(values.shape[0]):
        cells = out[(top + row) >> level]
        start = 0
        while start < values.shape[1]:
            cell = (left + start) >> level
            stop = min((cell + 1 << level) - left, values.shape[1])
            total = 0.0
            for column in range(Index(start), Index(stop)):
                total += values[row, column]
            cells[cell] += total
            start = stop
