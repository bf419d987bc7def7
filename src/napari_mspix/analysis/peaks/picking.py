"""Telling peaks from noise: the signal processing behind `find_peaks`."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from napari_mspix.model.arrays import Array

#: A list of centroids no longer than this holds chosen ions, and no noise.
_SHORT_LIST = 200
#: Nor does a table of peaks that many pixels share. Centroids as measured wander from pixel to
#: pixel, so most have a close neighbour; in a table, at most this share has one.
_CLOSE_PPM, _MAX_CLOSE = 10.0, 0.05
_LONGEST_TABLE = 20_000
#: The baseline and the noise are taken over stretches of this many peak widths.
_STRETCH_WIDTHS = 32
_MIN_STRETCH = 256
#: A dip of less than this share of a peak's height does not cut it in two.
_MIN_DIP = 0.05
#: A peak's window ends where it sinks into the noise, but between these shares of its height.
_FOOT = (0.01, 0.15)
#: It reaches at most this many of its widths beyond the points at half height.
_MAX_REACH = 2
#: The upper quartile of a normal distribution, in standard deviations.
_QUARTILE = 0.6745


class Picked(NamedTuple):
    """For each peak: its run of channels, centroid, signal-to-noise ratio and net area."""

    starts: Array
    stops: Array
    centers: Array
    snr: Array
    strengths: Array


def pick_profile(mz: Array, intensity: Array, snr: float, count: float) -> Picked:
    """Find the peaks of a profile, in which one ion would add `count` if these are counts."""
    width = _typical_width(intensity)
    stretch = max(int(_STRETCH_WIDTHS * width), _MIN_STRETCH)
    kernel = signal.windows.gaussian(2 * int(width) + 1, width / 4)
    kernel /= kernel.sum()
    smooth = _smoothed(intensity, kernel)
    damping = float(kernel @ kernel)  # what smoothing leaves of the noise's variance

    scatter = _scatter(intensity, max(int(width / 8), 1), stretch)
    ion = _one_ion(intensity, count) * damping
    # Where peaks crowd, the median is no baseline; the lower quartile plus its shortfall is.
    quartile = _local_quantile(smooth, 0.25, stretch)
    variance = np.maximum(scatter**2 * damping, ion * (quartile + ion))
    baseline = quartile + _QUARTILE * np.sqrt(variance)
    scatter = np.maximum(scatter, 1e-8 * intensity.max())

    def noise(channels: Array | slice, level: Array) -> Array:
        # Sparse counts show no scatter, being mostly zero, but their noise is known.
        counting = np.sqrt(ion * (np.maximum(level, 0) + 2 * ion))
        return np.asarray(np.maximum(scatter[channels], counting))

    tops = signal.find_peaks(smooth, height=baseline + snr * noise(slice(None), baseline))[0]
    rises = smooth[tops] - baseline[tops]
    signals = np.minimum(signal.peak_prominences(smooth, tops, 2 * stretch + 1)[0], rises)
    ratios = signals / noise(tops, smooth[tops] - signals)
    kept = (ratios >= snr) & (signals > _MIN_DIP * rises)
    return _delimit(mz, smooth, tops[kept], rises[kept], ratios[kept], stretch)


def pick_centroids(
    mz: Array, intensity: Array, snr: float, merge_ppm: float, n_pixels: int
) -> Picked:
    """Group centroids that are one ion, and keep the groups that exceed their neighbours."""
    used = np.flatnonzero(intensity > 0)
    positions, weights = mz[used], intensity[used]
    groups = _group(positions, weights, merge_ppm) if merge_ppm and positions[0] > 0 else positions
    firsts = np.flatnonzero(np.diff(groups, prepend=-np.inf))
    lasts = np.append(firsts[1:], len(used)) - 1
    areas = np.add.reduceat(weights, firsts)
    offsets = positions - np.repeat(positions[firsts], lasts - firsts + 1)
    centers = positions[firsts] + np.add.reduceat(weights * offsets, firsts) / areas
    ratios = np.full(len(areas), np.inf)
    if len(areas) > _SHORT_LIST and not (n_pixels > 1 and _is_table(positions)):
        ratios = areas / _local_quantile(areas, 0.5, _SHORT_LIST)
    kept = ratios >= snr
    starts = np.searchsorted(mz, positions[firsts[kept]], side="left")
    stops = np.searchsorted(mz, positions[lasts[kept]], side="right")
    return Picked(starts, stops, centers[kept], ratios[kept], areas[kept])


def _is_table(mz: Array) -> bool:
    close = np.diff(mz) < _CLOSE_PPM * 1e-6 * mz[1:]
    return len(mz) <= _LONGEST_TABLE and bool(close.mean() <= _MAX_CLOSE)


def _group(mz: Array, weights: Array, ppm: float) -> Array:
    """Number centroids by the hill of their smoothed histogram that they lie on."""
    bins = np.floor(np.log(mz) / (ppm / 2e6))
    # Empty stretches are cut down to what the smoothing cannot bridge.
    bins = np.cumsum(np.minimum(np.diff(bins, prepend=bins[0]), 6)).astype(np.int64)
    density = ndimage.gaussian_filter1d(np.bincount(bins, weights), 1.0, mode="constant", radius=2)
    slope = np.diff(density, prepend=0, append=0)
    return np.cumsum((slope[:-1] <= 0) & (slope[1:] > 0))[bins]


def _typical_width(intensity: Array) -> float:
    """Return the width in channels, at half height, of the tallest peaks."""
    rest = intensity - _local_quantile(intensity, 0.5, max(len(intensity) // 16, 2 * _MIN_STRETCH))
    widths: list[int] = []
    tallest = rest.max()
    while len(widths) < 9 and rest[top := int(rest.argmax())] > tallest / 10:
        # One low channel is noise; the peak ends where most of five are low.
        near = rest[max(top - 4096, 0) : top + 4096]
        middle = min(top, 4096)
        low = np.flatnonzero(ndimage.median_filter(near, 5) < rest[top] / 2)
        left, right = _run_around(middle, low, 0, len(near))
        widths.append(right - left)
        rest[max(top - 2 * widths[-1] - 1, 0) : top + 2 * widths[-1] + 2] = 0
    # The tallest few settle it, since in a weak spectrum the rest may be spikes of noise.
    return float(max(np.median(widths), np.median(widths[:3]))) if widths else 1.0


def _run_around(top: int, low: Array, start: int, stop: int) -> tuple[int, int]:
    """Return the run of channels round `top`, within `start` to `stop`, that has none of `low`."""
    return int(low[low < top].max(initial=start - 1)) + 1, int(low[low > top].min(initial=stop))


def _smoothed(intensity: Array, kernel: Array) -> Array:
    padded = np.pad(intensity, len(kernel) // 2, mode="symmetric")
    convolve = np.convolve if len(kernel) < 256 else signal.oaconvolve
    # The slight tilt breaks ties: two equal tops of one peak would both count as its highest.
    tilt = np.linspace(0, 1e-9 * intensity.max(), len(intensity))
    return np.asarray(convolve(padded, kernel, mode="valid") + tilt)


def _scatter(intensity: Array, lag: int, stretch: int) -> Array:
    """Return the noise's local standard deviation, from differences that cancel any slope."""
    padded = np.pad(intensity, lag, mode="reflect")
    bends = np.abs(padded[: -2 * lag] - 2 * intensity + padded[2 * lag :])
    return np.asarray(_local_quantile(bends, 0.5, stretch) / (_QUARTILE * 6**0.5))


