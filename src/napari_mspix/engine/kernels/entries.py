"""Kernels that select, merge and tally a block's entries."""

from typing import Any

import numpy as np

from napari_mspix.compiler import Index, Signed, Word, inner, intrinsic, kernel, stands_in_for
from napari_mspix.engine.kernels import BEYOND_AXIS, MISCOUNTED
from napari_mspix.engine.kernels.scan import prefetch
from napari_mspix.model.arrays import Array, frozen, ranks_in_runs
from napari_mspix.model.errors import EntryError

_INSERTION_SORT_LIMIT = 48
#: numpy copies runs of more bytes than this sooner one by one than by their bytes' numbers.
_LONG_RUN = 64
#: A longer spectrum outgrows the processor's cache, and is asked for some entries ahead.
_CACHED_CHANNELS, _AHEAD = 2**16, 24
#: The leading bits of an m/z number its cell, which is 4 to 8 ppm wide. These span 16 octaves.
MZ_CELLS = 2**21
#: The most entries in a short pixel, and how many such pixels are sorted at once.
SHORT_PIXEL, _STRIP = 48, 256


@kernel
def masked_runs(
    counts: Array, starts: Array, stops: Array, mask: Array, firsts: Array, lasts: Array
) -> int:
    """Note where the entries of each run of chosen pixels start and stop; count the runs."""
    (rows, columns), n_runs = mask.shape, 0
    for row in range(rows):
        position, inside = starts[row], False
        for column in range(columns):
            if mask[row, column] != inside:
                inside = not inside
                (firsts if inside else lasts)[n_runs] = position
                n_runs += not inside
            position += Signed(Word(counts[row, column]))
        if position != stops[row]:
            raise EntryError(MISCOUNTED)
        if inside:
            lasts[n_runs] = position
            n_runs += 1
    return n_runs


@kernel
def add_runs(starts: Array, stops: Array, channels: Array, intensities: Array, out: Array) -> None:
    """Add runs of entries into a spectrum."""
    n_channels, last = Index(len(out)), Index(len(channels) - 1)
    for run in range(len(starts)):
        for entry in range(Index(starts[run]), Index(stops[run])):
            channel = Index(channels[entry])
            if n_channels > _CACHED_CHANNELS:
                prefetch(out, Signed(channels[min(entry + Index(_AHEAD), last)]))
            if channel >= n_channels:
                raise EntryError(BEYOND_AXIS)
            out[channel] += intensities[entry]


@kernel
def count_pixels(
    counts: Array,
    starts: Array,
    stops: Array,
    channels: Array,
    intensities: Array,
    mz: Array,
    ppm: float,
    seen: Array,
    out: Array,
) -> None:
    """Add a block to `out`, which has a row for each channel and the columns of `Presence`.

    One more column holds the last pixel that was counted, so that a repeated channel counts once;
    the pixels' numbers go on from the spare last row. `seen` does the same for `MZ_CELLS` cells, in
    16 bits to stay in the processor's cache; so about one point in 30,000 is paired by mistake.
    """
    pixel, last = out[-1, 4], Index(len(channels) - 1)
    for row in range(counts.shape[0]):
        stop, pixel = Index(starts[row]), Word(pixel + Word(1))  # a row's first has no neighbour
        for column in range(counts.shape[1]):
            start, stop = stop, min(stop + Index(counts[row, column]), Index(stops[row]))
            left, pixel, before = np.uint16(pixel), Word(pixel + Word(1)), -np.inf
            weakest = _weakest(intensities, start, stop)
            for entry in range(start, stop):
                channel = Index(channels[entry])
                if channel >= Index(len(mz)):
                    raise EntryError(BEYOND_AXIS)
                later = Signed(channels[min(entry + Index(_AHEAD), last)])
                prefetch(mz, later)
                prefetch(out, 5 * later)
                prefetch(out, 5 * later + 4)
                if intensities[entry] > 0 and out[channel, 4] != pixel:
                    here = mz[channel]
                    # Its own cell, and the one beside the half in which it lies.
                    half = np.float64(here).view(np.uint64) >> Index(34)
                    own, nearer = _cell(half), _cell(half + (half & Index(1)) * Index(2) - Index(1))
                    grade = min((_bits(intensities[entry]) - weakest) >> 20, 254) + 1
                    out[channel, 0] += Word(1)
                    out[channel, 1] += Word(abs(here - before) <= 1e-6 * ppm * here)
                    out[channel, 2] += Word((seen[own] == left) | (seen[nearer] == left))
                    out[channel, 3] = _with_grade(Word(out[channel, 3]), Word(grade))
                    out[channel, 4], seen[own], before = pixel, pixel, here
    out[-1, 4] = pixel


