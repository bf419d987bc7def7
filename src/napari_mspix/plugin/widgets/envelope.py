"""Reducing a spectrum to what a plot's screen columns can show, without losing a peak.

pyqtgraph's own downsampling assumes evenly spaced channels, and moves peaks on any other axis.
"""

import numpy as np

from napari_mspix.model.arrays import Array

_LEAST_SHARE = 0.01


def envelope(
    mz: Array, intensity: Array, low: float, high: float, columns: int, sticks: bool
) -> tuple[Array, Array]:
    """Return points that draw as the whole spectrum would between `low` and `high`.

    For `sticks` they are pairs to be joined; otherwise they are one line.
    """
    bounds = _column_bounds(mz, low, high, columns)
    # One channel beyond each edge lets a line run off the plot.
    start, stop = max(bounds[0] - 1, 0), min(bounds[-1] + 1, len(mz))
    if stop - start <= 4 * columns:
        x, y = mz[start:stop], intensity[start:stop].astype(np.float64)
        return (np.repeat(x, 2), np.column_stack([0 * x, y]).ravel()) if sticks else (x, y)
    firsts = np.unique([start, *bounds[bounds < stop]])
    lasts, shown = np.append(firsts[1:], stop) - 1, intensity[:stop]
    least, most = np.fmin.reduceat(shown, firsts), np.fmax.reduceat(shown, firsts)
    middle = (mz[firsts] + mz[lasts]) / 2
    if sticks:
        xs, ys = [middle, middle], [np.minimum(least, 0), np.maximum(most, 0)]
    else:
        xs, ys = [mz[firsts], middle, middle, mz[lasts]], [shown[firsts], least, most, shown[lasts]]
    return np.column_stack(xs).ravel(), np.column_stack(ys).ravel().astype(np.float64)


def tallest(x: Array, y: Array, low: float, high: float, gap: float, count: int) -> list[int]:
    """Return the tallest summits in view, at least `gap` apart, that rise above the baseline."""
    chosen: list[int] = []
    free = (x >= low) & (x <= high)
    free &= y > _LEAST_SHARE * y[free].max(initial=0)
    for _ in range(8 * count):
        if len(chosen) == count or not free.any():
            break
        best = int(np.where(free, y, -np.inf).argmax())
        # A flank that runs out of view, or up to a labelled peak, has taller points beside it.
        beside = np.abs(x - x[best]) < gap / 8
        beside[max(best - 1, 0) : best + 2] = True
        is_summit = y[best] >= y[beside].max()
        if is_summit:
            chosen.append(best)
        free &= np.abs(x - x[best]) >= (gap if is_summit else gap / 8)
    return chosen


def apex(mz: Array, intensity: Array, near: float, reach: float) -> int:
    """Return the tallest channel within `reach` of a position."""
    start, stop = np.searchsorted(mz, (near - reach, near + reach))
    start = min(int(start), len(mz) - 1)
    return start + int(np.nan_to_num(intensity[start : max(stop, start + 1)]).argmax())


def _column_bounds(mz: Array, low: float, high: float, columns: int) -> Array:
    return np.searchsorted(mz, np.linspace(low, high, columns + 1))
