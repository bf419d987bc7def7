"""The noise and the baseline of a profile."""

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.spectrum import Presence

#: The upper quartile of a normal distribution, in standard deviations.
QUARTILE = 0.6745


def local_noise(intensity: Array, lag: int, stretch: int, smoothing: int = 0) -> Array:
    """Return the noise's local standard deviation, from differences that cancel any slope.

    After a cubic filter of half-width `smoothing`, it is that from before. Neighbours are then so
    alike that their differences would show next to none.
    """
    if m := smoothing:
        kept = 3 * (3 * m * m + 3 * m - 1) / ((4 * m * m - 1) * (2 * m + 3))
        return np.asarray(local_noise(intensity, max(lag, m), stretch) / kept**0.5)
    padded = np.pad(intensity, lag, mode="reflect")
    bends = np.abs(padded[: -2 * lag] - 2 * intensity + padded[2 * lag :])
    return np.asarray(local_quantile(bends, 0.5, stretch) / (QUARTILE * 6**0.5))


def local_quantile(values: Array, quantile: float, stretch: int) -> Array:
    """Return a quantile of each stretch, joined by straight lines."""
    stretch = min(stretch, len(values))
    starts = np.linspace(0, len(values) - stretch, -(-len(values) // stretch)).astype(np.int64)
    stretches = np.lib.stride_tricks.sliding_window_view(values, stretch)[starts]
    levels = np.sort(stretches, axis=1)[:, int(quantile * (stretch - 1))]
    return np.asarray(np.interp(np.arange(len(values)), starts + stretch / 2, levels))


def one_ion(intensity: Array, count: float) -> float:
    """Return what one ion adds to a spectrum of counts, or zero for other spectra."""
    positive = intensity[intensity > 0]
    for unit in (count, float(positive.min())):
        if unit > 1e-9 * positive.max():
            ions = positive / unit
            is_whole = np.abs(ions - np.rint(ions)).max() < 1e-3 and ions.min() > 0.5
            if is_whole and (unit == count or np.count_nonzero(ions < 1.5) > 10):
                return unit
    return 0.0


def least_point(intensity: Array, presence: Presence | None) -> float:
    """Return what one of a pixel's lowest points adds to a spectrum, or zero if that is unknown.

    Where profiles were cut off at a threshold, the noise is such points on a baseline of zero.
    """
    if presence is None or not (used := (presence.pixels > 0) & (intensity > 0)).any():
        return 0.0
    return float(np.quantile(intensity[used] / presence.pixels[used], 0.1))