@inner
def _cell(half: int) -> int:
    return (half >> Index(1)) & Index(MZ_CELLS - 1)  # type: ignore[no-any-return]


@inner
def _bits(value: float) -> int:
    """Return the bits of a positive float32, which are nearly 2**23 times its logarithm."""
    return Signed(np.float32(value).view(np.uint32))  # type: ignore[no-any-return]


@inner
def _weakest(intensities: Array, start: int, stop: int) -> int:
    """Return the `_bits` of the least value above zero."""
    least = Word(2**31)
    for entry in range(start, stop):
        least = min(least, Word(_bits(intensities[entry]) - 1))  # zero wraps round
    return Signed(least) + 1  # type: ignore[no-any-return]


@intrinsic
def _with_grade(_: Any, grades: Any, grade: Any) -> Any:
    """Return the highest four of a grade and four others, which are bytes in falling order.

    Each byte becomes ``max(itself, min(the one before, grade))``, all four at once.
    """
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (old, new), word = arguments, ir.IntType(32)
        before = builder.or_(builder.shl(old, word(8)), word(255))
        old, before, new = (
            builder.bitcast(value, ir.VectorType(ir.IntType(8), 4))
            for value in (old, before, builder.mul(new, word(0x01010101)))
        )
        new = builder.select(builder.icmp_unsigned("<", before, new), before, new)
        return builder.bitcast(builder.select(builder.icmp_unsigned(">", old, new), old, new), word)

    return types.uint32(types.uint32, types.uint32), generate


@kernel
def merge_presence(counts: Array, channels: Array | None, out: Array) -> None:
    """Add one table of `count_pixels` to another, in which its rows may be other `channels`."""
    for row in range(Index(len(counts))):
        channel = row if channels is None else Index(channels[row])
        for column in range(3):
            out[channel, column] += counts[row, column]
        kept, grades = Word(out[channel, 3]), Word(counts[row, 3])
        for byte in range(4):
            kept = _with_grade(kept, Word(grades >> 8 * byte & 255))
        out[channel, 3] = kept


def check_channels(channels: Array, n_channels: int) -> None:
    """Raise if a channel is not on the axis."""
    if channels.max(initial=0) >= n_channels:
        raise EntryError(BEYOND_AXIS)


def gather(starts: Array, stops: Array, values: Array) -> Array:
    """Return runs of `values`, end to end. As bytes, all types share one kernel."""
    size, out = values.itemsize, np.empty((stops - starts).sum(), values.dtype)
    stored = frozen(np.ascontiguousarray(values).view(np.uint8))
    _copy_runs(frozen(starts * size), frozen(stops * size), stored, out.view(np.uint8))
    return out


@kernel
def _copy_runs(starts: Array, stops: Array, values: Array, out: Array) -> None:
    position = Index(0)
    for run in range(len(starts)):
        start, length = Index(starts[run]), Index(stops[run] - starts[run])
        for entry in range(length):
            out[position + entry] = values[start + entry]
        position += length


@stands_in_for(_copy_runs)
def _copy_runs_plainly(starts: Array, stops: Array, values: Array, out: Array) -> None:
    if len(out) <= _LONG_RUN * len(starts):
        values.take(starts.repeat(stops - starts) + ranks_in_runs(stops - starts), out=out)
    else:
        runs = map(slice, starts.tolist(), stops.tolist())
        np.concatenate([values[run] for run in runs], out=out)


