"""The gas blank: what is measured between the firings, once the cell has washed out."""

import numpy as np

from napari_mspix.formats.laser.delay import Signal, inside
from napari_mspix.formats.laser.trace import Trace
from napari_mspix.model.arrays import Array

#: The washout is the time from half of the signal to a tenth of that. After six of those, about
#: 1 part in a million is left.
_WASHED_OUT, _WAITS = 0.1, 6
#: Gas that is further than this from any firing says little about it.
_REACH_S = 60.0
#: A point of the blank is the mean of at least this many pixels' worth of sweeps.
_LEAST_PIXELS, _MOST_POINTS = 16, 64
#: A value that is this many spreads above the usual ones is a stray particle.
_STRAY = 10


def find_washout(signal: Signal, firings: Array) -> float:
    """Return the seconds in which the signal falls after a firing. Bright endings count most."""
    sweep_s, stops = signal.trace.sweep_s, firings[:, 1]
    gaps = np.append(firings[1:, 0], np.inf).clip(max=signal.trace.times[-1]) - stops

    def levels(wait: float, length: float) -> Array:
        sums = signal.until(stops + wait + length) - signal.until(stops + wait)
        return np.asarray(sums * sweep_s / length)

    heights, profile, wait = levels(-sweep_s, sweep_s).clip(min=1e-9), {}, sweep_s / 2
    while wait < _REACH_S and (is_long := gaps > wait + (length := max(wait / 4, sweep_s))).any():
        profile[wait] = np.average(levels(wait, length), weights=heights * is_long)
        wait *= 1.2
    floor = min(profile.values(), default=0.0)
    low = floor + _WASHED_OUT * (np.average(heights, weights=heights) - floor)
    return next((wait for wait, level in profile.items() if level <= low), 0.0)


def gas_spans(trace: Trace, firings: Array, washout_s: float) -> Array:
    """Return the (start, stop) of the gas before each firing, and after the last."""
    wait = _WAITS * washout_s
    end = min(trace.times[-1] + trace.sweep_s, firings[-1, 1] + wait + _REACH_S)
    stops = np.append(firings[:, 0] - trace.sweep_s - washout_s, end)
    ends = np.append(-np.inf, firings[:, 1])
    starts = np.maximum(
        ends + np.maximum(wait, (stops - ends).clip(max=_REACH_S) / 2), stops - _REACH_S
    )
    return np.asarray(np.column_stack([starts, stops])[starts < stops])


def has_strays(signal: Signal, firings: Array) -> bool:
    """Return whether much of the strongest signal comes while the laser is off."""
    values = signal.at(some := signal.trace.some())
    spans = gas_spans(signal.trace, firings, 0)  # a wrong delay would pass for a long washout
    is_on, is_gas = (inside(signal.trace.times[some], own) for own in (firings, spans))
    if not (is_on.any() and is_gas.any()):
        return False
    low, high = np.quantile(values[is_on | is_gas], [0.05, 0.9])
    noise = np.median(np.abs(values - signal.at(np.maximum(some - 1, 0))))
    is_high = values > low + max((high - low) / 2, 6 * noise)
    return bool(is_high[is_gas].mean() > 0.2 * is_high[is_on].mean() + 1 / is_gas.sum())


def gas_blank(trace: Trace, spans: Array, sweeps_a_pixel: float) -> tuple[Array, Array]:
    """Return some times, and each channel's mean at them as (times, channels)."""
    bounds = np.searchsorted(trace.times, spans)
    if not len(bounds := bounds[bounds[:, 0] < bounds[:, 1]]):
        return np.empty(0), np.empty((0, len(trace.channels)))
    sample = trace.values[some := trace.some()]
    gas = sample[inside(trace.times[some], spans)]
    usual, high = np.quantile(gas if len(gas) else sample, [0.5, 0.9], axis=0)
    one_count = np.where(sample > 0, sample, np.inf).min(axis=0)
    ceilings = high + _STRAY * np.maximum(high - usual, one_count)
    sizes = np.diff(bounds)[:, 0]
    n_points = int(np.clip(sizes.sum() / (_LEAST_PIXELS * sweeps_a_pixel), 1, _MOST_POINTS))
    points = ((np.cumsum(sizes) - sizes / 2) * n_points // sizes.sum()).astype(int)
    times, (sums, counts) = np.zeros(n_points), np.zeros((2, n_points, len(trace.channels)))
    for point, (start, stop) in zip(points, bounds.tolist(), strict=True):
        for part in trace.batches(start, stop):
            is_gas = (values := trace.values[part]) <= ceilings
            sums[point] += (values * is_gas).sum(axis=0)
            counts[point] += is_gas.sum(axis=0)
            times[point] += trace.times[part].sum()
    used = counts.all(axis=1)
    return times[used] / np.bincount(points, sizes, n_points)[used], sums[used] / counts[used]