def _local_quantile(values: Array, quantile: float, stretch: int) -> Array:
    """Return a quantile of each stretch, joined by straight lines."""
    stretch = min(stretch, len(values))
    starts = np.linspace(0, len(values) - stretch, -(-len(values) // stretch)).astype(np.int64)
    stretches = np.lib.stride_tricks.sliding_window_view(values, stretch)[starts]
    levels = np.sort(stretches, axis=1)[:, int(quantile * (stretch - 1))]
    return np.asarray(np.interp(np.arange(len(values)), starts + stretch / 2, levels))


def _one_ion(intensity: Array, count: float) -> float:
    """Return what one ion adds to a spectrum of counts, or zero for other spectra."""
    positive = intensity[intensity > 0]
    for unit in (count, float(positive.min())):
        if unit > 1e-9 * positive.max():
            ions = positive / unit
            is_whole = np.abs(ions - np.rint(ions)).max() < 1e-3 and ions.min() > 0.5
            if is_whole and (unit == count or np.count_nonzero(ions < 1.5) > 10):
                return unit
    return 0.0


def _delimit(
    mz: Array, smooth: Array, tops: Array, rises: Array, ratios: Array, stretch: int
) -> Picked:
    """Follow each peak down to its foot, or to the valley before the next one."""
    starts, stops = np.zeros((2, len(tops)), dtype=np.int64)
    (centers, strengths), start = np.zeros((2, len(tops))), 0
    feet = np.clip(1.5 / ratios, *_FOOT)
    for number, (top, rise) in enumerate(zip(tops.tolist(), rises.tolist(), strict=True)):
        stop = len(smooth)
        if number + 1 < len(tops):
            stop = top + int(smooth[top : tops[number + 1]].argmin()) + 1
        first, last = max(start, top - stretch), min(stop, top + stretch)
        heights = smooth[first:last] - (smooth[top] - rise)
        low = first + np.flatnonzero(heights <= feet[number] * rise)
        left, right = _run_around(top, low, first, last)
        # On a hump of background the foot may be far away, and is not this peak's.
        core = _run_around(top, first + np.flatnonzero(heights <= rise / 2), left, right)
        reach = _MAX_REACH * (core[1] - core[0])
        left, right = max(left, core[0] - reach), min(right, core[1] + reach)
        heights = heights[left - first : right - first]
        strengths[number] = heights.sum()
        # Only the upper part gives the centroid: tails and neighbours would pull it aside.
        weights = np.maximum(heights - rise / 2, 0)
        if left == first or right == last:
            weights -= min(max(weights[0], weights[-1]), 0.9 * rise / 2)
        centers[number] = np.average(mz[left:right], weights=np.maximum(weights, 0))
        starts[number], stops[number], start = left, right, stop
    return Picked(starts, stops, centers, ratios, strengths)