@kernel
def inspect_order(counts: Array, channels: Array) -> bool:
    """Check adjacent entries against their counts; return whether each pixel's channels ascend.

    Here and in `sort_and_merge`, m/z values may stand for the channels.
    """
    length, falls, position = Index(len(channels)), 0, Index(0)
    for entry in range(Index(1), length):
        falls += channels[entry] <= channels[entry - Index(1)]
    # All is in order if the channels fall only where one pixel ends and the next begins.
    for count in counts.ravel():
        if Index(count) > length - position:
            raise EntryError(MISCOUNTED)
        if position and position < length:
            falls -= (count > 0) & (channels[position] <= channels[position - Index(1)])
        position += Index(count)
    if position != length:
        raise EntryError(MISCOUNTED)
    return falls == 0


@kernel
def sort_and_merge(counts: Array, channels: Array, intensities: Array) -> int:
    """In place, sort each pixel's entries and add up repeats; return how many are left.

    The arrays must have passed `inspect_order`.
    """
    start = kept = 0
    for pixel in range(len(counts)):
        stop, first = start + Signed(counts[pixel]), kept
        _sort(channels, intensities, start, stop)
        for entry in range(start, stop):
            if kept > first and channels[kept - 1] == channels[entry]:
                intensities[kept - 1] += intensities[entry]
            else:
                channels[kept], intensities[kept] = channels[entry], intensities[entry]
                kept += 1
        counts[pixel] = kept - first
        start = stop
    return kept


@kernel
def sort_and_merge_short(counts: Array, channels: Array, intensities: Array) -> int:
    """Do what `sort_and_merge` does, for uint32 channels and at most `SHORT_PIXEL` a pixel.

    A loop over so few entries mispredicts most of its branches. This has none that depends on
    the data: it sorts a strip's (pixel, channel, place) keys by swapping neighbours, in vectors.
    """
    keys, owners = (
        np.empty(_STRIP * SHORT_PIXEL + 1, np.uint64),
        np.empty(_STRIP * SHORT_PIXEL + 1, np.uint8),
    )
    values, start, kept = np.empty(len(keys), intensities.dtype), Index(0), Index(0)
    for first in range(0, len(counts), _STRIP):
        own = counts[first : first + _STRIP]
        length, longest = Index(own.sum()), own.max()
        owners[: length + Index(1)] = 0
        place = Index(0)
        for pixel in range(Index(len(own))):
            owners[place] = pixel
            place += Index(own[pixel])
        owner = Index(0)
        for entry in range(length):
            owner, values[entry] = max(owner, Index(owners[entry])), intensities[start + entry]
            keys[entry] = owner << Index(48) | Index(channels[start + entry]) << Index(16) | entry
        for turn in range(longest):
            _order_pairs(keys[turn & 1 : length])
        own[:] = 0
        last, total = Index(2**63), values[0]
        for entry in range(length):
            point, value = keys[entry] >> Index(16), values[keys[entry] & Index(0xFFFF)]
            is_new, last = Index(point != last), point
            total = value if is_new else total + value
            kept += is_new
            channels[kept - Index(1)], intensities[kept - Index(1)] = Word(point), total
            own[point >> Index(32)] += is_new
        start += length
    return Signed(kept)  # type: ignore[no-any-return]


