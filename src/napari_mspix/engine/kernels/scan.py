"""Kernels that add a block's entries into the cells of an image.

A cell is 2**level pixels square. `top` and `left` place the block, in pixels, relative to the
first cell of `out`. Callers supply buffers, since making one in a kernel is slow to compile.

The vector code lives here, beside its callers, because numba's disk cache does not notice a
change to a function in another file.
"""

from typing import Any

import numpy as np

from napari_mspix.compiler import Index, Signed, inner, intrinsic, kernel, stands_in_for
from napari_mspix.engine.kernels import BEYOND_AXIS, MISCOUNTED
from napari_mspix.model.arrays import Array, DType, aligned
from napari_mspix.model.errors import EntryError

_LANES = 16
#: How many values ahead to ask for memory, so that it arrives while the cells are added up.
_AHEAD = 2048
#: Entries whose running sum is kept at once; small enough for the first-level cache.
_STRIP = 2048


@intrinsic
def _vector_sums(
    _: Any, values: Any, channels: Any, start: Any, steps: Any, low: Any, width: Any, out: Any
) -> Any:
    """Do the work of `_running_sums` for ``steps * _LANES`` values, a vector at a time.

    No compiler vectorises a running sum, since each step needs the last; adding a vector to
    itself shifted by 1, 2, 4 and 8 lanes does it. LLVM maps this onto any processor.
    """
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def vector_type(number: int) -> Any:
            return ir.VectorType(context.get_data_type(signature.args[number].dtype), _LANES)

        def address(number: int, index: Any) -> Any:
            array = context.make_array(signature.args[number])(context, builder, arguments[number])
            return builder.bitcast(
                builder.gep(array.data, [index]), vector_type(number).as_pointer()
            )

        def lanes(picks: list[int], vector: Any) -> Any:  # lane _LANES is a zero
            order = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), picks)
            return builder.shuffle_vector(vector, vector.type(None), order)

        def spread(scalar: Any, kind: Any) -> Any:
            scalar = builder.trunc(scalar, kind.element)
            return lanes([0] * _LANES, builder.insert_element(kind(None), scalar, first.type(0)))

        def running(sums: Any) -> Any:
            """Shift within 128 bits while that will do, since crossing them is slow."""
            group, shift = min(128 // sums.type.element.width, _LANES), 1
            while shift < _LANES:
                if shift < group:
                    picks = [n - shift if n % group >= shift else _LANES for n in range(_LANES)]
                else:  # the last of each odd run of that many lanes goes to all of the next run
                    picks = [n - n % shift - 1 if n & shift else _LANES for n in range(_LANES)]
                sums, shift = builder.add(sums, lanes(picks, sums)), 2 * shift
            return sums

        def resized(vector: Any, kind: Any) -> Any:
            is_narrower = vector.type.element.width < kind.element.width
            return extend(vector, kind) if is_narrower else builder.trunc(vector, kind)

        first, wide, filtered = arguments[2], vector_type(6), channels != types.none
        extend = builder.sext if values.dtype.signed else builder.zext
        narrow = vector_type(1) if filtered else wide
        # The sums of one vector of bytes fit 16 bits, and so take half the instructions.
        own = ir.VectorType(ir.IntType(16), _LANES) if values.dtype.bitwidth == 8 else wide
        lowest, span = spread(arguments[4], narrow), spread(arguments[5], narrow)
        carry = cgutils.alloca_once_value(builder, wide(None))
        largest = cgutils.alloca_once_value(builder, narrow(None))
        with cgutils.for_range(builder, arguments[3]) as loop:
            offset = builder.mul(loop.index, first.type(_LANES))
            for number in (0, 1) if filtered else (0,):
                ahead = address(number, builder.add(builder.add(first, offset), first.type(_AHEAD)))
                _prefetch(builder, ahead)
            sums = resized(builder.load(address(0, builder.add(first, offset)), align=1), own)
            if filtered:
                found = builder.load(address(1, builder.add(first, offset)), align=1)
                inside = builder.icmp_unsigned("<=", builder.sub(found, lowest), span)
                sums = builder.select(inside, sums, own(None))
                before = builder.load(largest)
                larger = builder.icmp_unsigned(">", found, before)
                builder.store(builder.select(larger, found, before), largest)
            sums, before = resized(running(sums), wide), builder.load(carry)
            place = address(6, builder.add(offset, first.type(1)))
            builder.store(builder.add(sums, before), place, align=1)
            builder.store(builder.add(before, lanes([_LANES - 1] * _LANES, sums)), carry)
        best = builder.load(largest)
        for shift in (8, 4, 2, 1):
            other = lanes([*range(shift, _LANES)] + [_LANES] * shift, best)
            best = builder.select(builder.icmp_unsigned(">", other, best), other, best)
        return builder.zext(builder.extract_element(best, first.type(0)), first.type)

    whole = types.int64
    return types.uint64(values, channels, whole, whole, whole, whole, out), generate


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """In a kernel, ask for ``array[place]`` without waiting for it."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        _prefetch(builder, builder.gep(data, [arguments[1]]))
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def _prefetch(builder: Any, pointer: Any) -> None:
    """Emit a hint to load an address, which is harmless if that lies beyond an array."""
    from llvmlite import ir
    from numba.core import cgutils

    word, byte_pointer = ir.IntType(32), ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte_pointer, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, byte_pointer), word(0), word(3), word(1)])


@inner
def _running_sums(
    values: Array, channels: Array | None, start: int, length: int, low: int, high: int, out: Array
) -> int:
    """Set ``out[i]`` to the sum of the first i of some values.

    With `channels`, only the values from channel `low` to `high` (excluded) count, and the
    largest channel is returned. `low` must be below `high`, and both within the channels' type.
    """
    if start < 0 or start + length > len(values) or length >= len(out):
        raise EntryError(MISCOUNTED)
    out[0] = 0
    largest: int = _vector_sums(values, channels, start, length // _LANES, low, high - low - 1, out)
    for done in range(length - length % _LANES, length):
        out[done + 1] = out[done]
        if channels is not None:
            largest = max(largest, Index(channels[start + done]))
            if not low <= channels[start + done] < high:
                continue
        out[done + 1] += Signed(values[start + done])
    return largest


@inner
def _cell_ends(counts: Array, left: int, level: int, n_entries: int, ends: Array) -> Any:
    """Find where the cells of one row end, from ``ends[1]`` on; return how many there are.

    `ends` is uint32 and longer than the row. Callers clamp what they read from it.
    """
    _running_sums(counts, None, 0, len(counts), 0, 1, ends)
    if ends[len(counts)] != n_entries:
        raise EntryError(MISCOUNTED)
    if level == 0:
        return Index(len(counts))
    side = 1 << level
    n_cells = Index(0)
    for edge in range(Index(side - left % side), Index(len(counts)), Index(side)):
        n_cells += Index(1)
        ends[n_cells] = ends[edge]
    ends[n_cells + Index(1)] = n_entries
    return n_cells + Index(1)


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
    ends: Array,
    out: Array,
) -> None:
    """Add the entries of channels `low` to `high` (excluded), one cell after another."""
    zero, nothing = out.dtype.type(0), intensities.dtype.type(0)
    first, width, largest = Index(low), Index(high - low), Index(0)
    for row in range(counts.shape[0]):
        cells = out[(top + row) >> level][left >> level :]
        origin = start = Index(starts[row])
        n_cells = _cell_ends(counts[row], left, level, stops[row] - starts[row], ends)
        for cell in range(Signed(n_cells)):
            total, stop = zero, min(origin + ends[cell + 1], Index(stops[row]))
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
    channels: Array | None,
    intensities: Array,
    n_channels: int,
    low: int,
    high: int,
    level: int,
    top: int,
    left: int,
    ends: Array,
    out: Array,
    running: Array,
) -> None:
    """Do what `add_window` does, for integers, without a loop over each cell's entries.

    Such a loop is short, and mispredicts its end every time. This takes a running sum along
    the row instead and differences it at the cells' ends, which is exact only for integers.
    `running` is `running_buffer`. With no `channels`, every entry counts.
    """
    largest = Index(0)
    for row in range(counts.shape[0]):
        n_entries = stops[row] - starts[row]
        n_cells = _cell_ends(counts[row], left, level, n_entries, ends)
        cells = out[(top + row) >> level][left >> level :]
        found = _add_row(
            channels,
            intensities,
            starts[row],
            ends[: n_cells + Index(1)],
            low,
            high,
            running,
            cells,
        )
        largest = max(largest, found)
    if largest >= Index(n_channels):
        raise EntryError(BEYOND_AXIS)


@stands_in_for(add_window, add_window_running)
def _add_window_plainly(
    counts: Array, starts: Array, stops: Array, channels: Any, intensities: Array, *task: Any
) -> None:
    n_channels, low, high, level, top, left, _, out = task[:8]
    for row, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
        if counts[row].sum(dtype=np.uint64) != stop - start:
            raise EntryError(MISCOUNTED)
        values = intensities[start:stop].astype(out.dtype)
        if channels is not None:
            if int(channels[start:stop].max(initial=0)) >= n_channels:
                raise EntryError(BEYOND_AXIS)
            values[(channels[start:stop] < low) | (channels[start:stop] >= high)] = 0
        _add_cells(values, counts[row], left, level, out[(top + row) >> level])


def _add_cells(values: Array, counts: Array | int, left: int, level: int, cells: Array) -> None:
    """Add up each cell's part of a row by itself and in order, as the kernels do."""
    width = len(values) if isinstance(counts, int) else len(counts)
    numbers = (np.arange(left, left + width) >> level) - (left >> level)
    totals = np.zeros(numbers.max(initial=-1) + 1, values.dtype)
    with np.errstate(all="ignore"):
        np.add.at(totals, numbers.repeat(np.asarray(counts, np.intp)), values)
        cells[left >> level :][: len(totals)] += totals


@inner
def _add_row(
    channels: Array | None,
    intensities: Array,
    start: int,
    ends: Array,
    low: int,
    high: int,
    running: Array,
    cells: Array,
) -> Any:
    n_entries, cell, largest = Signed(ends[-1]), Index(0), Index(0)
    for done in range(0, n_entries, _STRIP):
        length = min(_STRIP, n_entries - done)
        found = _running_sums(intensities, channels, start + done, length, low, high, running)
        largest, previous = max(largest, found), running[0]
        # The row's last cell never ends before its last strip does, so this stays in `ends`.
        while Index(ends[cell + Index(1)]) - Index(done) < Index(length):
            current = running[Index(ends[cell + Index(1)]) - Index(done)]
            cells[cell] += current - previous
            previous = current
            cell += Index(1)
        cells[cell] += running[length] - previous
    return largest


def _aligned(length: int, dtype: Any) -> Array:
    """Return room for a zero and `length` running sums, with the first sum on a cache line."""
    spare = 64 // np.dtype(dtype).itemsize - 1
    return aligned(spare + 1 + length, dtype)[spare:]


def ends_buffer(counts: Array) -> Array:
    """Return the room in which a kernel notes where the cells of a row end."""
    return _aligned(counts.shape[1], np.uint32)


def running_buffer(dtype: DType) -> Array:
    """Return a buffer in which a strip of integers of up to 32 bits cannot overflow."""
    return _aligned(_STRIP, np.int32 if dtype.itemsize <= 2 else np.int64)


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
    ends: Array,
    out: Array,
) -> None:
    """Add each entry to ``out[row, column, slots[channel - low]]``.

    Channels outside `slots` take its last item, which points at a slot that nobody reads.
    """
    first, last, largest = Index(low), Index(len(slots) - 1), Index(0)
    for row in range(counts.shape[0]):
        cells = out[(top + row) >> level][left >> level :]
        origin = start = Index(starts[row])
        n_cells = _cell_ends(counts[row], left, level, stops[row] - starts[row], ends)
        for cell in range(Signed(n_cells)):
            stop = min(origin + ends[cell + 1], Index(stops[row]))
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
        if level == 1 and left == 0:  # a pyramid's next level, in a loop that is vectorised
            own, start = values[row], values.shape[1] // 2 * 2
            for pair in range(Index(start // 2)):
                cells[pair] += np.float64(own[Index(2) * pair]) + own[Index(2) * pair + Index(1)]
        while start < values.shape[1]:
            cell = (left + start) >> level
            stop = min((cell + 1 << level) - left, values.shape[1])
            total = 0.0
            for column in range(Index(start), Index(stop)):
                total += values[row, column]
            cells[cell] += total
            start = stop


@stands_in_for(add_pixels)
def _add_pixels_plainly(values: Array, level: int, top: int, left: int, out: Array) -> None:
    for row, own in enumerate(values):
        _add_cells(own.astype(np.float64), 1, left, level, out[(top + row) >> level])
