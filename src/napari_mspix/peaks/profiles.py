"""The peaks of a profile, shoulders included."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from napari_mspix.model.arrays import Array
from napari_mspix.peaks.noise import QUARTILE, local_noise, local_quantile
from napari_mspix.peaks.picked import Picked
from napari_mspix.peaks.widths import peak_widths

#: The baseline and the noise are taken over stretches of this many peak widths.
_STRETCH_WIDTHS = 32
_MIN_STRETCH = 256
#: Smoothing is done for widths this factor apart, and blended between them.
_RUNG = 2**0.5
#: A dip of less than this share of a peak's height does not cut it in two.
_MIN_DIP = 0.05
#: A shoulder is at least this share of the tallest point within `_FLANK` widths of it.
_MIN_SHOULDER, _FLANK = 0.03, 3
#: A peak's window ends where it sinks into the noise, but between these shares of its height.
_FOOT = (0.01, 0.15)
#: It reaches at most this many of its widths beyond the points at half height.
_MAX_REACH = 2


class _Smoothed(NamedTuple):
    """A profile as seen at the width of its peaks, with one value for each channel.

    Attributes
    ----------
    bulge
        How much it bends downwards, scaled so that a peak of the usual width gives its height.
    scatter, ion
        The noise of the channels as they were, and what smoothing leaves of one ion.
    """

    smooth: Array
    bulge: Array
    baseline: Array
    scatter: Array
    ion: Array

    def noise(self, channels: Array | slice, level: Array) -> Array:
        # Sparse counts show no scatter, being mostly zero, but their noise is known.
        ion = self.ion[channels]
        counting = np.sqrt(ion * (np.maximum(level, 0) + 2 * ion))
        return np.asarray(np.maximum(self.scatter[channels], counting))


def pick_profile(mz: Array, intensity: Array, snr: float, ion: float, smoothing: int = 0) -> Picked:
    """Find the peaks of a profile, to which the least that is detected adds `ion`, or zero."""
    widths = peak_widths(mz, intensity, ion, smoothing)
    seen = _blended(intensity, widths, ion, smoothing)
    smooth, baseline = seen.smooth, seen.baseline

    tops = signal.find_peaks(smooth, height=baseline + snr * seen.noise(slice(None), baseline))[0]
    rises, signals = smooth[tops] - baseline[tops], np.zeros(len(tops))
    octaves = np.ceil(np.log2(widths[tops]))
    for octave in np.unique(octaves):
        reach = 2 * _stretch(2**octave) + 1
        signals[octaves == octave] = signal.peak_prominences(
            smooth, tops[octaves == octave], reach
        )[0]
    signals = np.minimum(signals, rises)
    ratios = signals / seen.noise(tops, smooth[tops] - signals)
    kept = (ratios >= snr) & (signals > _MIN_DIP * rises)
    tops, ratios = tops[kept], ratios[kept]

    shoulders, their_ratios = _shoulders(seen, widths, tops, snr)
    order = np.argsort(np.append(tops, shoulders))
    tops, ratios = np.append(tops, shoulders)[order], np.append(ratios, their_ratios)[order]
    return _delimit(mz, seen, widths, tops, ratios, is_shoulder=order >= np.count_nonzero(kept))


def _stretch(width: float) -> int:
    return max(int(_STRETCH_WIDTHS * width), _MIN_STRETCH)


def _blended(intensity: Array, widths: Array, ion: float, smoothing: int) -> _Smoothed:
    """Smooth each part of a profile for its own width."""
    rungs = np.log(widths / widths.min()) / np.log(_RUNG)
    total = np.zeros((len(_Smoothed._fields), len(intensity)))
    for rung in range(int(np.ceil(rungs.max())) + 1):
        weights = np.maximum(1 - np.abs(rungs - rung), 0)
        if len(used := np.flatnonzero(weights)):
            width = widths.min() * _RUNG**rung
            part = slice(max(used[0] - _stretch(width), 0), used[-1] + _stretch(width))
            for out, values in zip(
                total, _smoothed(intensity[part], width, ion, smoothing), strict=True
            ):
                out[part] += weights[part] * values
    seen = _Smoothed(*total)
    # The slight tilt breaks ties: two equal tops of one peak would both count as its highest.
    seen.smooth[:] += np.linspace(0, 1e-9 * intensity.max(), len(intensity))
    np.maximum(seen.scatter, 1e-8 * intensity.max(), out=seen.scatter)
    return seen


def _smoothed(intensity: Array, width: float, ion: float, smoothing: int) -> _Smoothed:
    kernel = signal.windows.gaussian(2 * int(width) + 1, width / 4)
    kernel /= kernel.sum()
    lag, damping = max(round(width / 3), 1), float(kernel @ kernel)  # what is left of a variance
    padded = np.pad(intensity, len(kernel) // 2 + lag, mode="symmetric")
    wide = (np.convolve if len(kernel) < 256 else signal.oaconvolve)(padded, kernel, mode="valid")
    smooth, variance = wide[lag:-lag], width**2 * (1 / 5.545 + 1 / 16)  # the peak's and kernel's
    bulge = (2 * smooth - wide[: -2 * lag] - wide[2 * lag :]) / -np.expm1(-(lag**2) / 2 / variance)

    stretch, ion = _stretch(width), ion * damping
    scatter = local_noise(intensity, max(int(width / 8), 1), stretch, smoothing)
    # Where peaks crowd, the median is no baseline; the lower quartile plus its shortfall is.
    quartile = local_quantile(smooth, 0.25, stretch)
    spread = np.sqrt(np.maximum(scatter**2 * damping, ion * (quartile + ion)))
    baseline = quartile + QUARTILE * spread
    return _Smoothed(smooth, bulge / 2, baseline, scatter, np.full(len(smooth), ion))


def _shoulders(seen: _Smoothed, widths: Array, tops: Array, snr: float) -> tuple[Array, Array]:
    """Return the bulges on the flanks of peaks that have no top, and their signal to noise."""
    if not len(tops):
        return tops, np.empty(0)
    smooth, bulge, rise = seen.smooth, seen.bulge, seen.smooth - seen.baseline
    # A bulge is noisier than a height, the more so the fewer points it rests on.
    noise = seen.noise(slice(None), smooth) * np.maximum(1, 3 / np.sqrt(widths))
    found = signal.find_peaks(bulge, height=snr * noise)[0]
    found = found[rise[found] > snr * noise[found]]
    # Each stretch that bends downwards is one peak, so it counts only if it has no top.
    stretches = np.cumsum(bulge < 0)
    found = found[~np.isin(stretches[found], stretches[tops])]
    order = np.lexsort((-bulge[found], stretches[found]))
    found = found[order][np.unique(stretches[found][order], return_index=True)[1]]

    after = np.minimum(tops.searchsorted(found), len(tops) - 1)
    beside = np.array([tops[np.maximum(after - 1, 0)], tops[after]])
    apart = np.abs(beside - found) / widths[found]
    flank = np.where(apart <= _FLANK, rise[beside], 0).max(axis=0)
    found = found[(flank > 0) & (bulge[found] > _MIN_SHOULDER * flank) & (apart.min(axis=0) > 0.7)]
    return found, bulge[found] / noise[found]


def _run_around(top: int, low: Array, start: int, stop: int) -> tuple[int, int]:
    """Return the run of channels round `top`, within `start` to `stop`, that has none of `low`."""
    return int(low[low < top].max(initial=start - 1)) + 1, int(low[low > top].min(initial=stop))


def _delimit(
    mz: Array, seen: _Smoothed, widths: Array, tops: Array, ratios: Array, is_shoulder: Array
) -> Picked:
    """Follow each peak down to its foot, or to the valley before the next one."""
    starts, stops = np.zeros((2, len(tops)), dtype=np.int64)
    (centers, strengths), start, smooth = np.zeros((2, len(tops))), 0, seen.smooth
    feet = np.clip(1.5 / np.maximum(ratios, 1e-9), *_FOOT)
    for number, top in enumerate(tops.tolist()):
        stop, rise = len(smooth), smooth[top] - seen.baseline[top]
        if number + 1 < len(tops):
            # Beside a shoulder there is no valley, only the place that bends upwards most.
            ground = seen.bulge if is_shoulder[number : number + 2].any() else smooth
            stop = top + int(ground[top : tops[number + 1]].argmin()) + 1
        stretch = _stretch(widths[top])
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
        if is_shoulder[number]:
            weights = seen.bulge[left:right] - seen.bulge[top] / 2
        elif left == first or right == last:
            weights -= min(max(weights[0], weights[-1]), 0.9 * rise / 2)
        weights = np.maximum(weights, 0)
        centers[number] = weights @ mz[left:right] / weights.sum() if weights.any() else mz[top]
        starts[number], stops[number], start = left, right, stop
    reaches = (mz[stops - 1] - mz[starts]) / 2
    return Picked(starts, stops, np.where(reaches > 0, reaches, np.inf), centers, ratios, strengths)