@inner
def _order_pairs(keys: Array) -> None:
    for pair in range(Index(len(keys) // 2)):
        one, other = keys[Index(2) * pair], keys[Index(2) * pair + Index(1)]
        keys[Index(2) * pair], keys[Index(2) * pair + Index(1)] = min(one, other), max(one, other)


@kernel
def _sort(channels: Array, intensities: Array, start: int, stop: int) -> None:
    """Sort a run by insertion, which suits a few or nearly sorted entries, or else by merging."""
    for entry in range(start + 1, stop):
        channel, value, slot = channels[entry], intensities[entry], entry
        while slot > start and channels[slot - 1] > channel:
            channels[slot], intensities[slot] = channels[slot - 1], intensities[slot - 1]
            slot -= 1
        channels[slot], intensities[slot] = channel, value
        if entry - slot > _INSERTION_SORT_LIMIT:
            order = np.argsort(channels[start:stop], kind="mergesort")
            sorted_channels, sorted_values = channels[start + order], intensities[start + order]
            for index in range(stop - start):
                channels[start + index] = sorted_channels[index]
                intensities[start + index] = sorted_values[index]
            return


@kernel
def count_kept(counts: Array, keep: Array) -> Array:
    """Return how many of each pixel's entries have `keep` set."""
    running = np.zeros(len(keep) + 1, np.uint32)
    for entry in range(len(keep)):
        running[entry + 1] = running[entry] + keep[entry]
    out = np.empty(len(counts), np.uint32)
    start = 0
    for pixel in range(len(counts)):
        stop = min(start + Signed(Word(counts[pixel])), len(keep))
        out[pixel] = running[stop] - running[start]
        start = stop
    return out


@kernel
def raise_maxima(channels: Array, intensities: Array, maxima: Array, present: Array) -> None:
    """Update each channel's largest value and number of entries, from tidy entries."""
    for entry in range(len(channels)):
        channel, value = channels[entry], intensities[entry]
        if present[channel] == 0 or value > maxima[channel]:
            maxima[channel] = value
        present[channel] += 1


@kernel
def squares_and_maxima(
    counts: Array, starts: Array, stops: Array, points: Array, intensities: Array, out: Array
) -> bool:
    """Fill `out`, of (2, rows, columns), with each pixel's sum of squares and its largest value.

    Entries at one point add up first. Return False if a long pixel is out of order, since finding
    its repeats this way would take too long. A pixel with no entry gets zeros.
    """
    for row in range(counts.shape[0]):
        stop = Index(starts[row])
        for column in range(counts.shape[1]):
            start, stop = stop, stop + Index(counts[row, column])
            if stop > Index(stops[row]):
                raise EntryError(MISCOUNTED)
            squares, largest, falls = 0.0, -np.inf if start < stop else 0.0, False
            for entry in range(start, stop):
                value = np.float64(intensities[entry])
                squares, largest = squares + value * value, max(largest, value)
                falls |= entry > start and points[entry] <= points[entry - Index(1)]
            if falls:
                if stop - start > _INSERTION_SORT_LIMIT:
                    return False
                squares, largest = 0.0, -np.inf
                for entry in range(start, stop):
                    total = 0.0
                    for other in range(start, stop):
                        total += intensities[other] if points[other] == points[entry] else 0
                    squares, largest = squares + total * intensities[entry], max(largest, total)
            out[0, row, column], out[1, row, column] = max(squares, 0.0), largest
        if stop != Index(stops[row]):
            raise EntryError(MISCOUNTED)
    return True


@kernel
def pixel_medians(lengths: Array, sizes: Array, values: Array, out: Array) -> None:
    """Find the median of each pixel's `values`, none of them 0, which are reordered.

    Zeros make a pixel's up to its size. With a size of 0, only its positive values count.
    """
    stop = 0
    for pixel in range(len(lengths)):
        own, stop, n_negative = values[stop : stop + lengths[pixel]], stop + lengths[pixel], 0
        for value in own:
            n_negative += value < 0
        skipped = 0 if sizes[pixel] else n_negative
        size = max(sizes[pixel], len(own))
        for rank in ((skipped + size - 1) // 2, (skipped + size) // 2):
            if size > skipped and not n_negative <= rank < n_negative + size - len(own):
                out[pixel] += (
                    _select(own, rank if rank < n_negative else rank - size + len(own)) / 2
                )


@inner
def _select(values: Array, rank: int) -> float:
    """Return the value with some rank, by Hoare's partitioning."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return float(values[rank])
