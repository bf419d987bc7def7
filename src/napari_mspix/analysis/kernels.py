"""The compiled inner loops of the analyses; `napari_mspix.engine.kernels` gives their rules."""

import numpy as np

from napari_mspix.compiler import Index, kernel
from napari_mspix.engine.kernels import BEYOND_AXIS, MISCOUNTED
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError


@kernel
def moments(sums: Array, sampled: Array, out: Array) -> int:
    """Describe the mean pixels of a peak table's sampled cells, and return how many there are.

    For each window, `out` gets the mean, the sum of squared deviations, and the sum of the
    deviations' products with those of the first window.
    """
    depth, count = sums.shape[2], 0
    origin, values = np.zeros(depth), np.zeros(depth)
    totals, squares, products = np.zeros(depth), np.zeros(depth), np.zeros(depth)
    for row in range(sums.shape[0]):
        for column in range(sums.shape[1]):
            if sampled[row, column] == 0:
                continue
            weight, cell = 1.0 / sampled[row, column], sums[row, column]
            for slot in range(Index(depth)):  # alone, so that the next loop can be vectorised
                values[slot] = cell[slot]
            if count == 0:  # sums about any real value keep their precision
                origin[:] = values * weight
            first = values[0] * weight - origin[0]
            for slot in range(Index(depth)):
                value = values[slot] * weight - origin[slot]
                totals[slot] += value
                squares[slot] += value * value
                products[slot] += value * first
            count += 1
    for slot in range(depth if count else 0):
        out[0, slot] = origin[slot] + totals[slot] / count
        out[1, slot] = squares[slot] - totals[slot] * totals[slot] / count
        out[2, slot] = products[slot] - totals[slot] * totals[0] / count
    return count


@kernel
def gather_pixels(
    counts: Array,
    starts: Array,
    stops: Array,
    channels: Array,
    intensities: Array,
    n_channels: int,
    low: int,
    slots: Array,
    destinations: Array,
    norms: Array,
    out: Array,
    divisors: Array,
) -> None:
    """Add each pixel's entries to ``out[destination, slots[channel - low]]``.

    A pixel with a negative destination, or a zero in `norms`, is skipped. Channels outside `slots`
    take its last item. Row 0, which pixels share, gets normalised values. Other rows get their norm
    in `divisors` to be divided by afterwards, so that equal ratios of counts stay exactly equal.
    """
    first, last = Index(low), Index(len(slots) - 1)
    for row in range(counts.shape[0]):
        stop = Index(starts[row])
        for column in range(counts.shape[1]):
            start, destination = stop, destinations[row, column]
            if counts[row, column] > Index(stops[row]) - start:
                raise EntryError(MISCOUNTED)
            stop = start + Index(counts[row, column])
            norm = norms[row, column]
            if destination < 0 or norm == 0:
                continue
            weight = 1.0 if destination else 1.0 / norm
            divisors[destination] = norm if destination else 1.0
            for entry in range(start, stop):
                channel = Index(channels[entry])
                if channel >= Index(n_channels):
                    raise EntryError(BEYOND_AXIS)
                out[destination, slots[min(channel - first, last)]] += weight * intensities[entry]


@kernel
def solve_nonnegative(gram: Array, targets: Array, out: Array) -> None:
    """Minimise ``x @ gram @ x / 2 - target @ x`` over x ≥ 0 for each row, starting from `out`.

    This is coordinate descent, which needs few sweeps from the clipped free solution.
    """
    for row in range(len(targets)):
        x = out[row]
        for _ in range(500):
            moved = size = 0.0
            for i in range(len(gram)):
                if gram[i, i] > 0:
                    slope = -targets[row, i]
                    for j in range(len(gram)):
                        slope += gram[i, j] * x[j]
                    new = max(x[i] - slope / gram[i, i], 0.0)
                    moved, size = max(moved, abs(new - x[i])), max(size, new)
                    x[i] = new
            if moved <= 1e-6 * size:
                break


@kernel
def vote(labels: Array, shift: int, top: int, left: int, votes: Array) -> None:
    """Count each label in the cell of ``2**shift`` squared that it lies in."""
    for row in range(labels.shape[0]):
        for column in range(labels.shape[1]):
            label = min(labels[row, column], votes.shape[2] - 1)
            votes[(top + row) >> shift, (left + column) >> shift, label] += 1


@kernel
def neighbour_means(
    rows: Array, numbers: Array, sections: Array, places: Array, weights: Array, out: Array
) -> None:
    """Average `rows` round each place, over the cells that can be reached within `weights`.

    `numbers` has each cell's row, or -1.
    """
    side, reach = len(weights), len(weights) // 2
    seen, queue = np.full(side * side, -1), np.empty(side * side, np.int64)
    for place in range(len(places)):
        row, column, total = places[place, 0], places[place, 1], 0.0
        queue[0], done, count = reach * side + reach, 0, 1
        seen[queue[0]] = place
        while done < count:
            y, x = divmod(queue[done], side)
            number, done = numbers[row + y - reach, column + x - reach], done + 1
            total += weights[y, x]
            for slot in range(Index(rows.shape[1])):
                out[place, slot] += weights[y, x] * rows[number, slot]
            for v, u in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
                r, c = row + v - reach, column + u - reach
                if not (0 <= v < side and 0 <= u < side) or seen[v * side + u] == place:
                    continue
                is_inside = 0 <= r < numbers.shape[0] and 0 <= c < numbers.shape[1]
                if is_inside and numbers[r, c] >= 0 and sections[r, c] == sections[row, column]:
                    seen[v * side + u], queue[count], count = place, v * side + u, count + 1
        for slot in range(Index(rows.shape[1])):
            out[place, slot] /= total
